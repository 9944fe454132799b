"""A sample to named outputs."""

from buq_dask.models.function.model import model
from buq_dask.models.load import load_model

__all__ = ["load_model", "model"]
