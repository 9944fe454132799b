"""Tasks, clusters and the results store.

Nothing is imported here: every worker loads `engine.worker`, and must not pay for the rest.
"""
