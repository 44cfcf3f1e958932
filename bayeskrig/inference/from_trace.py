"""A posterior from a trace of the PyMC graph."""

from collections.abc import Mapping
from math import prod

import numpy as np
import xarray as xr

from bayeskrig.core.parallel.tasks import with_progress
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.inference import trace
from bayeskrig.inference.diagnostics import warn_unless_converged
from bayeskrig.inference.draws import POINTWISE_LIMIT, Sample, assembled, quantities, record, starting_point
from bayeskrig.inference.estimators.base import Estimate
from bayeskrig.inference.mcmc import chains
from bayeskrig.inference.mcmc.chains import Attempt
from bayeskrig.kriging import drawn
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.terms.base import Quantity


def from_trace(
    model: BoundModel,
    point: Estimate,
    reference: Mapping[str, Quantity],
    tree: xr.DataTree,
    rng: np.random.Generator,
    own: bool = False,
) -> Sample:
    """The posterior of a trace of the graph. Unless that is the model's `own`, predictions keep its β."""
    covariance, start = starting_point(model, point)
    found, marginal = trace.read(model, covariance, tree), model.marginal(covariance)
    draws, size = dict(found.params), found.beta.shape[:2]
    if found.latent is not None:
        draws[drawn.FIELD] = found.latent
    if found.latent is not None or not own or model.not_conjugate:
        draws[drawn.BETA], marginal = found.beta, drawn.DrawnMarginal.of(marginal, found.foreign)
    pointwise = found.latent is None and len(model.observations) * prod(size) <= POINTWISE_LIMIT
    scored = any(getattr(term.structure, "to_scores", None) for term in covariance.terms)
    rows = []
    with blas_threads(marginal.solver.width):
        places = np.ndindex(size)
        for at in places if own else with_progress(places, prod(size), "Reading the draws"):
            params = covariance.space.fixed | {name: values[at] for name, values in draws.items()}
            row = record(pointwise, marginal.kriging(params, "marginal"), rng) if pointwise or scored else {}
            row |= {f"reported/{name}": x.value for name, x in covariance.report(params).items()}
            rows.append(row | {"reported/beta": found.beta[at]})
        template = quantities(model.marginal(covariance).kriging(start, "marginal"), rng)
    results = {name: x.reshape(*size, *x.shape[1:]) for name, x in chains.columns(rows).items()}
    results |= {f"reported/{name}": values for name, values in found.effects.items()}
    chain = chains.Chain(results, trace.statistics(tree))
    attempts = [Attempt("pymc" if own else "trace")]
    sample = assembled(model, covariance, chain, attempts, template | dict(reference))
    trace.carry_over(covariance, tree, sample.idata, found.foreign)
    warn_unless_converged(sample.idata)
    return sample._replace(draws=draws)
