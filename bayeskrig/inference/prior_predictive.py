"""Parameters and data drawn from the prior."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayeskrig.core.arrays import Floats, Observations
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.core.parameters import Params
from bayeskrig.data.hurdles import all_parts
from bayeskrig.families.base import Likelihood
from bayeskrig.inference import idata
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.kriging.simulation import draw_field
from bayeskrig.terms.base import Quantity
from bayeskrig.terms.covariance import Covariance


def simulate_prior(
    model: BoundModel, covariance: Covariance, draws: int, rng: np.random.Generator
) -> xr.DataTree:
    data, prior = all_parts(model.encoder, model.recorded), model.coefficient_prior
    sets, reports, values, names = [], [], [], model.encoder.coefficients
    given = model.given_priors
    with blas_threads(len(covariance.domain.sites)):
        for _ in range(draws):
            sets.append(params := covariance.space.draw(rng))
            beta = prior.centre + prior.basis @ rng.normal(prior.mean, prior.sd)
            beta[list(given)] = [one.draw(f"beta[{names[j]}]", rng) for j, one in given.items()]
            reports.append({"beta": Quantity(beta, ("coefficient",))} | covariance.report(params))
            values.append(data.design @ beta + draw_residuals(covariance, params, data, rng))
    stacked = {name: np.array([[report[name].value for report in reports]]) for name in reports[0]}
    groups = {
        "prior": idata.quantities(model, covariance, stacked, reports[0]),
        "prior_predictive": idata.observed(model.measure(np.array(values), rng, sets)[None]),
    }
    return by_response(model, groups | idata.data_groups(model))


def by_response(model: BoundModel, groups: dict[str, xr.Dataset]) -> xr.DataTree:
    """The groups as a tree, with variables of its own for each of several responses: ArviZ would pool one."""
    for name in {"prior_predictive", "posterior_predictive"} & groups.keys():
        groups[name] = _typed(model.likelihoods, groups[name])
    if len(model.responses) > 1:
        groups |= {name: _split(model, name, x) for name, x in groups.items() if "observation" in x.dims}
    return xr.DataTree.from_dict(groups)


def _typed(likelihoods: Sequence[Likelihood], group: xr.Dataset) -> xr.Dataset:
    return group.copy(data={"observed": idata.typed(likelihoods, group["observed"].values)})


def _split(model: BoundModel, kind: str, group: xr.Dataset) -> xr.Dataset:
    parts, group = [], group.drop_vars("response_index", errors="ignore")
    for j, response in enumerate(model.responses):
        # A tree reads a slash as a path.
        suffix = response.replace("/", " per ")
        own = group.isel(observation=model.recorded.points.response == j)
        if kind.endswith(("predictive", "observed_data")):
            own = _typed(model.likelihoods[j : j + 1], own)
        parts.append(own.rename({name: f"{name}_{suffix}" for name in ("observation", *group.data_vars)}))
    return xr.merge(parts)


def draw_residuals(
    covariance: Covariance, params: Params, data: Observations, rng: np.random.Generator
) -> Floats:
    """One draw of the field plus measurement error, where the data were observed."""
    noise = covariance.noise.draw(params, data.points.response, data.row, data.sd, 1, rng)
    return (draw_field(covariance, params, data.points, 1, rng) + noise)[:, 0]
