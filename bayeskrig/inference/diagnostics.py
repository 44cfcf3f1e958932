"""Whether the draws can be trusted, in plain words."""

import numpy as np
import xarray as xr

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import warn
from bayeskrig.kriging.ensemble import Ensemble
from bayeskrig.terms.structure import Diagonal

R_HAT, ESS = 1.01, 400
# A shorter chain says nothing of how it mixes.
_FEWEST_DRAWS = 8


def mixing(draws: Floats) -> tuple[Floats, Floats]:
    """Bulk ESS and R-hat of chains × draws × entries; NaN where there are too few to tell."""
    from arviz_stats.base import array_stats

    ess, r_hat = np.full((2, draws.shape[2]), np.nan)
    moving = np.ptp(draws, axis=(0, 1)) > 0
    if draws.shape[1] >= _FEWEST_DRAWS and moving.any():
        standard = draws[..., moving] / draws[..., moving].std(axis=(0, 1))
        ess[moving] = array_stats.ess(standard, chain_axis=0, draw_axis=1, method="bulk")
        if len(draws) > 1:
            r_hat[moving] = array_stats.rhat(standard, chain_axis=0, draw_axis=1)
    return ess, r_hat


def problems(idata: xr.DataTree) -> list[str]:
    """What is wrong with the chains, each with what to try."""
    found = _stuck(idata) + too_short(idata)
    if divergences := int(idata["sample_stats"]["diverging"].sum()):
        found.append(f"{divergences} draws diverged: pass target_accept=0.99, or give firmer priors.")
    problem = idata["sample_stats"].attrs.get("correction_problem")
    return [*found, problem] if problem else found


def warn_unless_converged(tree: xr.DataTree) -> None:
    own = tree["sample_stats"].attrs.get("correction_problem")
    if found := [problem for problem in problems(tree) if problem != own]:
        warn(" ".join(["the sampler has not converged.", *found]))


def too_short(idata: xr.DataTree) -> list[str]:
    """The problems that longer chains may mend."""
    sizes, each = idata["posterior"].sizes, {}
    for name, draws in idata["posterior"].data_vars.items():
        flat = draws.values.reshape(*draws.shape[:2], -1)
        each[name] = mixing(flat[..., :: max(flat.shape[2] // 50, 1)])
    least = {name: np.nan_to_num(ess, nan=np.inf).min(initial=np.inf) for name, (ess, _) in each.items()}
    worst = {name: np.nan_to_num(r_hat).max(initial=0) for name, (_, r_hat) in each.items()}
    found = []
    if worst[name := max(worst, key=worst.__getitem__)] > R_HAT:
        found.append(
            f"The chains disagree on {name} (R-hat {worst[name]:.3f}, above {R_HAT}): raise draws and tune, "
            "and if that does not help, drop a term or give a firmer prior."
        )
    name = min(least, key=least.__getitem__)
    if (ess := min(least[name], sizes["chain"] * sizes["draw"])) < ESS:
        found.append(f"{name} has an effective sample size of {ess:.0f}, below {ESS}: raise draws.")
    return found


def _stuck(idata: xr.DataTree) -> list[str]:
    """A note of the chains in which a quantity never moved. A known or `held` one does not have to."""
    posterior, attrs = idata["posterior"].to_dataset(), idata["sample_stats"].attrs
    if posterior.sizes["draw"] < _FEWEST_DRAWS or attrs.get("sampler") == "direct":
        return []
    for name, draws in posterior.drop_vars(attrs.get("held", "").split(), errors="ignore").items():
        if still := [str(k) for k, chain in enumerate(draws.values) if (chain == chain[0]).all()]:
            which = f"Chains {', '.join(still)} are" if len(still) > 1 else f"Chain {still[0]} is"
            return [f"{which} stuck: {name} never moved. Raise tune or target_accept, or give firmer priors."]
    return []


def confounded(ensemble: Ensemble) -> tuple[str, ...]:
    """A note if only the sum of micro-scale variance and measurement error is identified."""
    covariance, data = ensemble.covariance, ensemble.observations
    free = covariance.space.named("variance")
    white = [term.key("variance") for term in covariance.replicated if isinstance(term.structure, Diagonal)]
    white = [name for name in white if name in free]
    if data.has_repeats() or not white or covariance.noise.key("variance") not in free:
        return ()
    note = f"The data identify only the sum of {white[0]} and noise_variance"
    return (f"{note}: the split comes from the priors.",)


def notes(idata: xr.DataTree) -> tuple[str, ...]:
    """What the sampler has said of how it drew."""
    attrs = idata["sample_stats"].attrs
    return tuple(line for name in ("correction", "notes") for line in attrs.get(name, "").splitlines())
