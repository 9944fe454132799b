"""From whatever names a model to a `Model`."""

import glob
import os
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from buq_dask.errors import BadInput, suggest
from buq_dask.models.aggregate_key import Aggregate
from buq_dask.models.base import Model, bad_model
from buq_dask.models.function.importing import from_file, from_module
from buq_dask.models.function.model import FunctionModel
from buq_dask.solver_names import SolverOption, checked_gap

_FUNCTION = re.compile(r"(?P<home>.+\.py|[^\W\d][\w.]*):(?P<name>[^\W\d][\w.]*)")
_OBJECTS = {"pypsa": "Network", "calliope": "Model"}
_PYPSA_KEYS = ("extra_functionality", "options", "set", "scale", "static")
_CALLIOPE_FILE = re.compile(r"^(import|techs|nodes|config|data_tables)\s*:", re.MULTILINE)
_FORMS = (
    "Give a built-in name, a network file, file.py:function, module:function, a function, "
    "a PyPSA network or a Calliope model."
)


def load_model(
    spec: Any,
    *,
    solver: str = "auto",
    gap: float | None = None,
    prices: bool = False,
    aggregate: Any = None,
    folder: Path | str | None = None,
) -> Model:
    """The model that `spec` names. Relative paths start from `folder`, or else from here."""
    if solver not in list(SolverOption):
        cure = suggest(solver, SolverOption)
        raise BadInput(f"solver: '{solver}' is unknown. {cure}", key="solver")
    checked = checked_gap(gap)
    model = _loaded(spec, str(solver), Path(folder or ""))
    changes: dict[str, Any] = {} if gap is None else {"gap": checked}
    changes |= {"prices": True} if prices else {}
    changes |= {} if aggregate is None else {"aggregate": Aggregate.of(aggregate)}
    return model.with_solving(replace(model.solving, **changes)) if changes else model


def _loaded(spec: Any, choice: str, start: Path) -> Model:
    if isinstance(spec, Model):
        return (spec.direct() or spec) if choice == "direct" else spec
    if isinstance(spec, str | os.PathLike):
        return _from_text(os.fspath(spec), choice, start)
    if isinstance(spec, Mapping) and "network" in spec:
        return _changed_network(spec, choice, start)
    if isinstance(spec, Mapping):
        return _from_framework(spec, choice, start)
    if isinstance(spec, list | tuple):
        return _from_framework({"pypsa": spec}, choice, start)
    for framework, kind in _OBJECTS.items():
        if _is_instance(spec, framework, kind):
            return _from_framework({framework: spec}, choice, start)
    if callable(spec):
        return FunctionModel(spec)
    raise bad_model(f"model: a {type(spec).__name__} is not a model. {_FORMS}")


def _is_instance(spec: Any, package: str, kind: str) -> bool:
    """Without importing the package: whoever holds such an object has done so."""
    return isinstance(spec, getattr(sys.modules.get(package), kind, ()))


def named_function(text: str, folder: Path) -> tuple[Callable[..., Any], Path] | None:
    """The function that `text` names, with the folder that it may import from."""
    if named := _FUNCTION.fullmatch(text):
        home, name = named["home"], named["name"]
        if home.endswith(".py"):
            path = folder / Path(home).expanduser()
            return from_file(path, name), path.resolve().parent
        if not (folder / text).is_file():
            return from_module(home, name, folder), folder.resolve()
    if text.endswith(".py"):
        raise bad_model(f"model: name the function too, as in {text}:my_function.")
    return None


def _from_text(text: str, solver: str, folder: Path) -> Model:
    if found := named_function(text, folder):
        return FunctionModel(found[0], folder=found[1])
    if framework := _framework_of(folder / Path(text).expanduser()):
        return _from_framework({framework: text}, solver, folder)
    return _from_network(text, solver, folder)


def _framework_of(path: Path) -> str | None:
    if path.suffix in (".yaml", ".yml") and path.is_file():
        text = path.read_text("utf-8", errors="replace")
        is_ours = re.search(r"^buses\s*:", text, re.MULTILINE)
        return "calliope" if _CALLIOPE_FILE.search(text) and not is_ours else None
    if path.suffix == ".nc":
        import netCDF4

        with suppress(OSError), netCDF4.Dataset(path) as file:
            if "inputs" in file.groups:
                return "calliope"
    return "pypsa" if path.suffix in (".nc", ".h5") or (path / "buses.csv").is_file() else None


def _from_network(text: str, solver: str, folder: Path) -> Model:
    from buq_dask.models.network.model import NetworkModel
    from buq_dask.models.network.schema import BUILT_IN, read_network

    if text in BUILT_IN:
        return NetworkModel(read_network(BUILT_IN[text]), name=text, solver=solver)
    path = folder / Path(text).expanduser()
    if path.is_file():
        return NetworkModel(read_network(path), name=path.stem, solver=solver)
    if path.suffix:
        raise bad_model(f"model: there is no file {path}. {_FORMS}")
    raise bad_model(
        f"model: '{text}' is neither a built-in model nor a file. {suggest(text, BUILT_IN)}"
    )


def _changed_network(spec: Mapping[str, Any], solver: str, folder: Path) -> Model:
    if unknown := spec.keys() - {"network", "set"}:
        raise bad_model(
            f"model: unknown key '{min(unknown)}'. Only `set` can be used together with `network`."
        )
    values = spec.get("set", {})
    if not isinstance(values, Mapping) or not all(
        isinstance(each, Real) and not isinstance(each, bool) for each in values.values()
    ):
        raise bad_model("model.set: give a number for each key, as in {emissions_cap: 2e7}.")
    return _from_network(str(spec["network"]), solver, folder).with_parameters(values)


def _from_framework(spec: Mapping[str, Any], solver: str, folder: Path) -> Model:
    known = [*_OBJECTS, *_PYPSA_KEYS, "load_shedding"]
    for key in spec:
        if key not in known:
            raise bad_model(f"model: unknown key '{key}'. {suggest(key, [*known, 'network'])}")
    shedding: Any = spec.get("load_shedding")
    is_list = isinstance(shedding, list | tuple) and all(isinstance(each, str) for each in shedding)
    if shedding is not None and not is_list:
        raise bad_model("model.load_shedding: give a list of names or carriers, such as [slack].")
    if len(_OBJECTS.keys() & spec.keys()) != 1:
        raise bad_model("model: give exactly one of the keys `pypsa` and `calliope`.")
    if "calliope" in spec:
        from buq_dask.models.calliope.model import CalliopeModel

        if others := spec.keys() & _PYPSA_KEYS:
            raise bad_model(
                f"model: keys such as `{min(others)}` are for PyPSA. In a Calliope model, add "
                "constraints as custom math, and change numbers with overrides."
            )
        return CalliopeModel(_located(spec["calliope"], "calliope", folder), solver, shedding)
    from buq_dask.models.pypsa.call import Call
    from buq_dask.models.pypsa.changes import stated_changes
    from buq_dask.models.pypsa.model import PyPSAModel

    function, home = spec.get("extra_functionality"), None
    if isinstance(function, str):
        function, home = named_function(function, folder) or (function, None)
    call = Call(function, spec.get("options"), home)
    networks = _networks(spec["pypsa"], folder)
    return PyPSAModel(networks, solver, call, shedding, stated_changes(spec), spec.get("static"))


def _networks(given: Any, folder: Path) -> Any:
    """One network, or a list with one for each weather year."""
    if isinstance(given, list | tuple):
        if not given:
            raise bad_model("model.pypsa: the list is empty. Give one network for each year.")
        found = [_networks(each, folder) for each in given]
        return [one for each in found for one in (each if isinstance(each, list) else [each])]
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        if re.search(r"[*?[]", str(path)) and not (folder / path).exists():
            if matching := sorted(glob.glob(str(path), root_dir=folder)):  # noqa: PTH207
                return [folder / each for each in matching]
            raise bad_model(f"model.pypsa: no file matches {folder / path}. Correct the pattern.")
    return _located(given, "pypsa", folder)


def _located(given: Any, framework: str, folder: Path) -> Any:
    if isinstance(given, str | os.PathLike):
        given = folder / Path(given).expanduser()
        if not given.exists():
            raise bad_model(f"model.{framework}: there is no file {given}. Correct the path.")
    elif not _is_instance(given, framework, _OBJECTS[framework]):
        raise bad_model(
            f"model.{framework}: give the path of a file, not a {type(given).__name__}."
        )
    return given
