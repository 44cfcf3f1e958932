"""Independence Metropolis-Hastings, for posteriors with few parameters.

A draw costs about one log density, where NUTS takes some ten gradients. The proposal is frozen before the
chains start, so they are exact whatever it is. It must pass a check before them and another after them;
failing those, even after learning from the failed chains, the caller turns to NUTS.
"""

import time
from collections.abc import Callable
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from bayeskrig.bayes import chains, diagnostics
from bayeskrig.bayes.proposal import Tailor, Tailored, efficiency, normalised
from bayeskrig.data.arrays import Floats

# The log density at a point, with whatever `Record` needs of that point.
type Evaluate = Callable[[Floats], tuple[float, Any]]
type Record = Callable[[Any, np.random.Generator], dict[str, Any]]

# With more parameters than this, no proposal that can be learnt cheaply is close enough.
LARGEST = 20
_LEAST_EFFICIENCY = 0.1
# Proposals are thinned until a draw is worth this share of an independent one: more where they are cheap
# beside the work on a kept draw. Chains worth less than the last share have stuck.
_WORTH_IF_CHEAP, _WORTH, _LEAST_WORTH = 0.55, 0.35, 0.14
_BURN = 10
_ATTEMPTS = 3


def run(
    evaluate: Evaluate,
    record: Record,
    size: int,
    settings: chains.Settings,
    rng: np.random.Generator,
    cheap: bool = False,
) -> chains.Chain | None:
    """Chains from a density that is roughly a standard normal, or None if a check fails."""
    begun, worth = time.perf_counter(), _WORTH_IF_CHEAP if cheap else _WORTH
    tailor = Tailor(lambda points: np.array([evaluate(z)[0] for z in points]), size, rng)
    tailored = tailor.adapt()
    each = (time.perf_counter() - begun) / len(tailored.points)
    for attempt in range(_ATTEMPTS):
        if tailored.efficiency < _LEAST_EFFICIENCY:
            break
        steps = ceil(worth * (2 - tailored.efficiency) / tailored.efficiency) + attempt
        seconds = each * (steps + 1.5) * settings.chains * settings.draws
        drawn = chains.run_each(
            partial(_chain, evaluate, record, tailored, steps, settings), settings, seconds, rng
        )
        positions, candidates, weights = map(drawn.statistics.pop, ("position", "candidate", "log_weight"))
        if positions.shape[:2] != (settings.chains, settings.draws) or _trustworthy(
            positions, weights.ravel()
        ):
            return drawn
        # The failed chains have found where the proposal is too thin.
        candidates = candidates.reshape(-1, size)
        tailor.absorb(candidates, weights.ravel() + tailored.proposal.log_density(candidates))
        tailor.refit()
        tailored = tailor.result()
    return None


def _trustworthy(positions: Floats, log_weights: Floats) -> bool:
    """Whether the chains mixed as promised, and the weights show no tail that the proposal misses."""
    from arviz_stats.base import array_stats

    count = positions.shape[0] * positions.shape[1]
    if count < 400:
        return efficiency(log_weights) > _LEAST_EFFICIENCY
    ess, r_hat = diagnostics.mixing(positions)
    if not ess.min() > _LEAST_WORTH * count or r_hat.max() > 1 + 30 / min(count, 4000):
        return False
    weights = normalised(log_weights) * len(log_weights)
    # Nearly equal weights can have any tail index, and do no harm.
    return bool(
        weights.max() < max(30, len(weights) / 150)
        or array_stats.pareto_khat(weights[None], r_eff=1.0, tail="right") < 0.7
    )


def _chain(
    evaluate: Evaluate,
    record: Record,
    tailored: Tailored,
    steps: int,
    settings: chains.Settings,
    seed: int,
    counter: chains.Counter,
) -> chains.Chain | None:
    rng, proposal = np.random.default_rng(seed), tailored.proposal
    position = tailored.points[rng.choice(len(tailored.points), p=tailored.weights)]
    value, state = evaluate(position)
    weight = value - proposal.log_density(position[None])[0]
    candidates = proposal.draw((_BURN + settings.draws) * steps, rng)
    offered = proposal.log_density(candidates).reshape(-1, steps)
    results, statistics = [], []
    counter.tick(settings.tune)
    for draw, (batch, densities) in enumerate(
        zip(candidates.reshape(*offered.shape, -1), offered, strict=True)
    ):
        weights, accepted = [], 0
        for candidate, density in zip(batch, densities, strict=True):
            new_value, new_state = evaluate(candidate)
            weights.append(new_value - density)
            if weights[-1] - weight > -rng.exponential():
                position, value, state, weight, accepted = (
                    candidate,
                    new_value,
                    new_state,
                    weights[-1],
                    accepted + 1,
                )
        if draw >= _BURN:
            results.append(record(state, rng))
            found = {"logp": value, "acceptance_rate": accepted / steps, "diverging": False}
            statistics.append(found | {"position": position, "candidate": batch, "log_weight": weights})
            counter.tick()
        if counter.stopped:
            break
    return chains.Chain(chains.columns(results), chains.columns(statistics)) if results else None
