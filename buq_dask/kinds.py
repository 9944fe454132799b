"""What an output measures. Models state it, and `infer_kind` is the one fallback from a name."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from buq_dask.errors import BadInput, suggest

Coords = dict[str, tuple[str, np.ndarray]]

CAPACITY, ENERGY_CAPACITY = "capacity", "energy_capacity"
GENERATION, COST, EMISSIONS, DEMAND = "generation", "cost", "emissions", "demand"
UNMET_ENERGY, UNMET_COST, LOSS_OF_LOAD = "unmet_energy", "unmet_cost", "loss_of_load"
PEAK, PEAK_UNMET, SYSTEM_PEAK_UNMET = "peak", "peak_unmet", "system_peak_unmet"
SUPPLY, WITHDRAWAL, CHARGE, LOSS = "supply", "withdrawal", "charge", "loss"
FLOW, NET_FLOW, UTILISATION = "flow", "net_flow", "utilisation"
PRICE, DEMAND_PRICE = "price", "demand_price"
MARKET_VALUE, SHADOW_PRICE = "market_value", "shadow_price"
OTHER = "other"

# The quantity with which a model's own output names begin, and its kind.
OF_QUANTITY = {
    "cap": CAPACITY,
    "energy_cap": ENERGY_CAPACITY,
    "gen": GENERATION,
    "gen_unmet": UNMET_ENERGY,
    "peak_unmet": PEAK_UNMET,
    **{each: each for each in (COST, EMISSIONS, DEMAND, CHARGE, FLOW, "curtailment")},
}
CAPACITIES = (CAPACITY, ENERGY_CAPACITY)
PEAKS = (PEAK, PEAK_UNMET, SYSTEM_PEAK_UNMET)
# These rest on the few hours in which supply is short.
SHORTFALLS = (UNMET_ENERGY, UNMET_COST, LOSS_OF_LOAD, PEAK_UNMET, SYSTEM_PEAK_UNMET)
PRICES = (PRICE, DEMAND_PRICE, MARKET_VALUE, SHADOW_PRICE)
# No name is taken for one of these: only a model can say that it is one.
_STATED = (SUPPLY, WITHDRAWAL, LOSS, NET_FLOW, UTILISATION, *PRICES)
KINDS = tuple(dict.fromkeys([*OF_QUANTITY.values(), *SHORTFALLS, PEAK, *_STATED, OTHER]))
NOT_ADDITIVE = (*PRICES, UTILISATION, LOSS_OF_LOAD, SYSTEM_PEAK_UNMET)
# The coordinates that all results have on `output`, beside the unit and the bounds.
LABELS = ("kind", "component", "carrier", "bus")
# Those of PyPSA and Calliope. Only the terms of an energy balance have the first.
BUS_CARRIER, COUNTRY = "bus_carrier", "country"
BUS1 = "bus1"  # the far end of a branch
# Those of a function's labelled arrays: the array's name, and what `dimensions_text` gives.
QUANTITY, DIMENSIONS = "quantity", "dimensions"

# The names of the other variables and coordinates in results and their statistics.
_TAKEN = re.compile(
    r"(point|yearly|left_out|direct|paired\d|sigma|source|setting|parameter|year|slope)(_.*)?"
    r"|(full|aggregated)_year(_.*)?|aggregation_bias"
    r"|output|other|unit|(lower|upper)(_bound)?|scheme|sample|checked|month|replicates|requested"
    r"|status|seconds|solver|gap|iterations|(primal|dual)_residual|buq_run|noise|beyond_noise"
    r"|share_positive|low|high|holds|flag|note|verdict|reason|verification|ratio|failed|error"
    r"|significant|influence|covariance|correlation|agrees_from|coarse|mostly_zero|dimensions"
)
_TOTAL = "_total"
_UNMET_WORDS = re.compile(
    r"unmet(?!ered)|unserved|not.served|lost.?load|short(fall|age)"
    # Whole words, for Shedfield and Vollsmose. Ens is a Dutch substation.
    r"|(?<![a-z])((load)?shed(ding|ders?|ded|s|load)?|voll|(?-i:ENS))(?![a-z])",
    re.IGNORECASE,
)
_LOSS_OF_LOAD = re.compile(r"loss.of.load|(?<![a-z])lol[ehp](?![a-z])", re.IGNORECASE)
_UNMET_OUTPUT = re.compile(r"^gen_load_|(?<![a-z])e?ens(?![a-z])", re.IGNORECASE)
_PEAK = re.compile(r"peak(?![a-z])", re.IGNORECASE)


def total_of(kind: str) -> str:
    """A sum has a kind of its own, so that a sum over one kind counts nothing twice."""
    return kind + _TOTAL


def part_of(kind: str) -> str:
    """The kind of what a total adds up. Any other kind is returned as it is."""
    return kind.removesuffix(_TOTAL)


def is_total(kind: str) -> bool:
    return kind.endswith(_TOTAL)


def checked_kind(kind: Any, output: str) -> str:
    if not isinstance(kind, str) or part_of(kind) not in KINDS:
        raise BadInput(f"{output}: there is no kind of output {kind!r}. {suggest(kind, KINDS)}")
    return kind


def checked_labels(given: Any) -> dict[str, dict[str, str]]:
    """The labels that a user gives to `buq.model`, by output."""
    if not isinstance(given, Mapping) or not all(
        isinstance(labels, Mapping)
        and all(isinstance(each, str) for each in (name, *labels, *labels.values()))
        for name, labels in given.items()
    ):
        raise BadInput(
            f"buq.model: labels is {given!r:.60}. Map each output to its labels, as text, as in "
            "{'wind': {'kind': 'capacity', 'carrier': 'wind'}}."
        )
    for name, labels in given.items():
        checked_kind(labels.get("kind", OTHER), name)
        for key in labels:
            if not can_be_label(key):
                raise BadInput(
                    f"buq.model: {name} cannot have a label called {key!r}. Use a lower-case "
                    "word that results do not use already, such as 'region'."
                )
    return {name: dict(labels) for name, labels in given.items()}


def can_be_label(key: Any) -> bool:
    is_word = isinstance(key, str) and re.fullmatch(r"[a-z][a-z0-9_]*", key)
    return bool(is_word) and not _TAKEN.fullmatch(key)


def dimensions_text(dtype_kinds: Mapping[str, str]) -> str:
    """Labels are stored as text, so this says which were numbers, as in "region hour:int"."""
    suffixes = {"i": ":int", "u": ":int", "f": ":float"}
    return " ".join(dim + suffixes.get(kind, "") for dim, kind in dtype_kinds.items())


def dimension_types(text: str) -> dict[str, type]:
    """The dimensions in a `dimensions_text`, each with the type of its labels."""
    parts = (each.partition(":") for each in text.split())
    return {dim: {"int": int, "float": float}.get(name, str) for dim, _, name in parts}


def is_capacity(name: str, kind: str) -> bool:
    """Whether an output is a capacity or a total of some. `kind` is empty if it is not known."""
    return part_of(kind or infer_kind(name)) in CAPACITIES


def means_unmet(name: str) -> bool:
    """Whether the name of a generator, a carrier or an output has a word for unmet demand."""
    return bool(_UNMET_WORDS.search(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)))


def label_coords(outputs: Mapping[str, Mapping[str, Any]]) -> Coords:
    """From each output's labels. One that is missing is empty, but a missing kind is inferred."""
    stated = (key for labels in outputs.values() for key in labels)
    columns = {
        key: [_text(labels.get(key)) for labels in outputs.values()]
        for key in dict.fromkeys(["unit", *LABELS, *stated])
    }
    columns["kind"] = [
        kind or infer_kind(str(name)) for name, kind in zip(outputs, columns["kind"], strict=True)
    ]
    columns = {"output": list(outputs), **columns}
    return {key: ("output", np.array(values, object)) for key, values in columns.items()}


def _text(label: Any) -> str:
    """xarray fills in NaN where it joins results that have other outputs."""
    return label if isinstance(label, str) else ""


def infer_kind(name: str) -> str:
    """For an output of which only the name is known."""
    kind = _kind_of_part(name)
    return total_of(kind) if name.endswith(_TOTAL) else kind


def _kind_of_part(name: str) -> str:
    quantities = [each for each in OF_QUANTITY if name.startswith(f"{each}_")]
    kind = OF_QUANTITY[quantities[0]] if quantities else OTHER
    is_unmet = means_unmet(name) or _UNMET_OUTPUT.search(name)
    if kind in CAPACITIES:
        return kind
    if name == "peak_unmet_systemwide":
        return SYSTEM_PEAK_UNMET
    if _PEAK.match(name):
        return PEAK_UNMET if is_unmet else PEAK
    if _LOSS_OF_LOAD.search(name):
        return LOSS_OF_LOAD
    if is_unmet:
        return UNMET_COST if COST in name.lower() else UNMET_ENERGY
    return name if name in (COST, EMISSIONS, DEMAND) else kind
