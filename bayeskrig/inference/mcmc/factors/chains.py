"""Which models the sampler suits, and its chains."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bayeskrig.core.parallel.progress import ChainProgress
from bayeskrig.core.parameters import Parameter, Params
from bayeskrig.core.priors import Prior
from bayeskrig.inference.draws import Record
from bayeskrig.inference.mcmc.chains import Chain, Settings, columns, run_each
from bayeskrig.inference.mcmc.factors.layout import Layout, Projected
from bayeskrig.inference.mcmc.gibbs.schedule import Begin, duration, kept_sweeps
from bayeskrig.kriging.marginal.base import Marginal
from bayeskrig.kriging.solvers.low_rank import LowRankSolver
from bayeskrig.kriging.solvers.panel import Panel, PanelSolver
from bayeskrig.terms.structure import LowRank

if TYPE_CHECKING:
    from bayeskrig.inference.mcmc.factors.sweep import Sweeper

# Filled gaps hold the chain back by about their share of the table.
_MOST_GAPS = 0.5
# The cells up to which a matrix with a row for each is cheap, where the solver itself forms none.
_MOST_CELLS = 400


def layout_for(marginal: Marginal) -> Layout | None:
    """None unless the responses are Gaussian, the times alike, and one term has standard normal factors."""
    solver, covariance, data = marginal.solver, marginal.covariance, marginal.observations
    if type(marginal) is not Marginal or not isinstance(solver, LowRankSolver | PanelSolver):
        return None
    low = [(term, term.structure) for term in covariance.terms]
    found = [(term, f) for term, form in low if isinstance(form, LowRank) and (f := form.factors())]
    if len(found) != 1 or found[0][0] not in covariance.replicated:
        return None
    (term, factors), panel = found[0], Panel(data)
    free = {p.name: p for p in covariance.space.free}
    if factors.variance not in free or factors.entries not in free or not _standard(free[factors.entries]):
        return None
    steady = all(map(panel.is_constant, [data.sd, *data.points.covariates.values()]))
    if not steady or len(data) < (1 - _MOST_GAPS) * np.prod(panel.shape):
        return None
    if isinstance(solver, LowRankSolver) and _dearer_than_a_panel(solver, panel):
        solver = PanelSolver(covariance, data)
    if Projected.suits(solver, panel):
        return Projected(solver, panel, term, factors)
    cheap = isinstance(solver, PanelSolver) or panel.shape[0] <= _MOST_CELLS
    return Layout(solver, panel, term, factors) if cheap else None


def _dearer_than_a_panel(solver: LowRankSolver, panel: Panel) -> bool:
    """Whether a factorisation for each pattern of gaps costs more than one for all the cells."""
    design, cells = solver.design, panel.shape[0]
    return cells <= _MOST_CELLS and 3 * len(design.patterns) * design.features.shape[1] ** 3 > 10 * cells**3


def _standard(entries: Parameter) -> bool:
    return entries.spread is None and entries.prior == Prior("Normal")


def run(layout: Layout, start: Params, record: Record, settings: Settings, rng: np.random.Generator) -> Chain:
    from bayeskrig.inference.mcmc.factors.sweep import Sweeper

    begin = partial(Sweeper, layout, start)
    return run_each(partial(_chain, begin, record, settings), settings, duration(begin, settings), rng)


def _chain(
    begin: Begin["Sweeper"], record: Record, settings: Settings, seed: int, progress: ChainProgress
) -> Chain | None:
    rng = np.random.default_rng(seed)
    sweeper, results, statistics = begin(rng), [], []
    for _ in kept_sweeps(sweeper, settings, progress):
        results.append(record(sweeper.kriging, rng, sweeper.scores()))
        statistics.append({"log_marginal_likelihood": sweeper.kriging.coefficients.log_likelihood})
    return Chain(columns(results), columns(statistics)) if results else None
