"""The adapter for PyPSA. The way in is `model`."""
