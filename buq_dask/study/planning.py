"""Check a study against its model and series, and make the engine's plan."""

import calendar
import json
import logging
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from buq_dask.engine import parameters
from buq_dask.engine.plan import Plan
from buq_dask.engine.results.header import Header
from buq_dask.engine.results.records import Records, check_size
from buq_dask.engine.solves import LEFT_OUT, POINT, Group, Pair, Status, YearSteps
from buq_dask.engine.tasks.solving import Setup
from buq_dask.errors import BadInput, BuqWarning, warn
from buq_dask.models import load_model
from buq_dask.models.base import Model, Sample
from buq_dask.sampling import Sampler, make_sampler, whole_years
from buq_dask.series import warn_of_faults, warn_of_trend
from buq_dask.solver_names import SOLVERS
from buq_dask.statistics import source_evidence, warn_of_copies
from buq_dask.statistics.influence import whole_days_text
from buq_dask.statistics.years import FEWEST_TO_LEAVE_OUT, FEWEST_TO_VERIFY
from buq_dask.study import inputs, provenance
from buq_dask.study.design import has_foresight, read_design, warn_of_foresight
from buq_dask.study.rereading import WARNINGS_LOCK, stored_series
from buq_dask.study.settings import Study

log = logging.getLogger(__name__)

MOST_SAMPLE_VALUES = 250_000_000  # 2 GB


def make_plan(
    study: Study, folder: Path, *, retry_failed: bool = False, will_run: bool = True
) -> Plan:
    """`folder` anchors the study's relative paths."""
    # Our warnings go into the results, also those that the user has silenced.
    with WARNINGS_LOCK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BuqWarning)
        plan = _plan(study, folder, will_run)
    ours = [str(each.message) for each in caught if issubclass(each.category, BuqWarning)]
    header = replace(plan.header, warnings=list(dict.fromkeys(ours)))
    for each in caught:
        if not issubclass(each.category, BuqWarning):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    for message in header.warnings:
        warn(message)
    return replace(plan, header=header, retry_failed=retry_failed)


def screened_sample(series: xr.Dataset, model: Model) -> Sample:
    """A copy of the series for one solve, checked as a study's are."""
    checked = inputs.for_model(series, model.needs(), whole=model.gets_dataset)
    _warn_of_faults(checked, model)
    return replace(inputs.sample_for(checked.copy(deep=True), model), is_copy=True)


def _warn_of_faults(series: xr.Dataset, model: Model) -> None:
    """Aggregated series stand still between snapshots, and modelled ones may repeat a day."""
    if not (model.is_aggregated or "modelled" in series.attrs):
        warn_of_faults(series, model.needs())


def with_stored_lengths(plan: Plan, stored: Header) -> Plan:
    """A plan that can also draw the lengths that only an earlier run has asked for."""
    first_month, seed = stored.identity.get("first_month", 1), stored.identity["seed"]
    others = {group.pair for group, count in stored.counts.items() if group.scheme and count}
    others -= plan.setup.samplers.keys()
    with WARNINGS_LOCK, warnings.catch_warnings(action="ignore", category=BuqWarning):
        more = {
            pair: make_sampler(plan.times, *pair, seed, first_month=first_month) for pair in others
        }
    kept = dict(stored.identity)
    if Group(LEFT_OUT) not in stored.counts:  # its run was stopped before it began the jackknife
        kept.pop("jackknife_groups", None)
    header = replace(plan.header, identity=kept | plan.header.identity)
    setup = plan.setup._replace(samplers={**plan.setup.samplers, **more})
    return replace(plan, header=header, setup=setup)


def with_stored_solver(plan: Plan, stored: Records) -> Plan:
    """Solvers may split ties differently, so a store goes on with the kind that began it."""
    model, header, point = plan.setup.model, plan.header, stored.groups[Group(POINT)]
    if "ties" in header.identity and "ties" not in stored.header.identity:
        log.info("These results keep the rule for ties between optima that they began with.")
        model = model.with_solving(replace(model.solving, least_throughput=False))
        header = replace(header, identity={k: v for k, v in header.identity.items() if k != "ties"})
    if point.status[0] == Status.SOLVED:
        model = model.resuming(SOLVERS[point.solver[0]])
    setup = plan.setup._replace(model=model)
    return _with_possible_checks(replace(plan, header=header, setup=setup))


def _with_possible_checks(plan: Plan) -> Plan:
    model = plan.setup.model
    if not plan.check_direct or model.direct() is not None:
        return plan
    warn(
        f"check_direct: nothing is checked. {model.name} is solved by its own solver or by HiGHS "
        "alone, so there is no second solver to compare with. Remove `check_direct`."
    )
    return replace(plan, check_direct=0)


def _plan(study: Study, folder: Path, will_run: bool) -> Plan:
    model = load_model(
        study.model,
        solver=study.solver.value,
        gap=study.gap,
        prices=study.prices,
        aggregate=study.aggregate,
        folder=folder,
    )
    if model.is_aggregated:
        study = _with_whole_years(study, model)
    needs = model.needs()
    given = inputs.located(study.series, folder)
    series = inputs.series_for(model, given)
    if inputs.takes_whole_years(study.model_dump(include={"lengths", "verify", "jackknife"})):
        series = inputs.with_whole_years(series)
    periods = study.point_period, study.source_period
    used = inputs.periods(series, needs, *periods, study.detrend, whole=model.gets_dataset)
    _warn_of_faults(used.both, model)
    warn_of_copies(used.both)
    design = None if study.design is None else read_design(study.design, folder)
    if design is not None:
        model = design.applied_to(model, used.both)
        study = study.model_copy(update={"design": design.values})
    times = used.source["time"].values
    labelled = inputs.sample_for(used.source, model, study.first_month)
    source = inputs.for_workers(labelled, model)
    same = used.point.indexes["time"].equals(used.source.indexes["time"])
    point = (
        source
        if same
        else inputs.for_workers(inputs.sample_for(used.point, model, study.first_month), model)
    )
    samplers = {}
    for pair in study.pairs if study.samples.max else ():
        try:
            samplers[pair] = make_sampler(times, *pair, study.seed, first_month=study.first_month)
        except BadInput as error:
            if will_run:
                raise
            warn(f"The forecast continues, but `run` would refuse this study. {error}")
    _check_sample_size(source, samplers)
    years = whole_years(times)
    if study.verify and len(years) < FEWEST_TO_VERIFY:
        raise BadInput(
            f"verify: it needs {FEWEST_TO_VERIFY} or more whole calendar years, and the source "
            f"period has {len(years)}. Give a longer one, or remove the key.",
            key="verify",
        )
    if (study.check_aggregate or 0) > len(years):
        raise BadInput(
            f"check_aggregate: the source period has {len(years)} whole calendar years, and not "
            f"{study.check_aggregate}. Ask for no more than those.",
            key="check_aggregate",
        )
    point_times = times if same else used.point["time"].values
    point_years = whole_years(point_times, study.first_month)
    verify = study.verify
    if design is not None and has_foresight(model, used.point):
        # The same years one at a time give the cautious answer, at the cost of one more solve.
        if len(years) > 1 and years.keys() >= whole_years(point_times).keys():
            verify = True
        else:
            warn_of_foresight(model, used.point)
    jackknife = bool(study.jackknife) and _can_leave_out(len(point_years), study)
    if study.detrend is None:
        warn_of_trend(used.source, inputs.demands(needs))
    distributions = {
        n: d.model_dump(exclude_none=True) for n, d in sorted(study.parameters.items())
    }
    identity = provenance.identity(study, model, used, distributions)
    if 1 < study.jackknife < len(point_years):  # more groups than that are single years
        identity["jackknife_groups"] = study.jackknife
    attrs = provenance.attrs(model, identity, point=point, source=source) | {
        "series_name": str(series.attrs["source"]),
        **provenance.metadata_attrs(used.both, model),
        **provenance.label_attrs(series),
        "source_days": whole_days_text(times),
        "study": json.dumps(provenance.stated(study, given)),
        **(design.attrs(model) if design else {}),
    }
    cuts_years = any(pair.scheme != "years" for pair in samplers)
    evidence = source_evidence(used.source, needs, first_month=study.first_month, warns=cuts_years)
    header = Header(
        identity,
        attrs,
        years=list(years),
        point_years=list(point_years),
        evidence=json.loads(json.dumps(evidence.to_dict())),
        parameters=distributions,
    )
    stored = (
        None if used.left_out or "filled_days" in series.attrs else given
    )  # as a worker reads it
    read_source = read_point = stored_series(
        stored, source, identity["source_period"], study.detrend, needs
    )
    if not same:
        read_point = stored_series(stored, point, identity["point_period"], study.detrend, needs)
    plan = Plan(
        header=header,
        setup=Setup(model, source, samplers),
        point=point,
        read_source=read_source,
        read_point=read_point,
        times=times,
        pairs=study.pairs,
        years=tuple(YearSteps((steps,), times[steps.start]) for steps in years.values()),
        point_years=point_years,
        point_times=point_times,
        samples=study.samples.max,
        relative_error=study.samples.relative_error,
        verify=verify,
        jackknife=jackknife,
        check_direct=study.check_direct,
        check_aggregate=study.check_aggregate or 0,
        time_limit=study.time_limit,
        point_time_limit=study.point_time_limit or study.time_limit,
        split=study.split,
    )
    check_size(plan.most_counts, outputs=1)
    _check_parameters(model, distributions, study)
    model = model.prepared(labelled)
    check_size(plan.most_counts, len(model.outputs))
    model.check_lengths({hours for each in plan.sizes().values() for hours in each})
    return _with_possible_checks(replace(plan, setup=plan.setup._replace(model=model)))


def _with_whole_years(study: Study, model: Model) -> Study:
    own = model.own_series()
    assert own is not None
    why = f"{model.name} is aggregated, so months and weeks cannot be drawn from it"
    if len(whole_years(own["time"].values, study.first_month)) < FEWEST_TO_LEAVE_OUT:
        raise BadInput(
            f"{why}, and it has fewer than {FEWEST_TO_LEAVE_OUT} whole years. `buq solve` accepts "
            "it as it is. For a study, give one such network for each weather year. Or give the "
            "network before aggregation, with `aggregate`.",
            key="model",
        )
    if not study.samples.max or study.lengths.keys() == {"years"}:
        return study
    warn(
        f"{why}. Each sample is one whole year instead. `verify` and `jackknife` do more with "
        "fewer solves."
    )
    return study.model_copy(update={"lengths": {"years": ["1y"]}})


def _can_leave_out(years: int, study: Study) -> bool:
    if years >= FEWEST_TO_LEAVE_OUT:
        return True
    fault = (
        f"jackknife: it needs a point period with {FEWEST_TO_LEAVE_OUT} or more whole years from "
        f"1 {calendar.month_name[study.first_month]}, and this one has {years}."
    )
    if not study.verify:
        raise BadInput(
            f"{fault} Give a longer one, or set `verify: true`: for so short a period, the single "
            "years are enough.",
            key="jackknife",
        )
    log.info("%s The single years give the interval.", fault)
    return False


def _check_sample_size(source: Sample, samplers: Mapping[Pair, Sampler]) -> None:
    width = sum(values[0].size for values in source.values.values())
    steps = max((sampler.steps for sampler in samplers.values()), default=0)
    if steps * width > MOST_SAMPLE_VALUES:
        raise BadInput(
            f"lengths: a sample of {steps:,} steps of {width:,} series is over the limit of "
            f"{MOST_SAMPLE_VALUES:,} values. Give a shorter length.",
            key="lengths",
        )


def _check_parameters(model: Model, distributions: dict[str, Any], study: Study) -> None:
    """Try the draws in which a parameter is least or greatest: a cost may not go negative."""
    if not distributions:
        return
    drawn = parameters.draw(distributions, study.seed, study.samples.max)
    for k in sorted({*drawn.argmin(axis=1), *drawn.argmax(axis=1)}):
        try:
            model.with_parameters(dict(zip(distributions, drawn[:, k].tolist(), strict=True)))
        except BadInput as error:
            raise BadInput(
                f"parameters: {error}\nCorrect the name, or keep the draws in range with `low` "
                "and `high`.",
                key="parameters",
            ) from None
