"""Autoregressive scores, at a cost linear in the number of times."""

from bayeskrig.solvers.dynamic.solver import DynamicSolver

__all__ = ["DynamicSolver"]
