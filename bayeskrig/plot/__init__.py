"""Plots. Each draws on `ax`, or on a new figure, and returns the axes."""

from bayeskrig.plot.estimates import eigenfunction, parameters
from bayeskrig.plot.maps import predictions

__all__ = ["eigenfunction", "parameters", "predictions"]
