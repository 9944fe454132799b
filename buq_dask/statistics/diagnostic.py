"""A verdict on each output's σ, from its drift, its steps and verification."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from buq_dask.errors import BadInput
from buq_dask.statistics.drift import (
    TOLERANCE,
    Estimate,
    Slope,
    agree,
    agreement_from,
    fit_slope,
)
from buq_dask.statistics.labels import output_coords
from buq_dask.statistics.shift import samples_are_shifted
from buq_dask.statistics.sigma import (
    PAIR,
    has_no_samples,
    headline,
    length_label,
    mostly_zero,
    noise_floor,
    solved_replicates,
    text,
    usable_pairs,
    whole,
)
from buq_dask.statistics.spread import grid_step, spread
from buq_dask.statistics.verification import AGREEMENT, NO_SAMPLES, verify
from buq_dask.statistics.years import whole_year_solves
from buq_dask.status import FAILURES, Status

# The paper finds that samples of 4 weeks mislead where those of 12 do not.
VERY_SHORT_HOURS = 12 * 168
FEWEST_TO_FLAG = 10  # fewer samples may lie on a grid, or at 0, by chance
MOST_FAILED = 0.05  # if those are a normal's outermost, σ is 13% too small
ONE_LENGTH = "One sample length cannot check the bootstrap: run a scheme at two or more lengths."


@dataclass(frozen=True)
class _Finding:
    verdict: str
    reason: str
    slope: Slope = Slope()  # noqa: RUF009 (frozen)
    agrees_from: float = np.nan

    def doubted(self, reason: str) -> "_Finding":
        """No better than inconclusive, whatever the slope."""
        verdict = "inconsistent" if self.verdict == "inconsistent" else "inconclusive"
        return replace(self, verdict=verdict, reason=f"{reason} {self.reason}".strip())

    def noting(self, remark: str) -> "_Finding":
        return replace(self, reason=f"{self.reason} {remark}".strip())


def diagnose(results: xr.Dataset) -> xr.Dataset:
    """Judge, for each output, whether the bootstrap's σ is the same at every sample length.

    It must be, if σ is to be scaled from short samples to the point period (Hilbers, Brayshaw and
    Gandy 2020). The test is on the slope of log σ on log n_S, which is 0 for a mean and about 0.5
    for a maximum (docs/trust.md).

    Parameters
    ----------
    results : xarray.Dataset
        With two or more lengths of one scheme. With `samples: 0` there is nothing to check.

    Returns
    -------
    xarray.Dataset
        On `output`: `verdict` (consistent, inconsistent, inconclusive, constant or unchecked) and
        its `reason`; the `slope`, with its 95% Monte Carlo interval `slope_low` to `slope_high`;
        `agrees_from`, the shortest n_S in hours from which the estimates agree; the flags `coarse`
        and `mostly_zero`; and `verification` (passed, failed or not run), which can refute a
        consistent σ. Where a number is NaN, the reason says why, or else the attribute `remark`.

    Examples
    --------
    >>> import buq_dask as buq
    >>> def wind(sample):
    ...     return {"wind": sample["wind_region2"].values.mean()}
    >>> series = buq.synthetic_series(years=5)[["wind_region2"]]
    >>> lengths = {"weeks": ["4w", "48w"]}
    >>> results = buq.run(wind, series, lengths=lengths, samples=100, progress=False)
    >>> buq.diagnose(results).verdict.item()
    'consistent'
    """
    results = whole(results)
    if has_no_samples(results):
        return _without_samples(results)
    headline(results)
    pairs = usable_pairs(results)
    if not _has_two_lengths(pairs):
        found = ", ".join(f"{scheme} {length_label(scheme, n_S)}" for scheme, n_S in pairs)
        raise BadInput(
            "The diagnostic needs two or more lengths of one scheme, each with solved samples, "
            f"and these results have only {found}. Run with more lengths, such as "
            "`lengths: {weeks: [12w, 24w, 48w]}`."
        )
    return _examine(results)


def assess(results: xr.Dataset) -> xr.Dataset:
    """The verdict to show beside each σ, with its reason, for any results.

    Beside the verdicts of `diagnose` there are "fails verification", and "unchecked" for too few
    lengths or samples. What holds for all outputs alike is in the attribute `remark`.
    """
    results = whole(results)
    try:
        table = _without_samples(results) if has_no_samples(results) else _examine(results)
    except BadInput as error:
        count = results.sizes["output"]
        unchecked = {"verdict": text(["unchecked"] * count), "reason": text([""] * count)}
        return xr.Dataset(unchecked, output_coords(results), {"remark": str(error)})
    failed = table.verification.values == "failed"
    return table.assign(verdict=text(np.where(failed, "fails verification", table.verdict.values)))


def _has_two_lengths(pairs: dict[tuple[str, int], int]) -> bool:
    return len(pairs) > len({scheme for scheme, _ in pairs})


def _examine(results: xr.Dataset) -> xr.Dataset:
    shown = headline(results)
    noise = noise_floor(results)
    findings, shifted = _findings(results, noise, shown), samples_are_shifted(results)
    values = solved_replicates(results, *shown)  # after those, as each may hold a copy
    can_flag = values.shape[1] >= FEWEST_TO_FLAG
    # Steps matter against the samples' spread, and against the point estimate's if that is less.
    least_spread = spread(values)[0] * min(1.0, np.sqrt(shown[1] / results.attrs["n_O"]))
    steps = np.array([grid_step(*each) for each in zip(values, noise, strict=True)])
    varies = np.array([each.verdict != "constant" for each in findings])
    at_zero = mostly_zero(values, noise) & varies & can_flag
    coarse = (steps > least_spread) & ~at_zero & varies & can_flag

    for index in np.flatnonzero(at_zero):
        share = (np.abs(values[index]) <= noise[index]).mean()
        reason = f"Zero in {share:.0%} of samples, so ± 2σ describes it badly."
        findings[index] = findings[index].doubted(reason)
    for index in np.flatnonzero(coarse):
        reason = f"Moves in steps of {steps[index]:.3g}, too coarse for its spread."
        findings[index] = findings[index].doubted(reason)
    for index in np.flatnonzero(shifted & ~at_zero & ~coarse):
        findings[index] = findings[index].doubted("The samples lie far from the point estimate.")
    if (failed := failed_share(results)) > MOST_FAILED:
        reason = f"{failed:.0%} of the solves failed, and σ leaves their weather out."
        findings = [each.doubted(reason) for each in findings]

    verification, remarks, remark = _verification(results)
    for index in np.flatnonzero(varies | (verification == "failed")):
        findings[index] = findings[index].noting(remarks[index])
    if not _has_two_lengths(usable_pairs(results)):
        remark = f"{ONE_LENGTH} {remark}".strip()
    table = _table(results, findings, remark)
    return table.assign(
        coarse=("output", coarse), mostly_zero=("output", at_zero), verification=text(verification)
    )


def _without_samples(results: xr.Dataset) -> xr.Dataset:
    sigmas = [each.sigma for each in whole_year_solves(results)]
    is_constant = np.all(np.less_equal(sigmas, noise_floor(results)), axis=0) if sigmas else False
    findings = [
        _Finding("constant", "The same in every year: σ is 0.")
        if each
        else _Finding("unchecked", "")
        for each in np.broadcast_to(is_constant, results.sizes["output"])
    ]
    return _table(results, findings, NO_SAMPLES)


def _table(results: xr.Dataset, findings: list[_Finding], remark: str) -> xr.Dataset:
    slopes, margins = np.transpose([(each.slope.value, each.slope.margin) for each in findings])
    variables = {
        "verdict": text(each.verdict for each in findings),
        "reason": text(each.reason for each in findings),
        "slope": ("output", slopes),
        "slope_low": ("output", slopes - margins),
        "slope_high": ("output", slopes + margins),
        "agrees_from": ("output", np.array([each.agrees_from for each in findings], float)),
        "coarse": ("output", np.zeros(len(findings), bool)),
        "mostly_zero": ("output", np.zeros(len(findings), bool)),
        "verification": text(["not run"] * len(findings)),
    }
    return xr.Dataset(variables, output_coords(results), {"tolerance": TOLERANCE, "remark": remark})


def _findings(results: xr.Dataset, noise: np.ndarray, shown: tuple[str, int]) -> list[_Finding]:
    pairs = usable_pairs(results)
    estimates: list[list[Estimate]] = [[] for _ in noise]
    for (scheme, n_S), count in pairs.items():
        sd, error = spread(solved_replicates(results, scheme, n_S))
        # Few samples understate their own kurtosis, so take no less than a normal's error.
        least_error = 1 / np.sqrt(2 * (count - 1))
        for index in np.flatnonzero(sd > noise):
            log_error = max(error[index] / sd[index], least_error)
            estimates[index].append(Estimate(scheme, n_S, np.log(sd[index] * n_S**0.5), log_error))
    return [_judge(each, pairs, shown) for each in estimates]


def _judge(
    estimates: list[Estimate], pairs: dict[tuple[str, int], int], shown: tuple[str, int]
) -> _Finding:
    if not estimates:
        return _Finding("constant", f"The same in all {sum(pairs.values()):,} samples: σ is 0.")
    if not _has_two_lengths(pairs):
        return _Finding("unchecked", _gap_between_schemes(estimates, shown))
    if len(estimates) < len(pairs):
        still = [pair for pair in pairs if pair not in {(e.scheme, e.n_S) for e in estimates}]
        where = ", ".join(f"{scheme} {length_label(scheme, n_S)}" for scheme, n_S in still)
        verdict = "inconsistent" if shown in still else "inconclusive"
        return _Finding(verdict, f"σ is 0 at {where} but not at other lengths, so it has no slope.")
    finding = _judge_drift(estimates)
    if finding.verdict != "consistent":
        longer = _judge_drift([each for each in estimates if each.n_S >= VERY_SHORT_HOURS])
        if longer.verdict == "consistent":
            finding = longer.noting("Samples under 12 weeks are too short, and are left out.")
    return finding.noting(_gap_between_schemes(estimates, shown))


def _judge_drift(estimates: list[Estimate]) -> _Finding:
    slope, first = fit_slope(estimates), agreement_from(estimates)
    agreement = "the longest estimates do not agree"
    if first:
        agreement = f"estimates agree from {length_label(first.scheme, first.n_S)}"
    if slope.drifts:
        way = "grows with n_S, as for a maximum" if slope.value > 0 else "falls with n_S"
        verdict, reason = "inconsistent", f"σ {way} ({slope}); {agreement}."
    elif slope.is_flat:
        verdict = "consistent" if first else "inconclusive"
        reason = f"σ is flat{'' if first else ' overall'} ({slope}); {agreement}."
    else:
        verdict = "inconclusive"
        reason = (
            f"σ may drift ({slope}, tolerance {TOLERANCE}); {agreement}. "
            "Add samples, or lengths further apart."
        )
    return _Finding(verdict, reason, slope, first.n_S if first else np.nan)


def _gap_between_schemes(estimates: list[Estimate], shown: tuple[str, int]) -> str:
    """A remark, not a verdict: the schemes differ even for a mean, as weeks roam their season."""
    longest = {each.scheme: each for each in estimates}
    own = longest.get(shown[0])
    return " ".join(
        f"The {other.scheme} scheme gives {np.exp(other.log_sigma - own.log_sigma):.2g} times "
        f"the σ of {own.scheme}."
        for other in longest.values()
        if own and not agree(own, other, AGREEMENT**2)
    )


def failed_share(results: xr.Dataset) -> float:
    """Of the samples of the headline scheme and length that have run."""
    if "status" not in results:
        return 0.0
    scheme, n_S = headline(results)
    status = results.status.sel(scheme=scheme, n_S=n_S).values
    return float(np.isin(status, FAILURES).sum() / max((status != Status.NOT_RUN).sum(), 1))


def _verification(results: xr.Dataset) -> tuple[np.ndarray, np.ndarray, str]:
    """How each output fared, the reason for each, and why it was not run at all."""
    count = results.sizes["output"]
    try:
        table = verify(results)
    except BadInput as error:
        return (
            np.full(count, "not run"),
            np.full(count, ""),
            str(error) if "yearly" in results else "",
        )
    # One sentence for all that pass, so that a table can say it once.
    passes = (table.verification == "passed") & table.ratio.notnull().any(PAIR)
    passed = f"Passes verification against {table.attrs['years']} years."
    return table.verification.values, np.where(passes, passed, table.reason.values), ""
