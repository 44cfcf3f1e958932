"""Data drawn from the posterior predictive distribution, where the real ones were observed."""

import numpy as np
import xarray as xr

from bayeskrig.core.arrays import Floats, Integers, untied
from bayeskrig.core.memory import require_draws
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.data import hurdles
from bayeskrig.inference import idata
from bayeskrig.inference.prior_predictive import by_response, draw_residuals
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.kriging.ensemble import Ensemble
from bayeskrig.kriging.hurdles import each_left_out
from bayeskrig.results.result import PosteriorResult


def simulate_data(
    fit: PosteriorResult, draws: int, leave_one_out: bool, rng: np.random.Generator
) -> xr.DataTree:
    ensemble, model = fit.fitted, fit.model
    stored = idata.kept_draws(fit.idata)
    chains, length = fit.idata["posterior"].sizes["chain"], len(stored)
    each = min(-(-draws // chains), length)
    require_draws(chains * each, len(ensemble.observations))
    kept = np.arange(each) * length // each
    sets = (np.arange(chains)[:, None] * length + kept).ravel()
    groups = {x: fit.idata[x].to_dataset().isel(draw=stored[kept]) for x in ("posterior", "sample_stats")}
    groups = {name: group.assign_coords(draw=np.arange(each)) for name, group in groups.items()}
    with blas_threads(ensemble.solver.width):
        if leave_one_out:
            values, densities = _given_the_others(model, ensemble, sets, rng)
            groups["log_likelihood"] = idata.observed(untied(densities.reshape(chains, each, -1)))
        else:
            values = _afresh(model, ensemble, sets, groups["posterior"], rng)
    measured = model.measure(values, rng, [ensemble.draws[i] for i in sets])
    groups["posterior_predictive"] = idata.observed(measured.reshape(chains, each, -1))
    return by_response(model, groups | idata.data_groups(model))


def _afresh(
    model: BoundModel, ensemble: Ensemble, sets: Integers, posterior: xr.Dataset, rng: np.random.Generator
) -> Floats:
    """A new field and new errors about the regression of each draw, with its random effects."""
    data = hurdles.all_parts(model.encoder, model.recorded)
    field = ensemble.covariance.of(ensemble.covariance.terms)
    values = np.array([draw_residuals(field, ensemble.draws[i], data, rng) for i in sets])
    for effect in ensemble.covariance.effects:
        drawn = posterior[effect.name].values.reshape(len(sets), -1).T
        drawn = drawn if effect.functions is None else np.linalg.lstsq(effect.functions, drawn)[0]
        values += (effect.design(data.points) @ drawn).T
    if data.design.shape[1]:
        values += posterior["beta"].values.reshape(len(sets), -1) @ data.design.T
    return values


def _given_the_others(
    model: BoundModel, ensemble: Ensemble, sets: Integers, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draws from p(z_i | all other z, θ), and that density at the real z_i, by which ArviZ weights them."""
    values, densities = [], []
    for kriging in map(ensemble.kriging, sets):
        mean, variance = each_left_out(kriging, model.encoder, model.recorded)
        values.append(rng.normal(mean, np.sqrt(variance)))
        densities.append(kriging.pointwise_log_likelihood())
    return np.array(values), hurdles.summed(model.encoder, model.recorded, np.array(densities))
