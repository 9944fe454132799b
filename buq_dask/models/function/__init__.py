"""A user's function as a model. The way in is `model`."""
