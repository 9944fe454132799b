"""The cells of a table to the time of each row. The way in is `timing`."""
