"""The Model: data, a formula and a field, checked at once and ready to fit or sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig.core import validation
from bayeskrig.core.console import printable
from bayeskrig.core.errors import InputError, collected_warnings
from bayeskrig.core.memory import require_draws
from bayeskrig.core.parallel.tasks import at_most
from bayeskrig.core.priors import Prior
from bayeskrig.fits import PointFit, Posterior
from bayeskrig.inference import estimators
from bayeskrig.inference.draws import starting_point
from bayeskrig.inference.from_trace import from_trace
from bayeskrig.inference.mcmc.chains import Settings
from bayeskrig.inference.mcmc.sample import for_these_priors, prepare, sample
from bayeskrig.inference.prior_predictive import simulate_prior
from bayeskrig.inference.trace import check as check_trace
from bayeskrig.kriging.bound import ARGUMENTS, BoundModel, HasModel, bound_of
from bayeskrig.results import display, scoring
from bayeskrig.results.result import PointResult, PosteriorResult, result_of
from bayeskrig.results.storage.save import restore
from bayeskrig.terms.base import Quantity, Term
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.nugget import Noise

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Model(HasModel):
    """response = regression + a sum of spatial terms + measurement error.

    Parameters
    ----------
    formula
        In Wilkinson notation, such as `"log(zinc) ~ sqrt(dist)"`. Several responses are joined by `+`, or
        given as a list of formulas. `~ 0` is a known mean of zero.
    data
        One row for each site and time: a DataFrame, GeoDataFrame, xarray Dataset or path. A missing
        response is unobserved.
    coords
        The names of one to three coordinate columns. A field of `BYM2` or `Leroux` needs none.
    time
        The column of times. They are independent replicates, unless the field links them.
    crs
        With a geographic system, such as `"EPSG:4326"`, `coords` are longitude and latitude, and distances
        are in km.
    field
        A term or a sum of terms. The default is `Exponential()` for one response and `LMC()` for several.
    noise
        The measurement error. The default is an unknown variance for each response.
    family
        `"poisson"`, `"negativebinomial"`, `"binomial"`, `"bernoulli"`, `"probit"`, `"t"`, `"gamma"`,
        `"tweedie"`, `"beta"`, `"hurdle_gamma"`, `"hurdle_lognormal"`, `"hurdle_poisson"` or
        `"hurdle_negativebinomial"` for the first response, or a list with one for each. Predictions are then
        means, rates or probabilities, and those of the latent field have `scale="link"`. The formula
        takes `offset(log(time))`, `p(positive, trials)` and
        `censored(log(z), status)`.
    solver
        `"exact"`, or `"vecchia"` to condition each value on its neighbours only, at a cost linear in the
        number of sites. `"auto"` takes that beyond 3,000 values at one time, or 3,000 sites beside a
        persistent term or a dynamic kernel.
    priors
        Priors by name: a coefficient or its term in the formula, such as `"sqrt(dist)"`, or anything that
        the printed model lists. A number fixes a parameter.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> meuse = bk.datasets.meuse()
    >>> model = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y"), field=bk.Matern(nu=1.5))
    >>> model.responses
    ('zinc',)
    """

    formula: str | tuple[str, ...]
    coords: tuple[str, ...]
    time: str | None
    crs: str | None
    field: Term
    noise: Noise
    family: str | tuple[str, ...]
    solver: str
    priors: Mapping[str, Prior | float]

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Any,
        *,
        coords: str | Sequence[str] | None = None,
        time: str | None = None,
        crs: Any = None,
        field: Term | None = None,
        noise: Noise | None = None,
        family: str | Sequence[str] = "gaussian",
        solver: str = "auto",
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        given = formula, coords, time, crs, field, noise, family, solver, priors
        super().__init__(BoundModel.bind(data, dict(zip(ARGUMENTS, given, strict=True))))

    def __repr__(self) -> str:
        return display.model_text(self._bound)

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_html_(self) -> str:
        return display.model_html(self._bound)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the training table."""
        table = self._bound.table.copy()
        return table.reset_index(drop=True) if table.attrs.pop("from_file", None) else table

    @property
    def responses(self) -> tuple[str, ...]:
        return self._bound.responses

    def fit(
        self, method: str = "auto", random_seed: validation.Seed = None, *, cores: int | None = None
    ) -> PointFit["Model"]:
        """A point estimate. It needs no PyMC model.

        Parameters
        ----------
        method
            `"auto"` takes the closed form for `RandomEffects`, ECM where there is an `EOF`, empirical Bayes
            for `Nonstationary`, and otherwise `"reml"`, whose alternatives are `"ml"`, `"gcv"` and
            `"variogram"`. Other families and censored values take `"laplace"`, which uses the priors, or
            `"ml"`.
        random_seed
            It draws the folds of any cross-validation. Without one they are the same on every call.
        cores
            The most worker processes that a long cross-validation may start. With 1, it starts none.

        Returns
        -------
        PointFit

        Examples
        --------
        >>> import bayeskrig as bk
        >>> meuse = bk.datasets.meuse()
        >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
        >>> fit.method
        'reml'
        """
        method = estimators.method_for(self._bound, method)
        rng = validation.generator(0 if random_seed is None else random_seed)
        with at_most(cores):
            found = estimators.estimate(self._bound, method, rng)
        found = replace(found, notes=found.notes + self._bound.ignored_priors(method))
        result = PointResult.of(self._bound, method, found)
        scoring.warn_if_doubtful(result)
        return PointFit(self, result)

    def sample(
        self,
        draws: int | None = None,
        tune: int = 400,
        chains: int = 4,
        init: PointFit["Model"] | None = None,
        random_seed: validation.Seed = None,
        progressbar: bool = True,
        **kwargs: Any,
    ) -> Posterior["Model"]:
        """Draw from the posterior. Ctrl-C keeps the draws so far.

        Parameters
        ----------
        draws, tune, chains
            The draws that each chain keeps, those that it tunes on, and the number of chains. By default a
            chain keeps 1,000, and if those fall short of an effective sample size of 400 or an R-hat of 1.01,
            it runs on, up to 8 times as long, and is thinned. A stated `draws` is obeyed.
        init
            The point fit to start from. By default, `fit()`.
        random_seed
            A whole number or a NumPy generator.
        progressbar
            Whether to show progress.
        **kwargs
            `cores` limits how many chains run at once. `sampler` is `"auto"`, which goes by the model's
            structure and size, `"nuts"`, `"independence"`, or `"pymc"` for `pm.sample` on `to_pymc()`, to
            which any other keyword then goes. Otherwise such a keyword, as `target_accept=0.99`, asks for
            NUTS and goes to `nutpie.sample`.

        Returns
        -------
        Posterior

        Examples
        --------
        >>> import bayeskrig as bk
        >>> model = bk.Model("log(zinc) ~ 1", bk.datasets.meuse()[::4], coords=("x", "y"))
        >>> model.sample(random_seed=1, progressbar=False).summary().shape
        (4, 7)
        """
        settings = for_these_priors(self._bound, Settings.of(draws, tune, chains, progressbar, kwargs))
        rng = validation.generator(random_seed)
        require_draws(settings.chains * (settings.draws + settings.tune), 1)
        prepare(self._bound, settings)
        with at_most(kwargs.get("cores")):
            start = result_of(init := self._starting_fit(init)).point
        drawn = sample(self._bound, start.estimate, start.quantities, settings, rng)
        return Posterior(self, PosteriorResult.of(self._bound, start, drawn), init)

    def to_pymc(self, latent: bool = False, observed: bool = True) -> "pm.Model":
        """The model that `sample` draws from, as a PyMC model to extend.

        It has each quantity of a posterior that is a function of the parameters, under the same name and
        dimensions. A term that takes its rank or basis from cross-validation is fitted first.

        Parameters
        ----------
        latent
            Keep the scores, and `latent`, the regression plus the field at each observed value. By default
            the field of Gaussian values is integrated out.
        observed
            If false, the likelihood is left to you, and `latent` is kept for it.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> import bayeskrig as bk
        >>> graph = bk.Model("log(zinc) ~ 1", bk.datasets.meuse(), coords=("x", "y")).to_pymc(observed=False)
        >>> graph["latent"].type.shape
        (155,)
        """
        from bayeskrig.inference.pymc.build import build

        for name, value in {"latent": latent, "observed": observed}.items():
            if not isinstance(value, bool | np.bool_):
                raise InputError(f"{name} is {type(value).__name__}, but takes True or False.")
        return build(self._bound, *self._for_sampling(), bool(latent), bool(observed))

    def from_trace(self, trace: xr.DataTree) -> Posterior["Model"]:
        """A posterior from your own draws of `to_pymc()`, or of a graph that extends it.

        If the graph kept `latent`, predictions krige from its draws, and so hold under any likelihood.

        Parameters
        ----------
        trace
            What `pm.sample` returned. Your own variables in it go on into `idata` and the summary.

        Returns
        -------
        Posterior

        Examples
        --------
        >>> import bayeskrig as bk, pymc as pm
        >>> model = bk.Model("log(zinc) ~ 1", bk.datasets.meuse()[::4], coords=("x", "y"))
        >>> with model.to_pymc() as graph:
        ...     survey = pm.Normal("survey", graph["exponential_range"], 5, observed=500)
        ...     trace = pm.sample(200, tune=200, cores=1, random_seed=1, progressbar=False)
        >>> int(model.from_trace(trace).summary().loc["exponential_range", "mean"].round(-2))
        500
        """
        check_trace(self._bound, trace)
        start = result_of(self._default_fit).point
        drawn = from_trace(self._bound, start.estimate, start.quantities, trace, np.random.default_rng(0))
        return Posterior(self, PosteriorResult.of(self._bound, start, drawn), self._default_fit)

    @cached_property
    def _default_fit(self) -> PointFit["Model"]:
        """The graph and its traces rest on one fit. It may warn of a likelihood that is not used."""
        with collected_warnings():
            return self.fit()

    def _for_sampling(self) -> tuple[Covariance, dict[str, Any], dict[str, Quantity]]:
        """The covariance as a sampler sees it, a set of its parameters, and any fit's quantities."""
        covariance = self._bound.covariance
        if not any(x.estimator or getattr(x, "dynamics", None) == "var1" for x in covariance.terms):
            return *covariance.for_sampling(covariance.space.start()), {}
        point = result_of(self._default_fit).point
        return *starting_point(self._bound, point.estimate), point.quantities

    def simulate_prior(self, draws: int, random_seed: validation.Seed = None) -> xr.DataTree:
        """Draw parameters and data from the prior.

        Parameters
        ----------
        draws
            How many.
        random_seed
            A whole number or a NumPy generator.

        Returns
        -------
        xarray.DataTree
            With the groups `prior` and `prior_predictive`, for ArviZ.

        Examples
        --------
        >>> import bayeskrig as bk
        >>> model = bk.Model("log(zinc) ~ 1", bk.datasets.meuse(), coords=("x", "y"))
        >>> model.simulate_prior(10)["prior_predictive"]["observed"].shape
        (1, 10, 155)
        """
        require_draws(validation.count("draws", draws), len(self._bound.observations))
        rng = validation.generator(random_seed)
        return simulate_prior(self._bound, self._for_sampling()[0], draws, rng)

    def _starting_fit(self, init: PointFit["Model"] | None) -> PointFit["Model"]:
        if init is None:
            return self.fit()
        if not isinstance(init, PointFit):
            raise InputError(f"init takes the result of fit(), but got a {type(init).__name__}.")
        if init.model is not self and _identity(bound_of(init.model)) != _identity(self._bound):
            raise InputError("init is the fit of another model or other data. Pass this model's own fit().")
        return init


def _identity(model: BoundModel) -> str:
    """Its equation, its sizes and today's priors, which follow the data's scale."""
    return display.model_text(replace(model, covariance=replace(model.covariance, former_priors=None)))


def load(path: str | PathLike[str], *, basis: Any = None) -> Any:
    """Read a fit that `save` wrote. Nothing is compiled, and nothing in the file is run.

    Parameters
    ----------
    path
        The netCDF file.
    basis
        A file cannot hold a function, so a fit with a callable basis needs it again: the function, or a list
        or dictionary of them.

    Returns
    -------
    PointFit or Posterior

    Examples
    --------
    >>> import bayeskrig as bk
    >>> import pathlib, tempfile
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> meuse = bk.datasets.meuse()
    >>> fit = bk.Model("log(zinc) ~ sqrt(dist)", meuse, coords=("x", "y")).fit()
    >>> fit.save(folder / "zinc.nc")
    >>> bk.load(folder / "zinc.nc").method
    'reml'
    """
    result = restore(path, basis)
    HasModel.__init__(model := object.__new__(Model), result.model)
    point = PointFit(model, result.point)
    return Posterior(model, result, point) if isinstance(result, PosteriorResult) else point
