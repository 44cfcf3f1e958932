"""nutpie's NUTS, on a density that is evaluated in Python."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from bayeskrig.core.arrays import Floats
from bayeskrig.core.parallel.progress import ChainProgress
from bayeskrig.inference.mcmc.chains import Chain, Columns, Settings, run_each
from bayeskrig.inference.mcmc.reparameterise import Whitened

# What is computed from a chain's unconstrained draws, where they were made: arrays with a row for each draw.
type Finish = Callable[[Floats, np.random.Generator], Columns]

_STATISTICS = ("diverging", "energy", "n_steps", "depth", "step_size", "mean_tree_accept", "maxdepth_reached")
_FEWEST_DRAWS = 4
# With this few parameters, one stiff corner barely lowers the mean acceptance, so steps must be shorter.
_FEW = 10


def run(
    target: Whitened, finish: Finish, settings: Settings, parameters: int, rng: np.random.Generator
) -> Chain:
    """NUTS chains, stacked as chains × draws. `parameters` counts those of the covariance alone."""
    careful = {"target_accept": 0.95 if parameters <= _FEW else 0.9}
    begun = time.perf_counter()
    target(np.zeros(len(target.centre)))
    seconds = (time.perf_counter() - begun) * 8 * settings.chains * (settings.draws + settings.tune)
    return run_each(partial(_chain, target, finish, careful), settings, seconds, rng)


def _chain(
    target: Whitened,
    finish: Finish,
    careful: dict[str, float],
    settings: Settings,
    start: Floats | None,
    seed: int,
    progress: ChainProgress,
) -> Chain | None:
    step = settings.thinning
    whole = replace(settings, draws=settings.draws * step, nutpie=careful | settings.nutpie)
    if (trace := _trace(target, whole, start, seed, progress)) is None:
        return None
    stats, z = trace["sample_stats"].to_dataset(), np.asarray(trace["posterior/z"])[0, ::step]
    statistics = {name: stats[name].values[0, ::step] for name in (*_STATISTICS, "logp")}
    # Thinning must not hide a divergence.
    statistics["diverging"] = np.logical_or.reduceat(stats["diverging"].values[0], step * np.arange(len(z)))
    return Chain(finish(target.vector(z), np.random.default_rng(seed)), statistics, [z[-1]])


def _trace(
    target: Whitened, settings: Settings, start: Floats | None, seed: int, progress: ChainProgress
) -> xr.DataTree | None:
    """One chain's trace, or None if it was stopped before it had draws."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def record(z: Floats) -> dict[str, Floats]:
        progress.tick()
        return {"z": np.array(z)}

    size = len(target.centre)
    outputs = [np.dtype(float)], [(size,)], ["z"]

    def first(seed: int) -> Floats:
        return np.random.default_rng(seed).standard_normal(size) if start is None else start

    compiled = from_pyfunc(size, lambda: target, lambda *_: record, *outputs, make_initial_point_fn=first)
    lengths = {"draws": settings.draws, "tune": settings.tune, "chains": 1, "cores": 1}
    quiet = {"progress_bar": False, "save_warmup": False, "blocking": False}
    sampler = nutpie.sample(compiled, seed=seed, **lengths, **quiet, **settings.nutpie)
    while not progress.stopped:
        with suppress(TimeoutError):
            return sampler.wait(timeout=0.1)
    return sampler.abort() if progress.done > settings.tune + _FEWEST_DRAWS else sampler.cancel()
