"""Several files to one checked store. The way in is `importing`."""
