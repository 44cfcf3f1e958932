"""The public fits. They only delegate, to functions of a `Result`."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from types import MappingProxyType
from typing import Any, Self

import pandas as pd
import xarray as xr

from bayeskrig.core import validation
from bayeskrig.core.console import printable
from bayeskrig.data.cells import Grid
from bayeskrig.data.io.reading import as_table
from bayeskrig.kriging.bound import HasModel
from bayeskrig.results import (
    block_kriging,
    chunked,
    cokriging,
    display,
    eigenfunctions,
    modes,
    posterior_predictive,
    prediction,
    regression,
    scoring,
    summary,
    varying,
)
from bayeskrig.results.fill import fill
from bayeskrig.results.lazy_fill import fill_by_chunks
from bayeskrig.results.local_parameters import local_parameters
from bayeskrig.results.result import HasResult, PointResult, PosteriorResult, Result
from bayeskrig.results.sensitivity import sensitivity
from bayeskrig.results.sites import Weights
from bayeskrig.results.storage.save import save


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Fit[M: HasModel, R: Result](HasResult[R]):
    """A model with its parameters: one set, or many draws.

    In every call, `new` is a table or a gridded Dataset with the model's coordinates and covariates. If the
    model has a time and `new` has none, each fitted time is predicted. `target` is `"latent"` for the field,
    or `"observed"` for a fresh measurement of it. `scale="data"` undoes the formula's transform.
    """

    model: M
    # The fit that was conditioned on Dask arrays, and those arrays.
    _given: tuple[R, Any] | None

    def __init__(self, model: M, result: R) -> None:
        vars(self).update(model=model, _result=result, _given=None)

    def __str__(self) -> str:
        return printable(repr(self))

    @property
    def solver(self) -> str:
        """The solver that was used: `"vecchia"`, or `"exact"` for any that approximates nothing."""
        return self._result.ensemble.solver.kind

    def predict(
        self, new: Any, *, target: str = "latent", scale: str = "model", prob: float = 0.95
    ) -> xr.Dataset:
        """Kriging: the predictive distribution at each place.

        Parameters
        ----------
        new
            A table or a gridded Dataset with the model's coordinates and covariates. Without the model's
            time, each fitted time is predicted.
        target
            `"latent"` for the regression plus the field, or `"observed"` for a fresh measurement.
        scale
            `"model"` is that of the formula's transform, and `"data"` undoes it. Behind a link, both give
            rates or probabilities, and `"link"` gives the linear predictor.
        prob
            The mass of the central interval.

        Returns
        -------
        xarray.Dataset
            `mean`, `median`, `sd`, and the `lower` and `upper` ends of the interval.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> meuse = bk.datasets.meuse()
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
        >>> zinc = fit.predict(bk.datasets.meuse_grid(), scale="data")
        >>> zinc["mean"].size
        3103
        """
        return prediction.predict(self._result, new, target, scale, prob)

    def simulate(
        self,
        new: Any,
        draws: int = 100,
        *,
        target: str = "latent",
        scale: str = "model",
        random_seed: validation.Seed = None,
    ) -> xr.DataArray:
        """Conditional simulation: joint draws at many places.

        Parameters
        ----------
        new
            A table or a gridded Dataset with the model's coordinates and covariates. Without the model's
            time, each fitted time is predicted.
        draws
            How many.
        target
            `"latent"` for the regression plus the field, or `"observed"` for a fresh measurement.
        scale
            `"model"` is that of the formula's transform, and `"data"` undoes it. Behind a link, both give
            rates or probabilities, and `"link"` gives the linear predictor.
        random_seed
            A whole number or a NumPy generator.

        Returns
        -------
        xarray.DataArray
            Along the dimension `draw`.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> meuse = bk.datasets.meuse()
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
        >>> fit.simulate(meuse[:5], draws=20, random_seed=1).shape
        (20, 5)
        """
        validation.count("draws", draws)
        return prediction.simulate(self._result, new, draws, target, scale, validation.generator(random_seed))

    def exceedance(
        self, new: Any, threshold: Any, *, target: str = "latent", scale: str = "model"
    ) -> xr.DataArray:
        """The probability of exceeding a threshold at each place.

        Parameters
        ----------
        new
            A table or a gridded Dataset with the model's coordinates and covariates. Without the model's
            time, each fitted time is predicted.
        threshold
            A number, or a mapping with one for each response. It is on the scale `scale`, so give
            `scale="data"` with a limit in the data's units.
        target
            `"latent"` for the regression plus the field, or `"observed"` for a fresh measurement.
        scale
            `"model"` is that of the formula's transform, and `"data"` undoes it. Behind a link, both give
            rates or probabilities, and `"link"` gives the linear predictor.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> import bayeskrig as bk
        >>> meuse = bk.datasets.meuse()
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
        >>> round(fit.exceedance(meuse[:1], 500, scale="data").item(), 1)
        1.0
        """
        return prediction.exceedance(self._result, new, threshold, target, scale)

    def predict_average(
        self,
        new: Any,
        by: Any = None,
        *,
        weights: Any = None,
        total: bool = False,
        target: str = "latent",
        scale: str = "model",
        prob: float = 0.95,
        random_seed: validation.Seed = 0,
    ) -> xr.Dataset:
        """Block kriging: averages or totals over groups of places.

        Parameters
        ----------
        new
            A table or a gridded Dataset with the model's coordinates and covariates. Without the model's
            time, each fitted time is predicted.
        by
            A column of `new` or a list of them, a label for each row, or polygons. Without it there is one
            block.
        weights
            A column of `new`, a number for each row, or one for all, such as a cell's area. By default they
            are ones, except that the cells of a longitude-latitude grid have their areas in km².
        total
            Whether to give the weighted sum in place of the weighted mean.
        target
            `"latent"` for the regression plus the field, or `"observed"` for a fresh measurement at every
            place. Once a transform is undone, only the second has the mean that measurements have.
        scale
            `"model"` is that of the formula's transform, and `"data"` undoes it. Behind a link, both give
            rates or probabilities, and `"link"` gives the linear predictor.
        prob
            The mass of the central interval.
        random_seed
            The seed of the draws behind the spread of an average that is not Gaussian, or is of many places.

        Returns
        -------
        xarray.Dataset
            As from `predict`, along `block`. Several columns are the levels of its index.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> meuse, cells = bk.datasets.meuse(), bk.datasets.meuse_grid()[::10]
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
        >>> fit.predict_average(cells, by="soil")["mean"].shape
        (3,)
        >>> sums = fit.predict_average(cells, by=["soil", "ffreq"], weights=1.6, total=True, scale="data")
        >>> sums.sel(soil="1")["mean"].shape
        (3,)
        """
        rng = validation.generator(random_seed)
        return block_kriging.predict_average(self._result, new, by, weights, total, target, scale, prob, rng)

    def effect(
        self, covariate: str, at: Any = None, *, scale: str = "model", prob: float = 0.95
    ) -> xr.Dataset:
        """The regression as a function of one covariate, without the field.

        Each other covariate is at its median or its commonest level, and any other group's effect is zero.

        Parameters
        ----------
        covariate
            A column that the formula reads, such as `"depth"` for `s(log(depth))`, or a group.
        at
            Its values. The default is 100 that span the data, or each of its levels.
        scale
            `"model"` is that of the formula's transform, and `"data"` undoes it. Behind a link, both give
            rates or probabilities, and `"link"` gives the linear predictor.
        prob
            The mass of the central interval.

        Returns
        -------
        xarray.Dataset
            As from `predict`, along the covariate.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> fit = bk.Model("log(zinc) ~ s(dist)", bk.datasets.meuse(), coords=("x", "y")).fit()
        >>> fit.effect("dist", [0.0, 0.5])["mean"].values.round(1).tolist()
        [6.9, 5.2]
        """
        return regression.effect(self._result, covariate, at, scale, prob)

    def residuals(self) -> xr.DataArray:
        """Leave-one-out quantile residuals, which are standard normal if the model is right.

        Each is the normal quantile of a value's place in its distribution given all the other values, at the
        point estimate. Unless the values are Gaussian, that place is found among 400 simulated values, with
        ties split at random.

        Returns
        -------
        xarray.DataArray
            Along `observation`, with each one's place, time and `row` in the data, and its `predicted` value
            on the scale of the transform or the link.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", bk.datasets.meuse(), coords=("x", "y")).fit()
        >>> round(float(fit.residuals().std()), 1)
        1.0
        """
        return regression.residuals(self._result)

    def covariance(self, a: Any, b: Any = None, *, prob: float | None = None) -> xr.DataArray:
        """The latent field's covariance between places, at one time. A posterior gives its mean.

        Parameters
        ----------
        a, b
            Tables of places. `b` is `a` by default.
        prob
            If given, a first dimension `statistic` holds the `mean`, and the `lower` and `upper` ends of the
            credible interval.

        Returns
        -------
        xarray.DataArray
            Along `point` and `other_point`, then `response` and `other_response` if there are several.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> meuse = bk.datasets.meuse()
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
        >>> fit.covariance(meuse[:3]).shape
        (3, 3)
        """
        return prediction.covariance(self._result, a, a if b is None else b, prob)

    def varying_coefficients(self, new: Any, *, prob: float = 0.95) -> xr.Dataset:
        """Each coefficient of the `Varying` terms, with its mean in the formula included.

        Parameters
        ----------
        new
            A table or a gridded Dataset with the model's coordinates and covariates. Without the model's
            time, each fitted time is predicted.
        prob
            The mass of the central interval.

        Returns
        -------
        xarray.Dataset
            As from `predict`, along `covariate`.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> meuse, field = bk.datasets.meuse(), bk.Varying("dist")
        >>> fit = bk.Model("log(zinc) ~ dist", meuse, coords=("x", "y"), field=field).fit()
        >>> bool(fit.varying_coefficients(meuse)["mean"].mean() < 0)
        True
        """
        return varying.varying_coefficients(self._result, new, prob)

    def local_parameters(self, new: Any, *, prob: float = 0.95) -> xr.Dataset:
        """The local variance, range, angle and ratio of the `Nonstationary` terms.

        Parameters
        ----------
        new
            A table or a gridded Dataset with the model's coordinates and covariates. Without the model's
            time, each fitted time is predicted.
        prob
            The mass of the central interval.

        Returns
        -------
        xarray.Dataset
            As from `predict`, along `parameter`. A point fit's `sd`, `lower` and `upper` are NaN.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> meuse, field = bk.datasets.meuse(), bk.Nonstationary(vary="variance")
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y"), field=field).fit()
        >>> fit.local_parameters(meuse)["mean"].sel(parameter="nonstationary_variance").shape
        (155,)
        """
        return local_parameters(self._result, new, prob)

    def error_covariance(self, new: Any, *, target: str = "latent") -> xr.DataArray:
        """The covariance between the responses' prediction errors at each place, on the model's scale.

        Parameters
        ----------
        new
            A table or a gridded Dataset with the model's coordinates and covariates. Without the model's
            time, each fitted time is predicted.
        target
            `"latent"` for the regression plus the field, or `"observed"` for a fresh measurement.

        Returns
        -------
        xarray.DataArray
            Its last dimensions are `response` and `other_response`. Its diagonal is `predict`'s `sd` squared.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> data, field = bk.datasets.meuse()[::3], bk.Separable()
        >>> fit = bk.Model("log(zinc) + log(lead) ~ 1", data, coords=("x", "y"), field=field).fit()
        >>> fit.error_covariance(data[:5]).shape
        (5, 2, 2)
        """
        return cokriging.error_covariance(self._result, new, target)

    def predict_collocated(
        self, new: Any, *, target: str = "latent", scale: str = "model", prob: float = 0.95
    ) -> xr.Dataset:
        """Collocated cokriging: `predict`, where each row also uses the responses that it holds.

        Rows do not inform one another, so a secondary variable on a fine grid costs no large system.

        Parameters
        ----------
        new
            As for `predict`, with some of the responses.
        target
            `"latent"` for the field. `"observed"` completes the row's measurement, and returns the values
            that it holds as they are.
        scale
            `"model"` is that of the formula's transform, and `"data"` undoes it. Behind a link, both give
            rates or probabilities, and `"link"` gives the linear predictor.
        prob
            The mass of the central interval.

        Returns
        -------
        xarray.Dataset
            `mean`, `median`, `sd`, and the `lower` and `upper` ends of the interval.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> data, field = bk.datasets.meuse()[::3], bk.Separable()
        >>> fit = bk.Model("log(zinc) + log(lead) ~ 1", data, coords=("x", "y"), field=field).fit()
        >>> new = bk.datasets.meuse()[1::3].drop(columns="zinc")
        >>> with_lead, without = fit.predict_collocated(new), fit.predict(new)
        >>> bool((with_lead["sd"] < without["sd"]).all())
        True
        """
        return cokriging.predict_collocated(self._result, new, target, scale, prob)

    def spatial_regression(self, response: str, new: Any, *, prob: float | None = None) -> xr.DataArray:
        """The regression of one latent response on the others at the same place (Lan, 13 and 14).

        Parameters
        ----------
        response
            The name of the one to explain.
        new
            A table or a gridded Dataset with the model's coordinates and covariates. Without the model's
            time, each fitted time is predicted.
        prob
            If given, a first dimension `statistic` holds the `mean`, and the `lower` and `upper` ends of the
            credible interval.

        Returns
        -------
        xarray.DataArray
            Along `term`: the `Intercept`, which takes in the covariates of `new`, a slope for each other
            response, and the `residual_variance`. All are on the model's scale.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> data, field = bk.datasets.meuse()[::3], bk.Separable()
        >>> fit = bk.Model("log(zinc) + log(lead) ~ 1", data, coords=("x", "y"), field=field).fit()
        >>> fit.spatial_regression("zinc", data[:1])["term"].values.tolist()
        ['Intercept', 'lead', 'residual_variance']
        """
        return cokriging.spatial_regression(self._result, response, new, prob)

    def modes(
        self,
        n: int = 3,
        new: Any = None,
        *,
        weights: Weights = "area",
        rotation: str | None = None,
        prob: float = 0.95,
    ) -> xr.Dataset:
        """The leading eigenfunctions of the fitted covariance, with their scores and shares of the variance.

        The covariance is that of all the terms together, without measurement error and `Persistent` terms.
        The model needs times. Several responses give joint modes. For `SpaceTime`, and any other field with
        lags, it is the covariance of the filled table.

        Parameters
        ----------
        n
            How many. A covariance of a lower rank gives fewer.
        new
            A table or a grid of places at which to give the patterns. By default they are given at the data's
            sites, or on the grid in which the data came. The modes are the same either way.
        weights
            What each of the data's sites counts for. `"area"` is the cells' areas on a grid, and equal
            weights at scattered sites. None is equal weights. An array has the dimensions of a pattern, or
            some of them if it is a DataArray.
        rotation
            `"varimax"` rotates the `n` modes, so that each is large in one region.
        prob
            The mass of the central intervals.

        Returns
        -------
        xarray.Dataset
            Along `mode`, each beside its `_lower` and `_upper`: the `pattern`, with a weighted mean square of
            one; its `score` at each time; its `variance`; and its `share` of the data's whole variance about
            the mean, noise included. A point fit's intervals are approximate.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> data, field = bk.datasets.cosine_waves().data, bk.RandomEffects(bk.MultiResolution(10))
        >>> fit = bk.Model("z ~ 0", data, coords=("x", "y"), time="time", field=field).fit()
        >>> fit.modes(2)["score"].shape
        (2, 20)
        """
        return modes.modes(self._result, n, new, weights, rotation, prob)

    def eigenfunctions(self, new: Any = None, prob: float = 0.95) -> xr.Dataset:
        """The patterns of the `EOF` or `RandomEffects` term: orthogonal over the sites, of mean square one.

        `modes` gives those of all the terms together.

        Parameters
        ----------
        new
            A table or a grid of places. The default is the data's sites, or the grid that they came as.
        prob
            The mass of the central interval.

        Returns
        -------
        xarray.Dataset
            `mean`, `lower` and `upper` along `component`. A point fit's band comes from a Gaussian
            approximation to the posterior.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> data, field = bk.datasets.cosine_waves().data, bk.EOF(1, smoothing=0.1)
        >>> fit = bk.Model("z ~ 0", data, coords=("x", "y"), time="time", field=field).fit()
        >>> round(float((fit.eigenfunctions()["mean"] ** 2).mean()), 6)
        1.0
        """
        return eigenfunctions.eigenfunctions(self._result, new, prob)

    def scores(self, prob: float = 0.95) -> xr.Dataset:
        """What multiplies each of `eigenfunctions` at each time.

        Parameters
        ----------
        prob
            The mass of the central interval.

        Returns
        -------
        xarray.Dataset
            `mean`, `lower` and `upper`.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> data, field = bk.datasets.cosine_waves().data, bk.EOF(1, smoothing=0.1)
        >>> fit = bk.Model("z ~ 0", data, coords=("x", "y"), time="time", field=field).fit()
        >>> fit.scores()["mean"].shape
        (1, 20)
        """
        return eigenfunctions.scores(self._result, prob)

    def condition(self, data: Any) -> Self:
        """Krige from other observations, with the same parameters and coefficients.

        Parameters
        ----------
        data
            A table or a cube like the model's own. It takes the place of the training data.

        Returns
        -------
        PointFit or Posterior
            A new fit of the same kind.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> meuse = bk.datasets.meuse()
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
        >>> fewer = fit.condition(meuse[:50])
        >>> bool(fewer.predict(meuse[-1:])["sd"] > fit.predict(meuse[-1:])["sd"])
        True
        """
        fit = copy.copy(self)
        vars(fit).update(_given=(self._source, data))
        vars(fit).pop("_result", None)
        if not chunked.is_chunked(data):
            vars(fit).update(_result=fit._result, _given=None)
        return fit

    @property
    def _source(self) -> R:
        return self._given[0] if self._given else self._result

    @cached_property  # type: ignore[misc]
    def _result(self) -> R:
        """After `condition` on Dask arrays, those are read only once something but `fill` needs them."""
        assert self._given is not None
        source, data = self._given
        return source.condition(as_table(data), Grid.of(data, source.encoder.coords, source.encoder.time))

    def fill(self, where: Any = None, *, prob: float = 0.95) -> xr.Dataset:
        """The data in their own shape and units, with the gaps filled.

        A grid comes back as that grid, and a table as times by sites, with any steps at which no site has a
        row. Measured values stay as they are. After `condition` on Dask arrays, the result is lazy.

        Parameters
        ----------
        where
            True for each site or cell to fill. The default is those that were ever measured.
        prob
            The probability of the central interval.

        Returns
        -------
        xarray.Dataset
            `mean`, `median`, `sd`, `lower` and `upper` of a measurement, and the flag `observed`.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> data = bk.datasets.cosine_waves().data.sample(frac=0.8, random_state=0)
        >>> filled = bk.Model("z ~ 1", data, coords=("x", "y"), time="time").fit().fill()
        >>> filled["median"].dims, int(filled["median"].isnull().sum())
        (('time', 'site'), 0)
        """
        return fill_by_chunks(*self._given, where, prob) if self._given else fill(self._result, where, prob)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, for `bk.load` and ArviZ. It includes the data that the model reads.

        Parameters
        ----------
        path
            The file to write.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> import pathlib, tempfile
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> meuse = bk.datasets.meuse()
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
        >>> fit.save(folder / "zinc.nc")
        """
        save(self._result, path)

    def report(self, path: str | PathLike[str], *, test: Any = None, new: Any = None) -> None:
        """Write one self-contained HTML page: the map and its uncertainty, scores, warnings and checks.

        Parameters
        ----------
        path
            The file to write.
        test
            Held-out observations, on which the fit is scored beside a plain kernel.
        new
            The places to map. The default is a grid, or the data's own sites if the model has covariates.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> import pathlib, tempfile
        >>> folder = pathlib.Path(tempfile.mkdtemp())
        >>> meuse = bk.datasets.meuse()
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
        >>> fit.report(folder / "zinc.html", new=bk.datasets.meuse_grid())
        """
        from bayeskrig.plot.report.page import report

        report(self._result, path, test, new)

    def summary(self) -> pd.DataFrame:
        raise NotImplementedError


@dataclass(frozen=True, init=False, eq=False, repr=False)
class PointFit[M: HasModel](Fit[M, PointResult]):
    """What `Model.fit` returns: one set of parameters.

    Its intervals allow for the unknown coefficients, but not for the unknown covariance.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> meuse = bk.datasets.meuse()
    >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
    >>> isinstance(fit, bk.PointFit)
    True
    """

    def __repr__(self) -> str:
        return display.point_text(self._result)

    def _repr_html_(self) -> str:
        return display.point_html(self._result)

    @property
    def method(self) -> str:
        return self._result.method

    @property
    def converged(self) -> bool:
        return self._result.estimate.converged

    @property
    def cv(self) -> pd.DataFrame | None:
        """The cross-validation table, if the estimator tuned anything."""
        return None if self._result.estimate.cv is None else self._result.estimate.cv.copy()

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know about how the estimate was made."""
        return self._result.estimate.notes

    @property
    def params(self) -> Mapping[str, Any]:
        """The identified parameters by name, in the user's units. `beta` is a Series."""
        return MappingProxyType(summary.params(self._result))

    @property
    def log_likelihood(self) -> float:
        """On the scale of the formula's transform: restricted for REML, and otherwise the full one."""
        return self._result.log_likelihood()

    @property
    def aic(self) -> float:
        """From the full likelihood at the estimate, so that fits by any method and formula compare."""
        return self._result.aic(corrected=False)

    @property
    def aicc(self) -> float:
        """AIC with the correction for small samples (Hoeting et al., 2006)."""
        return self._result.aic(corrected=True)

    def summary(self) -> pd.DataFrame:
        """A table of the parameters.

        Returns
        -------
        pandas.DataFrame
            Each one's `estimate`, with the standard error `sd` of the coefficients.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> meuse = bk.datasets.meuse()
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
        >>> round(float(fit.summary().loc["beta[sqrt(dist)]", "estimate"]), 1)
        -2.6
        """
        return summary.summary(self._result)

    def mspe(self, new: Any, *, target: str = "latent", scale: str = "model") -> xr.DataArray:
        """The mean squared error of `predict`'s mean.

        On the model's scale it is the kriging variance. On the data's scale, under a logarithm, it is that
        of the unbiased lognormal predictor over repeated data, where `predict`'s `sd` is given these data.

        Parameters
        ----------
        new
            A table or a gridded Dataset with the model's coordinates and covariates. Without the model's
            time, each fitted time is predicted.
        target
            `"latent"` for the regression plus the field, or `"observed"` for a fresh measurement.
        scale
            `"model"` is that of the formula's transform, and `"data"` undoes it. Behind a link, both give
            rates or probabilities, and `"link"` gives the linear predictor.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> import bayeskrig as bk
        >>> meuse = bk.datasets.meuse()
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
        >>> fit.mspe(meuse[:5]).shape
        (5,)
        """
        return prediction.mspe(self._result, new, target, scale)

    def loo(self) -> Any:
        """The log density of each observation given all the others, at these parameters, as in `az.loo`.

        It is on the data's own scale, so fits under different transforms compare.

        Returns
        -------
        arviz_stats.ELPDData
            What `az.compare` takes.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> meuse = bk.datasets.meuse()
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
        >>> fit.loo().elpd_i.shape
        (155,)
        """
        return scoring.loo(self._result)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Posterior[M: HasModel](Fit[M, PosteriorResult]):
    """What `Model.sample` returns: draws of the parameters.

    Its intervals are quantiles of the mixture over draws. `point` is the fit that started the sampler, and
    `idata` is a plain ArviZ tree, whose `posterior` group holds identified quantities only.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> model = bk.Model("log(zinc) ~ 1", bk.datasets.meuse()[::4], coords=("x", "y"))
    >>> posterior = model.sample(random_seed=1, progressbar=False)
    >>> posterior.idata["posterior"]["exponential_range"].shape
    (4, 1000)
    """

    point: PointFit[M]
    idata: xr.DataTree

    def __init__(self, model: M, result: PosteriorResult, point: PointFit[M]) -> None:
        vars(self).update(model=model, _result=result, _given=None, point=point, idata=result.idata)

    def __repr__(self) -> str:
        return display.posterior_text(self._result)

    def _repr_html_(self) -> str:
        return display.posterior_html(self._result)

    @property
    def var_names(self) -> list[str]:
        """The few variables of `idata` that a reader wants, for ArviZ's `var_names=`.

        Every ArviZ plot can draw them. A pair plot takes six numbers, so a variable with too many entries is
        left out, `beta` first. With a larger `az.rcParams["plot.max_subplots"]` the list grows.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> model = bk.Model("log(zinc) ~ 1", bk.datasets.meuse()[::4], coords=("x", "y"))
        >>> model.sample(random_seed=1, progressbar=False).var_names
        ['beta', 'exponential_variance', 'exponential_range', 'noise_variance']
        """
        return summary.var_names(self.idata)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A table of credible intervals and diagnostics, beside the point estimate.

        Parameters
        ----------
        prob
            The mass of the central interval.

        Returns
        -------
        pandas.DataFrame
            Its `attrs["notes"]` says which parameters the data cannot tell apart, and explains the rows in
            `attrs["marks"]`, whose point estimate does not compare plainly. Where that is another quantity
            altogether, `point` is NaN.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> model = bk.Model("log(zinc) ~ 1", bk.datasets.meuse()[::4], coords=("x", "y"))
        >>> posterior = model.sample(random_seed=1, progressbar=False)
        >>> list(posterior.summary())
        ['point', 'mean', 'sd', 'lower', 'upper', 'ess_bulk', 'r_hat']
        """
        return summary.summary(self._result, prob)

    def simulate_data(
        self, draws: int = 1000, *, leave_one_out: bool = False, random_seed: validation.Seed = None
    ) -> xr.DataTree:
        """Data from the posterior predictive distribution, where the real ones were observed.

        Parameters
        ----------
        draws
            About how many, over all the chains.
        leave_one_out
            By default a draw is a whole new data set, with a new field and new errors, which suits
            `az.plot_ppc_dist`. If true, each value is drawn given all the other real ones. `az.plot_loo_pit`
            needs that, so only then does the result hold `log_likelihood`.
        random_seed
            A whole number or a NumPy generator.

        Returns
        -------
        xarray.DataTree
            A thinned `idata` with the group `posterior_predictive`, on the model's scale.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> model = bk.Model("log(zinc) ~ 1", bk.datasets.meuse()[::4], coords=("x", "y"))
        >>> posterior = model.sample(random_seed=1, progressbar=False)
        >>> posterior.simulate_data(40)["posterior_predictive"]["observed"].shape
        (4, 10, 39)
        """
        validation.count("draws", draws)
        rng = validation.generator(random_seed)
        return posterior_predictive.simulate_data(self._result.as_measured(), draws, leave_one_out, rng)

    def sensitivity(self) -> xr.DataTree:
        """The tree that `az.psense_summary` needs, to tell how far the posterior hangs on its priors.

        Returns
        -------
        xarray.DataTree
            The `posterior` of what `summary` shows, the `log_prior` of each parameter, and the joint
            `log_likelihood` with the field integrated out.

        Examples
        --------
        >>> import arviz as az, bayeskrig as bk
        >>> model = bk.Model("log(zinc) ~ 1", bk.datasets.meuse()[::4], coords=("x", "y"))
        >>> tree = model.sample(random_seed=1, progressbar=False).sensitivity()
        >>> list(az.psense_summary(tree))
        ['prior', 'likelihood', 'diagnosis']
        """
        return sensitivity(self._result)

    def loo(self) -> Any:
        """Leave-one-out by `az.loo`, from the exact density of each observation given all the others.

        The observations are dependent, so their marginal densities would not do (Bürkner et al., 2021).
        The densities are on the data's own scale, so fits under different transforms compare.

        Returns
        -------
        arviz_stats.ELPDData
            What `az.compare` takes.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> model = bk.Model("log(zinc) ~ 1", bk.datasets.meuse()[::4], coords=("x", "y"))
        >>> posterior = model.sample(random_seed=1, progressbar=False)
        >>> posterior.loo().elpd_i.shape
        (39,)
        """
        return scoring.loo(self._result)
