"""Tasks, clusters and the results folder.

Nothing is imported here: every worker loads `tasks.worker`, and must not pay for the rest.
"""
