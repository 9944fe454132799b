"""Whether a store was made by the same study, and if not, what differs."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from buq_dask.engine.results.header import UNSTATED, Header
from buq_dask.engine.solves import LEFT_OUT, Group
from buq_dask.errors import BadInput, warn
from buq_dask.models.base import Model

# A store that lacks one of these may gain it. `ties` is not added: the store keeps its own rule.
_FREE_IF_LACKING = {"parameters", "first_month", "ties"}
_MOST_SHOWN = 4
_LONGEST_VALUE = 50


def check_same_study(path: Path, model: Model, new: Header, stored: Header) -> None:
    """A study may add parameters or a scheme to a store, which keeps its own rule for ties."""
    here, there = {"first_month": 1} | UNSTATED | new.identity, UNSTATED | stored.identity
    free = _FREE_IF_LACKING - stored.identity.keys()
    if Group(LEFT_OUT) not in stored.counts or not json.loads(new.attrs["study"])["jackknife"]:
        free.add("jackknife_groups")
    # As text, since NaN equals nothing.
    differing = [
        key
        for key in there | here
        if key not in free and _text(here.get(key)) != _text(there.get(key))
    ]
    if "model" in differing and _text(stored.identity["model"]) in map(
        _text, model.former_descriptions()
    ):
        differing.remove("model")
    same_name = stored.attrs["series_name"] == new.attrs["series_name"]
    if same_name and {"point_period", "source_period", "detrend"} & set(differing):
        differing = [key for key in differing if key != "series"]  # its hash follows from those
    lines = "".join(f"\n  {key}: {_how(key, stored, new)}" for key in differing)
    if not lines and (changed := changed_metadata(stored.attrs, _metadata(new))):
        lines = f"\n  series: {changed} of {new.attrs['series_name']}"
    if lines:
        raise BadInput(
            f"{path} contains another study, and was not changed. What differs:{lines}\n"
            "Choose another path, or remove that folder."
        )


def _metadata(header: Header) -> dict[str, str]:
    return json.loads(header.attrs.get("series_metadata", "{}"))


def changed_metadata(stored: dict[Any, Any], here: dict[str, str]) -> str:
    """What differs beside times and values. Stores of earlier releases have no record of that."""
    there = json.loads(stored["series_metadata"]) if "series_metadata" in stored else here
    return "; ".join([key for key in there | here if there.get(key) != here.get(key)][:_MOST_SHOWN])


def warn_of_unrecorded(path: Path, new: Header, stored: Header) -> None:
    if not _metadata(stored) and any("variable" in part for part in _metadata(new)):
        warn(
            f"{path} was begun by a release that did not record the coordinates of the series, or "
            "their variables without time. If you have changed any of those, use a new folder."
        )


def _text(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


def _how(key: str, stored: Header, new: Header) -> str:
    if key == "series":
        there, here = stored.attrs["series_name"], new.attrs["series_name"]
        return f"the values of {here}" if there == here else f"{there} there, {here} here"
    there, here = ((UNSTATED | each.identity).get(key) for each in (stored, new))
    found = list(_differences(there, here, ()))
    if key == "model" and stored.attrs["model_name"] != new.attrs["model_name"]:
        return f"{stored.attrs['model_name']} there, {new.attrs['model_name']} here"
    if key == "model" and ("design" in stored.attrs) != ("design" in new.attrs):
        return "a design there, none here" if "design" in stored.attrs else "no design there"
    if key == "model" and any(each.startswith("fingerprint") for each in found):
        return "the function, or something that it uses, has been edited"
    return "; ".join(found[:_MOST_SHOWN]) + ("; and more" if len(found) > _MOST_SHOWN else "")


def _differences(there: Any, here: Any, keys: tuple[str, ...]) -> Iterator[str]:
    if isinstance(there, dict) and isinstance(here, dict):
        for key in there | here:
            yield from _differences(there.get(key), here.get(key), (*keys, key))
    elif there != here:
        shown = ["not set" if value is None else str(value) for value in (there, here)]
        brief = max(map(len, shown)) <= _LONGEST_VALUE
        how = f"{shown[0]} there, {shown[1]} here" if brief else "has changed"
        yield f"{'.'.join(keys)} {how}".lstrip()
