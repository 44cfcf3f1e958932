"""Pick the solver from the covariance's structure and the pattern of gaps."""

import numpy as np

from bayeskrig.covariance import Covariance
from bayeskrig.data.arrays import Observations, unique_rows
from bayeskrig.errors import InputError
from bayeskrig.solvers.base import Solver
from bayeskrig.solvers.dense import DenseSolver
from bayeskrig.solvers.kronecker import KroneckerSolver
from bayeskrig.solvers.panel import PanelSolver

# The first that suits is taken.
SOLVERS: list[type[Solver]] = [PanelSolver, KroneckerSolver, DenseSolver]


def solver_for(covariance: Covariance, observations: Observations) -> Solver:
    chosen = next(solver for solver in SOLVERS if solver.suits(covariance, observations))
    return chosen(covariance, observations)


def check_repeats(covariance: Covariance, observations: Observations) -> None:
    """Refuse different values at one site and time when the model has no error that could explain them."""
    variance = covariance.space.fixed.get(covariance.noise.key("variance"))
    if variance is None:
        return
    points, values = observations.points, observations.values
    errors = covariance.noise.variances(
        {covariance.noise.key("variance"): variance}, points.response, observations.sd
    )
    exact = np.flatnonzero(errors == 0)
    keys = (points.response, observations.site, points.time, *points.covariates.values())
    first, which = unique_rows(*(key[exact] for key in keys))
    for clash in np.flatnonzero(values[exact] != values[exact[first]][which])[:1]:
        rows = observations.row[[exact[first[which[clash]]], exact[clash]]]
        raise InputError(
            f"the rows at positions {rows[0]} and {rows[1]} are at one site and time but differ in "
            f"{covariance.domain.responses[points.response[exact[clash]]]!r}, and the measurement error is "
            "fixed at zero. Let Noise estimate its variance, or average the rows."
        )
