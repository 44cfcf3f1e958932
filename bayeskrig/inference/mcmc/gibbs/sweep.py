"""One chain's state, and the sweep that updates it.

1. The other terms' parameters, given M and the full table, with the coefficients and the persistent field
   integrated out. That field is then drawn, and with it the field at the stations.
2. The centre's parameters given that field, with M integrated out. M is then drawn.
3. The values in the gaps.

If an error or another term hides the field, the field pins the centre, which then moves in step 1 too
(Yu and Meng, 2011). As in the point fit, M is learnt from the residuals of the kernel's regression: the
coefficients are drawn given each M, and do not feed back into it.
"""

from functools import cached_property, partial

import numpy as np

from bayeskrig.core import linalg
from bayeskrig.core.arrays import Floats
from bayeskrig.core.decay import compiled_decay
from bayeskrig.core.parameters import Params
from bayeskrig.inference.estimators.shrinkage import kernel_coefficients
from bayeskrig.inference.mcmc.gibbs.metropolis import Metropolis, Recent
from bayeskrig.inference.mcmc.gibbs.table import Table, TableCovariance, Within
from bayeskrig.kriging.solvers.panel import PanelSolver
from bayeskrig.terms.covariance import total, upper_total
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.random_effects.around import Around
from bayeskrig.terms.random_effects.conjugate import Centre, Replicates, Update

# The independent draws that the Metropolis steps of a block are worth in a sweep. With fewer than `_CHEAP`
# stations the persistent terms' posterior is less regular and a step costs little, so theirs are worth twice.
_EFFORT, _CHEAP = 0.85, 150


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


class Sweeper:
    """`params` is the latest draw."""

    def __init__(self, solver: PanelSolver, term: Around, start: Params, rng: np.random.Generator) -> None:
        self.solver, self.term, self.params, self.rng = solver, term, dict(start), rng
        # In the stations' order, M has triangular factors.
        station, covariance = term.station_of(solver.panel.points), solver.covariance
        self._order = order = np.argsort(station, kind="stable")
        cells = solver.panel.points[order]
        self._station, self._cells = station[order], Pairs.outer(cells)
        centre = {p.name for p in term.centre_parameters()}
        own = [p for p in covariance.space.parameters if p.name in centre]
        others = [p for p in covariance.space.parameters if p.name not in (*centre, *term.departure_names)]
        self._centre = Recent(lambda params: Centre(term.prior, term.upper_centre(params)), own)
        self._persistent = Recent(lambda params: upper_total(covariance.persistent, params, cells), others)
        self._persistent_root = Recent(lambda params: linalg.any_root(self._persistent(params)), others)
        self._within = Recent(self._new_within, term.parameters() + others * self._hidden)
        effort = _EFFORT * (1 + (len(station) < _CHEAP))
        self.blocks = Metropolis(others + own * self._hidden, start, effort), Metropolis(own, start, _EFFORT)
        self._covariance = Recent(self._new_covariance, covariance.space.parameters)
        self.table = Table(solver, order, kernel_coefficients(solver, start), self._within(start))
        self._probes: _Probes | None = None

    @cached_property
    def _hidden(self) -> bool:
        """Whether anything but the field varies within a time."""
        covariance = self.solver.covariance
        known = covariance.noise.key("variance") in covariance.space.fixed and len(covariance.replicated) == 1
        return not (
            known and len(self._station) == len(self.term.stations) and not self._rest(self.params).any()
        )

    @compiled_decay()
    def sweep(self, tuning: bool, restart: bool = False) -> None:
        """`restart` first moves each block of parameters to about its mode."""
        self._move_others(tuning, restart)
        root = self._persistent_root(self.params)
        lasting = self._covariance(self.params).draw_persistent(self.table.residual, root, self.rng)
        lasting = self.table.shift(self._within(self.params), root, lasting, self.rng)
        residual = self.table.residual - lasting[:, None]
        field = Replicates(self.term.prior, self._field(residual), residual.shape[1])
        self.params |= self.term.departure(self._move_centre(field, tuning, restart).draw(self.rng))
        self.table.refill(self._within(self.params), lasting, self.rng)

    def adapt(self) -> None:
        for block in self.blocks:
            block.adapt()

    def coefficients(self) -> Floats:
        found = self.table.coefficients(self._covariance(self.params))
        return self.solver.regression.beta(
            found.shift + found.root @ self.rng.standard_normal(len(found.shift))
        )

    def _move_others(self, tuning: bool, restart: bool) -> None:
        block = self._placed(self.blocks[0])

        def likelihood(own: Params) -> float:
            return self.table.coefficients(self._covariance(self.params | dict(own))).log_likelihood

        if restart:
            block.start_at_mode(likelihood, self.rng)
        block.move(likelihood, tuning, self.rng)
        self.params |= block.params

    def _move_centre(self, field: Replicates, tuning: bool, restart: bool) -> Update:
        """The result is the posterior of M at the new centre."""
        block = self._placed(self.blocks[1])
        update = Recent(lambda own: Update(self._centre(self.params | dict(own)), field), block.space.free)

        def likelihood(own: Params) -> float:
            return update(own).log_likelihood

        if restart and (probes := block.start_at_mode(likelihood, self.rng)):
            self._probes = _Probes([self._centre(self.params | own) for own in probes])
        block.move(likelihood, tuning, self.rng, partial(self._probes.rises, field) if self._probes else None)
        self.params |= block.params
        return update(self.params)

    def _placed(self, block: Metropolis) -> Metropolis:
        if self._hidden:  # The other block has moved the centre.
            block.place(self.params)
        return block

    def _new_covariance(self, params: Params) -> TableCovariance:
        return TableCovariance(self._within(params), self._persistent(params))

    def _rest(self, params: Params) -> Floats:
        """The covariance within a time of the other terms and the measurement error."""
        covariance, panel, sd = self.solver.covariance, self.solver.panel, self.solver.observations.sd
        others = (term for term in covariance.replicated if term is not self.term)
        sd = None if sd is None else sd[panel.first[self._order]]
        noise = covariance.noise.covariance(params, self._cells, panel.row[self._order], sd)
        return total(others, params, self._cells) + noise

    def _precision_root(self, params: Params) -> Floats:
        weights, ratios = (params[name] for name in self.term.departure_names)
        return self._centre(params).precision_root(weights, ratios)

    def _new_within(self, params: Params) -> Within:
        whitener = self._precision_root(params)
        root, times = linalg.invert_triangle(whitener), self.solver.panel.shape[1]
        if self._hidden:
            return Within.of(root[self._station] @ root[self._station].T + self._rest(params), times)
        return Within(linalg.upper_square(root), root, whitener, times)

    def _field(self, residual: Floats) -> Floats:
        """The term at the stations, by kriging the error of a draw from its prior."""
        if not self._hidden:
            return residual
        roots = (
            linalg.invert_triangle(self._precision_root(self.params)),
            linalg.any_root(self._rest(self.params)),
        )
        field, rest = (root @ self.rng.standard_normal((root.shape[1], residual.shape[1])) for root in roots)
        solved = self._within(self.params).solve(residual - field[self._station] - rest)
        return field + roots[0] @ (roots[0][self._station].T @ solved)
