"""Run chains side by side, with one progress bar, and stop them cleanly on Ctrl-C.

The density is evaluated through Python, so threads would queue for the interpreter: long chains get a process
each, or go to the user's Dask cluster.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from inspect import signature
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from joblib import cpu_count
from numpy.typing import ArrayLike, NDArray

from bayeskrig.core import validation
from bayeskrig.core.errors import InputError, warn
from bayeskrig.core.parallel.progress import ChainProgress, SharedProgress, shared_progress
from bayeskrig.core.parallel.tasks import Pool, active_client, in_worker, processes, progress_bar
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.data.columns import suggestion

# Arrays by name, with a row for each draw.
type Columns = dict[str, NDArray[Any]]

_SAMPLERS = ("auto", "nuts", "independence", "pymc")
# nutpie's settings for each adaptation. Its "flow" needs a density in JAX.
_ADAPTATIONS = {"diag": "Diag", "draw_diag": "Diag", "low_rank": "LowRank"}
# The draws of a chain by default, and the most steps of its sampler that each may then stand for.
DRAWS, MOST_THINNING = 1000, 8
QUICKER = (
    "With so many values the point fit, fit(), predicts much as the posterior does. Or interrupt it, and ask "
    "for sample(draws=100, chains=2), or give the model fewer times."
)


KEPT = "kept"


class Attempt(NamedTuple):
    """One run of a sampler. The last of a posterior's attempts made its draws.

    `outcome` is "kept", or says why the run was discarded. `pareto_k` is the tail index of the importance
    weights of a sampler that has them (Vehtari et al., 2024).
    """

    sampler: str
    outcome: str = KEPT
    pareto_k: float = np.nan


@dataclass(frozen=True)
class Settings:
    """`nutpie` holds the keywords for it, which ask for NUTS, and `keywords` those for `pm.sample`.

    A chain keeps the last of every `thinning` steps. It may `run_on` unless the user stated its `draws`.
    """

    draws: int
    tune: int
    chains: int
    cores: int
    progressbar: bool
    nutpie: dict[str, Any] = field(default_factory=dict)
    sampler: str = "auto"
    keywords: dict[str, Any] = field(default_factory=dict)
    thinning: int = 1
    run_on: bool = False

    @classmethod
    def of(
        cls, draws: int | None, tune: int, chains: int, progressbar: bool, keywords: dict[str, Any]
    ) -> "Settings":
        if draws is None:
            return replace(cls.of(DRAWS, tune, chains, progressbar, keywords), run_on=True)
        keywords = dict(keywords)
        cores = keywords.pop("cores", None)
        cores = cpu_count() if cores is None else cores
        for name, value in {"draws": draws, "tune": tune, "chains": chains, "cores": cores}.items():
            validation.count(name, value)
        sizes = int(draws), int(tune), int(chains), int(min(cores, chains))
        validation.one_of("sampler", sampler := keywords.pop("sampler", "auto"), _SAMPLERS)
        if sampler == "pymc":
            _check_for_pymc(keywords)
            return cls(*sizes, progressbar, sampler=sampler, keywords=keywords)
        if sampler == "independence" and keywords:
            raise InputError(f'sampler="independence" cannot take {", ".join(keywords)}, which is for NUTS.')
        _check_keywords(keywords)
        asked = {"sampler": "nuts"} if sampler == "nuts" else {}
        return cls(*sizes, progressbar, keywords | asked, sampler)


def _check_for_pymc(keywords: dict[str, Any]) -> None:
    import pymc as pm

    known = {*signature(pm.sample).parameters, "target_accept", "nuts"}
    known -= {"kwargs", "model", "return_inferencedata"}
    for name in keywords.keys() - known:
        raise InputError(f"pm.sample cannot take {name} here. {suggestion(name, known)}")


def _check_keywords(keywords: dict[str, Any]) -> None:
    if not keywords:
        return
    from nutpie import _lib

    validation.one_of("adaptation", adaptation := keywords.get("adaptation", "diag"), _ADAPTATIONS)
    for name in keywords.keys() - {"adaptation"}:
        try:
            getattr(_lib.PyNutsSettings, _ADAPTATIONS[adaptation])(0).update({name: keywords[name]})
        except (AttributeError, TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"the sampler, nutpie, cannot take {name}={keywords[name]!r} with {adaptation=}: {error}"
            ) from None
    if not 0 < keywords.get("target_accept", 0.5) < 1:
        raise InputError(f"target_accept is {keywords['target_accept']!r}, but must lie between 0 and 1.")


@dataclass(frozen=True)
class Chain:
    """What was kept of some chains' draws, the sampler's statistics, and where each chain `ends`.

    `resume` runs whole chains on from there. The `notes` are what a reader of the posterior should know.
    """

    results: Columns
    statistics: Columns
    ends: Sequence[Any] = (None,)
    resume: Callable[[Settings], "Chain"] | None = None
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(next(iter(self.statistics.values())))


# Makes one chain from its start and a seed, or None if it was stopped before it had draws.
type Worker[Start] = Callable[[Settings, Start, int, ChainProgress], Chain | None]


def columns(rows: Sequence[Mapping[str, ArrayLike]]) -> Columns:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]} if rows else {}


def run_each[Start](
    worker: Worker[Start],
    settings: Settings,
    seconds: float,
    rng: np.random.Generator,
    starts: Sequence[Start] = (),
) -> Chain:
    """All the chains, stacked as chains × draws. `seconds` is about how long one core would take.

    Without `starts`, each worker is given None.
    """
    client, seeds = active_client(), rng.integers(2**62, size=settings.chains).tolist()
    size = processes(seconds * max(settings.thinning // 2, 1), settings.cores)
    pool = Pool(partial(_chain, worker, settings), client, size)
    with shared_progress(client, settings.chains) as shared:
        try:
            each = enumerate(zip_longest(starts, seeds))
            futures = [pool.submit(start, seed, ChainProgress(shared, k)) for k, (start, seed) in each]
            _watch(futures, shared, settings)
        finally:
            shared.stop()
        wait(futures)
        chain = _stack([future.result() for future in futures])
    chains, draws = next(iter(chain.statistics.values())).shape[:2]
    if (chains, draws) != (settings.chains, settings.draws):
        if settings.thinning == 1:
            warn(f"sampling was interrupted. The posterior keeps {chains} chains of {draws} draws.")
        return chain
    return replace(chain, resume=partial(run_each, worker, seconds=seconds, rng=rng, starts=chain.ends))


def doubled(chain: Chain, settings: Settings) -> Chain | None:
    """The chains run on to twice their length, with every second draw kept. None if the user interrupts.

    The `settings` have the new thinning.
    """
    assert chain.resume is not None
    try:
        more = chain.resume(replace(settings, draws=settings.draws // 2))
    except KeyboardInterrupt:
        return None
    if more.resume is None:
        return None
    even = np.arange(settings.draws) % 2 == 0
    stored = even[chain.statistics["kept"][0]] if "kept" in chain.statistics else even
    statistics = {name: x[:, even] for name, x in chain.statistics.items()}
    if "diverging" in statistics:
        statistics["diverging"] = statistics["diverging"] | chain.statistics["diverging"][:, ~even]
    results = {name: x[:, stored if name.startswith("free/") else even] for name, x in chain.results.items()}
    results = {name: np.concatenate([x, more.results[name]], axis=1) for name, x in results.items()}
    statistics = {name: np.concatenate([x, more.statistics[name]], axis=1) for name, x in statistics.items()}
    return replace(more, results=results, statistics=statistics, notes=chain.notes)


def _watch(futures: list[Future[Chain | None]], shared: SharedProgress, settings: Settings) -> None:
    """Show progress until the chains end, one fails, or the user interrupts."""
    with suppress(KeyboardInterrupt), progress_bar(settings.progressbar and not in_worker()) as progress:
        ran_on = f"Running on to {settings.thinning} times the length"
        steps = settings.chains * (settings.tune + settings.draws * settings.thinning)
        task = progress.add_task("Sampling" if settings.thinning == 1 else ran_on, total=steps)
        pending = True
        while pending:
            done, running = wait(futures, max(shared.interval, 0.1), "FIRST_EXCEPTION")
            pending = bool(running) and not any(future.exception() for future in done)
            progress.update(task, completed=shared.total())


def _chain[Start](
    worker: Worker[Start], settings: Settings, start: Start, seed: int, progress: ChainProgress
) -> Chain | None:
    with blas_threads():
        chain = None if progress.stopped else worker(settings, start, seed, progress)
    progress.report()
    return chain


def _stack(chains: list[Chain | None]) -> Chain:
    """Chains of one length. After an interruption, the longest ones that together keep the most draws."""
    kept = sorted((chain for chain in chains if chain is not None), key=len, reverse=True)
    if not kept:
        raise KeyboardInterrupt("interrupted while tuning, before there were draws to keep")
    count = max(range(1, len(kept) + 1), key=lambda k: k * len(kept[k - 1]))
    used, last = kept[:count], kept[count - 1]
    results = {k: np.array([one.results[k][: len(x)] for one in used]) for k, x in last.results.items()}
    statistics = {k: np.array([one.statistics[k][: len(last)] for one in used]) for k in last.statistics}
    return Chain(results, statistics, [end for chain in kept for end in chain.ends])
