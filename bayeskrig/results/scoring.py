"""Fits judged by what they have not seen: held-out observations, and each one left out in turn."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtrc

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.errors import InputError, warn
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.data import hurdles
from bayeskrig.data.io.reading import as_table
from bayeskrig.data.times import Clock
from bayeskrig.families.censored import CensoredPredictive
from bayeskrig.families.compound import KnownMixture
from bayeskrig.families.hurdle import odds_given
from bayeskrig.families.mixture import SCORES, Mixture
from bayeskrig.inference.draws import POINTWISE_LIMIT
from bayeskrig.inference.estimators import largest_matrix
from bayeskrig.inference.idata import log_likelihood
from bayeskrig.inference.trace import is_foreign
from bayeskrig.kriging import hurdles as kriged
from bayeskrig.kriging.ensemble import Ensemble
from bayeskrig.results import prediction
from bayeskrig.results.result import AnyFit, HasResult, PointResult, PosteriorResult, Result, result_of

# The check costs about one more pass over the data, which is not worth it beyond this many values.
_LARGEST = 1_000_000
# A correlation in time that is strong, and the times that can show one.
_STRONG, _FEWEST_TIMES = 0.6, 30
# The draws behind a simulated tail probability.
_DRAWS = 400


def compare(
    fits: Mapping[str, AnyFit] | AnyFit, test: Any, *, scale: str = "model", prob: float = 0.95
) -> pd.DataFrame:
    """Score predictions of new observations, with a row for each fit (and response).

    `rmse` and `mae` are the errors of the predictive mean. `crps`, `log_score` (minus the log density) and
    `interval_score` are proper scores, for which lower is better. `coverage` should be near `prob`.

    Parameters
    ----------
    fits
        One fit, or several by name.
    test
        Observations that the fits have not seen, with every column that their models read.
    scale
        `"model"`, or `"data"` to undo the formulas' transforms, as fits with different ones need.
    prob
        The mass of the central interval behind `interval_score` and `coverage`.

    Returns
    -------
    pandas.DataFrame
        The mean of each score.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> meuse = bk.datasets.meuse()
    >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse[::2], coords=("x", "y")).fit()
    >>> bool(bk.compare(fit, meuse[1::2])["rmse"].item() < 0.5)
    True
    """
    fits = {"fit": fits} if isinstance(fits, HasResult) else fits
    named = isinstance(fits, Mapping) and all(isinstance(fit, HasResult | Result) for fit in fits.values())
    if not (isinstance(fits, Mapping) and fits and named):
        raise InputError('compare takes fits by name, as in {"REML": model.fit(), "Bayes": model.sample()}.')
    validation.probability(prob)
    table, results = as_table(test), {name: result_of(fit) for name, fit in fits.items()}
    if scale == "model":
        _warn_of_mixed_scales(results)
    each = {k: tabulate(*score(fit, table, scale, prob), fit.model.responses) for k, fit in results.items()}
    result = pd.concat(each, names=["fit"])
    several = any(len(fit.model.responses) > 1 for fit in results.values())
    return result if several else result.droplevel("response")


def score(fit: Result, table: pd.DataFrame, scale: str, prob: float) -> tuple[Floats, Integers]:
    """The pointwise scores of a table's observations, and the response of each."""
    validation.one_of("scale", scale, ("model", "data"))
    undo, data = fit.model.predictives(scale, "observed"), fit.model.observe(table, fit.encoder)
    found, values = np.empty((len(SCORES), len(data))), fit.encoder.recorded(data)
    side = np.zeros(len(data)) if data.side is None else data.side
    for j in np.unique(data.points.response[side != 0]):
        own = data.points.response == j
        undo[j] = CensoredPredictive.of(undo[j].transform, values[own], side[own])
    for j, entries, mixture in prediction.by_response(fit, data.points, data.design, data.sd, "observed"):
        if isinstance(predictive := undo[j], CensoredPredictive):
            predictive = replace(predictive, side=side[entries])
        found[:, entries] = predictive.scores(mixture, values[entries], prob)
    return found, data.points.response


def tail_probabilities(fit: Result, test: pd.DataFrame | None) -> tuple[Floats, Integers]:
    """The predicted chance of exceeding each value that is held out (or left out), and its response.

    That of a count or a limit is simulated, with ties split at random, so that it too should be uniform.
    """
    model, rng = fit.model, np.random.default_rng(0)
    data = model.recorded if test is None else model.observe(test, fit.encoder)
    ensemble, tails = fit.point.fitted if test is None else fit.ensemble, np.empty(len(data))
    plain = model.gaussian and not np.any(data.side)  # type: ignore[arg-type]
    if test is None:
        moments = kriged.each_left_out(ensemble.kriging(), model.encoder, data)
        source = hurdles.sources(model.encoder, data.points.response)
        parts = [
            (part, Mixture(*moments[:, None, (part.start <= source) & (source < part.stop)]))
            for part in ensemble.chunks(len(data), _DRAWS)
        ]
    new = kriged.predict(ensemble, fit.encoder, data.points, data.design, True, data.sd)
    for part, mixture in parts if test is None else new:
        if plain:
            tails[part] = mixture.above(data.values[part])
            continue
        component = np.arange(_DRAWS) * len(mixture.mean) // _DRAWS
        sets = [ensemble.draws[ensemble.mixture_draws[k]] for k in component.tolist()]
        latent = rng.normal(mixture.mean[component], mixture.sd[component])
        if isinstance(mixture, KnownMixture):
            mean, variance = odds_given(mixture.taken(component), latent)
            hurdle = np.isin(data.points.response[part], fit.encoder.hurdles)
            latent = np.hstack([latent, rng.normal(mean, np.sqrt(variance))[:, hurdle]])
        drawn = model.measure(latent, rng, sets, data[part])
        above, tied = np.mean([drawn > data.values[part], drawn == data.values[part]], axis=1)
        # The value's rank among itself and the draws, so that no probability is zero or one.
        tails[part] = (_DRAWS * above + rng.random(len(tied)) * (_DRAWS * tied + 1)) / (_DRAWS + 1)
    return tails, data.points.response


def tabulate(pointwise: Floats, response: Integers, names: tuple[str, ...]) -> pd.DataFrame:
    """Mean scores, with a row for each response that has observations."""
    table = pd.DataFrame(pointwise.T, columns=SCORES).groupby(response).mean()
    table.index = pd.Index([names[j] for j in table.index], name="response")
    return table.assign(rmse=np.sqrt(table["rmse"]))


def _warn_of_mixed_scales(fits: Mapping[str, Result]) -> None:
    used = {(one.response, one.transform) for fit in fits.values() for one in fit.encoder.parsed}
    if mixed := [name for name, count in Counter(name for name, _ in used).items() if count > 1]:
        warn(
            f"the fits transform {min(mixed)!r} differently, so their scores differ in units. "
            'Pass scale="data".'
        )


def loo(fit: Result) -> Any:
    """From the exact density of each observation given all the others, reweighted over any draws.

    The densities are those of the data's own values, whatever the formula's transform.
    """
    import arviz as az

    ensemble, model = fit.fitted, fit.model
    if zeros := np.isinf(model.encoder.log_jacobian(model.recorded)).sum():
        warn(
            f"{zeros} values are zero, where a square root has no density on the data's scale. So compare "
            'this loo() only under the same transform, or use cross_validate(scale="data").'
        )
    if not (isinstance(fit, PosteriorResult) and fit.draws):
        exact = log_likelihood(model, ensemble.kriging().pointwise_log_likelihood()[None, None])
        return _plug_in_loo(exact["observed"].isel(chain=0, draw=0, drop=True))
    if "log_likelihood" in fit.idata.children:
        tree, stored = fit.idata.copy(), fit.idata["log_likelihood"]
        if "scale" not in stored.attrs and not is_foreign(tree):  # Saved on the model's scale.
            tree["log_likelihood"] = xr.DataTree(log_likelihood(model, np.asarray(stored["observed"])))
        return az.loo(tree, pointwise=True)
    chosen = ensemble.spaced(max(POINTWISE_LIMIT // len(ensemble.observations), 100))
    with blas_threads(ensemble.solver.width):
        pointwise = np.array([[ensemble.kriging(i).pointwise_log_likelihood() for i in chosen]])
    thinned = xr.DataTree.from_dict({"log_likelihood": log_likelihood(model, pointwise)})
    return az.loo(thinned, pointwise=True, reff=1.0)


def warn_if_doubtful(fit: PointResult) -> None:
    if not fit.estimate.converged:
        warn(
            f"the {fit.method} fit did not converge. Fix a parameter that the data hardly inform, "
            "drop a term, or use sample(), whose priors steady the estimate."
        )
    with blas_threads(largest_matrix(fit.model)):
        _warn_of_persistent_effects(fit.fitted)
        if fit.model.gaussian and Clock.suits(fit.encoder.times):
            _warn_of_autocorrelation(fit.fitted)


def _plug_in_loo(pointwise: xr.DataArray) -> Any:
    """Exact leave-one-out at fixed parameters, in the form that `az.compare` takes."""
    from arviz_stats.utils import ELPDDataLOO

    total, se = float(pointwise.sum()), float(np.sqrt(pointwise.size) * pointwise.std())
    sizes: dict[str, Any] = {"p": np.nan, "n_samples": 1, "n_data_points": pointwise.size}
    return ELPDDataLOO(elpd=total, se=se, **sizes, scale="log", warning=False, good_k=0.7, elpd_i=pointwise)


def _warn_of_autocorrelation(ensemble: Ensemble) -> None:
    """Warn if what the other sites leave of a site's values carries over to its next time, unmodelled."""
    covariance, data = ensemble.covariance, ensemble.observations
    if covariance.dynamic or covariance.domain.n_times < _FEWEST_TIMES or len(data) > _LARGEST:
        return
    station = data.by_station()[1]
    errors = pd.Series(ensemble.kriging().weights).groupby(station)
    score = ((errors.obj - errors.transform("mean")) / errors.transform("std")).fillna(0).to_numpy()
    order = np.argsort(cell := station * (data.points.time.max() + 2) + data.points.time)
    before, after = (score[order][part][np.diff(cell[order]) == 1] for part in (slice(-1), slice(1, None)))
    if len(before) > 10 * _FEWEST_TIMES and (found := before @ after / len(before)) > _STRONG:
        warn(
            f"the residuals of successive times have a correlation of {found:.2f}, which this field ignores. "
            "To fill gaps or to forecast, use field=bk.SpaceTime(). Maps at the measured times lose little."
        )


def _warn_of_persistent_effects(ensemble: Ensemble) -> None:
    """Warn if sites keep the sign of their residuals over time, and no term accounts for it.

    Standardised residuals are independent over time under the model, so the square of each site's sum, over
    its number of times, has mean 1. The warning needs an excess that is both significant and large.
    """
    covariance, data = ensemble.covariance, ensemble.observations
    if covariance.persistent or covariance.domain.n_times < 3 or len(data) > _LARGEST:
        return
    error, variance = ensemble.kriging().leave_one_out()
    score = error / np.sqrt(variance)
    cell = data.by_station()[1]
    counts = np.bincount(cell)
    ratio = np.mean(np.bincount(cell, score) ** 2 / counts) / max(np.mean(score**2), 1e-300)
    share = (ratio - 1) / max(counts.mean() - 1, 1)
    # Neighbours' residuals are correlated, so only half the sites count as independent.
    if share > 0.03 and chdtrc(len(counts) / 2, ratio * len(counts) / 2) < 1e-4:
        warn(
            f"sites have lasting effects that the model omits: about {min(share, 1):.0%} of the residual "
            "variance stays with a site over time. To fill gaps or to forecast at these sites, add "
            "bk.Persistent() + bk.Persistent(bk.Microscale()) to the field. At new sites that seldom helps, "
            "and can do harm: bk.select(model, holdout=...) compares fields for your task."
        )
