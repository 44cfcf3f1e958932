"""Pick the sampler from the model's structure and its number of parameters."""

from dataclasses import replace
from functools import partial
from timeit import repeat
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy.linalg import block_diag

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError
from bayeskrig.core.parallel.tasks import warn_of_hours
from bayeskrig.core.parameters import ParameterSpace, Params
from bayeskrig.inference.draws import Record
from bayeskrig.inference.estimators.optimise import guarded
from bayeskrig.inference.mcmc import chains, gibbs, independence, nuts
from bayeskrig.inference.mcmc.chains import Attempt
from bayeskrig.inference.mcmc.reparameterise import Density, InverseSinh, TotalAndRatio, Whitened, whiten
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.marginal.base import Marginal
from bayeskrig.kriging.solvers.base import Solver
from bayeskrig.terms.lagged.term import lagged_of

if TYPE_CHECKING:
    from bayeskrig.kriging.marginal.table import TableKriging

# With fewer, the chains are soon under way, and their own bar tells the time that is left.
_MANY_VALUES = 10_000


def log_posterior(marginal: Marginal | Solver) -> Density:
    """The log posterior of the unconstrained covariance parameters, with its gradient."""
    likelihood = partial(marginal.log_likelihood, criterion="marginal")
    return partial(guarded, marginal.covariance.space, likelihood, prior=True)


def run(
    marginal: Marginal,
    start: Params,
    record: Record,
    settings: chains.Settings,
    rng: np.random.Generator,
) -> tuple[chains.Chain, list[Attempt]]:
    """The draws, and every attempt at them. Any keyword for nutpie asks for NUTS."""
    space = marginal.covariance.space
    if settings.sampler == "independence" and space.size > independence.LARGEST:
        raise InputError(
            f'sampler="independence" serves at most {independence.LARGEST} covariance parameters, but this '
            f"model has {space.size}. Leave sampler out."
        )
    if term := lagged_of(marginal.covariance):
        if settings.sampler == "independence":
            raise InputError(f'sampler="independence" does not serve {term!r}. Leave sampler out.')
        kriging = cast("TableKriging", marginal.completed(start))
        return gibbs.run_table(kriging, record, settings, rng), [Attempt("gibbs")]
    if settings.sampler == "auto" and not settings.nutpie and (layout := gibbs.layout_for(marginal)):
        return gibbs.run(layout, start, record, settings, rng), [Attempt("gibbs")]
    # The mode of the posterior, approximate or not, places the coordinates for sampling the exact one.
    vector = space.pack_within(start, *marginal.start_within)
    _warn_of_hours(marginal, vector, settings)
    nuggets = TotalAndRatio.of(log_posterior(marginal), space, vector)
    sinh = InverseSinh(nuggets, space.half_normal)
    frame = whiten(sinh, sinh.forward(nuggets.forward(vector)), space.typical)
    exact = marginal.exact(space.unpack(nuggets.inverse(sinh.inverse(frame.centre))))
    joint = ParameterSpace([*space.parameters, *exact.auxiliary])
    if not joint.size:
        return _direct(exact.completed(start), record, settings, rng), [Attempt("direct")]
    attempts: list[Attempt] = []
    # Where the mode is not typical, the posterior is a funnel or a shell, which the surrogate cannot learn.
    promising = settings.sampler == "independence" or not (settings.nutpie or space.typical.any())
    if 0 < space.size <= independence.LARGEST and promising:
        positive, inverse = sinh.reflect(frame), nuggets.inverse
        target = independence.LogPosterior(exact.estimate, space, sinh, positive, inverse, exact is marginal)
        drawn, attempts = independence.run(target, record, settings, rng)
        if drawn is not None:
            return drawn, attempts
    if added := joint.size - space.size:
        density = replace(nuggets, density=partial(guarded, joint, exact.log_joint, prior=True))
        scale = None if frame.scale is None else block_diag(frame.scale, np.eye(added))
        frame = Whitened(replace(sinh, density=density), np.pad(frame.centre, (0, added)), scale)

    def finish(draws: Floats, rng: np.random.Generator) -> chains.Columns:
        each = map(joint.unpack, nuggets.inverse(sinh.inverse(draws)))
        return chains.columns([record(exact.completed(params), rng) for params in each])

    return nuts.run(frame, finish, settings, space.size, rng), [*attempts, Attempt("nuts")]


def _warn_of_hours(marginal: Marginal, vector: Floats, settings: chains.Settings) -> None:
    """A draw takes about a third of a gradient, or under NUTS some fifteen. The first also compiles."""
    if len(marginal.observations) > _MANY_VALUES and len(vector):
        seconds = min(repeat(partial(log_posterior(marginal), vector), number=1, repeat=2))
        each = 1 / 3 if len(vector) <= independence.LARGEST and not settings.nutpie else 15
        draws = settings.chains * (settings.draws + settings.tune)
        warn_of_hours(seconds * each * draws, "sampling", chains.QUICKER)


def _direct(
    kriging: Kriging, record: Record, settings: chains.Settings, rng: np.random.Generator
) -> chains.Chain:
    """With a known covariance there is no chain to run."""
    shape = settings.chains, settings.draws
    results = chains.columns([record(kriging, rng) for _ in np.ndindex(shape)])
    stacked = {name: values.reshape(*shape, *values.shape[1:]) for name, values in results.items()}
    return chains.Chain(stacked, {})
