"""What a user passes to `n.optimize()`, and what a network shows that we were not given."""

import copy
import hashlib
import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

from buq_dask.errors import BadInput, some, suggest
from buq_dask.models.base import bad_model
from buq_dask.models.function.fingerprint import Fingerprint
from buq_dask.models.function.portable import PortableFunction
from buq_dask.models.pypsa.reading import quiet_pypsa
from buq_dask.models.pypsa.tables import Tables
from buq_dask.models.pypsa.workflows import asked_by_meta

_FOR_THE_MODEL = (
    *("transmission_losses", "linearized_unit_commitment", "multi_investment_periods"),
    *("committable_big_m", "meshed_thresholds", "cycle_basis_method", "model_kwargs"),
)
_FOR_THE_SOLVER = ("solver_name", "solver_options", "io_api")
_WITHOUT_EFFECT = (
    *("assign_all_duals", "log_to_console", "compute_infeasibilities"),
    "include_objective_constant",
)
# A sample may not have these parts of PyPSA's own model.
_NOT_IN_EVERY_SAMPLE = ("objective_constant", "-spill", "_set")


class ProcessOptions(NamedTuple):
    """`pypsa.options` and `linopy.options` belong to a process, so workers get a copy."""

    pypsa: dict[str, Any]
    linopy: dict[str, Any]

    @classmethod
    def now(cls) -> Self:
        """Neither library has a public way to list its options."""
        with quiet_pypsa() as pypsa:
            import linopy

            own = dict(_leaves(pypsa.options, "")), linopy.options._current_values
            return cls(*copy.deepcopy(own))

    @property
    def semantics(self) -> str:
        """How linopy reads an expression, such as a shifted variable."""
        return str(self.linopy.get("semantics", "legacy"))

    @contextmanager
    def applied(self) -> Iterator[None]:
        import linopy
        import pypsa

        with ExitStack() as stack:
            for name, value in self.pypsa.items():
                if pypsa.get_option(name) != value:
                    stack.enter_context(pypsa.option_context(name, value))
            for name, value in self.linopy.items():
                if (before := linopy.options[name]) != value:
                    stack.callback(linopy.options.set_value, **{name: before})
                    linopy.options[name] = value
            yield


def _leaves(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    for name, child in node._children.items():
        if hasattr(child, "_children"):
            yield from _leaves(child, f"{path}{name}.")
        else:
            yield path + name, child.value


class Call:
    """`folder` holds the modules that `extra_functionality` may import while it runs."""

    def __init__(
        self, function: Any = None, options: Any = None, folder: Path | None = None
    ) -> None:
        self.options = _checked({} if options is None else options)
        self.process_options = ProcessOptions.now()
        self.extra: PortableFunction | None = None
        if function is not None:
            if not callable(function):
                raise bad_model(
                    "model.extra_functionality: give a function of (network, snapshots), or name "
                    "one as file.py:function."
                )
            self.extra_name = getattr(function, "__name__", type(function).__name__)
            self._fingerprint = Fingerprint(function, folder).text
            self.extra = PortableFunction(function, self.extra_name, folder)

    @property
    def for_the_model(self) -> dict[str, Any]:
        return {key: value for key, value in self.options.items() if key in _FOR_THE_MODEL}

    @property
    def for_the_solver(self) -> dict[str, Any]:
        return {key: value for key, value in self.options.items() if key in _FOR_THE_SOLVER}

    def describe(self, meta: Mapping[str, Any]) -> dict[str, Any]:
        described: dict[str, Any] = {"options": self.options} if self.options else {}
        if self.extra:
            readable = json.dumps(meta, default=str).encode()  # the function may read it
            described["extra_functionality"] = {
                "name": self.extra_name,
                "fingerprint": self._fingerprint,
                "meta": hashlib.sha256(readable).hexdigest()[:32],
            }
            if (semantics := self.process_options.semantics) != "legacy":
                described["linopy_semantics"] = semantics
        return described

    def missing_from_meta(self, tables: Tables) -> str | None:
        options, added = asked_by_meta(tables.traces.meta, tables.static)
        options = {k: v for k, v in options.items() if k not in self.options}
        cures = [f"`options: {json.dumps(options)}`".replace('"', "")] if options else []
        if added and not self.extra:
            cures.append(f"`extra_functionality`, for {added}")
        if not cures:
            return None
        return (
            f"{tables.origin}: its workflow seems to add constraints or options that are not "
            "saved in the network. So these results may differ from yours. Give the model "
            f"{' and '.join(cures)}. docs/workflows.md shows how."
        )


def missing_from_held(tables: Tables, built: Collection[str], call: Call) -> str | None:
    """`built` names the variables and constraints that each sample gets."""
    built = {*built, *(key for key, value in call.options.items() if value)}
    held = [name for name in tables.traces.held if not name.endswith(_NOT_IN_EVERY_SAMPLE)]
    if not (lost := [name for name in held if name not in built]):
        return None
    return (
        f"{tables.origin} contains a model with {some(lost)}, which the samples do not have. Give "
        "the same `extra_functionality` and `options` (such as transmission_losses) that you give "
        "to n.optimize()."
    )


def _checked(options: Any) -> dict[str, Any]:
    def refusal(message: str) -> BadInput:
        return bad_model(f"model.options: {message}")

    if not isinstance(options, Mapping):
        raise refusal("give keywords of n.optimize(), as in {transmission_losses: 2}.")
    known = (*_FOR_THE_MODEL, *_FOR_THE_SOLVER, *_WITHOUT_EFFECT)
    for key in options:
        if key == "extra_functionality":
            raise refusal("extra_functionality is a separate key. Move it out of `options`.")
        if key == "snapshots":
            raise refusal("each sample has its own snapshots. Use `point_period` instead.")
        if key not in known:
            raise refusal(f"'{key}' is not supported. {suggest(key, known)}")
    used = {key: value for key, value in options.items() if key not in _WITHOUT_EFFECT}
    try:
        return dict(json.loads(json.dumps(used)))
    except TypeError as error:
        raise refusal(f"give only numbers, text, lists and mappings ({error}).") from None
