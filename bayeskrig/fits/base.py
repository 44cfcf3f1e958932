"""The calls that a point fit and a posterior share."""

import copy
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig import options
from bayeskrig.data.encoder import Encoder, as_table
from bayeskrig.fits import averages, coefficients, cokriging, eigenfunctions, joint_draws, prediction
from bayeskrig.fits.ensemble import Ensemble
from bayeskrig.solvers.choice import check_repeats

if TYPE_CHECKING:
    from bayeskrig.model import Model


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Fit:
    """A model with its parameters: one set, or many draws.

    In every call, `new` is a table or a gridded Dataset with the model's coordinates and covariates. If the
    model has a time and `new` has none, each fitted time is predicted. `target` is `"latent"` for the field,
    or `"observed"` for a fresh measurement of it. `scale="data"` undoes the formula's transform.
    """

    model: "Model"
    _encoder: Encoder
    _ensemble: Ensemble
    # The table given to `condition`, if any.
    _conditioned_on: pd.DataFrame | None

    def __init__(self, model: "Model", ensemble: Ensemble, **attributes: Any) -> None:
        vars(self).update(
            attributes, model=model, _encoder=model._encoder, _ensemble=ensemble, _conditioned_on=None
        )

    @property
    def solver(self) -> str:
        """The solver that was used: `"vecchia"`, or `"exact"` for any that approximates nothing."""
        return self._ensemble.solver.kind

    def predict(
        self, new: Any, *, target: str = "latent", scale: str = "model", prob: float = 0.95
    ) -> xr.Dataset:
        """`mean`, `median`, `sd`, and the `lower` and `upper` ends of the central interval of mass `prob`."""
        return prediction.predict(self, new, target, scale, prob)

    def simulate(
        self,
        new: Any,
        draws: int = 100,
        *,
        target: str = "latent",
        scale: str = "model",
        random_seed: options.Seed = None,
    ) -> xr.DataArray:
        """Joint conditional draws, along the dimension `draw`."""
        options.count("draws", draws)
        return joint_draws.simulate(self, new, draws, target, scale, options.generator(random_seed))

    def exceedance(
        self, new: Any, threshold: Any, *, target: str = "latent", scale: str = "model"
    ) -> xr.DataArray:
        """The probability of exceeding a threshold: a number, or a mapping with one for each response.

        The threshold is on the scale `scale`, so give `scale="data"` with a limit in the data's units.
        """
        return prediction.exceedance(self, new, threshold, target, scale)

    def predict_average(
        self,
        new: Any,
        by: Any = None,
        *,
        scale: str = "model",
        prob: float = 0.95,
        random_seed: options.Seed = 0,
    ) -> xr.Dataset:
        """Block kriging: the latent field averaged over groups of the points in `new`, along `block`.

        `by` is a column of `new`, a label for each row, or polygons (a GeoDataFrame or GeoSeries). Without
        it there is one block. On the data's scale the average is not Gaussian, and is simulated.
        """
        return averages.predict_average(self, new, by, scale, prob, options.generator(random_seed))

    def covariance(self, a: Any, b: Any = None, *, prob: float | None = None) -> xr.DataArray:
        """The latent field's covariance between the places `a` and `b` (by default `a`), at one time.

        Its dimensions are `point` and `other_point`, then `response` and `other_response` if there are
        several. A posterior gives its mean. With `prob`, a first dimension `statistic` holds the `mean` and
        the `lower` and `upper` ends of the credible interval.
        """
        return prediction.covariance(self, a, a if b is None else b, prob)

    def varying_coefficients(self, new: Any, *, prob: float = 0.95) -> xr.Dataset:
        """Each coefficient of the `Varying` terms, its mean in the formula included, along `covariate`."""
        return coefficients.varying_coefficients(self, new, prob)

    def error_covariance(self, new: Any, *, target: str = "latent") -> xr.DataArray:
        """The covariance between the responses' prediction errors at each place, on the model's scale.

        Its last dimensions are `response` and `other_response`, and its diagonal is `predict`'s `sd` squared.
        """
        return cokriging.error_covariance(self, new, target)

    def predict_collocated(
        self, new: Any, *, target: str = "latent", scale: str = "model", prob: float = 0.95
    ) -> xr.Dataset:
        """Collocated cokriging: `predict`, where each row of `new` also uses the responses that it holds.

        Rows do not inform one another, so a secondary variable on a fine grid costs no large system.
        `target="observed"` completes the row's measurement, and returns the values it holds as they are.
        """
        return cokriging.predict_collocated(self, new, target, scale, prob)

    def spatial_regression(self, response: str, new: Any, *, prob: float | None = None) -> xr.DataArray:
        """The regression of one latent response on the others at the same place (Lan, 13 and 14).

        Along `term` are the `Intercept`, which takes in the covariates of `new`, a slope for each other
        response, and the `residual_variance`, all on the model's scale. `prob` works as in `covariance`.
        """
        return cokriging.spatial_regression(self, response, new, prob)

    def eigenfunctions(self, new: Any = None, prob: float = 0.95) -> xr.Dataset:
        """`mean`, `lower` and `upper` of the `EOF` term's eigenfunctions, along `component`.

        They are orthogonal over the sites, with a mean square of one, and `new` defaults to the sites. A
        point fit's band comes from a Gaussian approximation to the posterior.
        """
        return eigenfunctions.eigenfunctions(self, new, prob)

    def scores(self, prob: float = 0.95) -> xr.Dataset:
        """`mean`, `lower` and `upper` of what multiplies each of `eigenfunctions` at each time."""
        return eigenfunctions.scores(self, prob)

    def condition(self, data: Any) -> Self:
        """The same parameters and coefficients, kriging from these observations alone."""
        table = as_table(data)
        encoder = self.model._encoder.with_times(table)
        observations = encoder.observations(table)
        check_repeats(self._ensemble.covariance, observations)
        fit = copy.copy(self)
        vars(fit).update(
            _encoder=encoder, _ensemble=self._ensemble.conditioned(observations), _conditioned_on=table
        )
        return fit

    def save(self, path: str | PathLike[str]) -> None:
        """Write one netCDF file, for `bk.load` and ArviZ. It includes the data that the model reads."""
        from bayeskrig.fits.storage import save

        save(self, path)

    def report(self, path: str | PathLike[str], *, test: Any = None, new: Any = None) -> None:
        """Write one self-contained HTML page: the model, parameters, diagnostics, a map and checks.

        `test` holds observations to score. `new` holds the places to map: by default a grid, or the data's
        own sites if the model has covariates.
        """
        from bayeskrig.report.page import report

        report(self, path, test, new)  # type: ignore[arg-type]

    def summary(self) -> pd.DataFrame:
        raise NotImplementedError

    def _fitted(self) -> Ensemble:
        """The ensemble on the training data, whatever `condition` has done since."""
        return self._ensemble.source or self._ensemble


def flatten(name: str, value: Any, dims: tuple[str, ...], labels: Any) -> list[str]:
    """A label for each entry of a quantity, as ArviZ writes them: `beta[Intercept]`."""
    if not dims:
        return [name]
    axes = [labels.get(dim, range(size)) for dim, size in zip(dims, np.shape(value), strict=True)]
    entries = np.ndindex(np.shape(value))
    return [f"{name}[{', '.join(str(axis[i]) for axis, i in zip(axes, at, strict=True))}]" for at in entries]
