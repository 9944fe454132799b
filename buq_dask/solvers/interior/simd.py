"""A SIMD vector of floats as a numba type, so that a kernel reads as the work on one step.

LLVM's own vectoriser gives up on loops over as many arrays as ours have. An array of vectors is a
C-contiguous float array whose last axis has `LANES` entries.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from buq_dask.solvers.compiling import inlined

LANES = 4  # one AVX2 register
Vector: TypeAlias = Any

_MACHINE = ir.VectorType(ir.DoubleType(), LANES)


def vectors(*shape: int) -> np.ndarray:
    """Zeros, placed so that no vector straddles two cache lines."""
    count = math.prod(shape) * LANES
    raw = np.zeros(count + LANES)
    start = -(raw.ctypes.data // raw.itemsize) % LANES
    return raw[start : start + count].reshape(*shape, LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(f"buq_dask.Vector{LANES}")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _MACHINE)


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments, with each number repeated in every lane."""
    vectors = []
    for value, kind in zip(values, signature.args, strict=True):
        if kind != _VECTOR:
            number, value = context.cast(builder, value, kind, types.float64), _MACHINE(None)
            for lane in range(LANES):
                value = builder.insert_element(value, number, ir.IntType(32)(lane))
        vectors.append(value)
    return vectors


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def typed(_: Any) -> Any:
        return lambda a, b: _VECTOR if _VECTOR in (a, b) else None

    def lowered(context: Any, builder: Any, *call: Any) -> Any:
        return getattr(builder, instruction)(*_vectors(context, builder, *call), flags=["contract"])

    for kinds in ((_VECTOR, _VECTOR), (_VECTOR, types.Float), (types.Float, _VECTOR)):
        lower_builtin(operation, *kinds)(lowered)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _lanewise(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, *call: build(builder, *_vectors(context, builder, *call))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    first = builder.gep(array.data, [builder.mul(index, cgutils.intp_t(LANES))])
    return builder.bitcast(first, _MACHINE.as_pointer())


def _load(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(context, builder, *call), align=8, typ=_MACHINE)

    return _VECTOR(array, index), build


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.void(array, index, _VECTOR), build


def _add_to(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        before = builder.load(address, align=8, typ=_MACHINE)
        builder.store(builder.fadd(before, values[2], flags=["contract"]), address, align=8)

    return types.void(array, index, _VECTOR), build


def _fetch(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        place = builder.gep(data, [context.cast(builder, values[1], index, types.intp)])
        return context.cast(builder, builder.load(place), array.dtype, types.intp)

    return types.intp(array, index), build


def _splat(_: Any, number: Any) -> Any:
    return _VECTOR(number), _lanewise(lambda _, vector: vector)


def _larger(_: Any, a: Any, b: Any) -> Any:
    return _VECTOR(a, b), _lanewise(lambda to, a, b: to.select(to.fcmp_ordered(">", a, b), a, b))


def _smaller(_: Any, a: Any, b: Any) -> Any:
    return _VECTOR(a, b), _lanewise(lambda to, a, b: to.select(to.fcmp_ordered("<", a, b), a, b))


def _if_positive(_: Any, test: Any, value: Any) -> Any:
    def build(to: Any, test: Any, value: Any) -> Any:
        return to.select(to.fcmp_ordered(">", test, _MACHINE(None)), value, _MACHINE(None))

    return _VECTOR(test, value), _lanewise(build)


def _llvm(name: str) -> Any:
    def build(to: Any, vector: Any) -> Any:
        kind = ir.FunctionType(_MACHINE, [_MACHINE])
        function = cgutils.get_or_insert_function(to.module, kind, f"llvm.{name}.v{LANES}f64")
        return to.call(function, [vector])

    def typed(_: Any, vector: Any) -> Any:
        return _VECTOR(vector), _lanewise(build)

    return intrinsic(typed)


load: Any = intrinsic(_load)  # (array, index)
store: Any = intrinsic(_store)  # (array, index, vector)
add_to: Any = intrinsic(_add_to)  # (array, index, vector)
fetch: Any = intrinsic(_fetch)  # (array of integers, flat index), with no check for a negative one
splat: Any = intrinsic(_splat)  # a number in every lane
larger: Any = intrinsic(_larger)
smaller: Any = intrinsic(_smaller)
if_positive: Any = intrinsic(_if_positive)  # (test, vector): 0 in the other lanes
size, root = _llvm("fabs"), _llvm("sqrt")


@inlined
def places(starts: np.ndarray, index: int) -> range:
    """Of one row or column of a sparse pattern."""
    return range(fetch(starts, index), fetch(starts, index + 1))
