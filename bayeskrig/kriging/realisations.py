"""Independent realisations of some terms at one time."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from bayeskrig.core.arrays import Floats, Integers, Points, unique_rows
from bayeskrig.core.linalg import square_root
from bayeskrig.core.memory import require_matrices
from bayeskrig.core.parameters import Params
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance, total
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal, LowRank, Precision


def draw_at_sites(
    covariance: Covariance,
    terms: Sequence[Term],
    params: Params,
    sites: Points,
    draws: int,
    rng: np.random.Generator,
) -> Floats:
    """Independent realisations. Only the terms without structure need a sites × sites matrix."""
    field = np.zeros((len(sites), draws))
    structures = [term.structure for term in terms]
    roots = [structure.loadings(params, sites) for structure in structures if isinstance(structure, LowRank)]
    dense = [term for term in terms if not isinstance(term.structure, LowRank | Diagonal | Precision)]
    if dense and covariance.neighbours:
        from bayeskrig.kriging.solvers.vecchia.local import draw_prior

        field += draw_prior(covariance, dense, params, sites, rng.standard_normal(field.shape))
    elif dense:
        require_matrices(len(sites), 6, 'Simulate at fewer points, or give the model solver="vecchia".')
        roots.append(square_root(total(dense, params, Pairs.outer(sites))))
    for root in roots:
        field += root @ rng.standard_normal((root.shape[1], draws))
    for structure in structures:
        if isinstance(structure, Precision):
            field += structure.draw(params, sites, draws, rng)
        if isinstance(structure, Diagonal):
            place = sites.kept(_places, lambda: _places(sites, covariance.domain.tolerance))
            white = structure.draw(params, sites.response, place, draws, rng)
            if structure.added:
                errors = rng.standard_normal(field.shape)[unique_rows(place, sites.response)[1]]
                white += np.sqrt(structure.added(params, sites))[:, None] * errors
            field += white if sites.nodes is None else white * structure.reaches(sites)[:, None]
    return field


def _places(points: Points, tolerance: float) -> Integers:
    """A number that points at one site share."""
    close = KDTree(points.position).query_pairs(tolerance, output_type="ndarray")
    place = np.arange(len(points))
    np.minimum.at(place, close[:, 1], close[:, 0])
    return place
