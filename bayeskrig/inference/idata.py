"""Draws as an ArviZ DataTree."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayeskrig.core.arrays import Floats, Integers, untied
from bayeskrig.data import hurdles
from bayeskrig.data.zones import in_utc
from bayeskrig.families.base import Likelihood
from bayeskrig.inference.mcmc.chains import Attempt
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.terms.base import Quantity
from bayeskrig.terms.covariance import Covariance

SAMPLE = ("chain", "draw")
_CANNOT_DIVERGE = "This sampler cannot diverge, so these values check nothing."
_RECORD = ("sampler", "outcome", "pareto_k")
_ARVIZ_NAMES = {
    "depth": "tree_depth",
    "logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}


def aligned(
    covariance: Covariance, draws: dict[str, Floats], reference: Mapping[str, Quantity]
) -> dict[str, Floats]:
    """Chains × draws with their signs, order and angles matched to a reference."""
    shape = next(iter(draws.values())).shape[:2]
    flat = {name: values.reshape(shape[0] * shape[1], *values.shape[2:]) for name, values in draws.items()}
    flat |= _in_order_of_range(covariance, flat, reference)
    for part in covariance.components:
        flat |= part.align(flat, reference)
    return {name: values.reshape(*shape, *values.shape[1:]) for name, values in flat.items()}


def _in_order_of_range(
    covariance: Covariance, draws: dict[str, Floats], reference: Mapping[str, Quantity]
) -> dict[str, Floats]:
    """Terms that are written alike can trade places, so each draw's are ranked as the reference's are."""
    alike = defaultdict(list)
    found: dict[str, Floats] = {}
    for term in covariance.terms:
        if term.key("range") in draws and term.key("range") in reference:
            alike[repr(term)].append(term)
    for terms in (terms for terms in alike.values() if len(terms) > 1):
        terms.sort(key=lambda term: np.mean(reference[term.key("range")].value))
        ranges = [draws[term.key("range")] for term in terms]
        order = np.argsort([r.reshape(len(r), -1).mean(axis=1) for r in ranges], axis=0, kind="stable")
        prefix = terms[0].key("")
        for name in (key.removeprefix(prefix) for key in draws if key.startswith(prefix)):
            keys = [term.key(name) for term in terms]
            ranked = np.array([draws[key] for key in keys])[order, np.arange(order.shape[1])]
            found.update(zip(keys, ranked, strict=True))
    return found


def quantities(
    model: BoundModel, covariance: Covariance, draws: Mapping[str, Floats], template: Mapping[str, Quantity]
) -> xr.Dataset:
    """Labelled draws, without what the model fixes: a constant has no R-hat."""
    fixed = _fixed(covariance)
    kept = {k: v for k, v in draws.items() if v.size and (k not in fixed or np.ptp(v, axis=(0, 1)).any())}
    variables = {
        name: ((*SAMPLE, *template[name].dims), values, {} if template[name].tabulated else {"tabulated": 0})
        for name, values in (kept or draws).items()
    }
    found = _numbered(xr.Dataset(variables), labels(model, covariance))
    if "site" not in found.dims:
        return found
    taken = {*found.variables}
    places = {f"site_{k}" if k in taken else k: ("site", x) for k, x in site_labels(model).items()}
    return found.assign_coords(places)


def site_labels(model: BoundModel) -> dict[str, Floats]:
    """The data's coordinates along the dimension `site`. A tree would read a slash as a path."""
    names = (name.replace("/", " per ") for name in model.encoder.coords)
    return dict(zip(names, model.covariance.domain.sites.coords.T.copy(), strict=False))


def _fixed(covariance: Covariance) -> set[str]:
    """The quantities that no free parameter changes. The draws cannot tell, since a chain may be stuck."""
    space = covariance.space
    vectors = space.pack(space.start()) + 0.1 * np.random.default_rng(0).standard_normal((2, space.size))
    first, second = (covariance.report(space.unpack(vector)) for vector in vectors)
    return {name for name in first if np.allclose(first[name].value, second[name].value, 1e-10, 0)}


def labels(model: BoundModel, covariance: Covariance) -> dict[str, Any]:
    encoder = model.encoder
    times = {} if encoder.times is None else {"time": in_utc(encoder.times).to_numpy()}
    return {"coefficient": list(encoder.coefficients), **times, **covariance.coordinates()}


def _numbered(dataset: xr.Dataset, given: Mapping[str, Any] | None = None) -> xr.Dataset:
    known = given or {}
    return dataset.assign_coords({d: known.get(str(d), np.arange(n)) for d, n in dataset.sizes.items()})


def kept_draws(idata: xr.DataTree) -> Integers:
    """The draws of each chain whose free parameters are stored: all, unless those are many."""
    kept = idata["sample_stats"].get("kept")
    every = np.arange(idata["posterior"].sizes["draw"])
    return every if kept is None else np.flatnonzero(np.asarray(kept)[0])


def attempts_of(idata: xr.DataTree) -> list[Attempt]:
    """What ran, in order. A fit from before there was a record has only its last sampler."""
    if "sampling" not in idata.children:
        return [Attempt(idata["sample_stats"].attrs.get("sampler", "nuts"))]
    return list(map(Attempt, *(np.asarray(idata["sampling"][name]).tolist() for name in _RECORD)))


def observed(values: Floats) -> xr.Dataset:
    """Something for each observation, on the last axis, under the name that ArviZ pairs across groups."""
    return _numbered(xr.Dataset({"observed": ((*SAMPLE[: values.ndim - 1], "observation"), values)}))


def log_likelihood(model: BoundModel, pointwise: Floats) -> xr.Dataset:
    """The group that `az.loo` reads, from densities on the model's scale. It has them on the data's."""
    shift = model.encoder.log_jacobian(model.recorded)
    pointwise = hurdles.summed(model.encoder, model.recorded, pointwise)
    shifted = pointwise + np.where(np.isfinite(shift), shift, 0).astype(pointwise.dtype)
    return observed(untied(shifted)).assign_attrs(scale="data")


def typed(likelihoods: Sequence[Likelihood], values: Floats) -> Any:
    """A copy, which holds integers if all the families' values are counts: ArviZ goes by that."""
    whole = all(likelihood.discrete for likelihood in likelihoods)
    return np.minimum(values, 2.0**62).astype(np.int64) if whole else values.copy()


def data_groups(model: BoundModel) -> dict[str, xr.Dataset]:
    """The observed values, and the row of the table and the response that each came from."""
    data = model.recorded
    origin = {"row": data.row, "response_index": data.points.response}
    constant = xr.Dataset({name: ("observation", values.copy()) for name, values in origin.items()})
    return {
        "observed_data": observed(typed(model.likelihoods, data.values)),
        "constant_data": _numbered(constant),
    }


def assemble(
    model: BoundModel,
    covariance: Covariance,
    draws: Mapping[str, Floats],
    template: Mapping[str, Quantity],
    statistics: Mapping[str, Any],
    attempts: Sequence[Attempt],
    pointwise: Floats | None,
) -> xr.DataTree:
    stats = xr.Dataset({_ARVIZ_NAMES.get(name, name): (SAMPLE, x) for name, x in statistics.items()})
    if "diverging" not in stats:
        # Programs that were written for NUTS read it.
        stats["diverging"] = SAMPLE, np.zeros(draws["beta"].shape[:2], bool), {"note": _CANNOT_DIVERGE}
    stats.attrs["sampler"] = attempts[-1].sampler
    if np.isfinite(attempts[-1].pareto_k):
        stats.attrs["pareto_k"] = float(attempts[-1].pareto_k)
    record = {name: ("attempt", [getattr(one, name) for one in attempts]) for name in _RECORD}
    groups = {"posterior": quantities(model, covariance, draws, template), "sample_stats": _numbered(stats)}
    groups["sampling"] = _numbered(xr.Dataset(record))
    if pointwise is not None:
        groups["log_likelihood"] = log_likelihood(model, pointwise)
    return xr.DataTree.from_dict(groups | data_groups(model))
