"""What every view of results says: the estimates, where they come from, and what to beware of."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from buq_dask import statistics
from buq_dask.errors import BadInput, suggest
from buq_dask.report.text import count, length_text, printable, rounded
from buq_dask.statistics.diagnostic import ONE_LENGTH
from buq_dask.statistics.sigma import noise_floor

NOT_RUN, SOLVED = 0, 1
SIGMA_PARTS = ("sigma_weather", "sigma_parameters", "sigma_total")
DOUBTED = ("inconsistent", "fails verification")
Pair = tuple[str, int]  # a scheme and its n_S


def asked_pairs(results: xr.Dataset) -> list[Pair]:
    asked = results.requested.transpose("scheme", "n_S").values > 0
    return [
        (str(results.scheme.values[i]), int(results.n_S.values[j])) for i, j in np.argwhere(asked)
    ]


def shown_pair(results: xr.Dataset) -> Pair:
    """The headline pair, or the first that was asked for while none has a σ."""
    if statistics.usable_pairs(results):
        return statistics.headline(results)
    return asked_pairs(results)[0]


def at(results: xr.Dataset, pair: Pair) -> xr.Dataset:
    return results.sel(scheme=pair[0], n_S=pair[1])


def pair_text(pair: Pair) -> str:
    return f"{length_text(pair[1])} ({printable(pair[0])} scheme)"


def solved(results: xr.Dataset, pair: Pair) -> int:
    return int((at(results, pair).status == SOLVED).sum())


def choose_outputs(results: xr.Dataset, outputs: str | Sequence[str] | None) -> list[str]:
    known = [str(name) for name in results.output.values]
    if outputs is None:
        return known
    names = [outputs] if isinstance(outputs, str) else list(dict.fromkeys(map(str, outputs)))
    if not names:
        raise BadInput("`outputs` is empty. Name at least one output, or leave it out for all.")
    for name in names:
        if name not in known:
            raise BadInput(f"The results have no output '{name}'. {suggest(name, known)}")
    return names


def varying_outputs(
    results: xr.Dataset, outputs: str | Sequence[str] | None
) -> tuple[list[str], list[str]]:
    """Those of `outputs` that differ between the headline's samples, and a note on the rest."""
    names = choose_outputs(results, outputs)
    varies = (at(results, statistics.headline(results)).sigma_S > noise_floor(results)).to_series()
    varying = [name for name in names if varies[name]]
    if not varying:
        raise BadInput("These outputs are the same in every sample, so there is nothing to plot.")
    return varying, constants_note(len(names) - len(varying))


def constants_note(left_out: int) -> list[str]:
    return [f"Left out: {count(left_out, 'output')} with σ = 0."] if left_out else []


def estimates(results: xr.Dataset) -> pd.DataFrame:
    """One row an output, with the σ of the headline scheme and length, and the verdict."""
    pair = shown_pair(results)
    shown = at(results, pair)
    verdicts = statistics.assess(results)
    values = ["point", "sigma", "sigma_error", *(p for p in SIGMA_PARTS if p in results)]
    columns = {
        "unit": results.unit.values.astype(str),
        **{name: shown[name].values for name in values},
        "verdict": verdicts.verdict.values.astype(str),
        "reason": verdicts.reason.values.astype(str),
        # Scaled as σ is.
        "noise": noise_floor(results) * np.sqrt(pair[1] / results.attrs["n_O"]),
    }
    return pd.DataFrame(columns, index=pd.Index(results.output.values.astype(str), name="output"))


def numbers(row: Any, error: float | None = None) -> tuple[str, str]:
    """The estimate of a row of `estimates` and an error, by default 2σ, rounded.

    What is only the solver's rounding shows as 0.
    """
    value, error = row.point, 2 * row.sigma if error is None else error
    return rounded(*(0.0 if abs(each) <= 2 * row.noise else each for each in (value, error)))


def split_reasons(reasons: pd.Series) -> tuple[str, pd.Series]:
    """What holds for the results as a whole, to be said once, and what is left for each output."""
    if reasons.str.contains(ONE_LENGTH, regex=False).any():
        return ONE_LENGTH, reasons.map(lambda text: " ".join(text.replace(ONE_LENGTH, "").split()))
    return "", reasons


def tally(verdicts: pd.Series) -> str:
    counts = ", ".join(f"{n:,} {verdict}" for verdict, n in verdicts.value_counts().items())
    return f"Verdicts: {counts}."


def is_synthetic(results: xr.Dataset) -> bool:
    return bool(int(results.attrs.get("synthetic", 0)))


def is_partial(results: xr.Dataset) -> bool:
    return bool(int(results.attrs.get("partial", 0)))


def title(results: xr.Dataset) -> str:
    model = results.attrs.get("model_name", "Results")
    return printable(f"{model} on {results.attrs.get('series_name', 'an unnamed series')}")


def basis(results: xr.Dataset) -> str:
    """Where the estimates and their σ come from."""
    point = length_text(results.attrs["n_O"])
    return f"Point estimate from {point}. σ from {samples_text(results)}."


def samples_text(results: xr.Dataset) -> str:
    pair = shown_pair(results)
    source = length_text(results.attrs["n_source"])
    return f"{count(solved(results, pair), 'sample')} of {pair_text(pair)}, drawn from {source}"


def failures(results: xr.Dataset, pair: Pair) -> dict[str, int]:
    """How many samples failed in each way."""
    flags = results.status.attrs
    meanings = dict(
        zip(map(int, flags["flag_values"]), flags["flag_meanings"].split(), strict=True)
    )
    status = at(results, pair).status.values
    kinds, counts = np.unique(status[status > SOLVED], return_counts=True)
    return {meanings[int(k)].replace("_", " "): int(n) for k, n in zip(kinds, counts, strict=True)}


def cautions(results: xr.Dataset) -> list[str]:
    """What a reader must know before reading a number."""
    lines = []
    if is_synthetic(results):
        lines.append("Synthetic series: these numbers describe no real demand or weather.")
    if is_partial(results):
        done, asked = int((results.status != NOT_RUN).sum()), int(results.requested.sum())
        rest = "" if done < asked else ", but the run has more to solve"
        lines.append(f"Partial results: {done:,} of {asked:,} samples have run{rest}.")
    lines += _failure_lines(results)
    if bool(results.point.isnull().all()):
        lines.append("There is no point estimate: its solve has not finished.")
    if not statistics.usable_pairs(results):
        lines.append("There is no σ: it takes 2 or more solved samples of one length.")
    return lines


def _failure_lines(results: xr.Dataset) -> list[str]:
    lines = []
    for pair in asked_pairs(results):
        if kinds := failures(results, pair):
            failed = sum(kinds.values())
            how = ", ".join(f"{n:,} {kind}" for kind, n in kinds.items())
            run = count(failed + solved(results, pair), "sample")
            lines.append(f"Failed: {failed:,} of {run} of {pair_text(pair)}: {how}.")
    if lines:
        lines[-1] += " Failed samples may be the extreme ones, so σ may be too small."
    return lines


def stored_warnings(results: xr.Dataset) -> list[str]:
    return [printable(" ".join(w.split())) for w in json.loads(results.attrs.get("warnings", "[]"))]
