"""Bayesian kriging on PyMC and ArviZ."""

from bayeskrig.data.grids import grid
from bayeskrig.data.reading import read_table
from bayeskrig.data.writing import write_predictions
from bayeskrig.errors import InputError, KrigingWarning

__all__ = ["InputError", "KrigingWarning", "grid", "read_table", "write_predictions"]
