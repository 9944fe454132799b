"""Solve a PyPSA network or a linopy model in place, outside any study."""
