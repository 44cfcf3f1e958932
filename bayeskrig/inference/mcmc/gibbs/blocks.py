"""A block for each kind of conjugate term, which draws that term's parameters given a full table."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats
from bayeskrig.core.parameters import Params
from bayeskrig.inference.mcmc.gibbs.layout import Conjugate, TableLayout
from bayeskrig.inference.mcmc.gibbs.loadings import Loadings
from bayeskrig.inference.mcmc.gibbs.metropolis import EFFORT, Metropolis, Phase, Recent
from bayeskrig.inference.mcmc.gibbs.table import FilledTable
from bayeskrig.inference.mcmc.gibbs.within import Within
from bayeskrig.terms.factors import Factors
from bayeskrig.terms.random_effects.conjugate import Centre, Replicates, Update
from bayeskrig.terms.random_effects.wishart import StationCovariance

# The updates of the patterns in a round.
_UPDATES = 2
# Patterns that are not pinned trade off slowly against the stationary part, and recording a draw costs about
# as much as a round. So a sweep has this many rounds, and an update this many passes over the columns.
_FREE = 2, 2


class Step(NamedTuple):
    """What a block is updated from. `beside` gives the covariance within a time of all but that block."""

    params: Params
    table: FilledTable
    beside: Callable[[], Within]
    phase: Phase
    rng: np.random.Generator


class ConjugateBlock(ABC):
    """A term's part of the covariance within a time is its `covariance`, or the square of its `loadings`."""

    # The parameters that it alone draws.
    names: tuple[str, ...]
    # How often a sweep should repeat its steps for this block.
    rounds: int = 1
    loadings: Floats | None = None

    def covariance(self, params: Params) -> Within | None:
        return None

    @abstractmethod
    def update(self, step: Step) -> Params:
        """New values of its parameters."""


def block_for(layout: TableLayout, form: Conjugate, start: Params) -> ConjugateBlock:
    if isinstance(form, Factors):
        return PatternBlock(layout, form, start)
    return StationBlock(layout, form, start)


class PatternBlock(ConjugateBlock):
    """The loadings of `Factors`, by way of their scores. The separable coefficients move with them."""

    def __init__(self, layout: TableLayout, factors: Factors, start: Params) -> None:
        self._factors, self.names = factors, (factors.variance, factors.entries)
        count, basis = 0 if layout.cut else None, factors.basis(layout.points)
        self._directions = layout.separable.directions[:, :count]
        self._functions = layout.inside(np.hstack([basis, layout.separable.functions[:, :count]]))
        declared = next(p for p in layout.solver.covariance.space.free if p.name == factors.variance)
        matrix = factors.matrix(start[factors.entries], (basis.shape[1], declared.shape[0]))
        self._columns = Loadings(matrix, start[factors.variance], declared, factors.diagonal is not None)
        self.loadings = self._functions[:, : len(matrix)] @ self._columns.scaled
        self.rounds, self._passes = _FREE if factors.diagonal is None else (1, 1)

    def update(self, step: Step) -> Params:
        table, columns = step.table, self._columns
        size, width = len(columns.matrix), self._functions.shape[1]
        white = linalg.whiten(step.beside().root, np.hstack([self._functions, table.fresh()]))
        products = white[:, :width].T @ white
        for _ in range(_UPDATES):
            change = columns.update(products, levels := table.levels(width - size), self._passes, step.rng)
            products[:, width:] -= (products[:, size:width] * change) @ levels.profiles
            table.shift = table.shift + self._directions @ change
        self.loadings = self._functions[:, :size] @ columns.scaled
        entries = self._factors.parameter(columns.matrix, step.rng)
        return {self._factors.variance: columns.variance, self._factors.entries: entries}


class _Probes:
    """Centres that lie close beside the first."""

    def __init__(self, centres: list[Centre]) -> None:
        self._first = centres[0]
        flat = np.array([np.append(centre.whitener, centre.blocks) for centre in centres])
        self._changes = np.split(flat[1:] - flat[0], [self._first.root.size], axis=1)

    def rises(self, field: Replicates) -> Floats:
        """About those of the log likelihood, up to a constant."""
        whitener, blocks = Update(self._first, field).slopes()
        return self._changes[0] @ whitener.ravel() + self._changes[1] @ blocks.ravel()


class StationBlock(ConjugateBlock):
    """The centre's parameters given the term's field at the stations, with M integrated out, and then M.

    If an error or another term hides the field, the field pins the centre. The centre then also moves with
    the other parameters, given M's departure from it (Yu and Meng, 2011).
    """

    def __init__(self, layout: TableLayout, form: StationCovariance, start: Params) -> None:
        self._form, self._station, covariance = form, form.station_of(layout.points), layout.solver.covariance
        exact = covariance.noise.key("variance") in covariance.space.fixed and layout.rest(start) is None
        alone = len(covariance.replicated) == 1 and len(self._station) == len(form.prior.neighbours)
        self._hidden = not (exact and alone)
        own = [p for p in covariance.space.free if p.name in form.centre_names]
        self._metropolis, self._own = Metropolis(own, start, EFFORT), [p.name for p in own]
        self.names = (*form.no_departure, *([] if self._hidden else self._own))
        self._centre = Recent(lambda params: Centre(form.prior, form.upper_centre(params)), self._own)
        self._matrix = Recent(self._new_matrix, [*form.no_departure, *self._own])
        self._probes: _Probes | None = None

    def _new_matrix(self, params: Params) -> Within:
        weights, ratios = (params[name] for name in self._form.no_departure)
        return Within.from_whitener(self._centre(params).precision_root(weights, ratios))

    def covariance(self, params: Params) -> Within:
        own = self._matrix(params)
        return Within(own.root[self._station] @ own.root[self._station].T) if self._hidden else own

    def update(self, step: Step) -> Params:
        (params, table, _, phase, rng), metropolis = step, self._metropolis
        values = self._field(step) if self._hidden else table.fresh()
        field = Replicates(self._form.prior, values, values.shape[1])
        update = Recent(lambda own: Update(self._centre({**params, **own}), field), self._own)

        def likelihood(own: Params) -> float:
            return update(own).log_likelihood

        metropolis.place(params)
        if phase.restart and (probes := metropolis.start_at_mode(likelihood, rng)):
            self._probes = _Probes([self._centre({**params, **own}) for own in probes])
        metropolis.move(likelihood, phase, rng, partial(self._probes.rises, field) if self._probes else None)
        departure = update(metropolis.params).draw(rng)
        return {**metropolis.params, **dict(zip(self._form.no_departure, departure, strict=True))}

    def _field(self, step: Step) -> Floats:
        """The term at the stations, by kriging the error of a draw from its prior."""
        values, beside = step.table.fresh(), step.beside()
        roots = self._matrix(step.params).root, linalg.any_root(beside.matrix)
        field, rest = (root @ step.rng.standard_normal((root.shape[1], values.shape[1])) for root in roots)
        whole = Within.sum([self.covariance(step.params), beside])
        solved = linalg.solve(whole.root, values - field[self._station] - rest)
        return field + roots[0] @ (roots[0][self._station].T @ solved)
