"""Groups of observations of unequal size, padded into one stack for PyTensor's batched linear algebra."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray

from bayeskrig.core.arrays import Integers, Points, group
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Params
from bayeskrig.inference.pymc.ops import translate
from bayeskrig.inference.pymc.symbolic import Tensor
from bayeskrig.terms.pairs import Pairs

type OnPairs = Callable[[Params, Pairs], Array]


@dataclass(frozen=True, eq=False)
class Groups:
    """Row g of `index` lists the members of group g, where `present`."""

    index: Integers
    present: NDArray[np.bool_]

    @classmethod
    def of(cls, members: list[Integers]) -> Self:
        sizes = np.array([len(rows) for rows in members])
        present = np.arange(sizes.max()) < sizes[:, None]
        index = np.zeros(present.shape, np.intp)
        index[present] = np.concatenate(members)
        return cls(index, present)

    @classmethod
    def by(cls, labels: Integers) -> Self:
        return cls.of(group(labels))

    @cached_property
    def _place(self) -> Integers:
        return np.flatnonzero(self.present)[np.argsort(self.index[self.present])]

    def spread(self, columns: Tensor) -> Tensor:
        """From a row for each member to groups × members × columns, with zeros in the padding."""
        stack = columns[self.index]
        return stack if self.present.all() else stack * self.present[:, :, None]

    def gather(self, stack: Tensor) -> Tensor:
        return stack.reshape((self.index.size, -1))[self._place]

    def padded(self, matrices: Tensor) -> Tensor:
        """The identity takes the place of the padding."""
        both = self.present[:, :, None] & self.present[:, None, :]
        return matrices if both.all() else pt.where(both, matrices, np.eye(both.shape[1]))

    def covariance(self, formula: OnPairs, params: Params, points: Points) -> Tensor:
        """The covariance matrix of each group of these points."""
        if len(self.index) == 1:
            return translate(formula, params, Pairs.outer(points))[None]
        pairs = Pairs(points, points, self.index[:, :, None], self.index[:, None, :])
        return self.padded(translate(lambda at: formula(at, pairs) + np.zeros(pairs.shape), params))


def cholesky(matrices: Tensor) -> Tensor:
    """Lower factors. They are NaN for a matrix that has none, which a sampler takes as a rejection."""
    return pt.sqrt(matrices) if matrices.type.shape[-1] == 1 else pt.linalg.cholesky(matrices)


def whiten(roots: Tensor, columns: Tensor) -> Tensor:
    """L⁻¹ B."""
    if roots.type.shape[-1] == 1:
        return columns / roots
    return pt.linalg.solve_triangular(roots, columns, lower=True, b_ndim=2)


def log_determinant(roots: Tensor) -> Tensor:
    """log|L L'|, for each of a stack."""
    return 2 * pt.log(pt.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1)
