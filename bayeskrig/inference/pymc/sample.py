"""`sample(sampler="pymc")`: `pm.sample` on the model's graph, started from a point fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayeskrig.core.arrays import Floats
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.core.parameters import Params
from bayeskrig.inference import trace
from bayeskrig.inference.mcmc.chains import Settings
from bayeskrig.inference.pymc.build import build
from bayeskrig.kriging import named_priors
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.terms.base import Quantity
from bayeskrig.terms.covariance import Covariance


def run(
    model: BoundModel,
    covariance: Covariance,
    start: Params,
    reference: Mapping[str, Quantity],
    settings: Settings,
    rng: np.random.Generator,
) -> xr.DataTree:
    graph, space = build(model, covariance, start, reference), covariance.space
    start, marginal = space.unpack(space.pack_within(start, -4, 4)), model.marginal(covariance)
    values = {p.name: np.reshape(start[p.name], graph[p.name].type.shape) for p in space.free}
    kept = (*values, "beta", trace.LATENT, *(effect.name for effect in covariance.effects))
    keywords: dict[str, Any] = {
        "initvals": values | _coefficients(model, marginal.kriging(start, "marginal").beta),
        "var_names": [x.name for x in graph.unobserved_RVs if x.name in kept],
        "compute_convergence_checks": False,
        "progressbar": settings.progressbar,
        "quiet": not settings.progressbar,
    }
    if not settings.keywords.keys() & {"nuts", "step"}:
        # A variance that may be zero has a long tail in its logarithm, where longer steps diverge.
        keywords["target_accept"] = 0.9
    keywords |= {"tune": settings.tune, "chains": settings.chains, "cores": settings.cores}
    with blas_threads(marginal.solver.width):
        return pm.sample(settings.draws, model=graph, random_seed=rng, **keywords | settings.keywords)


def _coefficients(model: BoundModel, beta: Floats) -> dict[str, Floats]:
    """The values of the graph's variables at these coefficients."""
    names, given, found = model.encoder.coefficients, model.given_priors, {}
    for j, prior in given.items():
        if prior.distribution != "HalfFlat" or beta[j] > 0:
            ends = prior.quantile(np.array([0.001, 0.999])) if prior.proper else (-np.inf, np.inf)
            found[trace.coefficient_name(names[j])] = np.clip(beta[j], *ends)
    mean, root = named_priors.moments(model.coefficient_prior)
    if len(rest := np.setdiff1d(np.arange(len(names)), list(given))):
        root = named_priors.square(root[rest]) if given else root
        found["beta_standard"] = np.linalg.solve(root, (beta - mean)[rest])
    return found
