"""Plain kriging of a fit's own data, beside which its scores can be read."""

import numpy as np

from bayeskrig.core.errors import InputError, collected_warnings
from bayeskrig.inference import estimators
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.results.result import PointResult, Result
from bayeskrig.terms.stationary import Exponential


def plain_kernel(fit: Result) -> PointResult | None:
    """The same formula with an exponential kernel for each response, unless the fit is that already."""
    model = fit.model
    if repr(model.field) == repr(Exponential()) or not model.encoder.coords:
        return None
    try:
        with collected_warnings():  # They would be about a model that the user did not ask for.
            plain = BoundModel.bind(model.table, model.arguments | {"field": Exponential(), "priors": None})
            method = estimators.method_for(plain, "auto")
            estimate = estimators.estimate(plain, method, np.random.default_rng(0))
            found = PointResult.of(plain, method, estimate)
    except InputError:
        return None
    return found if fit.conditioned_on is None else found.condition(fit.conditioned_on)
