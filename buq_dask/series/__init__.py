"""Read, check, store and make time series."""
