"""A chain of independent proposals, for posteriors with up to a few dozen parameters.

Each proposal is held for a time equal to its importance weight, and the draws are read off at even
intervals. That is an importance Markov chain (Andral et al., 2024): it is exact whatever the proposal, and
wastes about half as many densities as Metropolis-Hastings. A draw costs one or a few, where NUTS takes some
ten gradients. The proposal must pass a check before the chains and another after them; failing those, even
after learning from the failed chains, the caller turns to NUTS.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import ceil
from timeit import timeit
from typing import NamedTuple

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.core.parallel.tasks import PATIENCE, Pool, active_client, in_worker, processes, progress_bar
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.core.parameters import ParameterSpace, Params
from bayeskrig.inference.draws import Record
from bayeskrig.inference.mcmc.chains import KEPT, Attempt, Chain, ChainProgress, Settings, columns, run_each
from bayeskrig.inference.mcmc.proposal import Proposal
from bayeskrig.inference.mcmc.reparameterise import InverseSinh, SignSymmetry, Whitened
from bayeskrig.inference.mcmc.training import Training
from bayeskrig.kriging.engine import Kriging

# With more parameters than this, no surrogate that can be learnt cheaply is close enough.
LARGEST = 50
# If an independent draw takes more proposals than this, NUTS is as quick.
_MOST_PROPOSALS = 12
# A draw should be held for about one interval. Chains that hold theirs for this many have stuck.
_LONGEST_MEAN_HOLD = 4
_BURN, _ATTEMPTS = 10, 3

# A log density, and the way to the kriging at that point unless it is impossible.
type Evaluation = tuple[float, Callable[[], Kriging] | None]


@dataclass(frozen=True, eq=False)
class LogPosterior:
    """The log posterior at whitened coordinates z, and a way to the kriging at that point.

    `likelihood` takes the parameters and z. `inverse` is the last step back to the space's own vector.
    The `frame`'s own density has a gradient, but is only an approximation unless `exact`.
    """

    likelihood: Callable[[Params, Floats], Evaluation]
    space: ParameterSpace
    sinh: InverseSinh
    frame: Whitened
    inverse: Callable[[Floats], Floats]
    exact: bool

    def each(self, points: Floats) -> Iterator[Evaluation]:
        vectors = self.frame.vector(points)
        with np.errstate(all="ignore"):
            params, priors = self.space.unpack_each(self.inverse(self.sinh.inverse(vectors)))
            priors = priors + self.sinh.log_jacobian(vectors)
        return map(self._with_likelihood, points, params, priors)

    def _with_likelihood(self, z: Floats, params: Params, prior: float) -> Evaluation:
        if np.isfinite(prior):
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                value, state = self.likelihood(params, z)
                if np.isfinite(value):
                    return value + prior, state
        return -np.inf, None

    def table(self, points: Floats, gradients: bool) -> Floats:
        """A row for each point: its value, and with `gradients` the `frame`'s value and gradient."""
        with blas_threads():
            rough = np.array([np.append(*self.frame(z)) for z in points]) if gradients else points[:, :0]
            values = rough[:, 0] if gradients and self.exact else [value for value, _ in self.each(points)]
        return np.column_stack([values, rough])


class Spacing(NamedTuple):
    """The logarithm of the weight between two draws, and about how many proposals make it up."""

    log_interval: float
    proposals: float

    @classmethod
    def of(cls, log_weights: Floats) -> "Spacing":
        """As many proposals as are worth one independent draw. The few largest weights are not trusted."""
        top = np.quantile(log_weights, 0.98, method="lower")
        if not np.isfinite(top):
            return cls(np.nan, np.inf)
        weights = np.exp(np.minimum(log_weights - top, 0))
        interval = np.mean(weights**2) / weights.mean()
        return cls(top + np.log(interval), interval / weights.mean())


def run(
    target: LogPosterior, record: Record, settings: Settings, rng: np.random.Generator
) -> tuple[Chain | None, list[Attempt]]:
    """Chains from a density that is roughly a standard normal, or None if every attempt fails a check."""
    draws, attempts = settings.chains * settings.draws, list[Attempt]()
    each = _seconds(target)
    symmetry = SignSymmetry.of(target.frame, target.sinh.entries)
    # A gradient costs about as much as a draw.
    training, underweighted = Training(symmetry, np.asarray(target.frame.scale), draws // 2, rng), None
    for _ in range(_ATTEMPTS):
        spacing = _tune(training, underweighted, target, each, settings, rng)
        if not spacing.proposals <= _MOST_PROPOSALS:
            why = f"not run: only about {1 / spacing.proposals:.0%} of its proposals would count"
            return None, [*attempts, Attempt("independence", why)]
        worker = partial(_chain, target, record, training.proposal, spacing)
        drawn = run_each(worker, settings, each * (spacing.proposals + 1.5) * draws, rng)
        positions, holds = (drawn.statistics.pop(name) for name in ("position", "hold"))
        new = drawn.statistics["acceptance_rate"] > 0
        tail = _pareto_k(holds[new])
        fault = _fault(holds, tail) if holds.size == draws else None
        attempts.append(Attempt("independence", KEPT if fault is None else f"discarded: {fault}", tail))
        if fault is None:
            return drawn, attempts
        # The failed chains have found where the proposal is too thin.
        new[:, 0] = True
        underweighted = positions[new][np.argsort(holds[new])[-draws // 40 :]]
    return None, attempts


def _seconds(target: LogPosterior) -> float:
    """Those of one density. A lone call overstates a quick one, and would start processes for nothing."""

    def mean(count: int) -> float:
        return timeit(partial(target.table, np.zeros((count, target.space.size)), False), number=1) / count

    first = mean(1)
    return first if first > 0.01 else min(mean(10) for _ in range(3))


def _tune(
    training: Training,
    underweighted: Floats | None,
    target: LogPosterior,
    each: float,
    settings: Settings,
    rng: np.random.Generator,
) -> Spacing:
    """Train from the start, or at the points `underweighted`, and then try the proposal out.

    That runs on the workers that will run the chains. `each` is the seconds of one density.
    """
    draws = settings.chains * settings.draws
    pool = Pool(target.table, active_client(), processes(3 * each * draws, settings.cores))
    with progress_bar(settings.progressbar and each * draws > PATIENCE and not in_worker()) as progress:
        task = progress.add_task("Tuning", total=training.budget)

        def evaluate(points: Floats, gradients: bool = True) -> Floats:
            # Pieces of a few seconds keep the bar moving, and let Ctrl-C through.
            pieces = min(settings.cores * ceil(each * len(points) / settings.cores), len(points))
            found = []
            for rows in pool.map(np.array_split(points, pieces), gradients):
                found.append(rows)
                progress.advance(task, len(rows) * gradients)
            return np.vstack(found)

        with blas_threads():
            if underweighted is None:
                training.run(evaluate)
            else:
                training.correct(evaluate, underweighted)
            trial = training.proposal.draw(int(np.clip(draws // 20, 32, 250)), rng)
            spacing = Spacing.of(evaluate(trial.points, False)[:, 0] - trial.log_density)
        progress.update(task, completed=training.budget)
    return spacing


def _pareto_k(weights: Floats) -> float:
    from arviz_stats.base import array_stats

    if len(weights) < 30:
        return np.nan
    return float(array_stats.pareto_khat(weights[None], r_eff=1.0, tail="right"))


def _fault(holds: Floats, pareto_k: float) -> str | None:
    """Why draws that were held for this many intervals cannot be trusted."""
    if not holds.mean() < _LONGEST_MEAN_HOLD:
        return f"a draw was repeated {np.minimum(holds, holds.shape[-1]).mean():.0f} times on average"
    # Nearly equal weights can have any tail index, and do no harm.
    even = holds.max() < max(30, holds.size / 150)
    return None if even or pareto_k < 0.7 else "the importance weights had a heavy tail"


def _chain(
    target: LogPosterior,
    record: Record,
    proposal: Proposal,
    spacing: Spacing,
    settings: Settings,
    start: None,
    seed: int,
    progress: ChainProgress,
) -> Chain | None:
    rng, results, statistics, left = np.random.default_rng(seed), [], [], 0.0
    steps = settings.draws * settings.thinning
    offers = (
        offer
        for batch in proposal.batches(ceil((_BURN + steps) * spacing.proposals), rng)
        for offer in zip(batch.points, batch.log_density, target.each(batch.points), strict=True)
    )
    progress.tick(settings.tune)
    for draw in range(-_BURN, steps):
        new, left = False, left - 1
        while left < 0:
            position, density, (value, state) = next(offers)
            hold = np.exp(min(value - density - spacing.log_interval, 100))
            new, left = True, left + hold
        progress.tick(draw >= 0)
        if state and draw >= 0 and (draw + 1) % settings.thinning == 0:
            results.append(record(state(), rng))
            found = {"logp": value, "acceptance_rate": float(new), "position": position, "hold": hold}
            statistics.append(found)
        if progress.stopped:
            break
    return Chain(columns(results), columns(statistics)) if results else None
