"""Solve the network in one file, and write it to another."""

import json
import shlex
import tempfile
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from buq_dask.errors import BadInput, SolveError, warn
from buq_dask.models.load import named_function
from buq_dask.models.pypsa.call import Call
from buq_dask.models.pypsa.reading import open_network, quiet_pypsa
from buq_dask.models.pypsa.workflows import asked_by_meta
from buq_dask.optimizing.network import build, solve_network
from buq_dask.optimizing.request import OptimizeRequest


def optimize_file(
    path: Path, out: Path, request: OptimizeRequest, extra: str | None, options: Mapping[str, Any]
) -> Any:
    """The solved network. If there is none, `out` stays as it was."""
    path, out = path.expanduser(), out.expanduser()
    if not path.exists():
        raise BadInput(f"There is no file {path}. Give a PyPSA network, such as network.nc.")
    _require_writable(out)
    for key in options.keys() & {"extra_functionality", "gap"}:
        raise BadInput(f"--option {key}: use --{key.replace('_', '-')} instead.")
    function = _function(extra) if extra else None
    network = open_network(path)
    if network.buses.empty:
        raise BadInput(f"{path} has no buses. Give a network that export_to_netcdf has saved.")
    _warn_of_meta(network, path, options, has_extra=function is not None)
    with quiet_pypsa():
        try:
            request = build(network, request, (), {**options, "extra_functionality": function})
        except (BadInput, MemoryError):
            raise
        except Exception as error:
            raise BadInput(_build_failure(path, error, function)) from error
        if failure := solve_network(network, request).failure:
            raise SolveError(f"{failure} Nothing is written.")
        _write(network, out)
    return network


def _function(text: str) -> Callable[..., Any]:
    if (found := named_function(text, Path())) is None:
        raise BadInput(f"--extra-functionality {text}: name a function, as in rules.py:add_rules.")
    extra = Call(found[0], folder=found[1]).extra
    assert extra is not None
    return extra.function


def _build_failure(path: Path, error: Exception, function: Any) -> str:
    file = getattr(getattr(function, "__code__", None), "co_filename", None)
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    place = f" in {Path(own[-1].filename).name}, line {own[-1].lineno}" if own else ""
    return f"{path}: building the model failed{place}: {type(error).__name__}: {error}"


def _warn_of_meta(network: Any, path: Path, given: Mapping[str, Any], *, has_extra: bool) -> None:
    static = {each.list_name: each.static for each in network.components.values()}
    options, added = asked_by_meta(network.meta, static)
    pairs = (f"{key}={json.dumps(value)}" for key, value in options.items() if key not in given)
    additions = [f"`--option {shlex.quote(pair)}`" for pair in pairs]
    if added and not has_extra:
        additions.append(f"`--extra-functionality`, for {added}")
    if additions:
        warn(
            f"{path}: its workflow adds options or constraints that are not in the network, so "
            f"this solution may differ from yours. Add {' and '.join(additions)}."
        )


def _require_writable(out: Path) -> None:
    if out.is_dir() or out.suffix != ".nc":
        raise BadInput(f"--out {out}: give the name of a netCDF file, such as solved.nc.")
    if not out.parent.is_dir():
        raise BadInput(f"--out {out}: there is no folder {out.parent}. Create it first.")
    try:
        _folder_beside(out).cleanup()
    except OSError as error:
        raise BadInput(f"--out {out}: cannot write in its folder ({error.strerror}).") from None


def _folder_beside(out: Path) -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix=".buq-", dir=out.resolve().parent)


def _write(network: Any, out: Path) -> None:
    """Whole or not at all, since `out` may be the only copy of the network."""
    try:
        with _folder_beside(out) as folder:
            network.export_to_netcdf(written := Path(folder) / out.name)
            written.replace(out.resolve())
    except (OSError, RuntimeError, TypeError, ValueError) as error:  # netCDF raises them all
        raise BadInput(f"--out {out}: cannot write it ({error}). No file is changed.") from error
