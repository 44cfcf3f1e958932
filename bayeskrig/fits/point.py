"""A point estimate, and plug-in kriging from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig import display
from bayeskrig.assess import residuals
from bayeskrig.errors import warn
from bayeskrig.estimators.base import Estimate
from bayeskrig.fits import lognormal
from bayeskrig.fits.base import Fit, flatten
from bayeskrig.terms.base import Quantity

if TYPE_CHECKING:
    from bayeskrig.model import Model


@dataclass(frozen=True, init=False, eq=False, repr=False)
class PointFit(Fit):
    """One set of parameters. Its intervals allow for the unknown coefficients, but not for the covariance."""

    method: str
    _estimate: Estimate

    def __init__(self, model: "Model", method: str, estimate: Estimate) -> None:
        ensemble = model._family.ensemble(estimate.covariance, model._observations, [estimate.params], "reml")
        super().__init__(model, ensemble, method=method, _estimate=estimate)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        head = f"PointFit by {self.method} ({self.solver} solver{state})"
        head += f": log-likelihood {self.log_likelihood:.2f}"
        return "\n".join([head, *self.notes, display.cells(self.summary()).to_string()])

    def _repr_html_(self) -> str:
        return display.point_html(self)

    @property
    def converged(self) -> bool:
        return self._estimate.converged

    @property
    def cv(self) -> pd.DataFrame | None:
        """The cross-validation table, if the estimator tuned anything."""
        return None if self._estimate.cv is None else self._estimate.cv.copy()

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know about how the estimate was made."""
        return self._estimate.notes

    @property
    def params(self) -> Mapping[str, Any]:
        """The identified parameters by name, in the user's units. `beta` is a Series."""
        found = {name: np.array(q.value)[()] for name, q in self._quantities.items()}
        found["beta"] = pd.Series(found["beta"], self._encoder.coefficients, name="beta")
        return MappingProxyType(found)

    @property
    def log_likelihood(self) -> float:
        """On the scale of the formula's transform: restricted for REML, and otherwise the full one."""
        return self._fitted().log_likelihood(restricted=self.method == "reml")

    @property
    def aic(self) -> float:
        """From the full likelihood at the estimate, so that fits by any method and formula compare."""
        return 2 * self._n_parameters - 2 * self._fitted().log_likelihood(restricted=False)

    @property
    def aicc(self) -> float:
        """AIC with the correction for small samples (Hoeting et al., 2006)."""
        k, room = self._n_parameters, len(self.model._observations) - self._n_parameters - 1
        return self.aic + 2 * k * (k + 1) / room if room > 0 else np.inf

    def summary(self) -> pd.DataFrame:
        """The `estimate` of each parameter, with the standard error `sd` of the coefficients."""
        labels = {"coefficient": self._encoder.coefficients, **self._ensemble.covariance.coordinates()}
        shown = {name: q for name, q in self._quantities.items() if q.tabulated}
        index = [entry for name, q in shown.items() for entry in flatten(name, q.value, q.dims, labels)]
        table = pd.DataFrame({"estimate": np.concatenate([np.ravel(q.value) for q in shown.values()])}, index)
        errors = self._fitted().kriging().beta_sd
        return table.assign(sd=np.concatenate([errors, np.full(len(table) - len(errors), np.nan)]))

    def mspe(self, new: Any, *, target: str = "latent", scale: str = "model") -> xr.DataArray:
        """The mean squared error of `predict`'s mean.

        On the model's scale it is the kriging variance. On the data's scale, under a logarithm, it is that
        of the unbiased lognormal predictor over repeated data, where `predict`'s `sd` is given these data.
        """
        return lognormal.mspe(self, new, target, scale)

    def loo(self) -> Any:
        """The log density of each observation given all the others, at these parameters, as in `az.loo`."""
        return residuals.plug_in_loo(self._fitted().kriging())

    @cached_property
    def _quantities(self) -> dict[str, Quantity]:
        kriging = self._fitted().kriging()
        return {"beta": Quantity(kriging.beta, ("coefficient",))} | kriging.covariance.report(kriging.params)

    @property
    def _n_parameters(self) -> float:
        counted = self._estimate.n_parameters
        return len(self._encoder.coefficients) + (
            self._ensemble.covariance.space.size if counted is None else counted
        )

    def _warn_if_doubtful(self) -> None:
        if not self.converged:
            warn(
                f"the {self.method} fit did not converge. Fix a parameter that the data hardly inform, "
                "drop a term, or use sample(), whose priors steady the estimate."
            )
        residuals.warn_of_lasting_effects(self._fitted())
