"""The chains of the Gibbs sampler."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeskrig.core.parallel.progress import ChainProgress
from bayeskrig.core.parameters import Params
from bayeskrig.inference.mcmc.chains import Chain, Settings, columns, run_each
from bayeskrig.inference.mcmc.gibbs.schedule import Begin, duration, kept_sweeps
from bayeskrig.kriging.solvers.base import Solver
from bayeskrig.kriging.solvers.panel import PanelSolver
from bayeskrig.terms.random_effects.around import around_of

if TYPE_CHECKING:
    from bayeskrig.inference.mcmc.gibbs.sweep import Sweeper

# The draws of M that are kept, over all chains. A prediction mixes over 400 at most. Large networks keep
# fewer, down to 100, so that they take about `_NUMBERS` numbers.
_MOST, _FEWEST, _NUMBERS = 400, 100, 500_000


def suits(solver: Solver) -> bool:
    """Whether the model has a conjugate M, and the same covariance at every time."""
    if around_of(solver.covariance) is None or not isinstance(solver, PanelSolver):
        return False
    return solver.steady and solver.panel.is_constant(solver.observations.sd)


def run(solver: Any, start: Params, settings: Settings, rng: np.random.Generator) -> Chain:
    """The reported quantities of every draw, and the free parameters of those that are `kept`."""
    from bayeskrig.inference.mcmc.gibbs.sweep import Sweeper

    begin = partial(Sweeper, solver, around_of(solver.covariance), start)
    kept = int(np.clip(_NUMBERS // solver.covariance.space.size, _FEWEST, _MOST))
    stride = int(np.clip(settings.chains * settings.draws // kept, 1, settings.draws))
    return run_each(partial(_chain, begin, settings, stride), settings, duration(begin, settings), rng)


def _chain(
    begin: Begin["Sweeper"], settings: Settings, stride: int, seed: int, progress: ChainProgress
) -> Chain | None:
    sweeper = begin(np.random.default_rng(seed))
    covariance = sweeper.solver.covariance
    reported, free = list[dict[str, Any]](), list[dict[str, Any]]()
    for count in kept_sweeps(sweeper, settings, progress):
        found = {name: quantity.value for name, quantity in covariance.report(sweeper.params).items()}
        found["beta"] = sweeper.coefficients()
        reported.append({f"reported/{name}": found[name] for name in ("beta", *found)})
        if count % stride == 0:
            free.append({f"free/{p.name}": sweeper.params[p.name] for p in covariance.space.free})
    if not reported:
        return None
    statistics = {"kept": np.arange(len(reported)) % stride == 0}
    return Chain(columns(reported) | columns(free), statistics)
