"""The sweeps of a Gibbs chain: when it looks for the mode, when it adapts, and when it keeps a draw."""

from collections.abc import Callable, Iterator
from timeit import repeat
from typing import Protocol

import numpy as np

from bayeskrig.core.parallel.progress import ChainProgress
from bayeskrig.inference.mcmc.chains import Settings

# The proposals start from the mode and its curvature, so a quarter of `tune` will do, down to this many.
_SHARE, _FEWEST = 4, 100


class Sweeps(Protocol):
    def sweep(self, tuning: bool, restart: bool = False) -> None: ...

    def adapt(self) -> None: ...


# Makes the `Sweeps` of a chain at its start.
type Begin[S: Sweeps] = Callable[[np.random.Generator], S]


def duration(begin: Begin[Sweeps], settings: Settings) -> float:
    """About the seconds that one core would take over the chains. A first sweep also loads compiled code."""
    sweeper = begin(np.random.default_rng(0))
    each = min(repeat(lambda: sweeper.sweep(tuning=True), number=1, repeat=2))
    return each * settings.chains * (settings.draws + settings.tune)


def kept_sweeps(sweeper: Sweeps, settings: Settings, progress: ChainProgress) -> Iterator[int]:
    """Tune, and then give the number of each draw once its sweep is done."""
    tune = min(settings.tune, max(settings.tune // _SHARE, _FEWEST))
    progress.tick(settings.tune - tune)
    for count in range(-tune, settings.draws):
        if progress.stopped:
            return
        # The first sweeps fill the gaps and leave the point estimate.
        sweeper.sweep(tuning=count < 0, restart=count < 0 and count + tune in (min(2, tune - 1), tune // 5))
        if count in (-tune // 2, -1):
            sweeper.adapt()
        if count >= 0:
            yield count
        progress.tick()
