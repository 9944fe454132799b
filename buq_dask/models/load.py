"""From whatever names a model to a `Model`."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from buq_dask.errors import BadInput, suggest
from buq_dask.models.base import Model
from buq_dask.models.function.importing import from_file, from_module
from buq_dask.models.function.model import FunctionModel

Solver = Literal["auto", "direct"]

_FUNCTION = re.compile(r"(?P<home>.+\.py|[^\W\d][\w.]*):(?P<name>[^\W\d][\w.]*)")
_OBJECTS = {"pypsa": "Network", "calliope": "Model"}
_FORMS = (
    "Give a built-in name, a network file, file.py:function, module:function, a function, "
    "{pypsa: network.nc} or {calliope: model.yaml}."
)


def load_model(spec: Any, *, solver: str = "auto", folder: Path | str | None = None) -> Model:
    """The model that `spec` names. Relative paths start from `folder`, or else from here."""
    if solver not in ("auto", "direct"):
        raise BadInput(f"solver: '{solver}' is unknown. {suggest(solver, ['auto', 'direct'])}")
    choice: Solver = "direct" if solver == "direct" else "auto"
    start = Path(folder or "")
    if isinstance(spec, Model):
        return (spec.direct() or spec) if choice == "direct" else spec
    if isinstance(spec, str | os.PathLike):
        return _from_text(os.fspath(spec), choice, start)
    if isinstance(spec, Mapping):
        return _from_framework(spec, choice, start)
    for framework, kind in _OBJECTS.items():
        if _is_instance(spec, framework, kind):
            return _from_framework({framework: spec}, choice, start)
    if callable(spec):
        return FunctionModel(spec)
    raise BadInput(f"model: a {type(spec).__name__} is not a model. {_FORMS}")


def _is_instance(spec: Any, package: str, kind: str) -> bool:
    """Without importing the package: whoever holds such an object has done so."""
    return isinstance(spec, getattr(sys.modules.get(package), kind, ()))


def _from_text(text: str, solver: Solver, folder: Path) -> Model:
    if named := _FUNCTION.fullmatch(text):
        home, name = named["home"], named["name"]
        if home.endswith(".py"):
            path = folder / Path(home).expanduser()
            return FunctionModel(from_file(path, name), folder=path.resolve().parent)
        if not (folder / text).is_file():
            return FunctionModel(from_module(home, name, folder), folder=folder.resolve())
    if text.endswith(".py"):
        raise BadInput(f"model: name the function too, as in {text}:my_model.")
    if text.endswith(".nc"):
        raise BadInput(f"model: if {text} is a PyPSA network, write {{pypsa: {text}}}.")
    return _from_network(text, solver, folder)


def _from_network(text: str, solver: Solver, folder: Path) -> Model:
    from buq_dask.models.network.model import NetworkModel
    from buq_dask.models.network.schema import BUILT_IN, read_network

    if text in BUILT_IN:
        return NetworkModel(read_network(BUILT_IN[text]), name=text, solver=solver)
    path = folder / Path(text).expanduser()
    if path.is_file():
        return NetworkModel(read_network(path), name=path.stem, solver=solver)
    if path.suffix:
        raise BadInput(f"model: there is no file {path}. {_FORMS}")
    raise BadInput(f"model: '{text}' is no built-in model and no file. {suggest(text, BUILT_IN)}")


def _from_framework(spec: Mapping[str, Any], solver: Solver, folder: Path) -> Model:
    for key in spec:
        if key not in _OBJECTS:
            raise BadInput(f"model: unknown key '{key}'. {suggest(key, _OBJECTS)}")
    if len(spec) != 1:
        raise BadInput("model: give exactly one of the keys `pypsa` and `calliope`.")
    [(framework, given)] = spec.items()
    if isinstance(given, str | os.PathLike):
        given = folder / Path(given).expanduser()
        if not given.exists():
            raise BadInput(f"model.{framework}: there is no file {given}. Correct the path.")
    elif not _is_instance(given, framework, _OBJECTS[framework]):
        raise BadInput(f"model.{framework}: give the path of a file, not a {type(given).__name__}.")
    if framework == "pypsa":
        from buq_dask.models.pypsa.model import PyPSAModel

        return PyPSAModel(given, solver)
    from buq_dask.models.calliope.model import CalliopeModel

    return CalliopeModel(given)
