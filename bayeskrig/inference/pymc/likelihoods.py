"""The variables of the values that are not Gaussian, in the PyMC model that is open."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Pullback, primitive
from bayeskrig.core.parameters import Parameter, Params
from bayeskrig.families.base import Likelihood
from bayeskrig.families.censored import Censored
from bayeskrig.inference.pymc.ops import Function, translate
from bayeskrig.inference.pymc.symbolic import Tensor, tensor
from bayeskrig.kriging.marginal.latent import LatentGaussian


def observe(model: LatentGaussian, params: Params, latent: Tensor) -> None:
    """`latent` is the regression plus the field at `model.index`, the dimension `observation`.

    With several such responses, each has a variable and a dimension of its own.
    """
    errors = translate(model.errors, params) + model.known[model.index]
    for (likelihood, own), names in zip(model.groups, model.names, strict=True):
        name, dim, known = "observed", "observation", {key: tensor(params[x]) for key, x in names.items()}
        if len(model.groups) > 1:
            response = model.covariance.domain.responses[model.response[own[0]]].replace("/", " per ")
            name, dim = f"observed_{response}", f"observation_{response}"
            pm.modelcontext(None).add_coord(dim, model.index[own])
        known |= {"variance": errors[own]} if isinstance(likelihood, Censored) else {}
        predictor, values = latent[own] + model.offset[own], model.outcomes[own]
        if likelihood.given(**known).to_pymc(name, predictor, values, dim) is None:
            _custom(likelihood, known, name, predictor, values, dim)


def _custom(
    likelihood: Likelihood, known: dict[str, Tensor], name: str, latent: Tensor, values: Floats, dim: str
) -> None:
    """A variable whose density is the family's own `expand`, and whose parameters are `known`."""
    density = Function(partial(_log_density, likelihood=likelihood), values.shape)

    def random(f: Floats, *own: Floats, rng: np.random.Generator, size: Any) -> Floats:
        given = likelihood.given(**dict(zip(known, own, strict=True)))
        return given.draw(np.broadcast_to(f, size or np.shape(f)), rng)

    def logp(value: Tensor, f: Tensor, *own: Tensor) -> Tensor:
        return density.first(f, value, *(x.flatten()[0] for x in own))

    pm.CustomDist(name, latent, *known.values(), logp=logp, random=random, observed=values, dims=dim)


@primitive
def _log_density(
    field: Floats, values: Floats, *own: float, likelihood: Likelihood
) -> tuple[Floats, Pullback]:
    declared = likelihood.parameters(1.0)
    likelihood = likelihood.given(**{p.name: x for p, x in zip(declared, own, strict=True)})
    local = likelihood.expand(values, field)

    def slope(parameter: Parameter, value: float) -> Floats:
        step = 1e-5 * parameter.room(value)
        low, high = (likelihood.given(**{parameter.name: value + h}) for h in (-step, step))
        return (high.log_density(values, field) - low.log_density(values, field)) / (2 * step)

    return local.value, lambda g: (g * local.slope, 0 * g, *(g @ x for x in map(slope, declared, own)))
