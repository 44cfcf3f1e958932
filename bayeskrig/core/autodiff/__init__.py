"""Gradients of plain NumPy code, with nothing to compile.

Terms state their covariance in NumPy. Run on `Traced` values, the same lines record how to pull a gradient
back. `rules` lists the NumPy functions that may be used, and `primitive` adds one with its own derivative.
General libraries cost either a compilation (PyTensor, JAX) or more per call than a small covariance does.
"""

from bayeskrig.core.autodiff import rules  # noqa: F401  (registers NumPy's functions)
from bayeskrig.core.autodiff.tape import *  # noqa: F403
