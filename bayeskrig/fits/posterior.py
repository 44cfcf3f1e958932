"""Posterior draws, and kriging that carries their uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskrig import display, options
from bayeskrig.assess import residuals
from bayeskrig.bayes import diagnostics
from bayeskrig.covariance import Covariance
from bayeskrig.data.arrays import Floats, central
from bayeskrig.fits.base import Fit, flatten
from bayeskrig.fits.point import PointFit
from bayeskrig.threads import blas_threads

if TYPE_CHECKING:
    from bayeskrig.model import Model

# The most pointwise log-likelihoods that are kept in `idata`, or computed by `loo`.
POINTWISE_LIMIT = 20_000_000


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Posterior(Fit):
    """Draws of the parameters. Intervals are quantiles of the mixture over draws.

    `point` is the fit that started the sampler, and `idata` is a plain ArviZ DataTree whose `posterior`
    group holds identified quantities only.
    """

    point: PointFit
    idata: xr.DataTree
    # The free parameters as the sampler saw them, as chains × draws × shape.
    _draws: Mapping[str, Floats]

    def __init__(
        self,
        model: "Model",
        point: PointFit,
        covariance: Covariance,
        draws: Mapping[str, Floats],
        idata: xr.DataTree,
    ) -> None:
        chains, length = (idata["posterior"].sizes[dim] for dim in ("chain", "draw"))
        sets = [
            covariance.space.fixed | {k: v[at] for k, v in draws.items()} for at in np.ndindex(chains, length)
        ]
        ensemble = model._family.ensemble(covariance, model._observations, sets, "prior")
        super().__init__(model, ensemble, point=point, idata=idata, _draws=draws)

    def __repr__(self) -> str:
        sizes = self.idata["posterior"].sizes
        head = f"Posterior of {sizes['chain']} chains × {sizes['draw']} draws ({self.solver} solver)"
        summary = self.summary()
        return "\n".join([head, *summary.attrs["notes"], display.cells(summary).to_string()])

    def _repr_html_(self) -> str:
        return display.posterior_html(self, diagnostics.problems(self.idata))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The `point` estimate beside the posterior's `mean`, `sd` and central interval, with diagnostics.

        `attrs["notes"]` says which parameters the data cannot tell apart.
        """
        options.probability(prob)
        posterior, tables = self.idata["posterior"].to_dataset(), []
        labels = {dim: posterior[dim].values for dim in posterior.dims}
        for name, draws in posterior.data_vars.items():
            if draws.attrs.get("tabulated", 1):
                index = flatten(str(name), draws.values[0, 0], tuple(map(str, draws.dims[2:])), labels)
                tables.append(
                    pd.DataFrame(_statistics(draws.values.reshape(*draws.shape[:2], -1), prob), index)
                )
        table = pd.concat(tables)
        table.insert(0, "point", self.point.summary()["estimate"].reindex(table.index))
        table.attrs["notes"] = diagnostics.confounded(self._fitted())
        return table

    def simulate_data(
        self, draws: int = 1000, *, leave_one_out: bool = False, random_seed: options.Seed = None
    ) -> xr.DataTree:
        """A new `idata` with the group `posterior_predictive`, thinned to about `draws` over all chains.

        Each draw is a whole new data set on the model's scale: a new field and new errors, at the training
        sites. It suits `az.plot_ppc_dist` and `az.plot_ppc_tstat`. With `leave_one_out`, each value is drawn
        given all the other real ones instead. That is what `az.plot_loo_pit` and `az.loo_metrics` need, so
        only then does the result hold `log_likelihood`.
        """
        from bayeskrig.bayes.predictive import simulate_data

        options.count("draws", draws)
        return simulate_data(self, draws, leave_one_out, options.generator(random_seed))

    def loo(self) -> Any:
        """Leave-one-out by `az.loo`, from the exact density of each observation given all the others.

        The observations are dependent, so their marginal densities would not do (Bürkner et al., 2021).
        """
        import arviz as az

        ensemble = self._fitted()
        if not self._draws:  # Every draw has the same densities, and there is nothing to reweight.
            return residuals.plug_in_loo(ensemble.kriging())
        if "log_likelihood" in self.idata.children:
            return az.loo(self.idata, pointwise=True)
        sets = ensemble.spaced(max(POINTWISE_LIMIT // len(ensemble.observations), 100))
        with blas_threads(ensemble.solver.width):
            pointwise = np.array([[ensemble.kriging(i).pointwise_log_likelihood() for i in sets]])
        thinned = az.from_dict(
            {"log_likelihood": {"observed": pointwise}}, dims={"observed": ["observation"]}
        )
        return az.loo(thinned, pointwise=True, reff=1.0)


type AnyFit = PointFit | Posterior


def _statistics(draws: Floats, prob: float) -> dict[str, Floats]:
    lower, upper = central(draws, prob, axis=(0, 1))
    ess, r_hat = diagnostics.mixing(draws)
    spread = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1))}
    return spread | {"lower": lower, "upper": upper, "ess_bulk": ess, "r_hat": r_hat}
