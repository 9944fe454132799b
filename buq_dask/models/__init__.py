"""A sample to named outputs."""
