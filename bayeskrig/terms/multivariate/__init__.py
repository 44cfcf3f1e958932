"""Terms that tie several responses together."""

from bayeskrig.terms.multivariate.conditional import Conditional
from bayeskrig.terms.multivariate.convolution import Convolution
from bayeskrig.terms.multivariate.lmc import LMC
from bayeskrig.terms.multivariate.multi_matern import MultiMatern
from bayeskrig.terms.multivariate.separable import Separable
from bayeskrig.terms.multivariate.shifted import Shifted

__all__ = ["LMC", "Conditional", "Convolution", "MultiMatern", "Separable", "Shifted"]
