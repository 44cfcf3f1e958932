"""A trace of the model's PyMC graph, or of one that extends it, checked and read into plain arrays."""

import re
import zlib
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError
from bayeskrig.inference.idata import SAMPLE
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.terms.covariance import Covariance

# The graph's names for the regression plus the field, and for the constant by which its traces are known.
LATENT, IDENTITY = "latent", "bayeskrig_model"
_OTHER_MODEL = "so it comes from another model. Pass draws of this model's own to_pymc()."


class Draws(NamedTuple):
    """Arrays of chains × draws × shape. `foreign` is whether the likelihood was the user's own."""

    params: dict[str, Floats]
    beta: Floats
    latent: Floats | None
    foreign: bool
    effects: dict[str, Floats]


def coefficient_name(coefficient: str) -> str:
    """That of the variable of a coefficient with a prior of its own. A tree reads a slash as a path."""
    return "beta_" + coefficient.replace("/", " per ").replace("::", ":")


def identity(model: BoundModel, observed: bool = True) -> Floats:
    """A checksum of the model as it was written, sums that follow its data, and whether it observes those."""
    written = repr((model.formula, model.field, model.noise, model.family, sorted(model.priors.items())))
    data = model.observations
    columns = np.column_stack([data.values, data.points.position, data.points.time, data.design])
    sums = np.linspace(1, 2, len(data)) @ np.abs(columns)
    return np.r_[zlib.crc32(re.sub(r" at 0x\w+", "", written).encode()), sums, observed]


def check(model: BoundModel, trace: Any) -> None:
    """Refuse what is no trace, or says that it is of another model."""
    if not isinstance(trace, xr.DataTree) or "posterior" not in trace.children:
        found = "has no posterior" if isinstance(trace, xr.DataTree) else f"is a {type(trace).__name__}"
        raise InputError(f"from_trace takes the tree that pm.sample returns, but this {found}.")
    posterior, names = trace["posterior"], list(model.encoder.coefficients)
    if not all(posterior.sizes.get(dim) for dim in SAMPLE):
        raise InputError("the trace needs draws along the dimensions chain and draw. Select them with lists.")
    theirs = np.asarray(posterior["coefficient"]).tolist() if "coefficient" in posterior.coords else names
    if theirs != names:
        raise InputError(f"the trace has the coefficients {theirs}, not {names}, {_OTHER_MODEL}")
    if (theirs := _constant(trace, IDENTITY)) is not None:
        own = identity(model)
        alike = theirs.shape == own.shape and theirs[0] == own[0]
        if not (alike and np.allclose(theirs[:-1], own[:-1], rtol=1e-9, atol=0)):
            raise InputError(f"the trace was drawn with other terms, priors or data, {_OTHER_MODEL}")


def read(model: BoundModel, covariance: Covariance, trace: xr.DataTree) -> Draws:
    params = {p.name: _values(trace, p.name, p.shape) for p in covariance.space.free}
    for parameter in covariance.space.free:
        assert parameter.prior is not None
        lower, upper = parameter.within or parameter.prior.support
        if np.any(params[parameter.name] < lower) or np.any(params[parameter.name] > upper):
            raise InputError(f"the trace has impossible values of {parameter.name}, {_OTHER_MODEL}")
    count, posterior = len(model.encoder.coefficients), trace["posterior"]
    beta = _values(trace, "beta", (count,)) if count else np.empty((*(posterior.sizes[d] for d in SAMPLE), 0))
    kept = LATENT in posterior or not model.gaussian or any(_is_state(covariance, name) for name in posterior)
    latent = _values(trace, LATENT, (len(model.observations),)) if kept else None
    effects = {x.name: _values(trace, x.name, (len(x.labels),)) for x in covariance.effects}
    return Draws(params, beta, latent, kept and not _has_our_likelihood(trace), effects)


def _is_state(covariance: Covariance, name: Any) -> bool:
    return name in ("latent_standard", *(term.key("standard") for term in covariance.terms))


def _has_our_likelihood(trace: xr.DataTree) -> bool:
    """A user's own variable may be named `observed` too, so the graph's identity goes first."""
    marks = _constant(trace, IDENTITY)
    return _constant(trace, "observed") is not None if marks is None else bool(marks[-1])


def carry_over(covariance: Covariance, trace: xr.DataTree, idata: xr.DataTree, foreign: bool) -> None:
    """Add to a new tree the user's own variables, and what there is of the user's own likelihood."""
    reported = idata["posterior"].to_dataset()
    idata["posterior"] = xr.DataTree(reported.assign(_extras(covariance, trace, reported)))
    if held := [p.name for p in covariance.space.free if p.name not in trace["posterior"]]:
        idata["sample_stats"].attrs["held"] = " ".join(held)
    if foreign:
        idata["sample_stats"].attrs["likelihood"] = "user"
    if foreign and "log_likelihood" in trace.children:
        own = trace["log_likelihood"].to_dataset().sel({dim: trace["posterior"][dim] for dim in SAMPLE})
        idata["log_likelihood"] = xr.DataTree(own.assign_coords({dim: reported[dim] for dim in SAMPLE}))


def is_foreign(idata: xr.DataTree) -> bool:
    """Whether a posterior's likelihood was the user's own."""
    return idata["sample_stats"].attrs.get("likelihood") == "user"


def _extras(covariance: Covariance, trace: xr.DataTree, reported: xr.Dataset) -> dict[Any, xr.DataArray]:
    """The user's own variables. Those with more than a few entries get no rows in a summary."""
    ours: Collection[str] = {LATENT, *(p.name for p in covariance.space.parameters), *map(str, reported)}
    prefixes = ("beta_standard", *(term.key("score") for term in covariance.terms))
    prefixes += tuple(effect.key("standard") for effect in covariance.effects)
    coefficients = set(map(coefficient_name, reported["coefficient"].values)) if "beta" in reported else set()
    found = {}
    for name, draws in trace["posterior"].to_dataset().data_vars.items():
        known = name in ours or name in prefixes or name in coefficients or _is_state(covariance, name)
        if known or str(name).endswith("__") or not set(SAMPLE) <= set(draws.dims) or not draws.size:
            continue
        draws = draws.transpose(*SAMPLE, ...).reset_coords(drop=True).drop_vars(SAMPLE, errors="ignore")
        clashes = {dim: f"{name}_{dim}" for dim in draws.dims[2:] if dim in reported.dims}
        found[name] = draws.rename(clashes).astype(float).assign_attrs(tabulated=int(draws[0, 0].size <= 10))
    return found


def statistics(trace: xr.DataTree) -> dict[str, Any]:
    """The sampler's own, where they are one number a draw."""
    if "sample_stats" not in trace.children:
        return {}
    each = trace["sample_stats"].to_dataset().reindex({d: trace["posterior"][d] for d in SAMPLE}).data_vars
    return {str(k): x.values for k, x in each.items() if x.dims == SAMPLE and x.dtype.kind in "biuf"}


def _constant(trace: xr.DataTree, name: str) -> Any:
    groups = (trace[group] for group in ("constant_data", "observed_data") if group in trace.children)
    return next((group[name].values for group in groups if name in group), None)


def _values(trace: xr.DataTree, name: str, shape: tuple[int, ...]) -> Floats:
    """A variable's draws. One that `pm.do` or `pm.observe` has set is among the data."""
    posterior, size = trace["posterior"], tuple(trace["posterior"].sizes[dim] for dim in SAMPLE)
    if name in posterior:
        values = posterior[name].transpose(*SAMPLE, ...).values
    elif (constant := _constant(trace, name)) is not None:
        values = np.broadcast_to(constant, (*size, *constant.shape))
    else:
        raise InputError(
            f"the trace has no {name!r}. Either it comes from another model, or var_names left that out. "
            "Pass all that pm.sample returns for this model's to_pymc()."
        )
    if values.size != np.prod((*size, *shape)):
        raise InputError(f"the trace's {name} has the shape {values.shape[2:]}, not {shape}, {_OTHER_MODEL}")
    if not np.isfinite(values).all():
        raise InputError(f"the trace's {name} is not finite in some draws. Leave those draws out.")
    return np.array(values, float).reshape(*size, *shape)
