"""Empirical variograms as a table, and the curves that a model implies, averaged over places."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, cast

import numpy as np
import pandas as pd

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, Observations, Points
from bayeskrig.core.errors import InputError, warn
from bayeskrig.data.encoder import Encoder
from bayeskrig.data.input_warnings import checked_observations, warn_of_spellings
from bayeskrig.data.io.reading import as_table
from bayeskrig.inference.variogram import empirical
from bayeskrig.inference.variogram.empirical import MAX_PAIRS, Classes, default_reach
from bayeskrig.kriging.bound import BoundModel, HasModel, bound_of
from bayeskrig.kriging.ensemble import Ensemble
from bayeskrig.terms.pairs import Pairs

_CANDIDATES, _TRANSECTS, _DRAWS = 5000, 48, 200


def variogram(
    formula: str | Sequence[str] | HasModel | BoundModel,
    data: Any = None,
    *,
    coords: str | Sequence[str] | None = None,
    time: str | None = None,
    crs: Any = None,
    kind: str = "cross",
    bins: int | Sequence[float] = 15,
    max_distance: float | None = None,
    directions: float | Sequence[float] | None = None,
    tolerance: float | None = None,
    robust: bool = False,
    max_pairs: int = MAX_PAIRS,
) -> pd.DataFrame:
    """Variograms of the least-squares residuals, for each pair of responses, pooled over times.

    The table has a row for each lag class: `response`, `other_response`, `direction` if there are
    directions, the mean `distance`, the number of `pairs`, and `gamma` (or `covariance`).

    Parameters
    ----------
    formula, data, coords, time, crs
        As in `Model`, or a model alone.
    kind
        `"cross"` is E(Z_j(s) - Z_j(s + h))(Z_k(s) - Z_k(s + h)) / 2, which needs shared sites. `"pseudo"` is
        E(Z_j(s) - Z_k(s + h))² / 2. For j = k both are the semivariogram. `"covariance"` is
        E Z_j(s) Z_k(s + h).
    bins, max_distance
        A number of equal classes up to `max_distance` (by default a third of the data's diagonal), or
        their edges.
    directions, tolerance
        Degrees clockwise from north, and the largest angle between a lag and its direction. The default is
        90° over the number of directions, and 22.5° for one.
    robust
        Whether to use the estimator of Cressie and Hawkins (1980), which resists outliers.
    max_pairs
        Beyond this many pairs, only those of a random subset of the sites are used.

    Returns
    -------
    pandas.DataFrame
        The lag classes, for `plot.variogram`.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> table = bk.variogram("log(zinc) ~ 1", bk.datasets.meuse(), coords=("x", "y"), bins=5)
    >>> len(table)
    5
    """
    validation.one_of("kind", kind, ("cross", "pseudo", "covariance"))
    validation.count("max_pairs", max_pairs)
    names, observations = _read(formula, data, coords, time, crs)
    classes = _classes(_edges(bins, max_distance, observations.points), directions, tolerance)
    parts, tables = empirical.residuals(observations, len(names)), []
    for j, k in empirical.response_pairs(len(names), ordered=bool(classes.directions) and kind != "cross"):
        means = empirical.estimate(parts[j], parts[k], classes, cast(empirical.Kind, kind), robust, max_pairs)
        columns: dict[str, Any] = {"response": names[j], "other_response": names[k]}
        columns |= {"direction": np.array(classes.directions)[means.sector]} if classes.directions else {}
        columns |= {"distance": means.distance, "pairs": means.pairs}
        columns["covariance" if kind == "covariance" else "gamma"] = means.values
        tables.append(pd.DataFrame(columns))
        if not len(means.pairs) and j != k and kind == "cross" and len(tables[0]):
            warn(
                f"{names[j]!r} and {names[k]!r} share too few sites for a covariance-based cross-variogram. "
                'Use kind="pseudo" or kind="covariance", which need none.'
            )
    table = pd.concat(tables, ignore_index=True)
    if not (table["distance"] > 0).any():
        raise InputError(
            f"no two sites of one time fall in the lag classes, which end at {classes.edges[-1]:.4g}. "
            "Give a larger max_distance, or other directions."
        )
    table.attrs.update(kind=kind, tolerance=classes.tolerance)
    return table


def _read(formula: Any, data: Any, coords: Any, time: Any, crs: Any) -> tuple[tuple[str, ...], Observations]:
    if isinstance(formula, HasModel | BoundModel):
        if any(argument is not None for argument in (data, coords, time, crs)):
            raise InputError("a model brings its own data, coords, time and crs. Leave those out.")
        if not (model := bound_of(formula)).encoder.coords:
            raise InputError("a variogram needs distances. Give the model coords, such as centroids.")
        return model.responses, model.observations
    if data is None or coords is None:
        raise InputError("variogram takes a formula with its data and coords, or a bk.Model.")
    table = as_table(data)
    encoder = Encoder.fit(formula, table, coords=coords, time=time, crs=crs)
    warn_of_spellings(encoder)
    return encoder.responses, checked_observations(encoder, table)


def _numbers(name: str, given: object) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{name} is {given!r}, but takes finite numbers.")
    return values


def _positive(name: str, given: object, most: float = np.inf) -> float:
    values = _numbers(name, given)
    if values.size > 1 or not 0 < values[0] <= most:
        limit = f", up to {most:g}" if np.isfinite(most) else ""
        raise InputError(f"{name} is {given!r}, but must be a positive number{limit}.")
    return float(values[0])


def _edges(bins: Any, max_distance: Any, points: Points) -> Floats:
    if isinstance(bins, Integral):
        validation.count("bins", bins)
        reach = default_reach(points) if max_distance is None else _positive("max_distance", max_distance)
        return np.linspace(0, reach, int(bins) + 1)
    edges = _numbers("bins", bins)
    if len(edges) < 2 or edges[0] < 0 or np.any(np.diff(edges) <= 0):
        raise InputError(f"bins is {bins!r}. Give a whole number of classes, or rising edges from 0 or more.")
    if max_distance is not None:
        raise InputError("the edges in bins already end the last class. Leave max_distance out.")
    return edges


def _classes(edges: Floats, directions: Any, tolerance: Any) -> Classes:
    if directions is None:
        if tolerance is not None:
            raise InputError("tolerance is an angle around each direction. Give directions too.")
        return Classes(edges)
    angles = tuple(_numbers("directions", directions).tolist())
    default = 90 / len(angles) if len(angles) > 1 else 22.5
    return Classes(edges, angles, default if tolerance is None else _positive("tolerance", tolerance, 90))


def model_curves(ensemble: Ensemble, responses: tuple[int, int], kind: str, classes: Classes) -> Floats:
    """Draws × distances: what `variogram` estimates at `classes.edges`, in its first direction, if any."""
    (j, k), covariance, observations = responses, ensemble.covariance, ensemble.observations
    near, far = _transects(observations.points, classes)
    labelled = [replace(x, response=np.full(len(x), r)) for r in (j, k) for x in (near, far)]
    points = labelled[0].join(labelled[1]).join(labelled[2]).join(labelled[3])
    # Blocks 0 to 3 are Z_j(s), Z_j(s + h), Z_k(s) and Z_k(s + h).
    left, right, weights = {
        "cross": ([0, 1, 0, 1], [2, 3, 3, 2], [0.5, 0.5, -0.5, -0.5]),
        "pseudo": ([0, 3, 0], [0, 3, 3], [0.5, 0.5, -1.0]),
        "covariance": ([0], [3], [1.0]),
    }[kind]
    index = np.arange(len(points)).reshape(4, len(classes.edges), -1)
    pairs, known, curves = Pairs(points, points, index[left], index[right]), _known(observations), []
    for params in (ensemble.draws[index] for index in ensemble.spaced(_DRAWS)):
        noise = covariance.noise.matrix(params) + known
        nugget = {"cross": noise[j, k], "pseudo": (noise[j, j] + noise[k, k]) / 2, "covariance": 0.0}[kind]
        curves.append(weights @ covariance.field(params, pairs).mean(axis=-1) + nugget)
    return np.array(curves)


def _known(observations: Observations) -> Floats | float:
    """The mean variance of each response's known errors, on a diagonal."""
    if observations.sd is None:
        return 0.0
    response = observations.points.response
    return np.diag(np.bincount(response, observations.sd**2) / np.bincount(response))


def _transects(points: Points, classes: Classes) -> tuple[Points, Points]:
    """The ends of lags of each length, laid along lines between sites about the longest lag apart."""
    rng = np.random.default_rng(0)
    a, b = (points[rng.integers(len(points), size=_CANDIDATES)] for _ in range(2))
    length = np.linalg.norm(b.position - a.position, axis=1)
    usable = (length > 0) & (classes.sectors(b.plane - a.plane)[0] if classes.directions else True)
    found = np.flatnonzero(usable if usable.any() else length > 0)
    chosen = found[np.argsort(np.abs(length[found] - classes.edges[-1]))[:_TRANSECTS]]
    share = classes.edges[:, None] / length[chosen]
    start = rng.random(len(chosen)) * (1 - share)
    a, b = (x[np.tile(chosen, len(classes.edges))] for x in (a, b))
    return _between(a, a, b, start.ravel()), _between(b, a, b, (start + share).ravel())


def _between(base: Points, a: Points, b: Points, share: Floats) -> Points:
    """The points `base`, at one time, moved to this share of the way from `a` to `b`."""

    def along(x: Floats, y: Floats) -> Floats:
        return x + share[:, None] * (y - x)

    geometry = along(a.coords, b.coords), along(a.position, b.position), along(a.plane, b.plane)
    return Points(*geometry, base.response, np.zeros(len(base), np.intp), base.covariates)
