"""Several files to one checked dataset. The way in is `importing`."""
