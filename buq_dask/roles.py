"""Which series are demand, and which are weather: as the model says, or else by their names."""

import re
from collections.abc import Iterable, Mapping


def looks_like_demand(name: object) -> bool:
    text = str(name).casefold()
    return bool(re.search("demand|load|netzlast", text)) and not re.search("factor|residual", text)


def looks_like_weather(name: object) -> bool:
    text = str(name).casefold()
    is_other_quantity = re.search("speed|capacity|generation", text) or looks_like_demand(name)
    return bool(re.search("wind|solar|pv|shore", text)) and not is_other_quantity


def demand_names(names: Iterable[object], needs: Mapping[str, str] | None = None) -> list[str]:
    """Those of `names` that are demand. `needs` is a model's, of series names to their roles."""
    roles = {str(name): (needs or {}).get(str(name), "other") for name in names}
    if "demand" in (needs or {}).values():
        return [name for name, role in roles.items() if role == "demand"]
    return [name for name, role in roles.items() if role == "other" and looks_like_demand(name)]
