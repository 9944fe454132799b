"""An interior-point method that follows the time structure. The way in is `solve`."""
