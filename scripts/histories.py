"""Made-up histories whose long-run outputs are known, and their solves, for scripts/coverage."""

import hashlib
import json
from functools import cached_property

import numpy as np
import xarray as xr

import buq_dask as buq
from buq_dask.models import load_model
from buq_dask.models.base import Sample
from buq_dask.series.sources.synthetic import FIT_FILE
from buq_dask.statistics import source_evidence, with_sigma
from buq_dask.timeaxis import HOURS_PER_YEAR, on_leap_day

CENTURY = 100
FIRST_CENTURY_SEED = 10**6  # histories take the seeds from 0 up
DESIGN_SEED = FIRST_CENTURY_SEED - 1
REAL_ORDERS = 3  # the order of the same years moves an optimum by a hundredth of ten years' σ


class World:
    """One model on one supply of years. Each solve is kept in a folder, and done once."""

    def __init__(self, model, step_hours, real, cache, prices=False, is_fixed=False):
        self.model, self.step_hours = load_model(model, prices=prices), step_hours
        self.names = list(self.model.needs())
        self.real = None if real is None else self._as_years(buq.open_series(real))
        if is_fixed:  # at the plan for ten other years
            self.model = self.model.with_design(self._solution(self.years(DESIGN_SEED, 10)).outputs)
        supply = FIT_FILE.read_bytes() if real is None else self.real.tobytes()
        supply += b"prices" if prices else b""
        key = hashlib.sha256(supply + json.dumps(self.model.describe()).encode()).hexdigest()
        self.folder = cache / f"{self.model.name}_{step_hours}h_{key[:8]}"
        self.folder.mkdir(parents=True, exist_ok=True)
        self._solved = {}

    def _as_years(self, hourly):
        """Means over each step, as (year, step, series), without 29 February."""
        hourly = hourly.isel(time=~on_leap_day(hourly.time.values))
        values = np.stack([hourly[name].values for name in self.names], axis=-1)
        shape = -1, HOURS_PER_YEAR // self.step_hours, self.step_hours, len(self.names)
        return values.reshape(shape).mean(axis=2)

    def years(self, seed, count):
        """The first years of a history. Real years are drawn with replacement."""
        if self.real is None:
            return self._as_years(buq.synthetic_series(years=count, seed=seed))
        return self.real[np.random.default_rng(seed).integers(len(self.real), size=CENTURY)[:count]]

    def series(self, seed, count):
        steps = self.years(seed, count).reshape(-1, len(self.names))
        times = np.arange("2001-01-01T00", f"{2001 + count}", self.step_hours, "datetime64[h]")
        times = times[~on_leap_day(times)].astype("datetime64[ns]")
        variables = {name: ("time", steps[:, index]) for index, name in enumerate(self.names)}
        return xr.Dataset(variables, {"time": times})

    def _solution(self, years, hint=None):
        steps = years.reshape(-1, len(self.names))
        values = {name: steps[:, index].copy() for index, name in enumerate(self.names)}
        return self.model.solve(Sample(values, self.step_hours, np.datetime64("2001")), hint=hint)

    @cached_property
    def _example(self):
        """It names the outputs, and starts the other solves, which changes only their speed."""
        return self._solution(self.years(FIRST_CENTURY_SEED, 3))

    def solve(self, years, hint=None):
        """Real years come up again and again, and without storage their order has no say."""
        digests = [hashlib.md5(year.tobytes()).digest() for year in years]
        key = tuple(digests if self.model.network.storage else sorted(digests))
        if key not in self._solved:
            self._solved[key] = self._solution(years, hint or self._example.hint)
        return self._solved[key]

    def _kept(self, name, make):
        path = self.folder / f"{name}.npy"
        if not path.exists():
            np.save(path.with_suffix(".part.npy"), [list(s.outputs.values()) for s in make()])
            path.with_suffix(".part.npy").replace(path)
        return np.load(path).T

    def long_run(self, centuries):
        """The true values. Real years are equally likely, so there it is all of them, once."""
        if self.real is not None and not self.model.network.storage:
            return self._kept("all_years", lambda: [self.solve(self.real)])[:, 0]
        count = centuries if self.real is None else min(centuries, REAL_ORDERS)
        return np.mean([self._century(FIRST_CENTURY_SEED + n) for n in range(count)], axis=0)

    def _century(self, seed):
        def solves():
            if self.real is None:
                return [self.solve(self.years(seed, CENTURY))]
            # Each year equally often, in an order of chance.
            repeated = np.repeat(self.real, max(CENTURY // len(self.real), 1), axis=0)
            return [self.solve(np.random.default_rng(seed).permutation(repeated))]

        return self._kept(f"century_{seed}", solves)[:, 0]

    def point_and_left_out(self, seed, count, groups):
        def solves():
            years = self.years(seed, count)
            point = self.solve(years)
            return [point, *(self.solve(np.delete(years, each, 0), point.hint) for each in groups)]

        grouped = f"_in_{len(groups)}" if len(groups) < count else ""
        values = self._kept(f"jackknife_{seed}_{count}{grouped}", solves)
        return values[:, 0], values[:, 1:]

    def yearly(self, seed, count):
        def solves():
            return [self.solve(year[None]) for year in self.years(seed, count)]

        return self._kept(f"yearly_{seed}_{count}", solves)

    def replicates(self, seed, count, samples):
        """The paper's samples: one year each, by the months scheme."""

        def solves():
            series = self.series(seed, count)
            steps = series.to_dataarray().values.T
            drawn = buq.draw(series, "months", "1y", samples=samples, seed=seed)
            return [self.solve(steps[positions][None]) for positions in drawn]

        return self._kept(f"months_{seed}_{count}_{samples}", solves)

    def results(self, seed, point_years, source_years, samples=0, groups=None):
        """What `buq.run` gives with `verify` and `jackknife`, but without a cluster for each."""
        yearly = self.yearly(seed, max(source_years, 10))[:, :source_years]
        point, left_out = yearly[:, 0], np.full_like(yearly, np.nan)
        turns = np.array_split(np.arange(point_years), groups or point_years)
        if point_years > 1:
            firsts = [each[0] for each in turns]
            point, left_out[:, firsts] = self.point_and_left_out(seed, point_years, turns)
        replicates = self.replicates(seed, source_years, samples) if samples else yearly[:, :0]
        known = [self.model.output(name) for name in self._example.outputs]
        results = xr.Dataset(
            {
                "point": ("output", point),
                "yearly": (("output", "year"), yearly),
                "left_out": (("output", "year"), left_out),
                "replicates": (("output", "scheme", "n_S", "sample"), replicates[:, None, None]),
            },
            {
                "output": list(self._example.outputs),
                "year": 2001 + np.arange(source_years),
                "scheme": ["months"],
                "n_S": [HOURS_PER_YEAR],
                "unit": ("output", [each.unit for each in known]),
                "lower_bound": ("output", [each.lower for each in known]),
                "upper_bound": ("output", [each.upper for each in known]),
            },
            {"n_O": point_years * HOURS_PER_YEAR, "source_years": source_years},
        )
        if self.model.solving.prices:  # no name is taken for a price
            for key in ("kind", "carrier"):
                results.coords[key] = "output", [getattr(each, key) for each in known]
        if "design" in self.model.describe():
            results.attrs["design"] = "the plan for other years"
        if groups:
            results.attrs["jackknife_groups"] = json.dumps([(2001 + t).tolist() for t in turns])
        if samples:
            results = results.assign(
                source_evidence(self.series(seed, source_years), self.model.needs())
            )
        return with_sigma(results)
