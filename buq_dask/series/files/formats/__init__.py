"""Each kind of file to a table of cells. The way in is `tables`."""
