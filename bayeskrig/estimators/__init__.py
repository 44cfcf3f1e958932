"""Point estimators, by the name that `Model.fit` takes."""

from collections.abc import Callable
from functools import partial

from bayeskrig.estimators.base import Estimate
from bayeskrig.estimators.eof.estimator import penalized_likelihood
from bayeskrig.estimators.gcv import generalised_cross_validation
from bayeskrig.estimators.likelihood import maximum_likelihood
from bayeskrig.estimators.regularized.estimator import closed_form
from bayeskrig.estimators.variogram import fit_variogram

ESTIMATORS: dict[str, Callable[..., Estimate]] = {
    "closed_form": closed_form,
    "ecm": penalized_likelihood,
    "ml": partial(maximum_likelihood, treatment="ml"),
    "reml": partial(maximum_likelihood, treatment="reml"),
    "gcv": generalised_cross_validation,
    "variogram": fit_variogram,
}
