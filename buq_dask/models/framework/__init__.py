"""What the adapters for PyPSA and Calliope share. The way in is `model`."""
