"""How good the correction of Laplace's approximation was, over a posterior's draws."""

from collections.abc import Sequence

import numpy as np

from bayeskrig.core.parameters import Params
from bayeskrig.kriging.marginal.approximation import Approximation, LatentPrior
from bayeskrig.kriging.marginal.importance import FieldSampling, VarianceSampling
from bayeskrig.kriging.marginal.latent import PSEUDO, LatentGaussian
from bayeskrig.kriging.marginal.orthant import OrthantSampling
from bayeskrig.kriging.marginal.propagation import LOOSE, TIGHT, Matched, Propagation

# An error in the log density whose standard deviation is s moves a mean by at most about s of its own.
_LARGEST_ERROR = 0.25
# With a smaller effective share, an estimate of the likelihood rests on a single draw.
_LEAST_SHARE = 0.005


def assess(model: LatentGaussian, sets: Sequence[Params]) -> dict[str, str | float]:
    """Attributes for `sample_stats`: the `correction` in words, its figure, and any `correction_problem`."""
    sampled = PSEUDO not in sets[0] or np.array_equal(sets[0][PSEUDO][0], model.outcomes)
    return _sampled(model, sets) if sampled else _propagated(model, sets)


def _propagated(model: LatentGaussian, sets: Sequence[Params]) -> dict[str, str | float]:
    errors, settled = [], True
    for params in sets:
        start = Approximation(LatentPrior(model, params), *np.asarray(params[PSEUDO], float))
        found = Matched.converged(start, 10 * TIGHT)
        errors.append(found.next_term() + found.log_likelihood - Matched(start).log_likelihood)
        settled &= found.mismatch < 10 * LOOSE
    error = float(np.std(errors))
    text = (
        "Laplace's approximation was corrected by expectation propagation. What that leaves out could move a "
        f"parameter by about {error:.2f} of its standard deviation."
    )
    size = f"by {error:.2f} standard deviations" if settled else "by an unknown amount, as it did not settle"
    problem = (
        f"The correction of Laplace's approximation is poor: parameters may be off {size}. Give the "
        'variances firmer priors, try family="negativebinomial" for counts, or check with sampler="pymc".'
    )
    said: dict[str, str | float] = {"correction": text, "correction_error": error}
    return said if settled and error < _LARGEST_ERROR else said | {"correction_problem": problem}


def _sampled(model: LatentGaussian, sets: Sequence[Params]) -> dict[str, str | float]:
    unbounded = VarianceSampling if PSEUDO in sets[0] else FieldSampling
    kind = OrthantSampling if model.thresholded.all() else unbounded
    share = float(np.median([kind(Propagation(model, params)).efficiency for params in sets]))
    text = (
        f"Laplace's approximation was made exact by importance sampling, in which {share:.0%} of the draws "
        "typically counted."
    )
    problem = (
        f"The correction of Laplace's approximation is poor: only {share:.1%} of its importance draws count. "
        'Pass sampler="nuts", which does not need them, or give the variances firmer priors.'
    )
    found: dict[str, str | float] = {"correction": text, "correction_efficiency": share}
    return found if share > _LEAST_SHARE else found | {"correction_problem": problem}
