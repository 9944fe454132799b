"""Solve a stated problem, directly or by decomposition."""
