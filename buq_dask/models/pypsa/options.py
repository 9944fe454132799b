"""`pypsa.options` and `linopy.options` belong to a process. A model takes them to its workers."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from buq_dask.models.pypsa.reading import quiet_pypsa


class ProcessOptions(NamedTuple):
    pypsa: dict[str, Any]
    linopy: dict[str, Any]

    @classmethod
    def now(cls) -> ProcessOptions:
        """Neither library has a public way to list its options."""
        with quiet_pypsa() as pypsa:
            import linopy

            own = dict(_leaves(pypsa.options, "")), linopy.options._current_values
            return cls(*copy.deepcopy(own))

    @property
    def semantics(self) -> str:
        """How linopy reads an expression, such as a shifted variable."""
        return str(self.linopy.get("semantics", "legacy"))

    @contextmanager
    def applied(self) -> Iterator[None]:
        import linopy
        import pypsa

        with ExitStack() as stack:
            for name, value in self.pypsa.items():
                if pypsa.get_option(name) != value:
                    stack.enter_context(pypsa.option_context(name, value))
            for name, value in self.linopy.items():
                if (before := linopy.options[name]) != value:
                    stack.callback(linopy.options.set_value, **{name: before})
                    linopy.options[name] = value
            yield


def _leaves(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    for name, child in node._children.items():
        if hasattr(child, "_children"):
            yield from _leaves(child, f"{path}{name}.")
        else:
            yield path + name, child.value
