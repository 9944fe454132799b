"""Tell the σ of uncertain parameters from that of the weather, which alone shrinks with n_O."""

import numpy as np

from buq_dask.statistics.spread import centred, counted, spread

PAIRED = ("paired1", "paired2")
LONG_NAMES = {
    "sigma_weather": "sigma from demand and weather, over the parameters' draws",
    "sigma_parameters": "sigma from the parameters, with endless weather data",
    "sigma_parameters_error": "Monte Carlo standard error of sigma_parameters",
    "sigma_total": "sigma from weather and parameters together",
}


def split_sigma(
    nominal: np.ndarray, first: np.ndarray, second: np.ndarray, scale: np.ndarray
) -> dict[str, np.ndarray]:
    """The parts of σ, by the law of total variance. Samples lie along the last axis.

    `first` and `second` share a draw of the parameters and have independent weather. `nominal`
    has the weather of `first` and the nominal parameters. `scale` is √(n_S / n_O).
    """
    weather = spread(first - second)[0] / np.sqrt(2) * scale
    # The covariance of `first` and `second` is the parameters' variance. `nominal` is independent
    # of `second`, so taking it off adds no bias, and removes most of the weather's noise.
    missing = np.isnan(nominal + first + second)
    moved, other = (np.where(missing, np.nan, each) for each in (first - nominal, second))
    products, count = centred(moved) * centred(other), counted(moved)
    variance = np.maximum(products.sum(-1) / (count - 1), 0)
    variance_error = spread(np.where(missing, np.nan, products))[0] / np.sqrt(count)
    parameters = np.sqrt(variance)
    return {
        "sigma_weather": weather,
        "sigma_parameters": parameters,
        # A step and not a derivative, which would be infinite at 0.
        "sigma_parameters_error": np.sqrt(variance + variance_error) - parameters,
        "sigma_total": np.hypot(weather, parameters),
    }
