"""The log prior and the joint log-likelihood of each draw, for power-scaling (Kallioinen et al., 2024)."""

from collections import defaultdict

import numpy as np
import xarray as xr

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError
from bayeskrig.core.parallel.tasks import with_progress
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.core.parameters import Params
from bayeskrig.inference.idata import SAMPLE, kept_draws
from bayeskrig.inference.trace import is_foreign
from bayeskrig.kriging import drawn, named_priors
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.kriging.marginal.base import Marginal
from bayeskrig.results.result import PosteriorResult
from bayeskrig.terms.covariance import Covariance


def sensitivity(fit: PosteriorResult) -> xr.DataTree:
    if is_foreign(fit.idata):
        raise InputError(drawn.FOREIGN)
    ensemble, posterior = fit.fitted, fit.idata["posterior"].to_dataset().isel(draw=kept_draws(fit.idata))
    marginal, size = fit.model.marginal(ensemble.covariance), [posterior.sizes[dim] for dim in SAMPLE]
    betas = _coefficients(fit, posterior)
    priors, likelihood = defaultdict(list), []
    with blas_threads(marginal.solver.width):
        for params, beta in with_progress(zip(ensemble.draws, betas, strict=True), len(betas), "Evaluating"):
            likelihood.append(_log_likelihood(fit.model, marginal, params, beta))
            for name, value in _log_priors(ensemble.covariance, params).items():
                priors[name].append(value)
    each = {"beta": _coefficient_prior(fit.model, betas)} if betas.size else {}
    shown = [name for name, draws in posterior.data_vars.items() if draws.attrs.get("tabulated", 1)]
    tree, labels = {"posterior": posterior[shown]}, {dim: posterior[dim] for dim in SAMPLE}
    for name, group in (("log_prior", each | priors), ("log_likelihood", {"observed": likelihood})):
        tree[name] = xr.Dataset({key: (SAMPLE, np.reshape(x, size)) for key, x in group.items()}, labels)
    return xr.DataTree.from_dict(tree)


def _coefficients(fit: PosteriorResult, posterior: xr.Dataset) -> Floats:
    count, size = len(fit.model.encoder.coefficients), len(fit.fitted.draws)
    values = fit.draws.get(drawn.BETA, posterior.get("beta", np.empty((size, 0))))
    return np.asarray(values).reshape(size, count)


def _log_likelihood(model: BoundModel, marginal: Marginal, params: Params, beta: Floats) -> float:
    """With the field integrated out, by Laplace's approximation where the values are not Gaussian."""
    own = {p.name: params[p.name] for p in marginal.covariance.space.parameters}
    kriging = marginal.kriging(own, drawn.known_coefficients(marginal.solver, beta))
    if not model.gaussian:
        return marginal.fitted_log_likelihood(kriging, restricted=False)
    residual, factor = kriging.coefficients.residual, kriging.factor
    deviance = factor.log_determinant + residual @ factor.gram() @ residual
    return -(deviance + len(model.observations) * np.log(2 * np.pi)) / 2


def _log_priors(covariance: Covariance, params: Params) -> dict[str, float]:
    """Those of the top level: standard normal weights stand for a field, whose own law is not in doubt."""
    each, found = covariance.space.log_priors(params), defaultdict[str, float](float)
    for parameter in covariance.space.free:
        if names := [parameter.name] if parameter.known_as is None else [*parameter.known_as]:
            found[names[0]] += each[parameter.name]
    for term in covariance.terms:
        found.update(term.log_priors(params))
    return found


def _coefficient_prior(model: BoundModel, betas: Floats) -> Floats:
    given = named_priors.of_coefficients(model.priors, model.encoder.coefficients)
    total = sum((prior.log_density(betas[:, j])[0] for j, prior in given.items()), np.zeros(len(betas)))
    if len(rest := np.setdiff1d(np.arange(betas.shape[1]), list(given))):
        mean, root = named_priors.moments(model.coefficient_prior)
        root = named_priors.square(root[rest])
        standard = np.linalg.solve(root, (betas - mean)[:, rest].T)
        total -= (standard**2 + np.log(2 * np.pi)).sum(axis=0) / 2 + np.linalg.slogdet(root)[1]
    return total
