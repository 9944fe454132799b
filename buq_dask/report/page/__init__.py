"""One HTML page that holds everything and loads nothing."""
