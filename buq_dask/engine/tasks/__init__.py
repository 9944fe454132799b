"""Solves as dask tasks, from the client to the worker and back. The way in is `dispatch`."""
