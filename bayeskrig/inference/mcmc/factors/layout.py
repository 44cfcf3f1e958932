"""The coordinates in which the sampler holds a full table of cells × times, and its covariance in them."""

from typing import Any

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats
from bayeskrig.core.parameters import Params
from bayeskrig.inference.mcmc.gibbs.metropolis import Recent
from bayeskrig.kriging.solvers.base import Solver
from bayeskrig.kriging.solvers.panel import Panel
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import total
from bayeskrig.terms.factors import Factors
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal, FixedBasis


class Layout:
    """The cells themselves. `basis` is that of the `factors`, which belong to the `term`."""

    def __init__(self, solver: Solver, panel: Panel, term: Term, factors: Factors) -> None:
        self.solver, self.panel, self.term, self.factors = solver, panel, term, factors
        self.basis = factors.basis(panel.points)
        self.directions, self.design, self.profiles = _separable_part(solver.regression.data[:, 1:], panel)
        # A term that is more than its factors is on a fixed basis.
        self._fixed = term.structure if isinstance(term.structure, FixedBasis) else None
        self._features = self._fixed.features(panel.points) if self._fixed else self.basis[:, :0]
        self.reports_scores = not self._fixed and getattr(term.structure, "to_scores", None) is not None

    def _own_rest(self, params: Params) -> Floats:
        """The term's loadings without its factors."""
        if self._fixed is None:
            return self._features
        name = self.factors.variance
        return self._features @ self._fixed.root(dict(params) | {name: 0 * params[name]})

    def rest(self, params: Params) -> Floats:
        """The covariance within a time, without the factors."""
        covariance, panel, sd = self.solver.covariance, self.panel, self.solver.observations.sd
        pairs, own = Pairs.outer(panel.points), self._own_rest(params)
        others = total((term for term in covariance.replicated if term is not self.term), params, pairs)
        rest = others + covariance.noise.covariance(
            params, pairs, panel.row, None if sd is None else sd[panel.first]
        )
        return rest + own @ own.T if own.size else rest

    def persistent(self, params: Params) -> Floats | None:
        terms = self.solver.covariance.persistent
        return total(terms, params, Pairs.outer(self.panel.points)) if terms else None

    def reduce(self, table: Floats) -> tuple[Floats, float]:
        """A table in these coordinates, and the sum of squares that they leave out."""
        return table, 0.0

    def beyond(self, params: Params, squares: float) -> float:
        """The log density of what they leave out."""
        return 0.0

    def draw(self, params: Params, within: Floats, rng: np.random.Generator) -> Floats:
        """A table from the prior, given the covariance within a time in these coordinates."""
        return linalg.cholesky(within) @ rng.standard_normal(self.panel.shape)

    def multiply(self, params: Params, within: Floats, table: Floats) -> Floats:
        """That covariance times a table."""
        return within @ table


class Projected(Layout):
    """An orthonormal basis of the term's span. Beyond it is only white noise, which needs no matrix."""

    def __init__(self, solver: Solver, panel: Panel, term: Term, factors: Factors) -> None:
        super().__init__(solver, panel, term, factors)
        self._span = np.linalg.qr(np.hstack([self._features if self._fixed else self.basis, self.design]))[0]
        self.basis, self._features = self._span.T @ self.basis, self._span.T @ self._features
        self.design = self._span.T @ self.design
        nuggets: list[Any] = [
            *(other for other in solver.covariance.terms if other is not term),
            solver.covariance.noise,
        ]
        self._nuggets = [part.structure for part in nuggets]
        self._white = Recent(self._white_variance, [p for part in nuggets for p in part.parameters()])

    @staticmethod
    def suits(solver: Solver, panel: Panel) -> bool:
        """Whether all else is white, with one variance."""
        covariance, data = solver.covariance, solver.observations
        alone = len(covariance.without(Diagonal)) == 1 and not covariance.persistent
        alike = covariance.domain.n_responses == 1 and data.sd is None
        return alone and alike and panel.shape[0] == len(np.unique(data.site))

    def _white_variance(self, params: Params) -> float:
        floor = self.solver.covariance.domain.least_variance[0]
        return float(sum(nugget.matrix(params)[0, 0] for nugget in self._nuggets) + floor)

    def rest(self, params: Params) -> Floats:
        own = self._own_rest(params)
        rest = own @ own.T
        rest.flat[:: len(rest) + 1] += self._white(params)
        return rest

    def reduce(self, table: Floats) -> tuple[Floats, float]:
        reduced = self._span.T @ table
        return reduced, float(np.square(table - self._span @ reduced).sum())

    def beyond(self, params: Params, squares: float) -> float:
        (cells, size), white = self._span.shape, self._white(params)
        return -((cells - size) * self.panel.shape[1] * np.log(white) + squares / white) / 2

    def draw(self, params: Params, within: Floats, rng: np.random.Generator) -> Floats:
        white = np.sqrt(self._white(params)) * rng.standard_normal(self.panel.shape)
        inside = linalg.cholesky(within) @ rng.standard_normal((len(within), white.shape[1]))
        return white + self._span @ (inside - self._span.T @ white)

    def multiply(self, params: Params, within: Floats, table: Floats) -> Floats:
        reduced, white = self._span.T @ table, self._white(params)
        return white * table + self._span @ (within @ reduced - white * reduced)


def _separable_part(design: Floats, panel: Panel) -> tuple[Floats, Floats, Floats]:
    """The combinations of an orthogonal design that depend on the cell alone, or on the time alone.

    With them come their functions of the cells, as columns, and their profiles over time, as rows.
    """
    first = np.array([rows[0] for rows in panel.members])
    steady, shared = (
        _constant(design - design[rows][k]) for rows, k in ((panel.first, panel.cell), (first, panel.slot))
    )
    # A constant is both, and counts as the first.
    sizes, turn = np.linalg.eigh(shared.T @ (shared - steady @ (steady.T @ shared)))
    shared = shared @ turn[:, sizes > 1e-8]
    functions = np.hstack([design[panel.first] @ steady, np.ones((panel.shape[0], shared.shape[1]))])
    profiles = np.vstack([np.ones((steady.shape[1], panel.shape[1])), (design[first] @ shared).T])
    return np.hstack([steady, shared]), functions, profiles


def _constant(changes: Floats) -> Floats:
    values, vectors = np.linalg.eigh(changes.T @ changes / len(changes))
    return vectors[:, values < 1e-13]
