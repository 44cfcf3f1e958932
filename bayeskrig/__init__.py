"""Bayesian kriging on PyMC and ArviZ."""

from bayeskrig import datasets, plot
from bayeskrig.assess.comparison import compare
from bayeskrig.assess.cross_validation import cross_validate
from bayeskrig.assess.variograms import variogram
from bayeskrig.bases import Bisquare, BSpline, MultiResolution, ThinPlate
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
from bayeskrig.terms.random_effects import RandomEffects
from bayeskrig.terms.stationary import Exponential, Gaussian, Matern, Spherical
from bayeskrig.terms.varying import Varying
from bayeskrig.terms.white import Microscale, Noise

__all__ = [
    "EOF",
    "LMC",
    "BSpline",
    "Bisquare",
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
    "MultiResolution",
    "Noise",
    "Persistent",
    "PointFit",
    "Posterior",
    "Prior",
    "RandomEffects",
    "Separable",
    "Shifted",
    "Spherical",
    "ThinPlate",
    "Varying",
    "compare",
    "cross_validate",
    "datasets",
    "grid",
    "load",
    "plot",
    "read_table",
    "variogram",
    "write_predictions",
]
