"""Empirical orthogonal functions: a few smooth patterns, learnt from replicates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import linalg

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, Points, dots
from bayeskrig.core.autodiff import Array
from bayeskrig.core.parameters import Parameter, Params, Setting, declare
from bayeskrig.core.priors import FITTED, SCALED, Prior
from bayeskrig.terms.autoregressive import Autoregressive
from bayeskrig.terms.base import Quantity, state
from bayeskrig.terms.bases.splines import SplineBasis
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.eof import arguments, interpolation_error
from bayeskrig.terms.eof.graph import SiteFunctions
from bayeskrig.terms.eof.shapes import ShapePrior
from bayeskrig.terms.factors import Factors
from bayeskrig.terms.structure import FixedBasis, LowRank, Structure

# The most spline functions that a point fit uses, and a posterior.
_MOST_FUNCTIONS, _MOST_SAMPLED = 200, 100
# Splines cost the cube of the sites. Beyond this many, where tuning takes minutes, the penalty is sparse.
_MOST_KNOTS = 500


@dataclass(frozen=True, repr=False)
class EOF(Autoregressive):
    """Empirical orthogonal functions: a few smooth patterns, learnt from replicates.

    The term is Σ_k w_k φ_k(s), with unknown smooth φ_k, and scores w_k that are drawn afresh at each time
    (Chen and Huang, 2.2). The point fit maximises a penalized likelihood by ECM.

    Parameters
    ----------
    rank
        K: a number, a list of candidates, or "cv".
    smoothing
        The weight α of the roughness penalty: a number, a list of candidates or "cv". With a `Prior`, the
        posterior samples it.
    dynamics
        `"ar1"` makes the scores autoregressive. `"var1"` gives them a propagator matrix, so that patterns can
        travel.
    autocorrelation
        The correlation at a lag of one step: a number or a `Prior`. By default it is uniform.
    variance
        The posterior's prior of each component's variance. By default it is scaled to the data.
    folds
        The groups of sites over which candidates are compared.
    always_train
        The sites that stay in every training set: "boundary", a list of coordinates, or None.

    Notes
    -----
    In the posterior a component is an amplitude times a shape, whose weights on a spline basis are Gaussian
    with the penalty as their precision. By default the rank, the smoothing and the shapes' axes are the point
    fit's. If one `rank`, the `smoothing` and `variance` are all given, the prior owes nothing to the data:
    the shapes are then made orthonormal, and `variance` is the prior of the eigenvalues.

    Beyond 500 sites the penalty is a sparse one between neighbours, the folds are of times, and the posterior
    is within the span of the point fit's patterns. Their error beyond that enters the bands alone.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> data, field = bk.datasets.cosine_waves().data, bk.EOF(2, smoothing=0.1)
    >>> fit = bk.Model("z ~ 0", data, coords=("x", "y"), time="time", field=field).fit()
    >>> fit.eigenfunctions()["mean"].sizes["component"]
    2
    """

    rank: int | Sequence[int] | str = "cv"
    smoothing: float | Sequence[float] | Prior | str = "cv"
    _: KW_ONLY
    variance: Prior | None = None
    folds: int = 5
    always_train: Sequence[Any] | str | None = "boundary"

    # What the point fit settles: K, α, and the splines that the weights multiply. On a symmetric grid
    # another machine could turn those differently.
    components: int = state(0)
    alpha: float = state()
    functions: SplineBasis | SiteFunctions | None = state()
    shapes: ShapePrior = state(ShapePrior())
    # Whether it was given dynamics, which its estimator sees it without.
    forecasts: bool = state(False)

    estimator: ClassVar[str] = "ecm"
    takes_polygons: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "rank", arguments.checked_rank(self.rank))
        object.__setattr__(self, "smoothing", arguments.checked_smoothing(self.smoothing))
        object.__setattr__(self, "always_train", arguments.checked_sites(self.always_train))
        validation.count("folds", self.folds, 2)
        arguments.check_variance(self.variance)

    @property
    def structure(self) -> Structure:
        if self.alpha is not None and not self.components:
            return LowRank(self.loadings)
        if isinstance(self.functions, SiteFunctions):
            parts: Any = {"features": self.basis, "root": self.weights, "factors": self._factors}
            return FixedBasis(self.loadings, self._to_scores, times=self.time_link, **parts)
        return LowRank(self.loadings, self._to_scores, times=self.time_link, factors=self._factors)

    @property
    def reference(self) -> Floats | None:
        """The weights of the point fit's eigenfunctions, if this is the term that a sampler sees."""
        return self.shapes.reference

    def _factors(self) -> Factors | None:
        """In the frame of `pin`'s directions, the shapes are triangular with a fixed diagonal."""
        if self.reference is None or self.shapes.orthonormal or isinstance(self.smoothing, Prior):
            return None
        root = self.shapes.root(self._penalty(self.alpha))
        frame, triangle = np.linalg.qr(root.T @ self.reference, mode="complete")
        names, weights = (self.key("variance"), self.key("shape")), root @ frame
        return Factors(lambda points: self.basis(points) @ weights, *names, frame, 1 / triangle.diagonal())

    def _to_scores(self, params: Params) -> Floats:
        return self.decompose(params)[2]

    def bind(self, domain: Domain, name: str) -> Self:
        bound = super().bind(domain, name).with_state(forecasts=self.dynamics is not None)
        smoothing = bound.named_prior("smoothing", None if self.smoothing == "cv" else self.smoothing)
        bound = bound.with_state(
            smoothing=smoothing or "cv",
            variance=bound.named_prior("eigenvalue", bound.named_prior("variance", self.variance)),
        )
        arguments.check_domain(domain, name, self.rank, bound.highest_rank)
        bound.parameters()
        if not isinstance(self.always_train, str | None):
            arguments.named_sites(self.always_train, domain.sites.coords, complain=True)
        return bound

    @property
    def _stated(self) -> bool:
        """Whether the user has given all that the prior needs."""
        given = (
            isinstance(self.rank, int) and isinstance(self.smoothing, float | Prior) and bool(self.variance)
        )
        return given and not isinstance(self.functions, SiteFunctions)

    def assumptions(self) -> dict[str, Prior | str]:
        penalty = "Gaussian, with the roughness penalty as precision"
        if self.many_sites and not isinstance(self.functions, SplineBasis):
            return {self.key("eigenfunction"): f"Gaussian, within the span of the point fit's ({FITTED})"}
        if self._stated:
            return {self.key("eigenfunction"): f"{penalty}, then orthonormal"}
        found: dict[str, Prior | str] = {
            self.key("eigenfunction"): f"{penalty}, along the point fit's axes ({FITTED})"
        }
        if not isinstance(self.smoothing, float | Prior):
            found[self.key("smoothing")] = f"= the choice of cross-validation ({FITTED})"
        return found

    @property
    def n_eigenfunctions(self) -> int:
        return self.components

    def highest_rank(self) -> int:
        """With a component for every site or time, nothing would be left to measure the noise."""
        return min(len(self.domain.sites if self.many_sites else self.splines()), self.domain.n_times) - 1

    @property
    def many_sites(self) -> bool:
        return len(self.domain.sites) > _MOST_KNOTS

    @property
    def span(self) -> Callable[[Points], Floats] | None:
        return self.basis if isinstance(self.functions, SiteFunctions) else None

    def loading_errors(self, points: Points) -> Floats | None:
        own = self.functions
        return own.at(points, own.errors) if isinstance(own, SiteFunctions) and self.components else None

    def settle(self, rank: int, smoothing: float, shapes: ShapePrior | None = None) -> Self:
        """The term of a point fit."""
        shapes = shapes or ShapePrior()
        return self.with_state(components=rank, alpha=smoothing, functions=self.splines(), shapes=shapes)

    def splines(self, size: int = _MOST_FUNCTIONS) -> SplineBasis:
        """The smoothest splines with knots at the sites, or the functions that stand in for them."""
        sites = self.domain.sites
        whole: Any = self.functions
        if whole is None:
            whole = sites.kept(SplineBasis, lambda: SplineBasis.at(sites.plane, _MOST_FUNCTIONS))
        return whole if size >= len(whole) else sites.kept((whole, size), lambda: whole.smoothest(size))

    def basis(self, points: Points) -> Floats:
        """The value at each point of each function that the weights multiply."""
        splines = self.splines() if self.reference is None else self.splines(len(self.reference))
        (sites, which), own = points.distinct, self.functions
        if isinstance(own, SiteFunctions):
            return points.kept(splines, lambda: own.at(points, own.values))
        return points.kept(splines, lambda: sites.mean_of(lambda at: splines(at.plane))[which])

    def parameters(self) -> list[Parameter]:
        if self.alpha is None:  # Until a fit settles the rank, only the prior's settings are known.
            given = [self._smoothing(self.smoothing)] if isinstance(self.smoothing, float | Prior) else []
            return [self._variance(), *given]
        if not self.components:
            return []
        if self.reference is None:
            weights = self._matrix("weights", len(self.splines()), np.sqrt(self.domain.variance[0]))
            # A solver lays itself out at the start, where a propagator needs loadings of full rank.
            start = np.eye(weights.shape[0], self.components) * np.sqrt(self.domain.variance[0])
            return [replace(weights, role="loadings", start=start), self._smoothing(self.alpha)]
        shape = self._matrix("shape", len(self.reference), 1.0)
        if self.shapes.orthonormal:
            # The likelihood ignores the shapes' lengths and angles, which a search for the mode would take
            # to zero. Holding as many rows as there are shapes keeps them.
            rows = linalg.qr(self.reference.T, mode="r", pivoting=True)[1][: self.components]
            shape = replace(shape, typical=np.isin(np.arange(len(self.reference)), rows)[:, None])
        if isinstance(self.smoothing, Prior):
            return [self._smoothing(self.smoothing), self._variance(), replace(shape, spread=self._spread)]
        return [self._smoothing(self.alpha), self._variance(), shape]

    def _matrix(self, name: str, size: int, sd: float) -> Parameter:
        shape, dims = (size, self.components), (self.key("function"), "component")
        return Parameter(self.key(name), Prior("Normal", sigma=sd), shape=shape, dims=dims, known_as={})

    def _smoothing(self, setting: Setting) -> Parameter:
        return declare(self.key("smoothing"), setting, Prior("LogNormal"))

    def _variance(self) -> Parameter:
        # The components share the residuals' variance. A prior as wide as a kernel's would inflate them.
        default = Prior("LogNormal", mu=np.log(0.15 * self.domain.variance[0]), sigma=1.25).marked(SCALED)
        each = declare(self.key("variance"), self.variance, default)
        return replace(each, shape=(self.components,), dims=("component",)) if self.components else each

    def coordinates(self) -> dict[str, Any]:
        return {"component": np.arange(1, self.components + 1)} if self.components else {}

    def weights(self, params: Params) -> Array:
        """The loadings' weights on the spline basis, in a column for each component."""
        if not self.components:
            return np.zeros((len(self.splines()), 0))
        if self.reference is None:
            return params[self.key("weights")]
        standard, penalty = params[self.key("shape")], self._penalty(params[self.key("smoothing")])
        if isinstance(self.smoothing, Prior):
            standard = standard / self.shapes.spread(penalty)
        return self.shapes.weights(penalty, standard, params[self.key("variance")])

    def loadings(self, params: Params, points: Points) -> Array:
        if not self.components:
            return np.zeros((len(points), 0))
        loadings, domain = self.basis(points) @ self.weights(params), self.domain
        if not self.bends:
            return loadings
        basis = interpolation_error.basis(self.splines(), domain.sites, points, domain.tolerance)
        if basis is None:
            return loadings
        weights, _, to_scores = self.decompose(params)
        if (deviates := params.get(self.key("deviates"))) is None:
            departure = basis @ self.between(params)
        else:  # The same distribution at each point, though not the same joint one.
            scale = interpolation_error.scale(weights, self.splines())
            departure = np.outer(np.sqrt(dots(basis, basis)), scale * deviates)
        return loadings + (departure @ to_scores)[points.distinct[1]]

    @property
    def deviates(self) -> int:
        return self.components * self.bends

    @property
    def bends(self) -> bool:
        """Whether its draws depart from their splines between the sites: those of a curved posterior do."""
        curved = self.reference is not None and len(self.reference) > self.splines().linear
        return curved and len(self.domain.sites) <= interpolation_error.MOST_SITES

    def between(self, params: Params) -> Floats:
        """The eigenfunctions' weights on `interpolation_error.functions`, drawn from their prior.

        The draw's own last digits seed them, so they are the same on every call and need no storing.
        """
        rng = np.random.default_rng(np.float32(params[self.key("shape")][-1]).view(np.uint32))
        size = len(interpolation_error.functions(self.splines(), self.domain.sites))
        scale = interpolation_error.scale(self.decompose(params)[0], self.splines())
        return scale * rng.standard_normal((size, self.components))

    def _penalty(self, smoothing: Array) -> Array:
        """α times the roughness of each function that the weights multiply."""
        return smoothing * self.splines().roughness[: None if self.reference is None else len(self.reference)]

    def _spread(self, params: Params) -> Array:
        return self.shapes.spread(self._penalty(params[self.key("smoothing")]))

    def sampled_size(self) -> int:
        """How many of the splines a posterior uses."""
        alpha = self.smoothing.quantile(0.05) if isinstance(self.smoothing, Prior) else self.alpha
        useful = self.shapes.useful(self._penalty(alpha))
        return max(min(useful, _MOST_SAMPLED), self.splines().linear, self.components)

    def for_sampling(self, params: Params) -> tuple[Self, dict[str, Array]]:
        if not self.components or self.reference is not None:
            return self, {}
        # 1 / n is the mean square of the paper's φ where there is nothing but the EOF and noise.
        stated = replace(self.shapes, orthonormal=True, mean_square=1 / len(self.domain.sites))
        term = self.with_state(shapes=stated) if self._stated else self
        size, prior, sampled = term.sampled_size(), self._variance().prior, self.smoothing
        assert prior is not None
        reference, roots, _ = _decompose(self.weights(params)[:size])
        term = self.with_state(shapes=replace(term.shapes, reference=reference))
        start = {
            self.key("smoothing"): (alpha := sampled.median if isinstance(sampled, Prior) else self.alpha)
        }
        spread = term._spread(start) if isinstance(sampled, Prior) else 1.0
        standard = reference / term.shapes.sd(term._penalty(alpha))
        if self._stated:
            standard *= np.sqrt(size) / np.linalg.norm(standard, axis=0)
        start[self.key("shape")] = spread * np.clip(standard, -5, 5)
        start[self.key("variance")] = np.clip(roots**2, prior.quantile(0.01), prior.quantile(0.99))
        return term, start

    def decompose(self, params: Params) -> tuple[Floats, Floats, Floats]:
        """The weights of the eigenfunctions, the roots of their eigenvalues, and the map to their scores.

        The basis is orthonormal over the sites, so this is a singular value decomposition. Each
        eigenfunction has a mean square of one over the sites, and its largest weight is positive.
        """
        return _decompose(self.weights(params))

    def report(self, params: Params) -> dict[str, Quantity]:
        if not self.components:
            return {}
        weights, roots, _ = self.decompose(params)
        found = {
            self.key("eigenvalue"): Quantity(roots**2, ("component",)),
            self.key("smoothing"): Quantity(params[self.key("smoothing")]),
        }
        if isinstance(self.functions, SiteFunctions):
            found[self.key("rotation")] = Quantity(
                weights.T, ("component", self.key("function")), tabulated=False
            )
            if self.reference is not None:  # Every draw's values at so many sites would fill the memory.
                return found
        functions = self.basis(self.domain.sites) @ weights
        return found | {
            self.key("eigenfunction"): Quantity(functions.T, ("component", "site"), tabulated=False)
        }

    def align(self, draws: dict[str, Floats], reference: Mapping[str, Quantity]) -> dict[str, Floats]:
        """Each eigenfunction, with its scores, takes the sign that agrees with the point fit's."""
        function = self.key("rotation" if isinstance(self.functions, SiteFunctions) else "eigenfunction")
        score = self.key("score")
        if function not in draws or function not in reference:
            return {}
        signs = np.copysign(1.0, (draws[function] * reference[function].value).sum(axis=-1, keepdims=True))
        return {name: signs * draws[name] for name in (function, score) if name in draws}


def _decompose(weights: Floats) -> tuple[Floats, Floats, Floats]:
    left, roots, right = np.linalg.svd(weights, full_matrices=False)
    signs = np.sign(left[np.argmax(np.abs(left), axis=0), np.arange(len(roots))])
    return left * signs, roots, (signs * roots)[:, None] * right
