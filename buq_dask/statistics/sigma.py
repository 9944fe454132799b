"""Replicates to σ: the paper's formulas, their Monte Carlo error, and the pair that is shown."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask.errors import BadInput
from buq_dask.kinds import OTHER, QUANTITY
from buq_dask.statistics.joined import study_dims, without_padding
from buq_dask.statistics.parameters import LONG_NAMES, PAIRED, split_sigma
from buq_dask.statistics.settings import with_own_attrs
from buq_dask.statistics.spread import spread
from buq_dask.timeaxis import HOURS_PER_YEAR

PAIR = ("scheme", "n_S")
SOLVES = ("point", "replicates", "yearly", "left_out", "full_year", "aggregated_year")
# Longer blocks keep more of the weather's memory.
_PREFERRED = ("years", "months", "weeks")
# Differences under this share of an output's size are a solver's rounding, not weather.
NOISE = 1e-9
# A solver may leave differences up to this share, though it rarely does.
SOLVER_TOLERANCE = 1e-6
# With fewer samples, the error of σ is itself too uncertain to stop on.
FEWEST_TO_STOP = 50


def with_sigma(results: xr.Dataset) -> xr.Dataset:
    """`results` with σ_S, σ = σ_S √(n_S / n_O) and its error: NaN under two solved samples.

    Results with uncertain parameters also get the parts of σ.
    """
    dims = ("output", *PAIR)
    replicates = results.replicates.transpose(*dims, "sample").values
    sigma_S, error = spread(replicates)
    scale = np.sqrt(results.n_S.values / results.attrs["n_O"])
    results = results.assign(
        sigma_S=(dims, sigma_S, {"long_name": "standard deviation of the replicates"}),
        sigma=(dims, sigma_S * scale, {"long_name": "standard deviation of the point estimate"}),
        sigma_error=(dims, error * scale, {"long_name": "Monte Carlo standard error of sigma"}),
    )
    if PAIRED[0] not in results:
        return results
    first, second = (results[name].transpose(*dims, "sample").values for name in PAIRED)
    parts = split_sigma(replicates, first, second, scale)
    return results.assign({n: (dims, v, {"long_name": LONG_NAMES[n]}) for n, v in parts.items()})


def enough(replicates: np.ndarray, relative_error: float) -> bool:
    """Whether replicates (output, sample) give every σ to within `relative_error`.

    Outputs that are zero in most samples count only if no others vary: their σ is flagged
    whatever K is, and they would keep nearly every study of a network from stopping.
    """
    values = replicates[:, ~np.isnan(replicates).all(axis=0)]
    if values.shape[1] < FEWEST_TO_STOP:
        return False
    sd, error = spread(values)
    noise = NOISE * np.abs(values).max(axis=1)
    varying = sd > noise
    regular = varying & ~mostly_zero(values, noise)
    counted = regular if regular.any() else varying
    return bool((error[counted] <= relative_error * sd[counted]).all())


def mostly_zero(values: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Which rows of (output, sample) are zero in more than half of the samples."""
    return ((-noise[:, None] <= values) & (values <= noise[:, None])).mean(axis=1) > 0.5


def headline(results: xr.Dataset) -> tuple[str, int]:
    """The scheme and n_S of the one σ that is shown: the longest blocks, then the longest n_S."""
    pairs = usable_pairs(results)
    if not pairs and has_no_samples(results):
        raise BadInput(
            "This needs bootstrap samples, and these results were run with `samples: 0`. Their "
            'intervals are `interval(results, kind="best")`. To add samples, run the study again '
            "with some."
        )
    if not pairs:
        raise BadInput(
            "These results have no length with two or more solved samples, so they give no σ. "
            "Run the study again to resume it, or correct what made the solves fail."
        )
    return min(pairs, key=lambda pair: (_PREFERRED.index(pair[0]), -pair[1]))


def has_no_samples(results: xr.Dataset) -> bool:
    """Whether the study asked for none."""
    return results.sizes.get("sample") == 0


def bootstrap_sigma(results: xr.Dataset) -> np.ndarray:
    """The paper's σ of each output, from the headline scheme and length."""
    scheme, n_S = headline(results)
    return spread(solved_replicates(results, scheme, n_S))[0] * np.sqrt(n_S / results.attrs["n_O"])


def usable_pairs(results: xr.Dataset) -> dict[tuple[str, int], int]:
    """The number of solved samples at each scheme and n_S that has a σ, shortest first."""
    solved = whole(results).replicates.notnull().any("output").sum("sample").transpose(*PAIR)
    pairs = {
        (str(scheme), int(n_S)): int(count)
        for scheme, row in zip(solved.scheme.values, solved.values, strict=True)
        for n_S, count in zip(solved.n_S.values, row, strict=True)
        if count >= 2
    }
    return dict(sorted(pairs.items(), key=lambda item: item[0][::-1]))


def whole(results: xr.Dataset) -> xr.Dataset:
    """`results` in memory, with the dimensions back that a user's `sel` has dropped."""
    if not isinstance(results, xr.Dataset) or "replicates" not in results:
        raise BadInput(f"Give results from run or open_results, not this {type(results).__name__}.")
    if others := study_dims(results):
        raise BadInput(
            f"These results hold several studies along `{others[0]}`. Select one, as in "
            f"results.isel({others[0]}=0)."
        )
    for dim in ("output", *PAIR):
        if dim not in results.dims:
            results = _restore(results, dim)
    return with_own_attrs(without_padding(results.compute() if results.chunks else results))


def _restore(results: xr.Dataset, dim: str) -> xr.Dataset:
    also = SOLVES if dim == "output" else ("status", "seconds", "requested")
    names = [
        name
        for name in map(str, results.data_vars)
        if name in ("replicates", *PAIRED, *also) or name.startswith("sigma")
    ]
    kept = results.drop_vars([*names, dim])
    return kept.assign({name: results[name].expand_dims(dim) for name in names})


def solved_replicates(results: xr.Dataset, scheme: str, n_S: int) -> np.ndarray:
    """The replicates of one scheme and length as (output, sample), without the unsolved."""
    values = results.replicates.sel(scheme=scheme, n_S=n_S).transpose("output", "sample").values
    solved = ~np.isnan(values).all(axis=0)
    return values if solved.all() else values[:, solved]


def extremes(results: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each output, in any solve."""
    least = most = np.full(results.sizes["output"], np.nan)
    for name in results.data_vars.keys() & SOLVES:
        values = results[name].transpose("output", ...).values.astype(float, copy=False)
        axes = tuple(range(1, values.ndim))
        least = np.fmin(least, np.fmin.reduce(values, axes, initial=np.nan))
        most = np.fmax(most, np.fmax.reduce(values, axes, initial=np.nan))
    return least, most


def noise_floor(results: xr.Dataset) -> np.ndarray:
    """For each output, the difference that is only rounding. Outputs of one unit share a scale."""
    least, most = extremes(results)
    sizes = np.fmax(np.fmax(-least, most), 0.0)
    at_bound = _noise_at_bound(results, least, most, sizes)
    units = on_output(results, "unit", "")
    for unit in set(units) - {""}:
        alike = units == unit
        # Only what is negligible beside its kin takes their scale: a small output keeps its own.
        largest = sizes[alike].max()
        sizes[alike & (sizes < 1e-3 * NOISE * largest)] = largest
    # A difference of two results is as noisy as they are, however small it is itself.
    return np.max([NOISE * sizes, at_bound, on_output(results, "noise", 0.0)], axis=0)


def _noise_at_bound(
    results: xr.Dataset, least: np.ndarray, most: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """An interior-point solver leaves a plant that is never built a little above 0."""
    bounds = on_output(results, "lower_bound", -np.inf), on_output(results, "upper_bound", np.inf)
    distance = np.min([np.maximum(abs(least - each), abs(most - each)) for each in bounds], axis=0)
    if not np.isfinite(distance).any():
        return np.zeros(len(sizes))
    # By kind too: unmet energy may well be a millionth of what is generated.
    labels = [on_output(results, key, "").astype(str) for key in (QUANTITY, "unit", "kind")]
    largest = pd.Series(sizes).groupby(labels).transform("max").to_numpy()
    has_kin = (labels[0] != "") | (labels[1] != "") | ~np.isin(labels[2], ["", OTHER])
    tolerance = SOLVER_TOLERANCE * np.maximum(np.where(has_kin, largest, sizes), 1.0)
    # The jackknife's σ is several times the spread of its solves.
    return np.where(distance <= tolerance, 10 * distance, 0.0)


def solver_noise(results: xr.Dataset) -> np.ndarray:
    """For each output, the difference that a solver's tolerance could explain."""
    return noise_floor(results) * (SOLVER_TOLERANCE / NOISE)


def on_output(results: xr.Dataset, name: str, default: object) -> np.ndarray:
    """A coordinate's value for each output, or `default` where the results have none."""
    values = results[name].values if name in results.variables else np.asarray(default)
    return np.broadcast_to(values, results.sizes["output"])


def text(values: Iterable[str]) -> tuple[str, np.ndarray]:
    """A variable of text on `output`."""
    return "output", np.array(list(values), dtype=object)


def some(names: Iterable[object], most: int = 5) -> str:
    """The first few for a message, each once."""
    texts = list(dict.fromkeys(map(str, names)))
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more


def length_label(scheme: str, n_S: float) -> str:
    """A length as a study gives it: 12w or 1y."""
    return f"{n_S / 168:g}w" if scheme == "weeks" else f"{n_S / HOURS_PER_YEAR:g}y"
