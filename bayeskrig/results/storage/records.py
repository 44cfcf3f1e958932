"""The declared names under which a saved fit holds each kind of record. They are the file format.

A class or an attribute may be renamed freely, as long as its declared name here stays. A record may gain a
field whose default gives the old behaviour. Any other change needs a new format version and a conversion.
A term or a basis that is not listed holds its dataclass fields, under the name of its class.
"""

from dataclasses import MISSING, fields, replace
from typing import Any

from bayeskrig.core.arrays import CoefficientPrior
from bayeskrig.core.priors import Prior
from bayeskrig.data.cells import Grid
from bayeskrig.data.coordinates import Chart
from bayeskrig.data.design import DesignMatrix
from bayeskrig.data.effects import Grouping, Smooth
from bayeskrig.data.encoder import Encoder
from bayeskrig.data.formula import Formula
from bayeskrig.data.regions.record import Regions
from bayeskrig.data.times import Clock
from bayeskrig.data.transforms import Logarithm, SquareRoot, Transform
from bayeskrig.families.noise import FamilyNoise
from bayeskrig.inference.estimators.base import Estimate
from bayeskrig.results.storage import description
from bayeskrig.terms.bases.bound import Bases, Placed
from bayeskrig.terms.bases.modes import BasisModes
from bayeskrig.terms.bases.splines import SplineBasis
from bayeskrig.terms.bases.thin_plate import MultiResolution
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.effects import Effect
from bayeskrig.terms.eof.graph import SiteFunctions
from bayeskrig.terms.eof.term import EOF
from bayeskrig.terms.lagged.network import Network
from bayeskrig.terms.lagged.term import Lagged
from bayeskrig.terms.multivariate.lmc import TwoParts
from bayeskrig.terms.nonstationary.basis import DriftBasis, SiteIndex
from bayeskrig.terms.nonstationary.term import Nonstationary
from bayeskrig.terms.nugget import Noise, PinnedNoise
from bayeskrig.terms.random_effects.around import Around
from bayeskrig.terms.random_effects.empirical_bayes import Evidence
from bayeskrig.terms.random_effects.parameterisations import Eigenpairs, Shrinkage
from bayeskrig.terms.random_effects.stated import Stated
from bayeskrig.terms.random_effects.stations import Stations
from bayeskrig.terms.random_effects.term import RandomEffects, Remainder

# Each record's class and its fields. A field is its declared name, then any other name that the code uses.
# That may be a field of one of its attributes, after a dot.
DECLARED: dict[str, tuple[type, str]] = {
    "Around": (Around, "name domain centre strength stations dynamics autocorrelation"),
    "Bases": (Bases, "each"),
    "Chart": (Chart, "geographic centre sites"),
    "Clock": (Clock, "origin day step"),
    "CoefficientPrior": (CoefficientPrior, "basis centre mean sd"),
    "Covariance": (Covariance, "terms noise neighbours depth_scale effects shared_graph"),
    "DesignMatrix": (DesignMatrix, "formula names levels learned effects"),
    "DriftBasis": (DriftBasis, "knots range centre weights"),
    "Effect": (Effect, "name domain scale labels functions"),
    "Eigenpairs": (Eigenpairs, "weights eigenvalues"),
    "Encoder": (
        Encoder,
        "formulas regressions transforms coords crs chart time times covariates sd clock regions grid "
        "hurdles units coincident",
    ),
    "EOF": (
        EOF,
        "name domain dynamics autocorrelation rank smoothing variance folds always_train components alpha "
        "mean_square=shapes.mean_square information=shapes.information functions reference=shapes.reference "
        "forecasts propagated orthonormal=shapes.orthonormal lasting=shapes.lasting",
    ),
    "Estimate": (Estimate, "covariance params converged n_parameters cv history notes"),
    "Evidence": (Evidence, "information second times"),
    "FamilyNoise": (FamilyNoise, "name domain variance correlated sd pinned families typical"),
    "Formula": (Formula, "response transform terms names offsets trials status link groups smooths"),
    "Grid": (Grid, "sizes dims coords"),
    "Grouping": (Grouping, "name slope factors levels"),
    "Lagged": (
        Lagged,
        "name domain centre lags strength volatile error stations step fitted_steps floor dispersion scatter "
        "estimates pauses",
    ),
    "Logarithm": (Logarithm, "name floor"),
    "Modes": (BasisModes, "weights owner shapes roughness"),
    "MultiResolution": (MultiResolution, "size knots splines=_splines"),
    "Network": (Network, "coords position plane response neighbours nearest"),
    "Noise": (Noise, "name domain variance correlated sd"),
    "Nonstationary": (Nonstationary, "name domain kernel vary amount basis sites amounts"),
    "PinnedNoise": (PinnedNoise, "name domain variance correlated sd pinned"),
    "Placed": (Placed, "basis size centre tuned"),
    "Prior": (Prior, "distribution parameters"),
    "RandomEffects": (
        RandomEffects,
        "name domain dynamics autocorrelation basis penalty candidates bins folds microscale patterns bases "
        "parameterisation gram overlap shown chosen_penalty white_variance path evidence propagated "
        "around strength covariance=matrix enlarge lags",
    ),
    "Regions": (Regions, "column labels pairs shapes crs"),
    "Remainder": (Remainder, "name domain variance correlated total separable magnification floor"),
    "Shrinkage": (Shrinkage, "modes frame scales"),
    "SiteFunctions": (SiteFunctions, "position values errors"),
    "SiteIndex": (SiteIndex, "position tolerance"),
    "Smooth": (Smooth, "name factor knots functions nonzero"),
    "SplineBasis": (SplineBasis, "centre axes knots weights roughness"),
    "SquareRoot": (SquareRoot, "name"),
    "Stated": (Stated, "given usual_sd"),
    "Stations": (Stations, "coords position plane response neighbours"),
    "Transform": (Transform, "name"),
    "TwoParts": (TwoParts, "name domain parts kernels matrix variance"),
}


class UnknownRecordError(Exception):
    """A kind of record, or a field, that this release does not have."""


def classes() -> dict[str, type]:
    return description.types() | {name: cls for name, (cls, _) in DECLARED.items()}


def attributes(name: str, cls: type) -> dict[str, str]:
    """The attribute behind each field of a record."""
    declared = DECLARED[name][1].split() if name in DECLARED else [field.name for field in fields(cls)]
    return {field.partition("=")[0]: field.rpartition("=")[2] for field in declared}


def restore(name: str, cls: Any, values: dict[str, Any]) -> Any:
    """An instance with exactly these values. Its constructor is passed by, as it would derive them anew."""
    known, instance = attributes(name, cls), object.__new__(cls)
    for field in values.keys() - known.keys():
        raise UnknownRecordError(f"{name}.{field}")
    for field, value in values.items():
        name, _, inner = known[field].partition(".")
        vars(instance)[name] = replace(getattr(instance, name), **{inner: value}) if inner else value
    for absent in (field for field in fields(cls) if field.name not in vars(instance)):
        factory: Any = absent.default_factory
        vars(instance)[absent.name] = factory() if absent.default is MISSING else absent.default
    return instance
