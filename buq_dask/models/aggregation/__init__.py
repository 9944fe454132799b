"""Fewer steps for each solve: a coarser step, segments, or representative days."""
