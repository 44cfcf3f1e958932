"""Compose the solver from the terms' structures and the pattern of gaps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Observations, unique_rows
from bayeskrig.core.errors import InputError
from bayeskrig.data.columns import listing
from bayeskrig.kriging.solvers.base import Solver
from bayeskrig.kriging.solvers.composed.dense_field import DenseField
from bayeskrig.kriging.solvers.composed.field import Field
from bayeskrig.kriging.solvers.composed.low_rank import LowRankSolver
from bayeskrig.kriging.solvers.composed.solver import ComposedSolver
from bayeskrig.kriging.solvers.composed.sparse_field import SparseField
from bayeskrig.kriging.solvers.dense import DenseSolver, PackedSolver
from bayeskrig.kriging.solvers.effects import EffectsSolver
from bayeskrig.kriging.solvers.kalman import KalmanSolver
from bayeskrig.kriging.solvers.kronecker import KroneckerSolver
from bayeskrig.kriging.solvers.panel import Panel, PanelSolver
from bayeskrig.kriging.solvers.replicates import gaps_of
from bayeskrig.kriging.solvers.white import DiagonalSolver, WhiteSolver
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.lagged.term import lagged_of
from bayeskrig.terms.structure import Diagonal, FixedBasis, LowRank, Precision

# "auto" approximates once the exact solver would factorise a larger matrix, at about a second a gradient.
_LARGEST_EXACT = 3000
# Beyond this many neighbours the likelihood gains little (Guinness, 2018), and its cost grows as their cube.
NEIGHBOURS = 30
# With less of a table observed, too few of the neighbours that all times share would be there at each.
_LEAST_CLEAR = 0.25
# Up to this side, a dense factor takes milliseconds and needs nothing compiled.
_SMALL = 500
# Linked times cost a sparse factor their number cubed. Past this many and the sites, a filter is cheaper.
_MOST_TIMES = 100
# With this many scores over all times for each cell, their matrix costs as much as a dense field's.
_DENSE_SCORES = 1.5


def with_solver(covariance: Covariance, observations: Observations, solver: str) -> Covariance:
    """The covariance, marked as approximate if the model's `solver` asks for that or leaves it to us."""
    areal, kernels = _of(covariance.processes, Precision), covariance.without(LowRank, Diagonal, Precision)
    if solver == "vecchia" and areal and not kernels:
        raise InputError(f'solver="vecchia" does not serve {areal[0]!r}, which is sparse. Leave solver out.')
    cloudy = _is_cloudy(covariance, observations)
    large = cloudy or _largest_matrix(covariance, observations) > _LARGEST_EXACT
    possible = kernels and not areal and observations.points.nodes is None
    if solver == "vecchia" or (solver == "auto" and possible and large):
        return replace(covariance, neighbours=NEIGHBOURS, shared_graph=cloudy).with_depth_scale()
    return replace(covariance, neighbours=0)


def _is_cloudy(covariance: Covariance, observations: Observations) -> bool:
    """Whether the data fill much of a table of sites by times, whose gaps would be dear to factorise."""
    points, sites = observations.points, len(covariance.domain.sites)
    counts = np.bincount(points.time)
    counts, size = counts[counts > 0].astype(float), sites * covariance.domain.n_times
    learnt = any(term.estimator == "shrinkage" for term in covariance.terms)
    if covariance.domain.n_responses > 1 or points.covariates or sites <= _SMALL or learnt:
        return False
    work = np.sum(np.minimum(counts, sites - counts) ** 3)
    return bool(len(counts) > 1 and len(points) > _LEAST_CLEAR * size and work > _LARGEST_EXACT**3 / 3)


def _largest_matrix(covariance: Covariance, observations: Observations) -> int:
    """About the side of the matrix that an exact solver needs for the terms that have no structure."""
    if _lasting(covariance):
        return _cells(observations)
    size = int(np.bincount(observations.points.time).max())
    return size // covariance.domain.n_responses if KroneckerSolver.suits(covariance, observations) else size


def solver_for(covariance: Covariance, observations: Observations) -> Solver:
    """The quickest solver: Vecchia's if the covariance has `neighbours`, and otherwise an exact one."""
    if covariance.effects:
        part = solver_for(covariance.of(covariance.terms), observations)
        if isinstance(part, DenseSolver):
            return DenseSolver(covariance, observations)
        return EffectsSolver(covariance, observations, part)
    if covariance.averages_out(observations.points):
        # The other solvers would give a white term to every site.
        plain = len(_lasting(covariance)) == len(covariance.persistent)
        panel = plain and np.ptp(observations.points.time) > 0 and has_steady_field(covariance, observations)
        return (panel_solver if panel else DenseSolver)(covariance, observations)
    if covariance.neighbours or _is_sparse(covariance, observations):
        return sparse_solver(covariance, observations)
    scored, several = _scored(covariance), np.ptp(observations.points.time) > 0
    within = covariance.of(covariance.without(LowRank))
    if not _lasting(covariance) and not within.without(Diagonal) and _scores_pay(covariance, observations):
        if scored and not covariance.dynamic:
            return LowRankSolver(covariance, observations)
        return _composed(covariance, Field((), WhiteSolver(within, observations)), scored)
    if len(_lasting(covariance)) > len(covariance.persistent):
        kind = KalmanSolver if KalmanSolver.suits(covariance, observations) else DenseSolver
        return kind(covariance, observations)
    # Where few sites come back, the persistent field's matrices cost more than the whole covariance.
    returning = not covariance.persistent or len(observations) > 1.5 * _cells(observations)
    if several and returning and has_steady_field(covariance, observations):
        return panel_solver(covariance, observations)
    if not several and KroneckerSolver.suits(within, observations):
        return _composed(covariance, Field((), KroneckerSolver(within, observations)), scored)
    packed = PackedSolver.suits(covariance, observations)
    return (PackedSolver if packed else DenseSolver)(covariance, observations)


def panel_solver(covariance: Covariance, observations: Observations) -> Solver:
    """A dense part within a time for all the replicated terms, beside dynamic scores and a dense field."""
    part = PanelSolver(covariance.of(covariance.replicated), observations)
    field = (DenseField if covariance.persistent else Field)(covariance.persistent, part)
    return _composed(covariance, field, covariance.dynamic)


def has_steady_field(covariance: Covariance, observations: Observations) -> bool:
    """Whether the persistent terms are the same at each of a site's times."""
    used = [observations.points.covariates[c] for term in covariance.persistent for c in term.columns]
    return not used or all(map(Panel(observations).is_constant, used))


def sparse_solver(covariance: Covariance, observations: Observations) -> Solver:
    """A diagonal part within a time or Vecchia's, beside scores and a sparse field of all the other terms."""
    fresh = [term for term in covariance.replicated if not isinstance(term.structure, LowRank | Precision)]
    states, white = [*_lasting(covariance), *_of(covariance.replicated, Precision)], _of(fresh, Diagonal)
    if states and len(white) == len(fresh) and covariance.noise.is_diagonal:
        forms = (term.structure for term in fresh)
        if observations.has_repeats() or any(
            isinstance(form, Diagonal) and form.correlated for form in forms
        ):
            states, fresh = states + fresh, []
        part: Solver = DiagonalSolver(covariance.of(fresh), observations)
    else:
        from bayeskrig.kriging.solvers.vecchia.solver import AlignedVecchiaSolver, VecchiaSolver

        part = (AlignedVecchiaSolver if states else VecchiaSolver)(covariance.of(fresh), observations)
    field = (SparseField if states else Field)(states, part)
    if states and not _lasting(covariance) and not covariance.neighbours and _scored(covariance):
        # Areal terms that are new at each time belong to the part within a time.
        field = Field((), ComposedSolver(covariance.of([*fresh, *states]), field))
    return _composed(covariance, field, _scored(covariance))


def _composed(covariance: Covariance, field: Field, scored: Sequence[Term]) -> Solver:
    return ComposedSolver(covariance, field, scored) if scored or field.terms else field.part


def _of(terms: Sequence[Term], form: type) -> list[Term]:
    return [term for term in terms if isinstance(term.structure, form)]


def _scored(covariance: Covariance) -> list[Term]:
    return [term for term in _of(covariance.processes, LowRank) if not term.structure.persistent]


def _lasting(covariance: Covariance) -> list[Term]:
    """The terms that tie the times together, and not through a few scores."""
    return [*covariance.persistent, *(x for x in covariance.dynamic if not isinstance(x.structure, LowRank))]


def _cells(observations: Observations) -> int:
    return len(unique_rows(observations.site, observations.points.response)[0])


def _count_scores(covariance: Covariance, observations: Observations) -> int:
    start, site = covariance.space.start(), observations.points[:1]
    forms = (term.structure for term in _scored(covariance))
    return sum(form.loadings(start, site).shape[1] for form in forms if isinstance(form, LowRank))


def _is_sparse(covariance: Covariance, observations: Observations) -> bool:
    """Whether areal and lasting white terms are all that would need a large matrix over the sites."""
    lasting, areal = _lasting(covariance), _of(covariance.processes, Precision)
    others = covariance.without(LowRank, Diagonal, Precision) or _of(lasting, LowRank)
    if others or not (lasting or areal) or not covariance.noise.is_diagonal:
        return False
    cells, times = _cells(observations), covariance.domain.n_times
    if len(lasting) > len(covariance.persistent) and times > max(_MOST_TIMES, cells):
        return False
    # A lasting field gives the scores of all the times one dense matrix, which may be the larger one.
    few = not lasting or times * _count_scores(covariance, observations) <= _DENSE_SCORES * cells
    return few and (len(observations) if areal else cells) > _SMALL


def _scores_pay(covariance: Covariance, observations: Observations) -> bool:
    """Beside white terms alone, whether a factor for the scores of each time beats one for all the cells."""
    forms = [term.structure for term in _of(covariance.replicated, LowRank)]
    if len(covariance.domain.sites) > _SMALL or (covariance.dynamic and not forms):
        return True
    if covariance.dynamic or len(forms) != 1 or not isinstance(basis := forms[0], FixedBasis):
        return False
    panel, functions = Panel(observations), basis.features(observations.points[:1]).shape[1]
    return not (panel.shared and 3 * len(gaps_of(panel.missing)) * functions**3 > 10 * panel.shape[0] ** 3)


def check_repeats(covariance: Covariance, observations: Observations, index: pd.Index) -> None:
    """Refuse different values at one site and time when the model has no error that could explain them."""
    variance = covariance.space.fixed.get(covariance.noise.key("variance"))
    if variance is None or getattr(lagged_of(covariance), "error", None):
        return
    points, values = observations.points, observations.values
    errors = covariance.noise.variances(covariance.space.fixed, points.response, observations.sd)
    exact = np.flatnonzero(errors == 0)
    keys = (points.response, observations.site, points.time, *points.covariates.values())
    first, which = unique_rows(*(key[exact] for key in keys))
    for clash in np.flatnonzero(values[exact] != values[exact[first]][which])[:1]:
        rows = observations.row[[exact[first[which[clash]]], exact[clash]]]
        raise InputError(
            f"rows {listing(index[rows])} are at one site and time but differ in "
            f"{covariance.domain.responses[points.response[exact[clash]]]!r}, and the measurement error is "
            "fixed at zero. Let Noise estimate its variance, or average the rows."
        )
