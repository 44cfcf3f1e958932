"""Pick the solver from the covariance's structure and the pattern of gaps."""

from bayeskrig.covariance import Covariance
from bayeskrig.data.arrays import Observations
from bayeskrig.solvers.base import Solver
from bayeskrig.solvers.dense import DenseSolver
from bayeskrig.solvers.panel import PanelSolver

# The first that suits is taken.
SOLVERS: list[type[Solver]] = [PanelSolver, DenseSolver]


def solver_for(covariance: Covariance, observations: Observations) -> Solver:
    chosen = next(solver for solver in SOLVERS if solver.suits(covariance, observations))
    return chosen(covariance, observations)
