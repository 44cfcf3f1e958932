"""A formula's random effects: the intercepts and slopes of groups, and smooths."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bayeskrig.core.arrays import Floats, Integers, Points
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Parameter, Params, declare
from bayeskrig.core.priors import SCALED, Prior
from bayeskrig.data.effects import Smooth
from bayeskrig.data.encoder import Encoder
from bayeskrig.terms.base import Component, Quantity, state
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.pairs import Pairs

# The scale of the half-normal prior of an effect's size, in standard deviations of the residuals. Most of a
# smooth's prior variance is in one bow, and a curve of two waves needs about eight times its own size.
_GROUP_SPREAD, _SMOOTH_SPREAD = 2.0, 10.0


@dataclass(frozen=True, repr=False)
class Effect(Component):
    """Z u, for independent normal coefficients u of one variance, which serve every time and place.

    Z comes from the points' `effects`. `scale` is the variance at which the effect is as large as the
    residuals. It is reported at its `labels`: a group's levels, or the knots at which a smooth's basis is
    `functions`.
    """

    scale: float = state()
    labels: Any = state()
    functions: Floats | None = state()

    @property
    def dim(self) -> str:
        return self.key("level" if self.functions is None else "knot")

    def coordinates(self) -> dict[str, Any]:
        return {self.dim: np.asarray(self.labels)}

    def parameters(self) -> list[Parameter]:
        spread = _GROUP_SPREAD if self.functions is None else _SMOOTH_SPREAD
        default = Prior("Gamma", alpha=0.5, beta=0.5 / (spread**2 * self.scale)).marked(SCALED)
        return [declare(self.key("variance"), None, default, closed=True, start=0.2 * self.scale)]

    def variance(self, params: Params) -> Array:
        return params[self.key("variance")]

    def covariance(self, params: Params, pairs: Pairs) -> Array:
        """Points that were encoded for the field alone have no effects."""
        a, b = pairs.a.effects.get(self.name), pairs.b.effects.get(self.name)
        if a is None or b is None:
            return 0.0

        def products() -> Floats:
            return pairs.inner(a[:, 1:], b[:, 1:]) * (a[pairs.i, 0] == b[pairs.j, 0])

        return self.variance(params) * pairs.kept(self.name, products)

    def levels(self, points: Points) -> Integers:
        """The numbers of the known levels, which a hurdle's amounts may lack, and of any others here."""
        known = np.arange(len(self.labels) if self.functions is None else 1)
        return np.union1d(known, points.effects[self.name][:, 0]).astype(np.intp)

    def design(self, points: Points, levels: Integers | None = None) -> sparse.csr_array:
        """Z, with the columns of these levels: by default, the points' own."""
        levels = self.levels(points) if levels is None else levels
        codes, values = points.effects[self.name][:, 0], points.effects[self.name][:, 1:]
        place, width = np.minimum(np.searchsorted(levels, codes), len(levels) - 1), values.shape[1]
        entries = values * (levels[place] == codes)[:, None]
        columns = place[:, None] * width + np.arange(width)
        starts, shape = np.arange(len(points) + 1) * width, (len(points), len(levels) * width)
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape)

    def reported(self, coefficients: Array) -> Quantity:
        values = coefficients if self.functions is None else self.functions @ coefficients
        return Quantity(values, (self.dim,), tabulated=False)


def effects_of(encoder: Encoder, points: Points, domain: Domain) -> tuple[Effect, ...]:
    """Those of the formulas, bound to the data."""
    found = []
    for name, (j, own) in encoder.effects.items():
        size = np.square(points.effects[name][points.response == j, 1:]).sum(axis=1).mean() or 1.0
        labels, functions = (own.knots, own.functions) if isinstance(own, Smooth) else (own.levels, None)
        effect = Effect().with_state(scale=domain.variance[j] / size, labels=labels, functions=functions)
        found.append(effect.bind(domain, name))
    return tuple(found)


def draw_effects(
    effects: Sequence[Effect], params: Params, points: Points, draws: int, rng: np.random.Generator
) -> Floats:
    """Their sum at some points under the prior, in a column for each draw."""
    found = np.zeros((len(points), draws))
    for effect in (effect for effect in effects if effect.name in points.effects):
        design = effect.design(points)
        found += design @ rng.normal(0, np.sqrt(effect.variance(params)), (design.shape[1], draws))
    return found
