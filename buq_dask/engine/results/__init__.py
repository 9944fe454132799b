"""The outcomes of solves: in memory, on disk and as a Dataset. The way in is `store`."""
