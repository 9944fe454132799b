"""How a solve ended. The engine records it, and statistics and reports read it."""

from enum import IntEnum


class Status(IntEnum):
    """The numbers are part of the results format."""

    NOT_RUN = 0
    SOLVED = 1
    FAILED = 2
    INFEASIBLE = 3
    TIME_LIMIT = 4
    KILLED_WORKER = 5
    BAD_OUTPUTS = 6


FAILURES = tuple(status for status in Status if status > Status.SOLVED)
