"""What can go wrong, in the kinds that a caller tells apart."""

import difflib
import warnings
from collections.abc import Iterable


class BadInput(ValueError):
    """The input cannot be used. The message names the file, the place and the cure."""


class SolveError(RuntimeError):
    """A model gave no proven optimum."""


class Infeasible(SolveError):
    """A model has no solution on this sample."""


class TimeLimit(SolveError):
    """A solve ran out of time."""


class BuqWarning(UserWarning):
    """A result stands, but may mislead."""


def warn(message: str) -> None:
    warnings.warn(message, BuqWarning, stacklevel=3)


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
