"""How observations follow from the latent field: the steps of a model that depend on its `family`."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from bayeskrig import options
from bayeskrig.covariance import Covariance
from bayeskrig.data.arrays import Floats, Observations
from bayeskrig.data.encoder import Encoder
from bayeskrig.data.transforms import Transform
from bayeskrig.domain import Domain
from bayeskrig.estimators import ESTIMATORS
from bayeskrig.estimators.base import Estimate
from bayeskrig.fits.ensemble import Ensemble
from bayeskrig.parameters import Params
from bayeskrig.regression import Regression
from bayeskrig.solvers.base import Solver
from bayeskrig.terms.base import Term
from bayeskrig.terms.white import Noise

if TYPE_CHECKING:
    import pymc as pm

    from bayeskrig.bayes.chains import Chain, Settings
    from bayeskrig.bayes.independence import Record


class Family:
    """Gaussian measurements of the field, and the interface of the other families."""

    # Whether the first response is 0 or 1.
    binary: ClassVar[bool] = False
    estimators: ClassVar[Mapping[str, Callable[..., Estimate]]] = ESTIMATORS
    default_method: ClassVar[str] = "reml"
    ensemble: ClassVar[type[Ensemble]] = Ensemble
    regression: ClassVar[type[Regression]] = Regression

    def bind(self, field: Term, noise: Noise, domain: Domain) -> Covariance:
        return Covariance.bind(field, noise, domain)

    def solver(self, asked: str) -> str:
        """The solver to take when this one is asked for."""
        return asked

    def describe(self, encoder: Encoder) -> list[str]:
        """Lines that a printed model adds to its equation."""
        return []

    def transforms(self, encoder: Encoder, scale: str, target: str) -> tuple[Transform, ...]:
        """For each response, what leads from the Gaussian scale to the one asked for."""
        options.one_of("scale", scale, ("model", "data"))
        return encoder.transforms if scale == "data" else (Transform(),) * len(encoder.transforms)

    def measure(self, values: Floats, observations: Observations) -> Floats:
        """What is recorded of the regression plus the field plus the error."""
        return values

    def draw(
        self, solver: Solver, start: Params, record: "Record", settings: "Settings", rng: np.random.Generator
    ) -> "Chain":
        from bayeskrig.bayes.sampling import draw

        return draw(solver, start, record, settings, rng)

    def to_pymc(self, encoder: Encoder, solver: Solver) -> "pm.Model":
        from bayeskrig.bayes.graph import build

        return build(encoder, solver)
