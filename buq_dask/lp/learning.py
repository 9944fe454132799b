"""Find a model's template from two of its problems, whoever builds them.

In a short problem with random series, each number that varies is fitted as an affine function of
its step's series. A problem of another length shows how each number grows with the length. The
template is used only if it then restates all of that second problem.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from buq_dask.errors import some
from buq_dask.lp.compare import differences
from buq_dask.lp.problem import ABSENT, Axis, Key, Problem
from buq_dask.lp.program import NO_STEP
from buq_dask.lp.template import COST, FAMILY, LOWER, UPPER, Filled, Template
from buq_dask.lp.weighting import WEIGHTINGS, weighted

_ROUNDING = 1e-11  # relative: far above that of a sum of series, and far below a solver's tolerance
_DIGITS = 13  # of a fitted factor, so that a factor of 1 is exactly 1
_MOST_FITTED = 48  # steps, which tell apart sums of half as many series


class NoTemplate(Exception):
    """The message says what no template can state."""


def learn(
    build: Callable[[np.ndarray], Problem],
    real: np.ndarray,
    fewest: int = 12,
    *,
    has_weights: bool = False,
) -> Template:
    """`build` takes series as (series, step). The template is checked on the `real` ones.

    If it `has_weights`, `build` also takes them with the shares and durations as two more rows.
    """
    random = np.random.default_rng(0)
    sizes = np.abs(real).mean(axis=1, keepdims=True)

    def drawn(steps: int) -> np.ndarray:  # positive, and no two move together
        return np.where(sizes > 0, sizes, 1.0) * random.uniform(0.5, 1.0, (len(real), steps))

    series = drawn(max(fewest, 2 * min(len(real) + 4, _MOST_FITTED)))
    template, steps = _fitted(_built(build, series), series), series.shape[1]
    # A real number may be 0, which shows no growth. So the ends are random again.
    middle = real[:, np.arange(max(real.shape[1], steps + 1)) % real.shape[1]]
    series = np.hstack([drawn(template.head + 1), middle, drawn(template.tail)])
    problem = _built(build, series)
    template = _with_powers(template, steps, problem, series)
    if differing := differences(problem, Filled(template, series)):
        raise _unlike(differing)
    if has_weights:
        series = np.vstack([drawn(steps), random.uniform(1.5, 6, (2, steps))])
        problem = _built(build, series)
        template = _with_weighting(template, problem, series)
        if differing := differences(problem, Filled(template, series)):
            raise _unlike(differing)
    return template.with_bounds_split()


def _with_weighting(template: Template, problem: Problem, series: np.ndarray) -> Template:
    """Each family takes the first weighting that gives its values in the weighted `problem`."""
    at, every = np.arange(series.shape[1]), np.arange(len(template.families))
    factors = sp.hstack([template.factors, sp.csr_array((len(every), 2))], format="csr")
    template = replace(template, factors=factors, weighting=np.zeros(len(every), int))
    found, wanted = _numbers(problem, template.rows, template.columns, at)
    if len(found) != len(every):
        return template  # which the comparison refuses, naming what differs
    plain = template.values(series, every, at)
    with np.errstate(over="ignore"):
        ways = (weighted(plain, np.full(len(every), n), series[-2:], at) for n in range(WEIGHTINGS))
        fits = [np.isclose(each, wanted, 100 * _ROUNDING, 0).all(axis=0) for each in ways]
    return replace(template, weighting=np.argmax(fits, axis=0))


def _built(build: Callable[[np.ndarray], Problem], series: np.ndarray) -> Problem:
    problem = build(series)
    if reason := problem.not_linear or problem.no_template:
        raise NoTemplate(reason)
    return problem


def _unlike(keys: list[Key]) -> NoTemplate:
    return NoTemplate(f"{some(keys)} is not the same affine function of the series in every step")


def _numbers(
    problem: Problem, rows: list[Key], columns: list[Key], at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The problem's families, and their values at some steps as (step, family)."""
    program, steps = problem.program, problem.columns.steps
    row, column = _renumbered(problem.rows, rows), _renumbered(problem.columns, columns)
    place = np.full(steps + 1, ABSENT)
    place[at], place[NO_STEP] = np.arange(len(at)), len(at)
    near = np.flatnonzero(place[problem.rows.step] != ABSENT)
    entries = program.matrix[near].tocoo()
    of_row, of_column = problem.rows.step[near[entries.row]], problem.columns.step[entries.col]
    lag = (of_row - of_column + steps // 2) % steps - steps // 2
    lag *= (of_row != NO_STEP) & (of_column != NO_STEP)
    step = np.where(of_row == NO_STEP, of_column, of_row)
    parts = [
        (row[near[entries.row]], column[entries.col], lag, step, entries.data),
        (row, LOWER, 0, problem.rows.step, program.row_lower),
        (row, UPPER, 0, problem.rows.step, program.row_upper),
        (COST, column, 0, problem.columns.step, program.cost),
        (LOWER, column, 0, problem.columns.step, program.lower),
        (UPPER, column, 0, problem.columns.step, program.upper),
    ]
    shown = [[e[place[part[3]] != ABSENT] for e in np.broadcast_arrays(*part)] for part in parts]
    *labels, step, values = map(np.concatenate, zip(*shown, strict=True))
    least, shape = np.array([UPPER, UPPER, -steps]), (len(rows) + 3, len(columns) + 3, 2 * steps)
    code = np.ravel_multi_index(tuple(labels - least[:, None]), shape)
    _, first, own = np.unique(code, return_index=True, return_inverse=True)
    families = np.zeros(len(first), FAMILY)
    families["row"], families["column"], families["lag"] = (each[first] for each in labels)
    # A row that a step lacks is free there, and a column is fixed at 0.
    lacking = np.select(
        [families["column"] == LOWER, families["column"] == UPPER], [-np.inf, np.inf]
    )
    table = np.tile(lacking, (len(at) + 1, 1))
    table[place[step], own] = values
    return families, np.where(step[first] == NO_STEP, table[-1], table[:-1])


def _renumbered(axis: Axis, keys: list[Key]) -> np.ndarray:
    number = {key: index for index, key in enumerate(keys)}
    if strays := [key for key in axis.keys if key not in number]:
        raise _unlike(strays)
    return np.array([number[key] for key in axis.keys], int)[axis.key]


def _untimed_first(axis: Axis) -> tuple[list[Key], int]:
    untimed = axis.named(np.flatnonzero(axis.step == NO_STEP))
    return untimed + axis.named(np.flatnonzero(axis.step != NO_STEP)), len(untimed)


def _fitted(problem: Problem, series: np.ndarray) -> Template:
    """The first and the last steps may differ, as they hold a starting or a final level."""
    (rows, height), (columns, width) = map(_untimed_first, (problem.rows, problem.columns))
    steps = series.shape[1]
    families, table = _numbers(problem, rows, columns, np.arange(steps))
    middle = slice(steps // 4, steps - steps // 4)
    varying = np.flatnonzero((table[middle] != table[steps // 2]).any(axis=0))
    fits = [_factors(table[middle, family], series[:, middle]) for family in varying]
    if unfit := [families[f] for f, fit in zip(varying, fits, strict=True) if fit is None]:
        keys = (rows[row] if row >= 0 else columns[column] for row, column, *_ in unfit)
        raise _unlike(list(dict.fromkeys(keys)))
    factors = np.zeros((len(families), len(series)))
    factors[varying] = np.reshape(np.array(fits), (len(varying), len(series)))
    has_series = np.isfinite(table) & (table != 0)
    rest = table - has_series * (factors @ series).T
    noise = _ROUNDING * (np.abs(factors) @ series).T
    rest[np.abs(rest) <= noise] = 0.0
    is_usual = np.isclose(rest, rest[steps // 2], _ROUNDING, noise) & (has_series | (noise == 0))
    odd = np.flatnonzero(~is_usual.all(axis=1))
    head = int(odd[odd < steps // 2].max(initial=-1)) + 1
    phases = np.r_[:head, steps // 2, odd[odd > steps // 2].min(initial=steps) : steps]
    is_integer = np.zeros(len(columns), bool)
    is_integer[_renumbered(problem.columns, columns)] = problem.program.is_integer
    constants = np.where(is_usual, rest[steps // 2], rest)[phases]
    numbers = families, sp.csr_array(factors), constants, has_series[phases]
    return Template(rows, columns, (height, width), is_integer, *numbers, head, problem.names)


def _factors(values: np.ndarray, series: np.ndarray) -> np.ndarray | None:
    """The few series that `values` are made of, by orthogonal matching pursuit."""
    if not np.isfinite(values).all():
        return None
    wanted, centred = values - values.mean(), series - series.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(centred, axis=1)
    shapes = centred / sizes[:, None]
    chosen: list[int] = []
    rest, weights = wanted, np.zeros(0)
    while np.abs(rest).max() > _ROUNDING * np.abs(values).max():
        # With as many series as steps, anything would fit.
        if len(chosen) >= min(len(series), len(values) - 4):
            return None
        chosen.append(int(np.abs(shapes @ rest).argmax()))
        weights = np.linalg.lstsq(shapes[chosen].T, wanted, rcond=None)[0]
        rest = wanted - weights @ shapes[chosen]
    factors = np.zeros(len(series))
    for which, weight in zip(chosen, weights, strict=True):
        if abs(weight) > _ROUNDING * np.linalg.norm(values):
            factors[which] = float(f"{weight / sizes[which]:.{_DIGITS}g}")
    return factors


def _with_powers(template: Template, steps: int, other: Problem, series: np.ndarray) -> Template:
    """`template` is for so many `steps`, and the `other` problem is longer."""
    length, families = series.shape[1], template.families.copy()
    at = np.r_[: template.head + 1, length - template.tail : length]
    found, values = _numbers(other, template.rows, template.columns, at)
    if not np.array_equal(found, families):
        return template  # which the comparison refuses, naming what differs
    fitted = template.values(series, np.arange(len(families)), at)
    there, here = (
        np.abs(np.where(np.isinf(each), 0, each)).sum(axis=0) for each in (values, fitted)
    )
    growth = np.divide(there, here, np.ones(len(families)), where=there * here > 0)
    families["power"] = np.clip(np.round(np.log(growth) / np.log(length / steps)), -1, 1)
    scale = float(steps) ** -families["power"]
    factors = sp.csr_array(sp.diags_array(scale) @ template.factors)
    return replace(
        template, families=families, factors=factors, constants=template.constants * scale
    )
