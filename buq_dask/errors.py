"""What can go wrong, in the kinds that a caller tells apart."""

import difflib
import functools
import inspect
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

# Tells our own frames and functions from the user's.
PACKAGE_FOLDER = Path(__file__).parent


class BadInput(ValueError):
    """The input cannot be used. The message names the file, the place and what to do.

    Attributes
    ----------
    key : str or None
        The key of the study that is at fault, where it is one.
    """

    def __init__(self, *message: object, key: str | None = None) -> None:
        super().__init__(*message)
        self.key = key


class SolveError(RuntimeError):
    """A model gave no proven optimum."""


class _ProvedByRay(SolveError):
    def __init__(self, message: str, ray: Any = None) -> None:
        super().__init__(message)
        self.ray = ray  # None if integer variables or a framework's solver decided it


class Infeasible(_ProvedByRay):
    """A model has no solution on this sample. The `ray` has a weight for each row."""


class Unbounded(_ProvedByRay):
    """A model's cost can fall without limit. The `ray` has a direction for each column."""


class TimeLimit(SolveError):
    """A solve ran out of time."""


class SplitFailed(SolveError):
    """A solve on several workers has failed, and is too large for any other solver."""


class BuqWarning(UserWarning):
    """A result is usable, but may mislead."""


def warn(message: str) -> None:
    """It points at the user's own line, however deep in the package it arises."""
    level, frame = 1, inspect.currentframe()
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] == __package__:
        level, frame = level + 1, frame.f_back
    warnings.warn(spelt_out(message), BuqWarning, stacklevel=level)


def spelt_out(text: object) -> str:
    """A model's error or a file's name may hold characters that a terminal reads as a command."""
    commands = r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]"
    return re.sub(commands, lambda found: ascii(found[0])[1:-1], str(text))


def some(names: Iterable[object], most: int = 8) -> str:
    """Names for one message about them all, since a network may have thousands."""
    listed = [f"'{name}'" for name in names]
    return ", ".join(listed[:most]) + (
        f" and {len(listed) - most:,} more" if len(listed) > most else ""
    )


def suggest(name: object, known: Iterable[object]) -> str:
    """The cure for an unknown name, as a sentence."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}."


_P = ParamSpec("_P")
_R = TypeVar("_R")
_MEMORY_CURE = (
    "Use a shorter period, shorter samples or a smaller model, or a machine with more memory. "
    "In a study, you can also use fewer `workers`, or more `memory` for each job on a queue."
)


def explain(error: BaseException) -> str:
    """The error's message. That of a `MemoryError`, which is often empty, gets its cure."""
    text = str(error)
    if not isinstance(error, MemoryError) or text.endswith(_MEMORY_CURE):
        return text
    detail = f" ({text.rstrip('.')})" if text else ""
    return f"There is not enough memory{detail}. {_MEMORY_CURE}"


def explains_memory_errors(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """For a public function. Its `MemoryError` is still one, and says what to do."""

    @functools.wraps(function)
    def call(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        try:
            return function(*arguments, **keywords)
        except MemoryError as error:
            raise MemoryError(explain(error)) from error

    return call
