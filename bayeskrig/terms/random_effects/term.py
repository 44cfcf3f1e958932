"""The spatial random effects model of Tzeng and Huang, for one response or several."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from scipy.spatial import KDTree

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, Points
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Parameter, Params, Setting
from bayeskrig.core.priors import FITTED, Prior, format_numbers
from bayeskrig.terms import lkj
from bayeskrig.terms.autoregressive import Autoregressive
from bayeskrig.terms.base import Caveat, Quantity, Term, state
from bayeskrig.terms.bases.bound import Bases
from bayeskrig.terms.bases.modes import Span
from bayeskrig.terms.bases.thin_plate import FUNCTIONS_PER_SITE
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.factors import Factors
from bayeskrig.terms.nugget import Microscale
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.random_effects.around import bind_around, check_around
from bayeskrig.terms.random_effects.empirical_bayes import Evidence, learn
from bayeskrig.terms.random_effects.parameterisations import Eigenpairs, Shrinkage
from bayeskrig.terms.random_effects.stated import Stated, checked_covariance
from bayeskrig.terms.structure import Diagonal, FixedBasis, Structure
from bayeskrig.terms.time_links import Stationary, TimeLink

# The size of a MultiResolution basis until cross-validation has chosen one.
_UNTUNED_SIZE = 24
# A posterior enlarges such a basis to at least this for one time, and at most this over all responses.
_SINGLE_TIME_SIZE, _LARGEST_GROWN = 48, 100
# The most patterns that a posterior has by default, and the most eigenvalues that a summary shows.
_LEADING = 10
# M is reported up to this size. Beyond it, its draws would outweigh everything else in a fit.
_LARGEST_REPORTED = 64
# v² as a share of v² + σ² under its default prior, where the data can tell them apart and where they cannot.
_MEDIAN_SHARE, _MEAN_SHARE = 0.003, 0.01


@dataclass(frozen=True, repr=False)
class Remainder(Microscale):
    """ξ, the micro-scale part of `RandomEffects`.

    The closed form finds `total`, which is v² + σ² without what the penalty moves there from M, and whether
    the data can tell the two apart. If they cannot, the default prior leaves v² a small share. If they can,
    it spans orders of magnitude: data bound v² from above only loosely, and a prior that is flat up to that
    bound would widen every interval.

    Splines with knots at the sites absorb white variance there, and have none to give back between them. So
    where the closed form was checked at held-out sites, `total` is a `floor`: away from the data's sites, a
    posterior draw gains what it lacks of that, times the `magnification` from white to kriging variance.
    """

    total: Any = state()
    separable: bool = state()
    magnification: Floats | None = state()
    floor: Floats | None = state()

    @property
    def label(self) -> str:
        return "microscale"

    def parameters(self) -> list[Parameter]:
        variance, *rest = super().parameters()
        if self.variance is not None:
            return [variance, *rest]
        if self.total is None:
            share = f"a small share of the closed form's v² + σ² ({FITTED})"
            return [replace(variance, known_as={variance.name: share}), *rest]
        if self.separable:
            prior = Prior("LogNormal", mu=np.log(_MEDIAN_SHARE * self.total), sigma=2.5)
        else:
            prior = Prior("Gamma", alpha=0.5, beta=0.5 / (_MEAN_SHARE * self.total))
        return [replace(variance, prior=prior.marked(FITTED), half_normal=not self.separable), *rest]

    def for_sampling(self, params: Params) -> tuple[Self, dict[str, Any]]:
        own_prior = isinstance(self.variance, Prior) or self.key("variance") in self.domain.priors
        plain = self.magnification is None or own_prior or self.floor is not None
        return self if plain else self.with_state(floor=np.atleast_1d(self.total)), {}

    def caveats(self, point: Self) -> dict[str, Caveat]:
        error = ", and the error of interpolation" * (point.magnification is not None)
        reason = f"The closed form's also holds what its basis and its penalty leave out of M{error}."
        return {} if point.total is None else {self.key("variance"): Caveat(reason, another=True)}

    @property
    def structure(self) -> Diagonal:
        """Among polygons as data, it is what the basis misses of each one's mean."""
        added, polygons = None if self.floor is None else self._added, self.domain.sites.nodes is not None
        return replace(super().structure, added=added, per_polygon=polygons)

    def covariance(self, params: Params, pairs: Pairs) -> Array:
        white = super().covariance(params, pairs)
        if self.floor is None or not (self._away(pairs.a).any() and self._away(pairs.b).any()):
            return white
        same = (pairs.distance <= self.domain.tolerance) * np.equal(*pairs.responses)
        return white + same * self._added(params, pairs.a)[pairs.i]

    def _white(self, params: Params) -> Floats:
        return np.atleast_1d(params[self.key("variance")] + params["noise_variance"])

    def _added(self, params: Params, points: Points) -> Floats:
        assert self.floor is not None
        lacking = np.maximum(self.floor - self._white(params), 0) * self.magnification
        return lacking[points.response] * self._away(points) * self.structure.reaches(points)

    def _away(self, points: Points) -> Any:
        """Whether each point is at none of the data's sites."""
        sites, near = self.domain.sites, self.domain.tolerance
        return points.kept(("away", sites), lambda: KDTree(sites.position).query(points.position)[0] > near)


@dataclass(frozen=True, repr=False, init=False)
class RandomEffects(Autoregressive):
    """Spatial random effects: basis functions whose weights have any covariance M.

    The term is f(s)'w_t + ξ(s, t), with var(w_t) = M, and ξ white with variance v² (Tzeng and Huang, 2.2 and
    3.2). With several responses w stacks their weights, so cross-covariances may be nonstationary and
    asymmetric. The point fit is a regularized closed form.

    Parameters
    ----------
    basis
        f: `MultiResolution()` by default, another basis, a function from an array of coordinates to a matrix
        with a row for each site, or a list or dictionary with one for each response.
    penalty
        τ, which the closed form takes off each eigenvalue of FMF', or "cv".
    covariance
        M in the coordinates of a basis of fixed size. A matrix fixes it. Its prior may be
        `Prior("InverseWishart", nu=, scale=)` or `Prior("LKJCholeskyCov", eta=, sd_dist=)`.
    candidates
        In place of `basis`, a list among which cross-validation chooses.
    bins
        For a single time: the bins along the data's longer side, a list to choose from, or 0 for none.
    folds
        The folds of sites that choose whatever is "cv".
    microscale
        v²: a number, a list or a `Prior`.
    patterns
        The most patterns that the default prior has beside its stationary part.
    enlarge
        Whether the posterior doubles a basis whose size cross-validation chose, which predicts better. With
        False it keeps the point fit's basis, so that the two estimate one M.
    around
        A kernel or a multivariate term, in place of the basis. M is then the stations' covariance, shrunk
        towards the kernel's. It learns each station's own variance and neighbours, and with a single time it
        is the kernel.
    strength
        How many times the kernel of `around` is worth, or "cv".
    lags
        With `around`: each value is also regressed on so many past times, at its own site and its neighbours.
        The kernel is then autoregressive. "auto" chooses the number, which may be 0.
    dynamics
        `"ar1"` makes the scores autoregressive. `"var1"` gives them a propagator matrix, so that patterns can
        travel.
    autocorrelation
        The correlation at a lag of one step: a number or a `Prior`. By default it is uniform.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> data, field = bk.datasets.cosine_waves().data, bk.RandomEffects(bk.MultiResolution(10))
    >>> fit = bk.Model("z ~ 0", data, coords=("x", "y"), time="time", field=field).fit()
    >>> fit.params["random_effects_M"].shape
    (10, 10)
    """

    basis: Any = None
    penalty: float | str = "cv"
    _: KW_ONLY
    candidates: Sequence[Any] | None = None
    bins: int | Sequence[int] | str = "cv"
    folds: int = 4
    microscale: Setting = None
    patterns: int | str = "auto"
    enlarge: bool = True
    around: Term | None = None
    strength: float | str = "cv"
    lags: int | str = 0
    matrix: Any = field(default=None, metadata={"argument": "covariance"})

    bases: Bases = state()
    parameterisation: Eigenpairs | Shrinkage | Stated = state()
    # F'F at the data, and the mean product over the sites of any two functions.
    gram: Floats = state()
    overlap: Floats = state()
    # How many eigenvalues are reported.
    shown: int = state()
    # From the closed form: τ, the white variances at τ = 0, and rows of τ followed by leading eigenvalues.
    chosen_penalty: float = state()
    white_variance: Floats = state()
    path: Floats = state()
    # What the data say of M in the posterior's bases, from which its prior is set.
    evidence: Evidence = state()

    takes_polygons: ClassVar[bool] = True

    def __init__(
        self,
        basis: Any = None,
        penalty: float | str = "cv",
        *,
        covariance: Any = None,
        candidates: Sequence[Any] | None = None,
        bins: int | Sequence[int] | str = "cv",
        folds: int = 4,
        microscale: Setting = None,
        patterns: int | str = "auto",
        enlarge: bool = True,
        around: Term | None = None,
        strength: float | str = "cv",
        lags: int | str = 0,
        dynamics: str | None = None,
        autocorrelation: Setting = None,
    ) -> None:
        vars(self).update(basis=basis, penalty=penalty, matrix=covariance, candidates=candidates, bins=bins)
        vars(self).update(folds=folds, microscale=microscale, patterns=patterns, around=around, lags=lags)
        vars(self).update(
            strength=strength, dynamics=dynamics, autocorrelation=autocorrelation, enlarge=enlarge
        )
        self.__post_init__()

    @property
    def estimator(self) -> str | None:  # type: ignore[override]
        return "closed_form" if isinstance(self.matrix, Prior | None) else None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "matrix", checked_covariance(self.matrix))
        penalty: Any = self.penalty
        if not (_is(penalty, "cv") or (isinstance(penalty, Real) and 0 <= float(penalty) < np.inf)):
            raise InputError(f'penalty is {penalty!r}, but must be "cv" or a number of at least 0.')
        if self.candidates is not None and self.basis is not None:
            raise InputError("RandomEffects has both a basis and candidates. Give one of them.")
        if self.candidates is not None and not (
            isinstance(self.candidates, list | tuple) and self.candidates
        ):
            raise InputError(f"candidates is {self.candidates!r}, but must be a list of bases.")
        if not _is(self.bins, "cv"):
            for bins in np.ravel(self.bins).tolist() or [self.bins]:
                validation.count('bins (if not "cv")', bins, 0)
        if not _is(self.patterns, "auto"):
            validation.count('patterns (if not "auto")', self.patterns, 0)
        validation.count("folds", self.folds, 2)
        check_around(self)

    @property
    def time_link(self) -> TimeLink:
        return Stationary() if self.lags else super().time_link

    @property
    def implied(self) -> tuple[Term, ...]:
        return (
            ((Remainder if self.estimator else Microscale)(self.microscale),) if self.around is None else ()
        )

    @property
    def structure(self) -> Structure:
        weights = None if self.parameterisation is None else self.parameterisation.weights
        return FixedBasis(
            self.loadings,
            features=self.features,
            root=self.root,
            weights=weights,
            times=self.time_link,
            factors=self._factors,
        )

    def _factors(self) -> Factors | None:
        prior = self.parameterisation
        if not (isinstance(prior, Shrinkage) and prior.rank):
            return None
        names = self.key("pattern_variance"), self.key("patterns")
        return Factors(lambda points: self.features(points) @ prior.frame, *names)

    def choices(self) -> list[Bases]:
        """The candidate bases, placed on the data."""
        domain = self.domain
        return [Bases.at(given, domain.responses, domain.sites) for given in self.candidates or [self.basis]]

    def bind(self, domain: Domain, name: str) -> Self:
        if self.around is not None:
            return bind_around(self, domain, name)
        bound = super().bind(domain, name)
        if domain.n_times > 1 and not _is(self.bins, "cv") and np.any(self.bins):
            raise InputError(f"bins serves a single time, but the data have {domain.n_times}. Leave it out.")
        if (matrix := bound.named_prior("M", self.matrix)) is not None:
            bound = bound.with_state(matrix=checked_covariance(matrix))._with_its_basis()
            return bound.with_state(parameterisation=bound._stated())
        bound = bound.using(bound.choices()[0].cut(min(_UNTUNED_SIZE, max(len(domain.sites) // 2, 1))))
        return bound.with_state(parameterisation=bound._prior(Span(bound.bases, domain.sites), found=1))

    def _with_its_basis(self) -> Self:
        bases, *others = self.choices()
        if others or any(placed.nested for placed in bases.each) or self.patterns != "auto":
            raise InputError(
                f"{self!r} states M, which needs one basis of a fixed size, and no patterns. Give a basis "
                "such as bk.MultiResolution(10)."
            )
        return self.using(bases)

    def _stated(self) -> Stated:
        squares = np.diag(self.overlap)
        usual = self.domain.variance[self.bases.owner] / np.where(squares > 0, squares, squares.max() or 1.0)
        return Stated.checked(self.key("M"), self.matrix, np.sqrt(usual))

    def assumptions(self) -> dict[str, Prior | str]:
        if self.matrix is None:
            return {self.key("M"): f"smooth patterns + a stationary part ({FITTED}), with the priors below"}
        return {
            self.key("M"): self.matrix
            if isinstance(self.matrix, Prior)
            else f"= {format_numbers(self.matrix)}"
        }

    def log_priors(self, params: Params) -> dict[str, float]:
        stated = self.parameterisation
        return stated.log_priors(self.key, params) if isinstance(stated, Stated) else {}

    def using(self, bases: Bases, gram: Floats | None = None) -> Self:
        """The term with these bases. Averages over sites use a few thousand of them at most."""
        coords = self.domain.sites.coords
        overlap = bases.overlap(coords[np.random.default_rng(0).permutation(len(coords))[:4000]])
        gram = bases.own(overlap) * len(coords) if gram is None else gram
        shown = min(_LEADING, int(np.linalg.matrix_rank(gram, hermitian=True)))
        return self.with_state(bases=bases, gram=gram, overlap=overlap, shown=shown)

    def _prior(self, span: Span, found: int) -> Shrinkage:
        """Room for two patterns more than were found, if there are two times to each."""
        auto = min(found + 2, _LEADING, self.domain.n_times // 2)
        return Shrinkage.around(
            span, self.domain.variance, int(auto if self.patterns == "auto" else self.patterns)
        )

    def for_sampling(self, params: Params) -> tuple[Self, dict[str, Any]]:
        if not isinstance(found := self.parameterisation, Eigenpairs):
            return self, {}
        # The point estimate of v² holds what the penalty took from M, so it is no start for the sampler.
        white = {"microscale_variance": np.squeeze(self.white_variance) / 100}
        if self.matrix is not None:
            stated, estimate = self._stated(), found.weights * found.eigenvalues @ found.weights.T
            term = self.with_state(parameterisation=stated, evidence=None)
            return term, stated.start(self.key, estimate, self.domain.n_times) | white
        bases = self.sampled_bases(int(FUNCTIONS_PER_SITE * len(self.domain.sites)))
        term, span = self if bases is self.bases else self.using(bases), Span(bases, self.domain.sites)
        prior, start = self._prior(span, found.rank), dict[str, Any]()
        if prior.rank:
            sd, evidence = (
                np.sqrt(self.domain.variance)[prior.modes.owner],
                self.evidence.within(self.sampled_bases().shared(bases) @ prior.weights),
            )
            prior, start = prior.facing(self.key, learn(span, sd, evidence, prior.rank))
        return term.with_state(parameterisation=prior, evidence=None), start | white

    def sampled_bases(self, most: int = _LARGEST_GROWN) -> Bases:
        """Cross-validation keeps a basis small against noise. A prior does that better, so it gets more."""
        if not (self.enlarge and any(placed.tuned for placed in self.bases.each)):
            return self.bases
        least = _SINGLE_TIME_SIZE if self.domain.n_times == 1 else 0
        return self.bases.grown(least, min(most, _LARGEST_GROWN // self.domain.n_responses))

    def caveats(self, point: Self) -> dict[str, Caveat]:
        if (theirs := len(point.gram)) == len(self.gram):
            return {}
        reason = (
            f"The point fit's M is on {theirs} basis functions, and the posterior's on {len(self.gram)}. "
            "RandomEffects(enlarge=False) samples on the point fit's own basis."
        )
        names = ("M", "eigenvalues", "effective_rank", "variance", "correlation")
        return dict.fromkeys(map(self.key, names), Caveat(reason))

    @property
    def n_eigenfunctions(self) -> int:
        return self.parameterisation.rank if isinstance(self.parameterisation, Eigenpairs) else self.shown

    @property
    def span(self) -> Callable[[Points], Floats]:
        return lambda points: self.bases.combine(points, np.eye(len(self.gram)))

    @property
    def penalty_path(self) -> tuple[Floats, float] | None:
        return None if self.path is None else (self.path, self.chosen_penalty)

    def parameters(self) -> list[Parameter]:
        return self.parameterisation.parameters(self.key, self.domain)

    def features(self, points: Points) -> Floats:
        """Φ = FW, the part of the loadings that no parameter changes."""
        own = self.parameterisation
        return points.latest(("features", self.name), lambda: self.bases.combine(points, own.weights), own)

    def root(self, params: Params) -> Array:
        """R, such that the loadings are ΦR."""
        return self.parameterisation.root(self.key, params)

    def loadings(self, params: Params, points: Points) -> Array:
        return self.features(points) @ self.root(params)

    def coordinates(self) -> dict[str, Any]:
        names = zip(self.domain.responses, self.bases.each, strict=True)
        functions = [f"{name} {k + 1}" for name, placed in names for k in range(placed.size)]
        orders = list(range(1, self.shown + 1))
        return {
            self.key("order"): orders,
            self.key("function"): functions,
            self.key("other_function"): functions,
        }

    def report(self, params: Params) -> dict[str, Quantity]:
        """The eigenvalues of FMF' and their effective rank; mean variances and correlations over sites."""
        factor = self.parameterisation.weights @ self.root(params)
        eigenvalues = np.maximum(np.linalg.eigvalsh(factor.T @ self.gram @ factor)[::-1], 0)
        matrix, member = factor @ factor.T, np.eye(self.domain.n_responses)[self.bases.owner]
        local = member.T @ (matrix * self.overlap) @ member
        found = {
            "eigenvalues": Quantity(
                np.concatenate([eigenvalues, np.zeros(_LEADING)])[: self.shown], (self.key("order"),)
            ),
            "effective_rank": Quantity(effective_rank(eigenvalues)),
            "variance": Quantity(local[0, 0]) if len(local) == 1 else Quantity(np.diag(local), ("response",)),
        }
        if len(local) > 1:
            found["correlation"] = Quantity(lkj.pair_correlations(local), ("response_pair",))
        if len(matrix) <= _LARGEST_REPORTED or self.matrix is not None:
            found["M"] = Quantity(matrix, (self.key("function"), self.key("other_function")), tabulated=False)
        if isinstance(self.parameterisation, Eigenpairs):
            found["penalty"] = Quantity(self.chosen_penalty)
            found["rank"] = Quantity(float(self.parameterisation.rank))
        return {self.key(name): quantity for name, quantity in found.items()}


def effective_rank(eigenvalues: Array) -> Array:
    """The exponential of the entropy of the eigenvalues' shares: r if r are equal and the others zero."""
    shares = eigenvalues / np.maximum(total := eigenvalues.sum(), 1e-300)
    return np.exp(-shares @ np.log(np.maximum(shares, 1e-300))) * (total > 0)


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word
