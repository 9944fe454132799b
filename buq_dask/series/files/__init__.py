"""A file to its series: a table of cells, then times and numbers. The way in is `reading`."""
