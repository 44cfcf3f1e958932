"""The model in PyMC."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayeskrig.core.arrays import Integers
from bayeskrig.core.errors import InputError
from bayeskrig.core.memory import require_matrices
from bayeskrig.core.parameters import Params
from bayeskrig.inference import idata, trace
from bayeskrig.inference.pymc import field, gaussian, likelihoods
from bayeskrig.inference.pymc.blocks import cholesky, whiten
from bayeskrig.inference.pymc.ops import translate
from bayeskrig.inference.pymc.printing import PrintedModel
from bayeskrig.inference.pymc.symbolic import Tensor
from bayeskrig.inference.pymc.variables import Variables
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.kriging.drawn import noise_free
from bayeskrig.kriging.marginal.laplace import LaplaceMarginal
from bayeskrig.terms.base import Quantity
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.lagged.term import lagged_of
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal, LowRank

# Up to this many values, the field behind those that are not Gaussian is drawn given those that are.
_LARGEST_CONDITIONAL = 1500


def build(
    model: BoundModel,
    covariance: Covariance,
    start: Params,
    reference: Mapping[str, Quantity],
    latent: bool = False,
    observed: bool = True,
) -> pm.Model:
    """The field is integrated out, unless it is asked for or a likelihood needs it."""
    data, space = model.observations, covariance.space
    if (term := lagged_of(covariance)) and (latent or not observed):
        raise InputError(
            f"the graph of {term!r} has its gaps as `unmeasured`, and no other form. Call to_pymc()."
        )
    if not (covariance.neighbours or term) and covariance.without(LowRank, Diagonal):
        require_matrices(int(np.bincount(data.points.time).max()) // len(model.responses), 10)
    names, given = model.encoder.coefficients, model.given_priors
    stated = {p.name: p.prior for p in space.free if p.prior and not p.spread}
    with PrintedModel(stated | {trace.coefficient_name(names[j]): x for j, x in given.items()}) as graph:
        variables = Variables(model, covariance, space.unpack(space.pack_within(start, -4, 4)), reference)
        pm.Data(trace.IDENTITY, trace.identity(model, observed))
        mean, scores = variables.regression(), dict[str, Tensor]()
        if covariance.effects:
            mean, covariance = mean + variables.effects(covariance.effects), variables.covariance
        if term:
            from bayeskrig.inference.pymc import lagged

            lagged.observe(variables, mean)
        elif model.gaussian and observed and not latent:
            dims, params = variables.dims({"observation": len(data)}), variables.params
            gaussian.marginal("observed", covariance, data, params, mean, observed=data.values, dims=dims)
        elif model.gaussian or not observed:
            values, scores = _latent(variables, mean, "observation")
            if observed:
                gaussian.around_latent("observed", covariance, data, variables.params, values, "observation")
        else:
            scores = _with_families(variables, mean, latent)
        variables.report(scores)
        # A dimension of PyMC's has one label, so the sites' coordinates are data along it.
        for name, along in idata.site_labels(model).items() if "site" in graph.coords else ():
            pm.Data(f"site_{name}", along, dims="site")
    return graph


def _latent(variables: Variables, mean: Tensor, dim: str) -> tuple[Tensor, dict[str, Tensor]]:
    """The regression plus the field at each observation, and the standard scores."""
    covariance, data = variables.covariance, variables.model.observations
    dims = variables.dims({dim: len(data)})
    if covariance.neighbours:
        exact = noise_free(covariance, data)
        covariance, data = exact.covariance, exact.observations
        return gaussian.marginal(trace.LATENT, covariance, data, variables.params, mean, dims=dims), {}
    values, scores = field.field(covariance, data, variables.params, variables.standard, dim)
    return pm.Deterministic(trace.LATENT, mean + values, dims=dims), scores


def _with_families(variables: Variables, mean: Tensor, keep_scores: bool) -> dict[str, Tensor]:
    """`observed` holds the values that are not Gaussian, and `measured` any others."""
    covariance, data = variables.covariance, variables.model.observations
    marginal = variables.model.marginal(covariance)
    assert isinstance(marginal, LaplaceMarginal)
    index, graph, scores = marginal.latent.index, pm.modelcontext(None), dict[str, Tensor]()
    graph.add_coord("observation", index)
    if len(others := np.setdiff1d(np.arange(len(data)), index)):
        graph.add_coord("measurement", others)
    if not len(others):
        values, scores = _latent(variables, mean, "observation")
    elif keep_scores or covariance.neighbours or len(data) > _LARGEST_CONDITIONAL:
        (values, scores), own = _latent(variables, mean, "value"), data[others]
        gaussian.around_latent("measured", covariance, own, variables.params, values[others], "measurement")
    else:
        values = _given_the_measurements(variables, mean, others)
    likelihoods.observe(marginal.latent, variables.params, values[index])
    return scores


def _given_the_measurements(variables: Variables, mean: Tensor, others: Integers) -> Tensor:
    """The latent values, from their distribution given the Gaussian ones, which is far easier to sample."""
    covariance, data, params = variables.covariance, variables.model.observations, variables.params
    own, centre, dim = data[others], mean[others], "measurement"
    measured = gaussian.marginal("measured", covariance, own, params, centre, observed=own.values, dims=dim)
    prior = translate(covariance.field, params, Pairs.outer(data.points))
    noise = translate(covariance.noise.covariance, params, Pairs.outer(own.points), own.row, own.sd)
    root = cholesky(prior[others][:, others] + noise)
    gain = whiten(root, prior[others])
    spread = cholesky(prior * (1 + field.JITTER * np.eye(len(data))) - gain.T @ gain)
    kriged = gain.T @ whiten(root, (measured - centre)[:, None])[:, 0]
    standard = variables.standard("latent_standard", {"value": len(data)})
    return pm.Deterministic(trace.LATENT, mean + kriged + pt.dot(spread, standard), dims="value")
