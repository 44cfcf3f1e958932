"""Maximum likelihood and restricted maximum likelihood."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from bayeskrig.covariance import Covariance
from bayeskrig.data.arrays import Observations
from bayeskrig.estimators.base import Estimate
from bayeskrig.estimators.optimise import maximise
from bayeskrig.parameters import Params, Space
from bayeskrig.regression import Treatment
from bayeskrig.solvers.choice import solver_for


def maximum_likelihood(
    covariance: Covariance,
    observations: Observations,
    rng: np.random.Generator | None = None,
    *,
    treatment: Treatment = "ml",
    start: Params | None = None,
) -> Estimate:
    """Maximise the likelihood, profiled ("ml") or restricted ("reml"). Priors only bound the search.

    A likelihood can have a second mode in the range, so the search starts from the best of a few ranges.
    """
    objective = partial(solver_for(covariance, observations).log_likelihood, treatment=treatment)
    if start is None:
        start = max(_starts(covariance.space), key=objective)
    optimum = maximise(objective, covariance.space, start)
    return Estimate(covariance, optimum.params, optimum.converged)


def _starts(space: Space) -> Iterator[dict[str, Any]]:
    """The declared start at several scales of range, with the ranges of similar terms set apart."""
    start = space.start()
    ranges = [p.name for p in space.parameters if p.free and p.name.endswith("_range")]
    tied = {
        name: sum(np.array_equal(start[o], start[name]) for o in ranges[:k]) for k, name in enumerate(ranges)
    }
    for scale in (1.0, 0.1, 0.3, 3.0) if ranges else (1.0,):
        moved = start | {name: start[name] * scale * 2.0 ** tied[name] for name in ranges}
        yield space.unpack(np.clip(space.pack(moved), -12, 6))
