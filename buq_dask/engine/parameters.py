"""Distributions for a model's numbers, and draws from them."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from buq_dask.yamlfile import Section

_STREAM = 1000  # apart from those of the schemes
_NEEDS = {
    "normal": ("mean", "sd"),
    "lognormal": ("mean", "sd"),
    "uniform": ("low", "high"),
    "triangular": ("low", "mode", "high"),
}


class Distribution(Section):
    """`low` and `high` cut off a normal or lognormal. Parameters of one `group` move together."""

    distribution: Literal["normal", "lognormal", "uniform", "triangular"]
    mean: float | None = None
    sd: float | None = Field(None, gt=0)
    low: float | None = None
    mode: float | None = None
    high: float | None = None
    group: str | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        given, needs = self.model_dump(exclude_none=True), _NEEDS[self.distribution]
        extra = given.keys() - {"distribution", "group", "low", "high", *needs}
        if extra or not given.keys() >= set(needs):
            raise ValueError(f"a {self.distribution} distribution needs {' and '.join(needs)}")
        low, high = given.get("low", -math.inf), given.get("high", math.inf)
        if low >= high:
            raise ValueError(f"low ({low:g}) must be below high ({high:g})")
        for key in ("mode", "mean"):
            if not low <= given.get(key, low) <= high:
                raise ValueError(f"{key} ({given[key]:g}) must lie between low and high")
        if self.distribution == "lognormal" and given["mean"] <= 0:
            raise ValueError("a lognormal distribution needs a mean above 0")
        return self


def draw(parameters: Mapping[str, Mapping[str, Any]], seed: int, count: int) -> np.ndarray:
    """Values as (parameter, draw). Draw k depends only on the seed, the name or group, and k."""
    rows = []
    for name, given in parameters.items():
        key = (_STREAM, "group" in given, *given.get("group", name).encode())
        words = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)).random_raw(count)
        rows.append(_quantile(given, ((words >> np.uint64(12)) + 0.5) / 2**52))
    return np.array(rows)


def _quantile(given: Mapping[str, Any], levels: np.ndarray) -> np.ndarray:
    low, high = given.get("low", -math.inf), given.get("high", math.inf)
    match given["distribution"]:
        case "uniform":
            return low + levels * (high - low)
        case "triangular":
            rise, fall, width = given["mode"] - low, high - given["mode"], high - low
            below, above = np.sqrt(levels * width * rise), np.sqrt((1 - levels) * width * fall)
            return np.where(levels * width < rise, low + below, high - above)
        case "normal":
            return _cut_normal(given["mean"], given["sd"], low, high, levels)
    variance = math.log1p((given["sd"] / given["mean"]) ** 2)
    ends = (math.log(end) if end > 0 else -math.inf for end in (low, high))
    centre = math.log(given["mean"]) - variance / 2
    return np.exp(_cut_normal(centre, math.sqrt(variance), next(ends), next(ends), levels))


def _cut_normal(mean: float, sd: float, low: float, high: float, levels: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr, ndtri

    first, last = ndtr((low - mean) / sd), ndtr((high - mean) / sd)
    return np.clip(mean + sd * ndtri(first + levels * (last - first)), low, high)
