"""Solve with only the capacities that may leave their bounds, and prove that no other would."""
