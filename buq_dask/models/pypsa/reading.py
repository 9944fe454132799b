"""Read a PyPSA network into tables and series, and refuse what cannot be resampled."""

import math
import re
from collections.abc import Container, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from buq_dask.errors import BadInput, suggest
from buq_dask.models.framework.calling import quiet
from buq_dask.models.framework.outputs import as_demand, shortest_names
from buq_dask.models.pypsa.aggregated import is_aggregated, on_regular_steps
from buq_dask.models.pypsa.old_files import restore_old_meaning
from buq_dask.models.pypsa.places import locations_of
from buq_dask.models.pypsa.ports import CONVERTERS, gain_attribute
from buq_dask.models.pypsa.tables import IS_SET, NOMINAL, Period, Slot, Tables, Traces, buses_of
from buq_dask.timeaxis import HOURS_PER_YEAR

_UNUSED_KINDS = ("shapes", "sub_networks")
_POWER_FLOW_ONLY = ("q_set", "v_mag_pu_set", "control")
_NEVER_MISSING = {
    *NOMINAL.values(),
    *("p_set", "p_max_pu", "p_min_pu", "s_max_pu", "e_max_pu", "e_min_pu", "inflow", "max_hours"),
    *("marginal_cost", "capital_cost", "efficiency", "efficiency_store", "efficiency_dispatch"),
    *("co2_emissions", "constant", "sign", "standing_loss"),
}
# Columns beyond a component's own attributes: further ports, and limits on a bus's capacities.
_READ_BY_PYPSA = re.compile(r"(bus|efficiency|rate|delay|cyclic_delay)\d+|nom_m(in|ax)_.+")
_RESULT_AT_A_PORT = re.compile(r"p\d+|mu_.*")


class Reading(NamedTuple):
    """A network's tables, whose series have no names yet."""

    tables: Tables
    times: pd.DatetimeIndex
    columns: dict[Slot, np.ndarray]


@contextmanager
def quiet_pypsa() -> Iterator[Any]:
    """The pypsa module, kept off the internet and out of the user's logging set-up."""
    try:
        import pypsa
    except ImportError as error:
        raise BadInput(f"This model needs PyPSA: pip install 'buq_dask[pypsa]' ({error})") from None
    with quiet("pypsa", "linopy"), pypsa.option_context("general.allow_network_requests", False):
        yield pypsa


def open_network(path: Path) -> Any:
    with quiet_pypsa() as pypsa:
        try:
            network = pypsa.Network(path.resolve())
        except MemoryError:
            raise
        except Exception as error:
            raise BadInput(
                f"{path}: PyPSA cannot read it ({error}). Save the network with export_to_netcdf."
            ) from error
        restore_old_meaning(network, path)
    return network


def read_network(network: Any, origin: str, *, own_columns: bool, by_period: bool) -> Reading:
    """The network is left as it is. `own_columns` keeps those that only a user's code reads.

    With `by_period`, a single investment period counts, as under `multi_investment_periods`.
    """
    times = _times(network, origin)
    period = None
    if by_period and isinstance(network.snapshots, pd.MultiIndex):
        [(year, row)] = network.investment_period_weightings.iterrows()
        period = Period(int(year), float(row["objective"]), float(row["years"]))
    weightings = network.snapshot_weightings
    years = float(weightings["objective"].sum()) / HOURS_PER_YEAR
    weights, ends, fault = _weights(weightings, origin)
    comes_aggregated = is_aggregated(times, weightings, is_even=not fault)
    if fault and not comes_aggregated:
        raise BadInput(fault)
    static, stated, is_paid = {}, {}, {}
    columns: dict[Slot, np.ndarray] = {}
    for components in network.components.values():
        kind = components.list_name
        table = _inputs(network, components, own_columns, period)
        if kind in _UNUSED_KINDS or table.empty:
            continue
        _refuse_piecewise(components, origin)
        columns |= _varying(network, components, table, origin, own_columns)
        static[kind] = table
        stated[kind] = _stated(table, components.defaults, f"{origin}: {kind}")
        if kind in NOMINAL:
            extendable = table.index[table[f"{NOMINAL[kind]}_extendable"]]
            is_paid[kind] = (_horizon_cost(components, origin)[extendable] != 0).to_dict()
    _refuse_unknown_buses(static, origin)
    _refuse_missing_gains(static, columns, origin)
    _refuse_unknown_types(static, origin)
    snapshots = len(times) if ends == (1, 1) else len(times) - 2 + sum(ends)
    if comes_aggregated:
        times, weights, columns = on_regular_steps(times, weightings, columns, origin)
        ends, snapshots = (1.0, 1.0), years * HOURS_PER_YEAR / weights["objective"]
    tables = Tables(
        origin=origin,
        static=static,
        stated=stated,
        slots={},
        weights=weights,
        snapshots=snapshots,
        is_paid=is_paid,
        traces=_traces(network, years * (period.objective if period else 1)),
        ends=ends,
        period=period,
        is_aggregated=comes_aggregated,
    )
    return Reading(tables, times, columns)


def series_names(slots: list[Slot]) -> list[str]:
    def choices(slot: Slot) -> tuple[str, str]:
        short = as_demand(slot.component) if slot.kind == "loads" else slot.component
        return "" if slot.attribute.endswith(IS_SET) else short, ".".join(slot)

    return shortest_names(map(choices, slots))


def _traces(network: Any, years: float) -> Traces:
    model = getattr(network, "_model", None)  # the public `model` logs a warning if there is none
    held = () if model is None else (*model.variables, *model.constraints)
    if held and getattr(network, "_linearized_uc", False):
        held += ("linearized_unit_commitment",)
    cost = math.nan
    if network.is_solved:
        cost = (network.objective + (network.objective_constant or 0.0)) / years
    return Traces(dict(network.meta), locations_of(network), held, cost)


def _times(network: Any, origin: str) -> pd.DatetimeIndex:
    times = network.snapshots
    if isinstance(times, pd.MultiIndex):
        if len(network.periods) > 1:
            raise BadInput(
                f"{origin} has {len(network.periods)} investment periods, which is not supported, "
                "because a sample is one period. Make a network with only the period that you want."
            )
        times = times.get_level_values(-1)
    if network.has_scenarios:
        raise BadInput(
            f"{origin} has stochastic scenarios, which are not supported. Choose one scenario with "
            "get_scenario."
        )
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        raise BadInput(
            f"{origin}: its snapshots must be two or more dates and times, because the bootstrap "
            "draws blocks by month and season. Give set_snapshots a pandas.DatetimeIndex."
        )
    return times


def _refuse_unknown_types(static: dict[str, pd.DataFrame], origin: str) -> None:
    for kind in {"lines", "transformers"} & static.keys():
        known = static.get(f"{kind[:-1]}_types", pd.DataFrame()).index
        for name, standard in static[kind]["type"].items():
            if standard and standard not in known:
                raise BadInput(
                    f"{origin}: {kind}: '{name}' has the unknown type '{standard}'. Add it to "
                    f"{kind[:-1]}_types, or unset it."
                )


def _refuse_unknown_buses(static: dict[str, pd.DataFrame], origin: str) -> None:
    buses = static["buses"].index if "buses" in static else []
    for kind in [kind for kind in [*NOMINAL, "loads"] if kind in static]:
        for port, named in static[kind].filter(regex=r"^bus\d*$").items():
            for name, bus in named[~named.isin(buses)].items():
                if port in ("bus", "bus0", "bus1") or (isinstance(bus, str) and bus):
                    raise BadInput(
                        f"{origin}: {kind}: '{name}' has the unknown {port} '{bus}'. "
                        + suggest(bus, buses)
                    )


def _refuse_missing_gains(
    static: dict[str, pd.DataFrame], columns: Container[Slot], origin: str
) -> None:
    for kind in [kind for kind in CONVERTERS if kind in static]:
        for name, row in static[kind].to_dict("index").items():
            for gain in filter(None, (gain_attribute(kind, port) for port in buses_of(row))):
                if pd.isna(row.get(gain, 1)) and Slot(kind, str(name), gain) not in columns:
                    raise BadInput(
                        f"{origin}: {kind}: '{name}' has a bus at that port but no {gain} (NaN). "
                        "PyPSA would deliver nothing there, with no warning. Give it a number."
                    )


def _weights(table: pd.DataFrame, origin: str) -> tuple[dict[str, float], tuple[float, float], str]:
    """Each column's weight, and the shares of it at both ends, which resampling may cut short.

    The text says what is wrong, if the weights are uneven.
    """
    fault = ""
    usual = table.iloc[len(table) // 2 if len(table) > 2 else 0]
    ends = (table["objective"].iloc[[0, -1]] / usual["objective"]).round(9).tolist()
    shares = np.r_[ends[0], np.ones(len(table) - 2), ends[1]]
    for column, weights in table.items():
        is_even = np.allclose(weights, usual[column] * shares, rtol=1e-8, atol=0)
        if not (is_even and usual[column] > 0 and 0 < min(ends) <= max(ends) <= 1):
            fault = (
                f"{origin}: snapshot_weightings.{column} runs from {weights.min():g} to "
                f"{weights.max():g}. Give all snapshots one positive weight. Or, if they are "
                "aggregated, give them positive weights that add up to the hours that they span."
            )
    return {column: float(weight) for column, weight in usual.items()}, (ends[0], ends[1]), fault


def _refuse_piecewise(components: Any, origin: str) -> None:
    for attribute, curves in getattr(components, "piecewise", {}).items():
        if not curves.empty:
            raise BadInput(
                f"{origin}: {components.list_name} have a piecewise {attribute}, which is not "
                "supported. Split each into one component for each segment."
            )


def _horizon_cost(components: Any, origin: str) -> pd.Series:
    """Capital, annuitised overnight and fixed running cost together, as PyPSA reckons them."""
    try:
        return components.periodized_cost.to_series()
    except ValueError as error:
        raise BadInput(f"{origin}: {components.list_name}: {error}") from None


def _inputs(
    network: Any, components: Any, own_columns: bool, period: Period | None
) -> pd.DataFrame:
    defaults, table = components.defaults, components.static
    results = defaults.index[defaults["status"] == "Output"]
    table = table.drop(columns=[*results, *_POWER_FLOW_ONLY], errors="ignore")
    # A global constraint may name any column of the carriers.
    if components.list_name != "carriers" and not own_columns:
        table = table[[c for c in table if c in defaults.index or _READ_BY_PYPSA.fullmatch(c)]]
    if components.list_name.endswith("_types"):
        users = network.components[components.list_name.removesuffix("_types") + "s"].static
        return table[table.index.isin(users["type"])].copy()
    if period and "build_year" in table:
        age = period.year - table["build_year"]
        table = table[(age >= 0) & (age < table["lifetime"])]
    return (table[table["active"]] if "active" in table else table).copy()


def _varying(
    network: Any, components: Any, table: pd.DataFrame, origin: str, own_columns: bool
) -> dict[Slot, np.ndarray]:
    """The time-varying inputs. A column that sets nothing also unsets the value in `table`."""
    kind, defaults = components.list_name, components.defaults
    inputs = set(defaults.index[defaults["status"] != "Output"]) - set(_POWER_FLOW_ONLY)
    found = {}
    for attribute, frame in sorted(components.dynamic.items()):
        is_own = attribute not in defaults.index and not _RESULT_AT_A_PORT.fullmatch(attribute)
        is_read = attribute in inputs or _READ_BY_PYPSA.fullmatch(attribute)
        if frame.columns.empty or not (is_read or (own_columns and is_own)):
            continue
        place = f"{origin}: {kind}_t.{attribute}"
        if not frame.index.equals(network.snapshots):
            raise BadInput(f"{place} is not indexed by the snapshots. Give it the same index.")
        is_optional = pd.isna(defaults["default"].get(attribute, 0))
        for name in table.index.intersection(frame.columns):
            values = frame[name].to_numpy(float, copy=True)
            if is_optional and np.isnan(values).all():
                table.loc[name, attribute] = np.nan
            elif is_optional and np.isnan(values).any():
                found[Slot(kind, name, attribute)] = np.where(np.isnan(values), 0.0, values)
                found[Slot(kind, name, attribute + IS_SET)] = 1.0 - np.isnan(values)
            else:
                found[Slot(kind, name, attribute)] = values
    return found


def _stated(table: pd.DataFrame, defaults: pd.DataFrame, place: str) -> dict[str, set[str]]:
    stated: dict[str, set[str]] = {name: set() for name in table.index}
    for attribute, values in table.items():
        default = defaults["default"].get(attribute, np.nan)
        is_number = isinstance(default, float) and not np.isnan(default)
        if is_number and values.isna().any() and str(attribute) in _NEVER_MISSING:
            raise BadInput(
                f"{place}: '{values.index[values.isna()][0]}' has no {attribute} (NaN). PyPSA "
                "would ignore that term, with no warning. Give it a number."
            )
        differs = values.notna() if pd.isna(default) else values != default
        for name in values.index[differs]:
            stated[name].add(str(attribute))
    return stated
