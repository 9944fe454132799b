"""Replicates to σ, intervals, verdicts and lengths."""

from buq_dask.statistics.copies import warn_of_copies
from buq_dask.statistics.diagnostic import assess, diagnose
from buq_dask.statistics.intervals import interval
from buq_dask.statistics.joint import correlation, covariance, derive
from buq_dask.statistics.length import required_length
from buq_dask.statistics.sigma import enough, headline, length_label, usable_pairs, with_sigma
from buq_dask.statistics.source import source_evidence
from buq_dask.statistics.verification import verify

__all__ = [
    "assess",
    "correlation",
    "covariance",
    "derive",
    "diagnose",
    "enough",
    "headline",
    "interval",
    "length_label",
    "required_length",
    "source_evidence",
    "usable_pairs",
    "verify",
    "warn_of_copies",
    "with_sigma",
]
