"""Intervals for the long-run value of each output."""

from buq_dask.statistics.intervals.kinds import interval

__all__ = ["interval"]
