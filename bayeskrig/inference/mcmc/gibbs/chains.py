"""The chains of the Gibbs sampler: when they look for the mode, when they adapt, and what they keep."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from timeit import repeat, timeit
from typing import TYPE_CHECKING, cast

import numpy as np

from bayeskrig.core.parallel.progress import ChainProgress
from bayeskrig.core.parallel.tasks import warn_of_hours
from bayeskrig.core.parameters import Params
from bayeskrig.inference.draws import Record
from bayeskrig.inference.mcmc.chains import QUICKER, Chain, Settings, columns, run_each
from bayeskrig.inference.mcmc.gibbs.layout import TableLayout
from bayeskrig.inference.mcmc.gibbs.metropolis import Phase
from bayeskrig.kriging.engine import Kriging
from bayeskrig.kriging.solvers.base import Solver

if TYPE_CHECKING:
    from bayeskrig.inference.mcmc.gibbs.lagged import TableSweeper
    from bayeskrig.inference.mcmc.gibbs.sweep import Sweeper
    from bayeskrig.kriging.marginal.table import TableKriging

# The proposals start from the mode and its curvature, so a quarter of `tune` will do, down to this many.
_SHARE, _FEWEST_SWEEPS = 4, 100
# The draws of the stations' M that are kept, over all chains. A prediction mixes over 400 at most. Large
# networks keep fewer, down to 100, so that they take about `_NUMBERS` numbers.
_MOST, _FEWEST, _NUMBERS = 400, 100, 500_000
_CUT = (
    "M is learnt from the residuals of the kernel's regression, and beta is drawn given M. In to_pymc() "
    "the two are joint, so beta can differ there. On five real networks, their predictions agreed within "
    "0.3 standard deviations (root mean square), and within 0.2 where stations had Persistent effects."
)


def run(
    layout: TableLayout, start: Params, record: Record, settings: Settings, rng: np.random.Generator
) -> Chain:
    """With a covariance among stations, only the draws marked as `kept` have their free parameters."""
    from bayeskrig.inference.mcmc.gibbs.sweep import Sweeper

    centre = {**start, **(layout.stations.no_departure if layout.stations else {})}
    shift = layout.effects.integrate(layout.solver.factor(centre).gram(), start).shift
    begin, stride = partial(Sweeper, layout, layout.filled(start), shift), None
    if layout.stations:
        stride = _stride(layout.solver, settings)
    # A first sweep also loads compiled code.
    each = min(repeat(partial(begin(start, np.random.default_rng(0)).sweep, Phase(True)), number=1, repeat=2))
    seconds = each * settings.chains * (settings.draws + settings.tune)
    warn_of_hours(seconds / settings.cores, "sampling", QUICKER)
    chain = run_each(
        partial(_chain, begin, record, stride), settings, seconds, rng, [start] * settings.chains
    )
    return replace(chain, notes=(_CUT,) * bool(layout.cut and len(shift)))


def run_table(kriging: "TableKriging", record: Record, settings: Settings, rng: np.random.Generator) -> Chain:
    """A field with lags. Its chains start from kriging at the point fit, which is near the posterior."""
    from bayeskrig.inference.mcmc.gibbs.lagged import TableSweeper

    solver, start = kriging.factor.solver, kriging.params
    directions = np.reshape(kriging.factor.states[1:], (-1, len(kriging.state)))
    begin = partial(TableSweeper, solver, directions, kriging.state, kriging.coefficients.shift)
    each = timeit(partial(begin(start, np.random.default_rng(0)).sweep, Phase(True)), number=1)
    seconds = each * settings.chains * (settings.draws + min(settings.tune, _FEWEST_SWEEPS))
    warn_of_hours(seconds / settings.cores, "sampling", QUICKER)
    work = partial(_chain, begin, record, _stride(solver, settings))
    chain = run_each(work, settings, seconds, rng, [start] * settings.chains)
    held = "Parameters without an interval stay at their point estimates, as the prior of what is learnt."
    return replace(chain, notes=(held,) * bool(solver.term.held))


def _stride(solver: Solver, settings: Settings) -> int:
    kept = int(np.clip(_NUMBERS // max(solver.covariance.space.size, 1), _FEWEST, _MOST))
    return int(np.clip(settings.chains * settings.draws // kept, 1, settings.draws))


def _chain(
    begin: Callable[[Params, np.random.Generator], "Sweeper | TableSweeper"],
    record: Record,
    stride: int | None,
    settings: Settings,
    start: Params,
    seed: int,
    progress: ChainProgress,
) -> Chain | None:
    sweeper = begin(start, rng := np.random.default_rng(seed))
    solver, results, free, statistics = sweeper.solver, [], [], []
    tune = min(settings.tune, max(settings.tune // _SHARE, _FEWEST_SWEEPS))
    progress.tick(settings.tune - tune)
    for count in range(-tune, settings.draws * settings.thinning):
        if progress.stopped:
            break
        # The first sweeps fill the gaps and leave the point estimate.
        restart = count < 0 and count + tune in (min(2, tune - 1), tune // 5)
        sweeper.sweep(Phase(count < 0, restart, adapt=count in (-tune // 2, 0)))
        progress.tick()
        if count < 0 or (count + 1) % settings.thinning:
            continue
        if stride is None:
            kriging = Kriging(solver, dict(sweeper.params), "marginal")
            results.append(record(kriging, rng, cast("Sweeper", sweeper).scores()))
            statistics.append({"log_marginal_likelihood": kriging.coefficients.log_likelihood})
            continue
        statistics.append({"kept": len(results) % stride == 0})
        found = {name: quantity.value for name, quantity in solver.covariance.report(sweeper.params).items()}
        found = sweeper.coefficients() | found
        results.append({f"reported/{name}": value for name, value in found.items()})
        if statistics[-1]["kept"]:
            free.append({f"free/{p.name}": sweeper.params[p.name] for p in solver.covariance.space.free})
    if not results:
        return None
    return Chain(columns(results) | columns(free), columns(statistics), [sweeper.params])
