"""Tasks, clusters and the results store."""
