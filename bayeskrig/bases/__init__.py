"""Known functions f_1(s), ..., f_K(s) of location, whose coefficients `RandomEffects` treats as random."""

from bayeskrig.bases.base import Basis
from bayeskrig.bases.bisquare import Bisquare
from bayeskrig.bases.bspline import BSpline
from bayeskrig.bases.thin_plate import MultiResolution, ThinPlate

__all__ = ["BSpline", "Basis", "Bisquare", "MultiResolution", "ThinPlate"]
