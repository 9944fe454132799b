"""Read from a function's code which CVXPY parameters it sets before it solves.

Their present values are left from a trial, and are no part of the model. In any doubt a parameter
is not listed, so its value counts, and at worst a study refuses to resume.
"""

import ast
import functools
import inspect
from contextlib import suppress
from types import FunctionType, MethodType
from typing import Any

from buq_dask.models.function.cvxpy_state import is_cvxpy
from buq_dask.models.function.ownership import is_library_space
from buq_dask.models.function.syntax import definition_of

_Names = dict[str, list[Any]]  # the objects that each name may refer to: none, if unknown
_DEEPEST = 5


class Assignments:
    """`parameters` holds the ids of those that every call sets before any `.value` is read.

    `read` holds the ids of the variables whose `.value` is read before anything is solved.
    """

    def __init__(self, function: Any) -> None:
        self.parameters: set[int] = set()
        self.read: set[int] = set()
        self._is_over = self._has_solved = False
        self._call(function, [[]], 0)

    def _call(self, function: Any, arguments: list[list[Any]], depth: int) -> None:
        if depth > _DEEPEST:
            self._is_over = True
        elif isinstance(function, functools.partial):
            self._call(function.func, [*([a] for a in function.args), *arguments], depth)
        elif isinstance(function, MethodType):
            self._call(function.__func__, [[function.__self__], *arguments], depth)
        elif hasattr(function, "__wrapped__"):
            self._call(function.__wrapped__, arguments, depth)
        elif not isinstance(function, FunctionType):
            if isinstance(method := inspect.getattr_static(function, "__call__", 0), FunctionType):
                self._call(method, [[function], *arguments], depth)
        elif not is_library_space(function.__globals__):
            node = definition_of(function.__code__)
            if node is None:
                self._is_over = True
                return
            body: list[Any] = node.body if isinstance(node.body, list) else [ast.Expr(node.body)]
            self._run(body, _names(function, arguments), depth + 1)

    def _run(self, body: list[ast.stmt], names: _Names, depth: int) -> None:
        for statement in body:
            if self._has_solved:
                return
            if isinstance(statement, ast.For):
                rounds = [item for each in _find(statement.iter, names) for item in _items(each)]
                for item in rounds:
                    self._assign(statement.target, [item], names)
                    self._run(statement.body, names, depth)
                if rounds:
                    continue
            value = getattr(statement, "value", None)
            for call in ast.walk(value) if value else ():
                if isinstance(call, ast.Call) and _always_runs(call, value):
                    for called in _find(call.func, names):
                        self._call(called, [_find(each, names) for each in call.args], depth)
            self._note_reads(statement, names)
            found = _find(value, names) if value else []
            for node in ast.walk(statement):
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                    names[node.id] = []
            if isinstance(statement, ast.Assign):
                for target in statement.targets:
                    self._assign(target, found, names)

    def _note_reads(self, statement: ast.stmt, names: _Names) -> None:
        owners = []
        for node in ast.walk(statement):
            match node:
                case ast.Attribute(_, "solve"):
                    self._is_over = self._has_solved = True
                case ast.Attribute(owner, "value", ast.Load()):
                    self._is_over = True
                    owners += _find(owner, names)
                case ast.Continue() | ast.Break():
                    self._is_over = True
        if not self._has_solved:
            parts = [v for each in owners if is_cvxpy(each) for v in each.variables()]
            self.read |= set(map(id, parts))

    def _assign(self, target: ast.expr, found: list[Any], names: _Names) -> None:
        match target:
            case ast.Name(name):
                names[name] = found
            case ast.Attribute(owner, "value") if not self._is_over:
                self.parameters |= {id(p) for p in _find(owner, names) if is_cvxpy(p, "Parameter")}
            case ast.Tuple(parts):
                rows = [row for row in map(_items, found) if len(row) == len(parts)]
                for i, part in enumerate(parts):
                    self._assign(part, [row[i] for row in rows], names)


def _always_runs(call: ast.Call, value: Any) -> bool:
    optional = ast.IfExp | ast.BoolOp | ast.Lambda | ast.comprehension
    return call is value or not any(isinstance(node, optional) for node in ast.walk(value))


def _names(function: FunctionType, arguments: list[list[Any]]) -> _Names:
    code = function.__code__
    names = {name: [each] for name, each in function.__globals__.items()}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # a variable that has no value yet
            names[name] = [cell.cell_contents]
    names |= {name: [] for name in (*code.co_varnames, *code.co_cellvars)}
    return names | dict(zip(code.co_varnames[: code.co_argcount], arguments, strict=False))


def _items(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | dict | range) else []


def _find(node: ast.expr, names: _Names) -> list[Any]:
    """What an expression may refer to. None of the user's code is run."""
    match node:
        case ast.Name(name):
            return names.get(name, [])
        case ast.Constant(constant):
            return [constant]
        case ast.Tuple(parts) | ast.List(parts):
            return [[next(iter(_find(part, names)), None) for part in parts]]
        case ast.Attribute(owner, name):
            return [found for each in _find(owner, names) for found in _attribute(each, name)]
        case ast.Call(ast.Attribute(owner, "items" | "values" | "keys" as view), []):
            return [list(getattr(d, view)()) for d in _find(owner, names) if type(d) is dict]
        case ast.Subscript(owner, key):
            keys = _find(key, names)
            return [found for each in _find(owner, names) for found in _members(each, keys)]
    return []


def _attribute(owner: Any, name: str) -> list[Any]:
    if name == "param_dict" and is_cvxpy(owner, "Problem"):
        return [owner.param_dict]
    if isinstance(owner, tuple) and name in getattr(owner, "_fields", ()):
        return [getattr(owner, name)]
    found = inspect.getattr_static(owner, name, None)
    is_method = isinstance(found, FunctionType) and getattr(type(owner), name, None) is found
    return [MethodType(found, owner) if is_method else found]


def _members(owner: Any, keys: list[Any]) -> list[Any]:
    table = dict(enumerate(owner)) if isinstance(owner, list | tuple) else owner
    if type(table) is not dict:
        return []
    if keys:
        return [table[key] for key in keys if isinstance(key, str | int) and key in table]
    # One problem for each length: whichever is taken, it is treated alike.
    is_by_length = table is owner and all(isinstance(key, int) for key in table)
    return [v for v in table.values() if not is_cvxpy(v, "Parameter")] if is_by_length else []


def filled_dicts(function: FunctionType) -> list[dict[Any, Any]]:
    """The dicts that a function fills as a cache, by `if key not in name: name[key] = ...`."""
    node, names, found = definition_of(function.__code__), _names(function, []), []
    for branch in ast.walk(node) if node else ():
        match branch:
            case ast.If(ast.Compare(_, [ast.NotIn()], [ast.Name(name)])) if any(
                isinstance(each, ast.Subscript)
                and isinstance(each.ctx, ast.Store)
                and getattr(each.value, "id", None) == name
                for each in ast.walk(branch)
            ):
                found += [each for each in names.get(name, []) if type(each) is dict]
    return found
