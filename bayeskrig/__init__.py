"""Bayesian kriging on PyMC and ArviZ."""

from bayeskrig import datasets, plot
from bayeskrig.assess.comparison import compare
from bayeskrig.assess.cross_validation import cross_validate
from bayeskrig.data.grids import grid
from bayeskrig.data.reading import read_table
from bayeskrig.data.writing import write_predictions
from bayeskrig.errors import InputError, KrigingWarning
from bayeskrig.fits.point import PointFit
from bayeskrig.fits.posterior import Posterior
from bayeskrig.fits.storage import load
from bayeskrig.model import Model
from bayeskrig.priors import Prior
from bayeskrig.terms.eof import EOF
from bayeskrig.terms.multivariate import LMC, Conditional, Convolution, MultiMatern, Separable, Shifted
from bayeskrig.terms.persistent import Persistent
from bayeskrig.terms.stationary import Exponential, Gaussian, Matern, Spherical
from bayeskrig.terms.varying import Varying
from bayeskrig.terms.white import Microscale, Noise

__all__ = [
    "EOF",
    "LMC",
    "Conditional",
    "Convolution",
    "Exponential",
    "Gaussian",
    "InputError",
    "KrigingWarning",
    "Matern",
    "Microscale",
    "Model",
    "MultiMatern",
    "Noise",
    "Persistent",
    "PointFit",
    "Posterior",
    "Prior",
    "Separable",
    "Shifted",
    "Spherical",
    "Varying",
    "compare",
    "cross_validate",
    "datasets",
    "grid",
    "load",
    "plot",
    "read_table",
    "write_predictions",
]
