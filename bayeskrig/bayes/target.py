"""The posterior density without its gradient, as the independence sampler sees it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeskrig.bayes.folding import Folded
from bayeskrig.bayes.laplace import Whitened
from bayeskrig.data.arrays import Floats
from bayeskrig.parameters import Params, Space


@dataclass(frozen=True, eq=False)
class Target:
    """The log posterior at whitened coordinates z, and whatever `likelihood` kept of that point.

    `likelihood` takes the parameters and z. `unpool` is the last step back to the space's own vector.
    """

    likelihood: Callable[[Params, Floats], tuple[float, Any]]
    space: Space
    folded: Folded
    frame: Whitened
    unpool: Callable[[Floats], Floats] = np.asarray

    def support(self, points: Floats) -> Any:
        """Whether each point lies in the half of the folded coordinates that has the mass."""
        return (self.frame.vector(points)[:, self.folded.entries] > 0).all(axis=1)

    def __call__(self, z: Floats) -> tuple[float, Any]:
        vector = self.frame.vector(z)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            params, prior = self.space.unpack_with_prior(self.unpool(self.folded.unfold(vector)))
            if np.isfinite(prior := prior + self.folded.log_jacobian(vector)):
                value, state = self.likelihood(params, z)
                if np.isfinite(value):
                    return value + prior, state
        return -np.inf, None
