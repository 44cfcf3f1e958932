"""Point estimates under Laplace's approximation."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import warn
from bayeskrig.core.parameters import Parameter, ParameterSpace, Params
from bayeskrig.core.priors import Prior
from bayeskrig.inference.estimators.base import Estimate
from bayeskrig.inference.estimators.likelihood import search_likelihood
from bayeskrig.inference.estimators.optimise import maximise
from bayeskrig.kriging.marginal.base import Marginal
from bayeskrig.kriging.marginal.laplace import HeavyTailedMarginal
from bayeskrig.kriging.marginal.latent import BETA

_NOTE = "Laplace's approximation oversmooths under heavy tails, so expectation propagation refined it."
# Its gradient is inexact at an outlier, so a search under heavy tails stops at about 0.01 in the log density.
ROUGH, _ROUNDS = 1e-4, 2
# Without its prior, a regression that moves this far on the scale of a link has no finite maximum.
_RUN_OFF = 6.0
_SEPARATED = (
    "a coefficient ran off, as when a covariate separates the zeros from the other values. Its maximum "
    "likelihood estimate is infinite: use fit() or sample(), whose priors keep it finite."
)


def posterior_mode(marginal: Marginal) -> Estimate:
    """Such values hardly tell the latent scale, so without the priors a variance could run off."""
    if not isinstance(marginal, HeavyTailedMarginal):
        return search_likelihood(marginal, "marginal", prior=True)
    first = search_likelihood(marginal.laplace, "marginal", prior=True)
    params = first.params
    # Each round has a fresh marginal, which starts from nearer the answer.
    for _ in range(_ROUNDS):
        objective = partial(replace(marginal).log_likelihood, criterion="marginal")
        params = maximise(objective, marginal.covariance.space, params, prior=True, precision=ROUGH).params
    return replace(first, params=params, notes=(*first.notes, _NOTE))


def laplace_ml(marginal: Marginal) -> Estimate:
    """The maximum over the parameters and the coefficients together, with no prior.

    The determinant moves with the coefficients, so they cannot be profiled out as a Gaussian model's are. The
    search with them integrated out gives a start, and the coordinates in which they are uncorrelated.
    """
    marginal = marginal.laplace if isinstance(marginal, HeavyTailedMarginal) else marginal
    first = search_likelihood(marginal, "marginal")
    kriging, space = marginal.kriging(first.params, "marginal"), marginal.covariance.space
    centre, root = kriging.beta, kriging.regression.basis @ kriging.coefficients.root
    joint = ParameterSpace([*space.parameters, Parameter(BETA, Prior("Normal"), shape=centre.shape)])

    def with_coefficients(params: Params) -> Params:
        return {**params, BETA: centre + root @ params[BETA]}

    def objective(params: Params) -> Array:
        return marginal.log_likelihood(with_coefficients(params), "ml")

    found = maximise(objective, joint, first.params | {BETA: 0 * centre})
    params, data = dict(with_coefficients(found.params)), marginal.observations
    linked = np.array([x.link_name != "identity" for x in marginal.likelihoods])[data.points.response]
    if np.any(linked * np.abs(data.design @ (params[BETA] - centre)) > _RUN_OFF):
        warn(_SEPARATED)
        first = replace(first, notes=(*first.notes, _SEPARATED[0].upper() + _SEPARATED[1:]))
    return replace(first, params=params, converged=found.converged)
