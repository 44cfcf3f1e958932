"""The posterior of a Gaussian model.

NUTS sees the covariance parameters alone. Coefficients and scores are drawn afterwards, exactly, given each
draw. The density is that of `Model.to_pymc()` with the coefficients integrated out, evaluated without a graph.
"""

from collections import defaultdict
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeskrig.bayes import chains, diagnostics, idata, laplace
from bayeskrig.bayes.folding import Folded
from bayeskrig.data.arrays import Floats
from bayeskrig.errors import warn
from bayeskrig.estimators.optimise import guarded
from bayeskrig.fits.point import PointFit
from bayeskrig.fits.posterior import POINTWISE_LIMIT, Posterior
from bayeskrig.kriging import Kriging
from bayeskrig.parameters import Params
from bayeskrig.solvers.base import Solver
from bayeskrig.solvers.choice import solver_for
from bayeskrig.terms.base import Quantity
from bayeskrig.threads import blas_threads

if TYPE_CHECKING:
    from bayeskrig.model import Model


def sample(model: "Model", point: PointFit, settings: chains.Settings, rng: np.random.Generator) -> Posterior:
    covariance, start = point._estimate.covariance.for_sampling(point._estimate.params)
    solver = solver_for(covariance, model._observations)
    pointwise = len(model._observations) * settings.chains * settings.draws <= POINTWISE_LIMIT
    finish = partial(_finish, solver, pointwise)
    with blas_threads(solver.width):
        drawn = _draw(solver, start, finish, settings, rng)
        template = _quantities(Kriging(solver, start, "prior"), rng)
    groups: dict[str, dict[str, Floats]] = defaultdict(dict)
    for key, values in drawn.results.items():
        groups[key.split("/")[0]][key.split("/", 1)[1]] = values
    reported = idata.aligned(covariance, groups["reported"], template | point._quantities)
    tree = idata.assemble(
        model, covariance, reported, template, drawn.statistics, groups["pointwise"].get("observed")
    )
    if found := diagnostics.problems(tree):
        warn(" ".join(["the sampler has not converged.", *found]))
    return Posterior(model, point, covariance, groups["free"], tree)


def log_posterior(solver: Solver) -> laplace.Density:
    """The log posterior of the unconstrained covariance parameters, with its gradient."""
    likelihood = partial(solver.log_likelihood, treatment="prior")
    return partial(guarded, solver.covariance.space, likelihood, prior=True)


def _draw(
    solver: Solver, start: Params, finish: chains.Finish, settings: chains.Settings, rng: np.random.Generator
) -> chains.Chain:
    space = solver.covariance.space
    if space.size:
        # A variance that the point fit put at zero is far out in the tail of its prior.
        vector = np.where(space.bounded, np.clip(space.pack(start), -10, 10), space.pack(start))
        folded = Folded(log_posterior(solver), space.half_normal)
        target = laplace.whiten(folded, folded.fold(vector))
        return chains.run(target, lambda draws, rng: finish(folded.unfold(draws), rng), settings, rng)
    shape = settings.chains, settings.draws
    results = finish(np.empty((settings.chains * settings.draws, 0)), rng)
    stacked = {name: values.reshape(*shape, *values.shape[1:]) for name, values in results.items()}
    return chains.Chain(stacked, {"diverging": np.zeros(shape, bool)})


def _quantities(kriging: Kriging, rng: np.random.Generator) -> dict[str, Quantity]:
    beta = kriging.regression.beta(kriging.draw_shifts(1, rng)[:, 0])
    found = {"beta": Quantity(beta, ("coefficient",))} | kriging.covariance.report(kriging.params)
    for part in kriging.covariance.components:
        found |= part.recover(kriging, rng)
    return found


def _finish(solver: Solver, pointwise: bool, vectors: Floats, rng: np.random.Generator) -> dict[str, Any]:
    """The parameters of each draw, the quantities to report, and the leave-one-out log densities."""
    space, found = solver.covariance.space, defaultdict(list)
    kriging, last = None, None
    for vector in vectors:
        if kriging is None or not np.array_equal(vector, last):
            kriging, last = Kriging(solver, space.unpack(vector), "prior"), vector
        for name in kriging.params.keys() - space.fixed.keys():
            found[f"free/{name}"].append(kriging.params[name])
        for name, quantity in _quantities(kriging, rng).items():
            found[f"reported/{name}"].append(quantity.value)
        if pointwise:
            found["pointwise/observed"].append(kriging.pointwise_log_likelihood().astype(np.float32))
    return {name: np.array(values) for name, values in found.items()}
