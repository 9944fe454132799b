"""The adapter for Calliope. The way in is `model`."""
