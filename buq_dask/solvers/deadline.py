"""One time limit, shared by all the stages of a solve."""

import math
import time

from buq_dask.errors import TimeLimit


class Deadline:
    def __init__(self, seconds: float | None = None) -> None:
        self._seconds = math.inf if seconds is None else seconds
        self._end = time.monotonic() + self._seconds

    def error(self) -> TimeLimit:
        return TimeLimit(f"No optimum was proved in {self._seconds:g} s. Raise the time limit.")

    def check(self) -> float:
        """The seconds that are left, if there are any."""
        left = self._end - time.monotonic()
        if left <= 0:
            raise self.error()
        return left
