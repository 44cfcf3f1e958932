"""Draws from the posterior.

The sampler sees the covariance parameters alone, and whatever the marginal likelihood needs to be exact.
Coefficients and scores are drawn afterwards, exactly, given each draw. The density is that of
`Model.to_pymc()` with the coefficients integrated out, evaluated without a graph.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayeskrig.core.errors import InputError, warn
from bayeskrig.core.memory import require_draws
from bayeskrig.core.parallel.tasks import start_processes
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.inference import diagnostics
from bayeskrig.inference.draws import POINTWISE_LIMIT, Sample, assembled, quantities, record, starting_point
from bayeskrig.inference.estimators.base import Estimate
from bayeskrig.inference.from_trace import from_trace
from bayeskrig.inference.mcmc import chains, choice
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.terms.base import Quantity
from bayeskrig.terms.lagged.term import LONG, lagged_of


def sample(
    model: BoundModel,
    point: Estimate,
    reference: Mapping[str, Quantity],
    settings: chains.Settings,
    rng: np.random.Generator,
) -> Sample:
    """The posterior, started from a point estimate. Signs and order follow its quantities, `reference`."""
    covariance, start = starting_point(model, point)
    marginal = model.marginal(covariance)
    template = quantities(marginal.kriging(start, "marginal"), np.random.default_rng(0))
    require_draws(settings.chains * settings.draws, sum(np.size(one.value) for one in template.values()))
    if settings.sampler == "pymc":
        from bayeskrig.inference.pymc.sample import run

        trace = run(model, covariance, start, reference, settings, rng)
        return from_trace(model, point, reference, trace, rng, own=True)
    pointwise = len(model.observations) * settings.chains * settings.draws <= POINTWISE_LIMIT
    if (term := lagged_of(covariance)) and len(term.stations) * len(term.fitted_steps) > LONG:
        # Its sweeps are dear, its draws are nearly independent, and its point fit is a good start.
        draws = settings.draws * 2 // 5 if settings.run_on else settings.draws
        settings = replace(settings, draws=draws, tune=min(settings.tune, max(draws // 10, 5)))
    if marginal.solver.threaded:
        settings = replace(settings, cores=1)
    reference = template | dict(reference)
    with blas_threads(marginal.solver.width):
        chain, attempts = choice.run(marginal, start, partial(record, pointwise), settings, rng)
        found = _run_on(chain, lambda x: assembled(model, covariance, x, attempts, reference), settings)
        found.idata["sample_stats"].attrs.update(assessed := marginal.assess(found.draws))
    if problem := assessed.get("correction_problem"):
        warn(str(problem))
    if settings.sampler == "independence" and len(attempts) > 1 and attempts[-1].sampler != "independence":
        warn(f"the independence sampler was {attempts[-2].outcome}. NUTS took over.")
    diagnostics.warn_unless_converged(found.idata)
    return found


def _run_on(
    chain: chains.Chain, assemble: Callable[[chains.Chain], Sample], settings: chains.Settings
) -> Sample:
    """Double the length of default chains until they have mixed, and keep as many draws as before."""
    found, thinning = assemble(chain), 1
    most = chains.MOST_THINNING if settings.run_on else 1
    while thinning < most and chain.resume and diagnostics.too_short(found.idata):
        if (longer := chains.doubled(chain, replace(settings, thinning=2 * thinning))) is None:
            break
        chain, found, thinning = longer, assemble(longer), 2 * thinning
    ran_on = f"The chains ran on to {thinning} times their length, and keep one draw in {thinning}."
    if notes := chain.notes + (ran_on,) * (thinning > 1):
        found.idata["sample_stats"].attrs["notes"] = "\n".join(notes)
    found.idata["sample_stats"].attrs["thinning"] = thinning
    return found


def prepare(model: BoundModel, settings: chains.Settings) -> None:
    """Start the chains' processes beside the point fit. A draw takes a microsecond a value, at the least."""
    if settings.sampler != "pymc" and model.covariance.space.size and not model.covariance.neighbours:
        start_processes(1e-6 * len(model.observations) * settings.chains * settings.draws, settings.cores)


def for_these_priors(model: BoundModel, settings: chains.Settings) -> chains.Settings:
    """Only a normal coefficient can be integrated out, so any other needs the graph."""
    others = model.not_conjugate
    # A field with lags has a gradient only in the graph.
    asked = settings.nutpie and lagged_of(model.covariance)
    if not (others or asked) or settings.sampler == "pymc":
        return settings
    if settings.sampler == "independence":
        raise InputError(f'sampler="independence" needs normal priors on the coefficients, not {others[0]}.')
    nuts = {name: value for name, value in settings.nutpie.items() if name != "sampler"}
    return replace(settings, sampler="pymc", keywords={"nuts": nuts} if nuts else {})
