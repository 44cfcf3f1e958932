"""Gaussian values as one variable of the PyMC model that is open."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayeskrig.core.arrays import Floats, Observations
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Params
from bayeskrig.inference.prior_predictive import draw_residuals
from bayeskrig.inference.pymc import density, field
from bayeskrig.inference.pymc.ops import LogDensity, translate
from bayeskrig.inference.pymc.symbolic import Symbolic, Tensor
from bayeskrig.kriging.solvers.choice import solver_for
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.time_links import AR1


def marginal(
    name: str, covariance: Covariance, data: Observations, params: Params, mean: Any, **keywords: Any
) -> Tensor:
    """Values of this mean, with the field integrated out. The `keywords` go to PyMC."""
    data = replace(data, design=np.empty((len(data), 0)), prior=None)
    free, fixed = covariance.space.free, covariance.space.fixed

    # The graph filters first-order links, and has no neighbours. Anything else wraps the solver.
    native = not covariance.neighbours and all(isinstance(x.structure.times, AR1) for x in covariance.dynamic)

    def wrapped(values: Sequence[Tensor]) -> Params:
        each = zip(free, values, strict=True)
        return fixed | {p.name: Symbolic(x.reshape(p.shape), params[p.name].value) for p, x in each}

    def logp(value: Tensor, mean: Tensor, *values: Tensor) -> Tensor:
        residual, given = pt.specify_shape(value - mean, len(data)), wrapped(values)
        if native:
            return density.log_density(covariance, data, given, residual)
        wrapper = LogDensity(solver_for(covariance, data), tuple(p.name for p in free))
        return wrapper.first(residual, *(given[p.name].tensor for p in free))

    def dist(mean: Tensor, *values: Tensor) -> Tensor:
        given = wrapped(values[:-1])
        drawn, _ = field.field(covariance, data, given, lambda _, n: pm.Normal.dist(shape=(*n.values(),)))
        return mean + drawn + field.errors(covariance, data, given, pm.Normal.dist(shape=len(data)))

    def random(mean: Floats, *values: Floats, rng: np.random.Generator, size: Any = None) -> Floats:
        given = {p.name: np.reshape(x, p.shape)[()] for p, x in zip(free, values, strict=True)}
        shape = tuple(size or ())
        residuals = [draw_residuals(covariance, fixed | given, data, rng) for _ in np.ndindex(shape)]
        return mean + np.reshape(residuals, (*shape, len(data)))

    cores = ["(" + ",".join(f"p{k}d{axis}" for axis in range(len(p.shape))) + ")" for k, p in enumerate(free)]
    keywords["signature"] = ",".join(["(n)", *cores]) + "->(n)"
    keywords["support_point"] = lambda rv, size, mean, *_: mean
    keywords |= {"dist": dist} if native else {"random": random}
    return pm.CustomDist(name, mean, *(params[p.name].tensor for p in free), logp=logp, **keywords)


def around_latent(
    name: str, covariance: Covariance, data: Observations, params: Params, latent: Any, dims: Any
) -> None:
    """Measurements of the latent values."""
    noise = covariance.noise
    example = {name: x.value if isinstance(x, Symbolic) else x for name, x in params.items()}
    if not np.all(noise.variances(example, data.points.response, data.sd) > 0):
        raise InputError(
            "latent=True needs measurement error, but some is fixed at zero. Leave latent out, or give the "
            "Noise a variance."
        )
    if not noise.is_diagonal:
        errors = replace(covariance, terms=(), neighbours=0)
        marginal(name, errors, data, params, latent, observed=data.values, dims=dims)
        return
    variance = translate(noise.variances, params, data.points.response, data.sd)
    pm.Normal(name, latent, pt.sqrt(variance), observed=data.values, dims=dims)
