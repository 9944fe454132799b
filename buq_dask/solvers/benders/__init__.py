"""Benders decomposition, where only capacities tie the steps together. The way in is `solve`."""
