"""What is kept of each draw, whichever sampler made it, and the tree that those make up."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array
from bayeskrig.inference import idata
from bayeskrig.inference.estimators.base import Estimate
from bayeskrig.inference.mcmc import chains
from bayeskrig.inference.mcmc.chains import Attempt
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.kriging.effects import reported_effects
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.scores import reported_scores
from bayeskrig.terms.base import Quantity
from bayeskrig.terms.covariance import Covariance

# The most pointwise log-likelihoods that are kept in `idata`, or computed by `loo`.
POINTWISE_LIMIT = 20_000_000


class Sample(NamedTuple):
    """The sampler's covariance, its free parameters as chains × draws × shape, and ArviZ's tree.

    If the tree's `sample_stats` has `kept`, the free parameters are those of the draws that it marks.
    """

    covariance: Covariance
    draws: Mapping[str, Floats]
    idata: xr.DataTree


def starting_point(model: BoundModel, point: Estimate) -> tuple[Covariance, dict[str, Array]]:
    """The covariance as a sampler sees it, and its parameters at the point estimate."""
    return replace(point.covariance, former_priors=model.covariance.former_priors).for_sampling(point.params)


def assembled(
    model: BoundModel,
    covariance: Covariance,
    chain: chains.Chain,
    attempts: Sequence[Attempt],
    reference: Mapping[str, Quantity],
) -> Sample:
    groups: dict[str, dict[str, Floats]] = defaultdict(dict)
    for key, values in chain.results.items():
        groups[key.split("/")[0]][key.split("/", 1)[1]] = values
    reported = idata.aligned(covariance, groups["reported"], reference)
    pointwise = groups["pointwise"].get("observed")
    tree = idata.assemble(model, covariance, reported, reference, chain.statistics, attempts, pointwise)
    return Sample(covariance, groups["free"], tree)


def quantities(
    kriging: Kriging, rng: np.random.Generator, scores: Mapping[str, Floats] | None = None
) -> dict[str, Quantity]:
    beta = kriging.regression.beta(shift := kriging.draw_shifts(1, rng)[:, 0])
    found = {"beta": Quantity(beta, ("coefficient",))} | kriging.covariance.report(kriging.params)
    return found | reported_effects(kriging, shift, rng) | reported_scores(kriging, rng, scores)


class Record(Protocol):
    """What to keep of a draw: `record`, without its first argument."""

    def __call__(
        self, kriging: Kriging, rng: np.random.Generator, scores: Mapping[str, Floats] | None = None
    ) -> dict[str, Floats]: ...


def record(
    pointwise: bool, kriging: Kriging, rng: np.random.Generator, scores: Mapping[str, Floats] | None = None
) -> dict[str, Floats]:
    """One draw: its parameters, the quantities to report, and the leave-one-out log densities.

    `scores` are as `reported_scores` takes them.
    """
    fixed = kriging.covariance.space.fixed
    found = {f"free/{name}": value for name, value in kriging.params.items() if name not in fixed}
    found |= {f"reported/{name}": x.value for name, x in quantities(kriging, rng, scores).items()}
    if pointwise:
        found["pointwise/observed"] = kriging.pointwise_log_likelihood().astype(np.float32)
    return found
