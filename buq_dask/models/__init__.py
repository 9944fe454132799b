"""A sample to named outputs."""

from buq_dask.models.function import model
from buq_dask.models.load import load_model

__all__ = ["load_model", "model"]
