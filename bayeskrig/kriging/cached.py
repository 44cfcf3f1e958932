"""An ensemble that krigs each target once, for a program that asks many things of the same rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from bayeskrig.core.arrays import Floats, Points
from bayeskrig.families.mixture import Mixture
from bayeskrig.kriging.ensemble import Ensemble

# The most components × targets that are kept: about 250 MB.
_MOST = 10_000_000


@dataclass(frozen=True, eq=False)
class CachedEnsemble(Ensemble):
    """It holds each target's means, variances and Lagrange terms, by everything that describes the target."""

    known: dict[bytes, Floats] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, ensemble: Ensemble) -> Self:
        given = {part.name: getattr(ensemble, part.name) for part in fields(ensemble) if part.init}
        return replace(cls(**given), chosen=ensemble.mixture_draws)

    def predict(
        self, points: Points, design: Floats, noisy: bool, sd: Floats | None
    ) -> Iterator[tuple[slice, Mixture]]:
        if (len(self.known) + len(points)) * len(self.mixture_draws) > _MOST:
            yield from super().predict(points, design, noisy, sd)
            return
        optional = (column for column in (points.clock, sd) if column is not None)
        place = points.coords, points.response, points.time, *points.covariates.values()
        table = np.column_stack([*place, design, np.full(len(points), noisy), *optional])
        keys = [row.tobytes() for row in table]
        new = np.flatnonzero([key not in self.known for key in keys])
        for chunk, found in super().predict(points[new], design[new], noisy, None if sd is None else sd[new]):
            parts = [found.mean, found.variance, *(() if found.lagrange is None else [found.lagrange])]
            for k, moments in zip(new[chunk], np.moveaxis(np.array(parts), 2, 0), strict=True):
                self.known[keys[k]] = moments
        for chunk in self.chunks(len(points)):
            yield chunk, Mixture(*np.stack([self.known[key] for key in keys[chunk]], axis=2))
