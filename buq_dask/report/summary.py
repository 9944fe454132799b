"""What every view of results says: the estimates, where they come from, and what to beware of."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask import statistics
from buq_dask.errors import BadInput, warn
from buq_dask.report import selection
from buq_dask.report.evidence import draws, pair_text
from buq_dask.report.text import (
    MISSING,
    SYNTHETIC_CAUTION,
    count,
    gathered,
    length_text,
    modelled_caution,
    printable,
    rounded,
    significant,
    with_interval,
)
from buq_dask.statistics.aggregation import aggregation_bias
from buq_dask.statistics.comparison import beyond_noise, is_difference, share_positive
from buq_dask.statistics.intervals.flags import COPIES, ZERO_WIDTH
from buq_dask.statistics.labels import output_coords
from buq_dask.statistics.sigma import noise_floor
from buq_dask.statistics.years import left_out_asked, never_left_out, whole_year_solves
from buq_dask.status import Status

SIGMA_PARTS = ("sigma_weather", "sigma_parameters", "sigma_total")
INTERVAL = "95% interval"
# Whether a difference is beyond the weather's noise.
BEYOND, WITHIN, UNSURE, SAME = "yes", "no", "unsure", "same"
FAILED_CHECKS = ("inconsistent", "fails verification")
_BASES_OF_SAMPLES = ("bootstrap", "widened bootstrap")
NO_WARNING, CONSTANT, PROVISIONAL = "no warning", "constant", "provisional"
_MEANINGS = {
    NO_WARNING: (
        "The interval comes from whole weather years and passes every check. You can publish it."
    ),
    CONSTANT: "The output has the same value in all the weather that was solved.",
    PROVISIONAL: (
        "No check has failed, but the interval does not use both the single years and the "
        "jackknife, so it may be too narrow. To publish it, run both on five or more years."
    ),
}
_HOW_TO_MEASURE_BIAS = "`check_aggregate: 3` measures it."
Pair = tuple[str, int]  # a scheme and its n_S


class Estimates(NamedTuple):
    """`table` has a row for each output. The texts hold for all of them, and may be empty."""

    table: pd.DataFrame
    rule: str  # how the intervals were made
    origin: str  # the samples behind them, unless they come from whole years
    remark: str  # what the results lack, and how to add it

    @property
    def method(self) -> str:
        return f"{self.rule}, from {self.origin}" if self.origin else self.rule


class Solves(NamedTuple):
    """How the solves of one kind went."""

    noun: str
    of: str
    asked: int
    solved: int
    failures: dict[str, int]  # how many failed in each way
    median_seconds: float

    @property
    def failed(self) -> int:
        return sum(self.failures.values())


def estimates(results: xr.Dataset) -> Estimates:
    """The recommended interval and the verdict of each output, beside the paper's σ.

    `check` is the verdict on the bootstrap's σ, and `verdict` that on the interval that is shown.
    """
    pair, checked = shown_pair(results), statistics.assess(results)
    shown = results.sel(scheme=pair[0], n_S=pair[1])
    values = ["point", "sigma", "sigma_error", *(p for p in SIGMA_PARTS if p in results)]
    labels = output_coords(results)
    columns = {
        "unit": results.unit.values.astype(str),
        **{key: labels[key][1] for key in ("kind", "carrier")},
        **{name: shown[name].values for name in values},
        "check": checked.verdict.values.astype(str),
        "check_reason": checked.reason.values.astype(str),
        # Scaled as σ is.
        "noise": noise_floor(results) * np.sqrt(pair[1] / results.attrs["n_O"]),
    }
    table = pd.DataFrame(columns, index=pd.Index(results.output.values.astype(str), name="output"))
    best = _best_interval(results)
    table = _with_verdicts(table, best)
    reach = np.maximum(table.high - table.point, table.point - table.low)
    table["relative"] = reach / table.point.abs().where(table.point.abs() > table.noise)
    if (checked_years := aggregation_bias(results)).attrs["years"]:
        table["bias"], table["bias_error"] = checked_years["bias"], checked_years["error"]
    if is_difference(results):
        is_nothing = (table.point == 0) & ~table.varies & table.best_sigma.notna()
        is_nothing &= ~table.verdict.isin([COPIES, ZERO_WIDTH])
        cases = [beyond_noise(results), is_nothing, table.doubted | table.low.isna()]
        table["difference"] = np.select(cases, [BEYOND, SAME, UNSURE], WITHIN)
        table["share_positive"] = share_positive(results)
    origin = draws(results).origin if best.attrs["basis"] in _BASES_OF_SAMPLES else ""
    return Estimates(table, best.attrs["method"], origin, best.attrs["advice"])


def _best_interval(results: xr.Dataset) -> xr.Dataset:
    """For a run that has not come far enough, one that is all missing, with the reason."""
    try:
        return statistics.interval(results, kind="best")
    except BadInput as error:
        blank = dict.fromkeys(["low", "high", "sigma"], np.nan) | {
            "holds": True,
            "flag": "",
            "note": "",
        }
        missing = xr.Dataset(blank, attrs={"basis": "", "method": "", "advice": str(error)})
        return missing.expand_dims(output=results.sizes["output"])


def _has_all_years(best: xr.Dataset) -> bool:
    """Whether the interval has all that whole years can give. One year has none to leave out."""
    basis, lacks_nothing = best.attrs["basis"], not best.attrs["advice"]
    return basis == "single years and jackknife" or (basis == "single years" and lacks_nothing)


def _with_verdicts(table: pd.DataFrame, best: xr.Dataset) -> pd.DataFrame:
    table = table.assign(
        low=best.low.values,
        high=best.high.values,
        best_sigma=best.sigma.values,
        doubted=~best.holds.values,
    )
    if "sigma_weather" in table:  # over the parameters' draws, and not at their nominal values
        stretched = table.best_sigma * table.sigma_weather / table.sigma
        table["best_sigma"] = stretched.where(table.sigma > table.noise, table.sigma_weather)
    table["varies"] = table[["sigma", "best_sigma"]].max(axis=1) > table.noise
    is_constant = (table.check == CONSTANT) & ~table.varies
    table["verdict"] = np.select(
        [table.doubted, is_constant, table.best_sigma.isna()],
        [best.flag.values, CONSTANT, MISSING],
        NO_WARNING if _has_all_years(best) else PROVISIONAL,
    )
    table["note"] = best.note.values
    table["reason"] = table.note.where(table.doubted, table.verdict.map(_MEANINGS)).fillna("")
    return table


def numbers(row: Any) -> tuple[str, str]:
    """The estimate of a row of `estimates` and its interval, rounded."""
    point, low, high = (_without_noise(row, each) for each in (row.point, row.low, row.high))
    if math.isnan(low) and row.doubted:  # as for a peak, which has no interval
        return with_error(row, 2 * row.best_sigma)[0], "none"
    if high - low <= 4 * row.noise:
        low = high = point
    return with_interval(point, low, high)


def stated(row: Any, unit: str = "") -> str:
    """As in '32.2 ± 4.7 GW', or '0.4 GW (0 to 3.4)'."""
    value, interval = numbers(row)
    if interval.startswith("±"):
        return f"{value} {interval} {unit}".rstrip()
    return f"{value} {unit}".rstrip() + f" ({'no interval' if math.isnan(row.low) else interval})"


def with_error(row: Any, error: float) -> tuple[str, str]:
    return rounded(_without_noise(row, row.point), _without_noise(row, error))


def _without_noise(row: Any, value: float) -> float:
    """What is only the solver's rounding shows as 0."""
    return 0.0 if abs(value) <= 2 * row.noise else value


def percent(share: float) -> str:
    return f"{significant(100 * share, 2)}%" if math.isfinite(share) else MISSING


def share_text(share: float) -> str:
    """Never 0% or 100% for what is only nearly so."""
    if math.isnan(share):
        return MISSING
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def chosen(table: pd.DataFrame, outputs: str | Sequence[str] | None) -> tuple[list[str], list[str]]:
    """The outputs of a figure, and a note if there were too many to draw."""
    if outputs is not None:
        return selection.matching(list(table.index), outputs), []
    if len(table) <= selection.MOST_PLOTTED:
        return list(table.index), []
    names = selection.headlines(table)
    return names, [f"{len(names)} of {len(table):,} outputs. Name others in `outputs`."]


def varying(
    table: pd.DataFrame, outputs: str | Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """Those of `chosen` that the weather moves, and notes on the rest."""
    names, notes = chosen(table, outputs)
    moving = [name for name in names if table.varies[name]]
    if not moving:
        raise BadInput("These outputs are the same in every sample, so there is nothing to plot.")
    if left_out := len(names) - len(moving):
        notes.append(f"Left out: {count(left_out, 'output')} with σ = 0.")
    return moving, notes


def asked_pairs(results: xr.Dataset) -> list[Pair]:
    asked = results.requested.transpose("scheme", "n_S").values > 0
    return [
        (str(results.scheme.values[i]), int(results.n_S.values[j])) for i, j in np.argwhere(asked)
    ]


def shown_pair(results: xr.Dataset) -> Pair:
    """The headline pair, or the first that was asked for while none has a σ."""
    if statistics.usable_pairs(results):
        return statistics.headline(results)
    return [*asked_pairs(results), (str(results.scheme.values[0]), int(results.n_S[0]))][0]


def samples_of(results: xr.Dataset, pair: Pair) -> Solves:
    own = results.sel(scheme=pair[0], n_S=pair[1])
    return _solves("sample", f" of {pair_text(pair)}", own.status, own.seconds, int(own.requested))


def solves(results: xr.Dataset) -> list[Solves]:
    """Each scheme and length, then the single years and the jackknife."""
    found = [samples_of(results, pair) for pair in asked_pairs(results)]
    turns, each_turn = left_out_asked(results)
    for name, noun, asked in (
        ("yearly", "single year", results.attrs.get("source_years")),
        ("left_out", f"left-out {each_turn}", turns),
        ("full_year", "full-resolution year", None),
        ("aggregated_year", "aggregated check year", None),
    ):
        if (status := results.get(f"{name}_status")) is not None:
            # The axis of years also holds those that only the other kind has.
            years = asked or (
                status.size if name in ("yearly", "left_out") else int((status > 0).sum())
            )
            found.append(_solves(noun, "", status, results[f"{name}_seconds"], years))
    return found


def _solves(noun: str, of: str, status: xr.DataArray, seconds: xr.DataArray, asked: int) -> Solves:
    flags, codes = status.attrs, status.values
    meanings = dict(
        zip(map(int, flags["flag_values"]), flags["flag_meanings"].split(), strict=True)
    )
    kinds, counts = np.unique(codes[codes > Status.SOLVED], return_counts=True)
    failures = {
        meanings[int(k)].replace("_", " "): int(n) for k, n in zip(kinds, counts, strict=True)
    }
    times = seconds.values[codes == Status.SOLVED]
    median = float(np.median(times)) if len(times) else math.nan
    return Solves(noun, of, asked, len(times), failures, median)


def verdict_key(table: pd.DataFrame) -> list[tuple[str, str]]:
    """Each verdict in the table with its meaning. A flag may have several."""
    pairs = zip(table.verdict, map(printable, table.reason), strict=True)
    return sorted({(verdict, meaning) for verdict, meaning in pairs if meaning})


def tally(heading: str, verdicts: pd.Series) -> str:
    counts = ", ".join(f"{n:,} {verdict}" for verdict, n in verdicts.value_counts().items())
    return f"{heading}: {counts}."


def is_synthetic(results: xr.Dataset) -> bool:
    return bool(int(results.attrs.get("synthetic", 0)))


def is_partial(results: xr.Dataset) -> bool:
    return bool(int(results.attrs.get("partial", 0)))


def title(results: xr.Dataset) -> str:
    model = results.attrs.get("model_name", "Results")
    series = results.attrs.get("series_name", "an unnamed series")
    is_own = re.sub(r"\.(nc|h5)\b", "", series) == model  # a network's series have its file's name
    return printable(series if is_own else f"{model} on {series}")


def basis(results: xr.Dataset, found: Estimates) -> str:
    """Where the estimates and their intervals come from."""
    what = "Differences b − a" if is_difference(results) else "Estimates"
    intervals = f" The 95% confidence intervals use {found.method}." if found.method else ""
    return f"{what} from {length_text(results.attrs['n_O'])} of data.{intervals}"


def design_notes(results: xr.Dataset) -> list[str]:
    return [printable(results.attrs["design_note"])] if "design_note" in results.attrs else []


def cautions(results: xr.Dataset) -> list[str]:
    """What a reader must know before reading a number."""
    lines = []
    if is_synthetic(results):
        lines.append(SYNTHETIC_CAUTION)
    if "modelled" in results.attrs:
        lines.append(modelled_caution(results.attrs))
    if aggregate := results.attrs.get("aggregate"):
        years = aggregation_bias(results).attrs["years"]
        known = f"It was measured on {count(years, 'year')}." if years else _HOW_TO_MEASURE_BIAS
        lines.append(f"Aggregated to {aggregate}: the intervals do not include the bias. {known}")
    return [*lines, *missing_solves(results)]


def missing_solves(results: xr.Dataset) -> list[str]:
    lines = []
    if is_partial(results):
        done, asked = int((results.status != Status.NOT_RUN).sum()), int(results.requested.sum())
        how_far = (
            f"{done:,} of {asked:,} samples have run"
            if done < asked
            else "the run has more to solve"
        )
        lines.append(f"Partial results: {how_far}.")
    lines += _failure_lines(solves(results))
    lines += filter(None, [never_left_out(results)])
    if bool(results.point.isnull().all()):
        lines.append("There is no point estimate: its solve has not finished.")
    if not statistics.usable_pairs(results) and not whole_year_solves(results):
        lines.append(
            "There is no interval: it needs 2 or more solved samples of one length, or years."
        )
    return lines


def _failure_lines(kinds: list[Solves]) -> list[str]:
    lines = []
    for each in kinds:
        if each.failed:
            how = ", ".join(f"{n:,} {kind}" for kind, n in each.failures.items())
            run = count(each.failed + each.solved, each.noun)
            lines.append(f"Failed: {each.failed:,} of {run}{each.of}: {how}.")
    if lines:
        lines[-1] += " Failed solves may be the extreme ones, so the intervals may be too narrow."
    return lines


def stored_warnings(results: xr.Dataset) -> list[list[str]]:
    """The run's warnings, with those that differ only in names and numbers together."""
    stored = json.loads(results.attrs.get("warnings", "[]"))
    return gathered(printable(" ".join(each.split())) for each in stored)


def repeat_warnings(results: xr.Dataset, *, everything: bool = False) -> None:
    """The run's warnings come last, where a long table cannot scroll them away."""
    for first, *others in stored_warnings(results):
        if everything or len(others) < 2:
            for message in (first, *others):
                warn(message)
        else:
            warn(f"{first} There are {len(others):,} more like it: `buq show --all` prints them.")
