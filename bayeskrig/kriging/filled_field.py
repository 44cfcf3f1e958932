"""The modes of a field with lags or a volatile one, which are the principal components of its filled table.

Such a field is fitted as regressions on neighbours. Those say little of the covariance between distant sites,
and the stationary covariance that they imply can be many times the data's. So its covariance is taken over
the measured times, given the data.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import sparse

from bayeskrig.core.arrays import Floats, Points
from bayeskrig.data.columns import Mask
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.marginal.table import TableKriging
from bayeskrig.kriging.modes import Modes, Sites, count_positive


@dataclass(frozen=True, eq=False)
class FilledField:
    """`mean` and `variance` are those of `Projection`, given the `fitted` data or any others."""

    fitted: TableKriging
    sites: Sites

    @classmethod
    def of(cls, fitted: Kriging, sites: Sites) -> "FilledField":
        assert isinstance(fitted, TableKriging)
        return cls(fitted, sites)

    @cached_property
    def rank(self) -> int:
        return count_positive(self._decomposition[0] ** 2)

    def autocorrelation(self, count: int) -> float:
        """The strongest among the scores of the first modes."""
        scores = self._decomposition[1][:count]
        return float(np.abs(np.vecdot(scores[:, 1:], scores[:, :-1])).max())

    def modes(self, count: int, rest: Floats) -> Modes:
        """As `decompose` gives them."""
        (sizes, scores), factor = self._decomposition, self.fitted.factor
        loadings = self._centred(self.fitted.state) @ scores[:count].T / np.sqrt(scores.shape[1])
        unknown = factor.solver.term.dispersion * factor.table.split(factor.variances)[0]
        rest = rest + _weights(self.fitted, self.sites.points) @ unknown[:, _measured(self.fitted)].mean(
            axis=1
        )
        whole = float(sizes @ sizes / scores.shape[1] + self.sites.weights @ rest)

        def at(points: Points) -> Floats:
            return _weights(self.fitted, points) @ loadings

        return Modes(at(self.sites.points), at, whole)

    def mean(self, kriging: Kriging, functional: Floats) -> Floats:
        assert isinstance(kriging, TableKriging)
        origin = _weights(self.fitted, self.sites.points) @ self._origin(self.fitted.state)
        field = _field(kriging, kriging.state).T @ (_weights(kriging, self.sites.points).T @ functional)
        return field - origin.T @ functional

    def variance(self, kriging: Kriging, functional: Floats, *_: object) -> Floats:
        """From the draws of the gaps that the factor keeps."""
        assert isinstance(kriging, TableKriging)
        factor, functional = kriging.factor, _weights(kriging, self.sites.points).T @ functional
        scale = np.sqrt(factor.solver.term.dispersion / len(factor.draws))
        gaps = (scale * factor.gaps.spread(draw) for draw in factor.draws)
        errors = chain(gaps, kriging.coefficients.spread.T @ factor.states)
        fields = (_field(kriging, x) if factor.solver.conditioned else self._centred(x) for x in errors)
        return sum(((field.T @ functional) ** 2 for field in fields), np.zeros(()))

    def _origin(self, state: Floats) -> Floats:
        """Each station's mean, in a column, if stations have lasting parts."""
        means = _field(self.fitted, state).mean(axis=1, keepdims=True)
        return means * bool(self.fitted.covariance.persistent)

    def _centred(self, state: Floats) -> Floats:
        return _field(self.fitted, state) - self._origin(state)

    @cached_property
    def _decomposition(self) -> tuple[Floats, Floats]:
        """The weighted table's singular values, and its scores of length one in rows."""
        table = _weights(self.fitted, self.sites.points) @ self._centred(self.fitted.state)
        return np.linalg.svd(np.sqrt(self.sites.weights)[:, None] * table, full_matrices=False)[1:]


def _measured(kriging: TableKriging) -> Mask:
    return np.count_nonzero(kriging.factor.table.counts, axis=0) > 0


def _field(kriging: TableKriging, state: Floats) -> Floats:
    """As stations × measured times."""
    return kriging.factor.table.field(state)[:, _measured(kriging)]


def _weights(kriging: TableKriging, points: Points) -> sparse.csr_array:
    """Those that krige the points from the stations."""
    table = kriging.factor.table
    term = table.term
    return table.stations.interpolation(points, term.kernels, kriging.params, term.domain.tolerance).weights
