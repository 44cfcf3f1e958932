"""Empirical orthogonal functions: a few smooth patterns, learnt from replicates."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from bayeskrig.autodiff import Array
from bayeskrig.data.arrays import Floats, Points
from bayeskrig.domain import Domain
from bayeskrig.parameters import Parameter, Params, Setting, declare
from bayeskrig.priors import Prior
from bayeskrig.splines import SplineBasis
from bayeskrig.terms import bartlett, eof_options, eof_scores
from bayeskrig.terms.base import Quantity, Term, state

if TYPE_CHECKING:
    from bayeskrig.kriging import Kriging

# The point fit uses at most this many spline functions, and the posterior between the other two numbers.
_MOST_FUNCTIONS, _FEWEST_SAMPLED, _MOST_SAMPLED = 200, 8, 100


@dataclass(frozen=True, repr=False)
class EOF(Term):
    """Σ_k w_k φ_k(s), with unknown smooth φ_k and scores w_k drawn afresh at each time (Chen and Huang, 2.2).

    `rank` is K, and `smoothing` the weight α of the roughness penalty. Each is a number, a list of
    candidates or "cv". Candidates are compared over `folds` groups of sites, leaving in every training set
    the sites of `always_train`: "boundary", a list of coordinates, or None.

    The posterior keeps the point fit's rank and smoothing; `smoothing=Prior(...)` samples α instead. The
    loadings √λ_k φ_k have independent Gaussian weights on the spline basis, with variance
    1 / (1 / scale² + α roughness / λ), where λ is the point fit's mean λ_k. So `scale` sets the prior of the
    components' variances. It is a number or a prior, and by default the residuals' standard deviation.
    """

    rank: int | Sequence[int] | str = "cv"
    smoothing: float | Sequence[float] | Prior | str = "cv"
    _: KW_ONLY
    scale: Setting = None
    folds: int = 5
    always_train: Sequence[Any] | str | None = "boundary"

    # What the point fit settles: K, α, the mean λ_k, and the most precision that the data give a weight.
    components: int = state(0)
    alpha: float = state()
    mean_variance: float = state(1.0)
    information: float = state(1.0)
    # The prior's weights are this orthogonal matrix times a Bartlett factor. A point fit has plain weights.
    rotation: Floats | None = state()  # noqa: RUF009

    estimator: ClassVar[str] = "ecm"
    low_rank: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "rank", eof_options.checked_rank(self.rank))
        object.__setattr__(self, "smoothing", eof_options.checked_smoothing(self.smoothing))
        object.__setattr__(self, "always_train", eof_options.checked_sites(self.always_train))
        eof_options.check_folds(self.folds)

    def bind(self, domain: Domain, name: str) -> Self:
        bound = super().bind(domain, name)
        eof_options.check_domain(bound)
        return bound

    def settle(self, rank: int, smoothing: float, mean_variance: float, information: float) -> Self:
        """The term of a point fit."""
        return self.with_state(
            components=rank,
            alpha=smoothing,
            mean_variance=mean_variance,
            information=information,
            rotation=None,
        )

    def splines(self, size: int = _MOST_FUNCTIONS) -> SplineBasis:
        """The smoothest splines with knots at the sites."""
        memo = self.domain.sites.memo
        if ("splines", size) not in memo:
            whole = SplineBasis.at(self.domain.sites.plane) if size == _MOST_FUNCTIONS else self.splines()
            memo["splines", size] = whole.smoothest(size)
        return memo["splines", size]

    def basis(self, points: Points) -> Floats:
        """The value at each point of each function that the weights multiply."""
        splines = self.splines() if self.rotation is None else self.splines(len(self.rotation))
        if splines not in points.memo:
            sites, which = points.distinct
            points.memo[splines] = splines(sites.plane)[which]
        return points.memo[splines]

    def parameters(self) -> list[Parameter]:
        if self.alpha is None:  # Until a fit settles the rank, only the prior's settings are known.
            given = [self._smoothing(self.smoothing)] if isinstance(self.smoothing, float | Prior) else []
            return [self._scale(), *given]
        if not self.components:
            return []
        if self.rotation is None:
            shape, dims = (len(self.splines()), self.components), (self.key("function"), "component")
            prior = Prior("Normal", sigma=np.sqrt(self.domain.variance[0]))
            return [
                Parameter(self.key("weights"), prior, shape=shape, dims=dims),
                self._smoothing(self.alpha),
            ]
        smoothing = self._smoothing(self.smoothing if isinstance(self.smoothing, Prior) else self.alpha)
        return [
            *bartlett.parameters(self.name, len(self.rotation), self.components),
            self._scale(),
            smoothing,
        ]

    def _smoothing(self, setting: Setting) -> Parameter:
        return declare(self.key("smoothing"), setting, Prior("LogNormal"))

    def _scale(self) -> Parameter:
        setting = float(np.sqrt(self.domain.variance[0])) if self.scale is None else self.scale
        return declare(self.key("scale"), setting, Prior("LogNormal"))

    def coordinates(self) -> dict[str, Any]:
        return {"component": np.arange(1, self.components + 1)} if self.components else {}

    def weights(self, params: Params) -> Array:
        """The loadings' weights on the spline basis, in a column for each component."""
        if not self.components:
            return np.zeros((len(self.splines()), 0))
        if self.rotation is None:
            return params[self.key("weights")]
        factor = bartlett.assemble(self.name, params, len(self.rotation), self.components)
        return self._prior_sd(params, len(self.rotation)) * (self.rotation @ factor)

    def loadings(self, params: Params, points: Points) -> Array:
        return self.basis(points) @ self.weights(params)

    def _prior_sd(self, params: Params, size: int) -> Array:
        stiffness = self.splines().roughness[:size, None] / self.mean_variance
        return (params[self.key("scale")] ** -2 + params[self.key("smoothing")] * stiffness) ** -0.5

    def _sampled_size(self) -> int:
        """The functions up to where the prior is thirty times as precise as the data can be."""
        alpha = self.smoothing.quantile(0.05) if isinstance(self.smoothing, Prior) else self.alpha
        roughness = self.splines().roughness
        useful = np.sum(alpha * roughness / self.mean_variance < 30 * self.information)
        return min(max(min(int(useful), _MOST_SAMPLED), _FEWEST_SAMPLED, self.components), len(roughness))

    def for_sampling(self, params: Params) -> tuple[Self, dict[str, Any]]:
        if not self.components or self.rotation is not None:
            return self, {}
        size, scale = self._sampled_size(), self._scale()
        start = {
            scale.name: scale.prior.median if scale.prior else scale.value,
            self.key("smoothing"): self.smoothing.median if isinstance(self.smoothing, Prior) else self.alpha,
        }
        rotation, factor = bartlett.orient(self.weights(params)[:size], self._prior_sd(start, size))
        return self.with_state(rotation=rotation), start | bartlett.take_apart(self.name, factor)

    def decompose(self, params: Params) -> tuple[Floats, Floats, Floats]:
        """The weights of the eigenfunctions, the roots of their eigenvalues, and the map to their scores.

        The basis is orthonormal over the sites, so this is a singular value decomposition. Each
        eigenfunction has a mean square of one over the sites, and its largest weight is positive.
        """
        left, roots, right = np.linalg.svd(self.weights(params), full_matrices=False)
        signs = np.sign(left[np.abs(left).argmax(axis=0), np.arange(self.components)])
        return left * signs, roots, (signs * roots)[:, None] * right

    def report(self, params: Params) -> dict[str, Quantity]:
        if not self.components:
            return {}
        weights, roots, _ = self.decompose(params)
        functions = self.basis(self.domain.sites) @ weights
        return {
            self.key("eigenvalue"): Quantity(roots**2, ("component",)),
            self.key("smoothing"): Quantity(params[self.key("smoothing")]),
            self.key("eigenfunction"): Quantity(functions.T, ("component", "site"), tabulated=False),
        }

    def recover(self, kriging: "Kriging", rng: np.random.Generator) -> dict[str, Quantity]:
        if not self.components:
            return {}
        scores = eof_scores.draw(self, kriging, rng)
        return {self.key("score"): Quantity(scores, ("component", "time"), tabulated=False)}

    def align(self, draws: dict[str, Floats], reference: Mapping[str, Quantity]) -> dict[str, Floats]:
        """Each eigenfunction, with its scores, takes the sign that agrees with the point fit's."""
        function, score = self.key("eigenfunction"), self.key("score")
        if function not in draws or function not in reference:
            return {}
        signs = np.copysign(1.0, (draws[function] * reference[function].value).sum(axis=-1, keepdims=True))
        return {name: signs * draws[name] for name in (function, score) if name in draws}
