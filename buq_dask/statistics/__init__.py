"""Replicates to σ, intervals, verdicts and lengths."""
