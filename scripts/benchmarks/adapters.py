"""What a PyPSA user gains: the six-bus network built in PyPSA, by both routes, on the same samples.

Samples are 12 weeks of the synthetic series (4 in quick mode), since PyPSA takes minutes for a
year. Times are CPU seconds in one process.
"""

import dataclasses
import time

import numpy as np

import buq_dask as buq
from buq_dask.models import load_model
from buq_dask.study.inputs import as_sample

STUDY_SAMPLES = 1000


def _timed(function, *arguments, **keywords):
    began = time.process_time()
    return function(*arguments, **keywords), time.process_time() - began


def measure(quick: bool) -> list[tuple[str, str, str, bool | None]]:
    from pypsa_twin import to_pypsa

    length, in_pypsa, on_fast = ("4w", 1, 20) if quick else ("12w", 3, 200)
    network = to_pypsa(load_model("lp_planning").network, buq.synthetic_series(years=5))
    series = load_model(network).own_series()
    source = as_sample(series)

    def cut(positions):
        values = {name: each[positions] for name, each in source.values.items()}
        return dataclasses.replace(source, values=values)

    def set_up():
        model = load_model(network).prepared(source)
        return model, model.solve(cut(np.arange(8760))).hint

    samples = [cut(each) for each in np.asarray(buq.draw(series, "weeks", length, samples=on_fast))]
    (fast, hint), set_up_seconds = _timed(set_up)
    ours = [_timed(fast.solve, sample, hint=hint) for sample in samples]
    plain = load_model(network, solver="direct").prepared(source)
    theirs = [_timed(plain.solve, sample) for sample in samples[:in_pypsa]]

    ours_each, theirs_each = (np.mean([seconds for _, seconds in runs]) for runs in (ours, theirs))
    gain = theirs_each / ours_each
    study_gain = STUDY_SAMPLES * theirs_each / (set_up_seconds + STUDY_SAMPLES * ours_each)
    difference = max(
        abs(one.outputs[name] - value) / max(abs(value), 1)
        for (one, _), (other, _) in zip(ours, theirs, strict=False)
        for name, value in other.outputs.items()
    )
    return [
        (
            f"PyPSA network, a {length} sample: PyPSA (mean of {in_pypsa}) against the fast route "
            f"(mean of {on_fast})",
            f"{theirs_each:.1f} s against {1000 * ours_each:.0f} ms: {gain:.0f}×",
            "100×",
            None if quick else bool(gain >= 100),
        ),
        (
            f"The same, reckoned for {STUDY_SAMPLES} samples, with the fast route's set-up: "
            "reading, the check against PyPSA and a one-year point estimate",
            f"set-up {set_up_seconds:.1f} s: {study_gain:.0f}×",
            "100×",
            None if quick else bool(study_gain >= 100),
        ),
        (
            "Largest relative difference in any output between the two routes",
            f"{difference:.0e}",
            "1e-06",
            bool(difference <= 1e-6),
        ),
    ]
