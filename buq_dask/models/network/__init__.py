"""Network files as models, with their equations in CVXPY. The way in is `model`."""
