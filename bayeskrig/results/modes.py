"""The modes of a fitted covariance: their patterns, scores and shares, each with an interval."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import linalg
from scipy.special import chdtri, expit, logit, ndtri

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, Points, central
from bayeskrig.core.errors import InputError, warn
from bayeskrig.core.parallel.tasks import with_progress
from bayeskrig.core.parallel.threads import blas_threads
from bayeskrig.core.parameters import Params
from bayeskrig.data.targets import Targets, encode_targets
from bayeskrig.data.zones import as_labels
from bayeskrig.inference.mcmc.choice import log_posterior
from bayeskrig.inference.mcmc.reparameterise import whiten
from bayeskrig.kriging import modes as spectral
from bayeskrig.kriging.effects import regression_moments
from bayeskrig.kriging.modes import Modes, Projection, Sites
from bayeskrig.results.result import PosteriorResult, Result
from bayeskrig.results.sites import Places, Weights
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance, total
from bayeskrig.terms.lagged.term import lagged_of
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Diagonal, LowRank

if TYPE_CHECKING:
    from bayeskrig.kriging.filled_field import FilledField

# The numbers in all the draws of the patterns, or of the field, that are held at once.
_HELD = 20_000_000
# With 500 draws, an end of a 95% interval has a Monte Carlo error of an eighth of a standard deviation.
DRAWS, _FEWEST_DRAWS = 500, 100
# The draws of the parameters at which scores are kriged.
_KRIGED = 50
# The fewest simulations of the kriging error. They give its standard deviation to a sixth.
_FEWEST_SIMULATIONS = 20
# Laplace's approximation takes a gradient for each parameter, so it serves up to this many values times
# parameters. That always leaves room for a kernel's few, and never for more than `whiten` takes.
_LAPLACE_WORK, _LAPLACE_PARAMETERS = 5_000_000, (20, 1500)
# The modes beyond those asked for with which they mix in a new record.
_FURTHER = 10
# A mode's variance misfits if its scores are this improbable, and differ from it by at least this factor.
_MISFIT, _NOTABLE = 0.001, 1.25


def modes(fit: Result, n: int, new: Any, weights: Weights, rotation: str | None, prob: float) -> xr.Dataset:
    validation.count("n", n)
    validation.probability(prob)
    if rotation is not None:
        validation.one_of("rotation", rotation, ("varimax",))
    time, times = fit.encoder.time, fit.encoder.times
    if time is None or times is None:
        raise InputError("modes describe how a field varies over time, but the model has none. Give time=.")
    places = Places(fit.model, fit.model.encoder.grid)
    targets = None if new is None else encode_targets(places.encoder, new, need_design=False)
    names = [term.name for term in fit.fitted.covariance.terms if not term.structure.persistent]
    found = Decomposition(fit, names, places, places.sites(weights), n, targets, rotation is not None, True)
    if not found.count:
        raise InputError(
            f"the fit of {fit.model.field!r} has no pattern that changes with time, so it has no modes. Give "
            "the field a kernel, or an EOF of a stated rank, such as bk.EOF(3)."
        )
    (variance, share), scores = found.sizes(prob), found.scores(prob)
    _warn_of_misfit(variance[0], scores[0], (scores[2] - scores[0]) / ndtri((1 + prob) / 2))
    units = fit.encoder.units_on("model") if fit.model.gaussian else {}
    bands: dict[str, list[Any]] = {
        "pattern": [(targets or places).label(x, ("mode",)) for x in found.patterns(prob)],
        "score": [(("mode", time), x, units) for x in scores],
        "variance": [("mode", x, {key: f"({unit})^2" for key, unit in units.items()}) for x in variance],
        "share": [("mode", x) for x in share],
    }
    ends = ("", "_lower", "_upper")
    fields = {name + end: x for name, three in bands.items() for end, x in zip(ends, three, strict=True)}
    attrs = bands["pattern"][0].attrs | {"time": time, "prob": prob, "rotation": rotation or "none"}
    return xr.Dataset(fields, {"mode": np.arange(1, found.count + 1), time: as_labels(times)}, attrs)


def _warn_of_misfit(variances: Floats, scores: Floats, sd: Floats) -> None:
    """Under the fitted covariance, the scores' mean square over a mode's variance is a scaled chi-square."""
    for mode, (variance, own, error) in enumerate(zip(variances, scores, sd, strict=True), 1):
        carried = own[1:] @ own[:-1] / (own @ own or 1.0)
        times, square = _independent_share(carried) * len(own), np.mean(own**2)
        least, most = variance * chdtri(times, [1 - _MISFIT, _MISFIT]) / times
        if square > max(most, _NOTABLE * variance) or square + np.mean(error**2) < min(
            least, variance / _NOTABLE
        ):
            warn(
                f"the fitted covariance gives mode {mode} a variance of {variance:.3g}, but in the data its "
                f"scores have a mean square of {square:.3g}. So this field misses the data's large patterns, "
                "though it may predict well. To study the patterns, fit an EOF alone, such as bk.EOF(10)."
            )
            return


def _independent_share(autocorrelation: float) -> float:
    """The share of autocorrelated times that count towards a covariance (Bartlett, 1935)."""
    return (1 - autocorrelation**2) / (1 + autocorrelation**2)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """At most `n` modes of the sum of the terms with these `names`, at each of `most` draws.

    They take the signs of `reference`, by default the point fit's modes. A posterior's mean pattern is
    shorter than its draws, unless it is made `unit` again. Results have a first axis for the estimate and the
    two ends of its interval, and then one for the mode.
    """

    fit: Result
    names: Sequence[str]
    places: Places
    sites: Sites
    n: int
    targets: Targets | None = None
    rotated: bool = False
    unit: bool = False
    reference: Floats | None = None
    most: int = DRAWS

    @cached_property
    def count(self) -> int:
        return min(self.n, self._rank)

    def patterns(self, prob: float) -> Floats:
        """At the targets, or else the sites."""
        values = np.empty((3, self.count, len(self.targets or self.sites.points)))
        for chunk, points in self._chunks():
            drawn = np.array([self._pattern(one, points).T for one in self._draws])
            if self._sampled:
                centre, (lower, upper) = self._standardiser.T @ drawn.mean(axis=0), central(drawn, prob)
                values[..., chunk] = centre, np.minimum(lower, centre), np.maximum(upper, centre)
            else:
                # Modes that mix are shortened on average, so the error is taken about the estimate itself.
                centre = self._pattern(self._estimate, points).T
                values[..., chunk] = _normal(centre, np.sqrt(np.mean((drawn - centre) ** 2, axis=0)), prob)
        return values

    @property
    def estimated_patterns(self) -> Floats:
        """A point fit's, at the sites."""
        return self._pattern(self._estimate, None).T

    def sizes(self, prob: float) -> tuple[Floats, Floats]:
        """The variances and the shares. A posterior gives their medians."""
        variances = np.array([self._variance(one) for one in self._draws])
        shares = variances / [[one.whole] for one in self._draws]
        if self._sampled:
            return tuple(np.array([np.median(x, axis=0), *central(x, prob)]) for x in (variances, shares))  # type: ignore[return-value]
        variance = self._variance(self._estimate)
        odds, drawn = (logit(np.clip(x, 1e-12, 1 - 1e-12)) for x in (variance / self._estimate.whole, shares))
        logarithm = _normal(np.log(variance), np.log(variances).std(axis=0), prob)
        return np.exp(logarithm), expit(_normal(odds, drawn.std(axis=0), prob))

    def scores(self, prob: float) -> Floats:
        """The field at each time, projected on the patterns. The interval allows for errors in both."""
        ensemble, rng = self.fit.ensemble, np.random.default_rng(0)
        affordable = _HELD // (len(self.sites.points) * len(ensemble.observations.points.by_time))
        simulations = int(np.clip(affordable, _FEWEST_SIMULATIONS, DRAWS))
        step = -(-len(self._draws) // min(_KRIGED, simulations))
        projection = self._filled or Projection(self.names, self.sites)
        drawn = [self._functional(self._pattern(one, None)) for one in self._draws[::step]]
        if self._sampled:
            own = self._functional(self._mean @ self._standardiser) if self.unit else np.mean(drawn, axis=0)
            work = [(index, [one]) for index, one in zip(self._indices[::step], drawn, strict=True)]
        else:
            own, work = self._functional(self._pattern(self._estimate, None)), [(0, drawn)]
        centres, others, variances = [], [], []
        with blas_threads(ensemble.solver.width):
            for index, functionals in with_progress(work, len(work), "Kriging the scores"):
                means = projection.mean(kriging := ensemble.kriging(index), np.hstack([own, *functionals]))
                centre, *rest = np.split(means, len(functionals) + 1, axis=1)
                centres.append(centre)
                others.extend(rest)
                variances.append(projection.variance(kriging, own, -(-simulations // len(work)), rng))
        centre = np.mean(centres, axis=0)
        squares = np.mean((np.array(others) - centre) ** 2, axis=0) + np.mean(variances, axis=0)
        return _normal(centre.T, np.sqrt(squares.T), prob)

    def _functional(self, pattern: Floats) -> Floats:
        """What takes a field to the coefficients of its weighted regression on the patterns."""
        weighted = self.sites.weights[:, None] * pattern
        return weighted @ np.linalg.inv(pattern.T @ weighted)

    @cached_property
    def _standardiser(self) -> Floats:
        """From the mean patterns to the nearest of mean square one, orthogonal unless they are rotated."""
        if not self.unit:
            return np.eye(self.count)
        gram = self._mean.T * self.sites.weights @ self._mean
        values, vectors = np.linalg.eigh(np.diag(np.diag(gram)) if self.rotated else gram)
        return vectors / np.sqrt(values) @ vectors.T

    @property
    def _sampled(self) -> bool:
        """Whether the draws are a posterior's. A filled table is nearly the same in all of those."""
        return isinstance(self.fit, PosteriorResult) and not self._filled

    @cached_property
    def _filled(self) -> "FilledField | None":
        if not lagged_of(self.fit.fitted.covariance):
            return None
        from bayeskrig.kriging.filled_field import FilledField

        return FilledField.of(self.fit.fitted.kriging(), self.sites)

    @cached_property
    def _rank(self) -> int:
        terms, params = self._terms(self.fit.fitted.covariance), self.fit.fitted.draws[0]
        return self._filled.rank if self._filled else spectral.rank(terms, params, self.sites)

    def _terms(self, covariance: Covariance) -> list[Term]:
        return [term for term in covariance.terms if term.name in self.names]

    def _variance(self, modes: Modes) -> Floats:
        return self.sites.weights @ modes.loadings**2

    def _pattern(self, modes: Modes, points: Points | None) -> Floats:
        return (modes.loadings if points is None else modes.at(points)) / np.sqrt(self._variance(modes))

    def _chunks(self) -> Iterator[tuple[slice, Points | None]]:
        if self.targets is None:
            yield slice(None), None
            return
        step = _HELD // max(len(self._draws) * self.count, 4 * self._width, 1000)
        for start in range(0, len(self.targets), step):
            yield (chunk := slice(start, start + step)), (points := self.targets.points[chunk])
            points.forget()

    @cached_property
    def _width(self) -> int:
        return 0 if self._filled else spectral.width(self._terms(self.fit.fitted.covariance), self.sites)

    @cached_property
    def _n_draws(self) -> int:
        """Fewer where each is large, or needs a large matrix, which is freed before the next."""
        places = len(self.sites.points) + len(self.targets or ())
        affordable = _HELD // (places * (self.count + self._width // 2))
        return int(np.clip(affordable, _FEWEST_DRAWS, max(self.most, _FEWEST_DRAWS)))

    @cached_property
    def _indices(self) -> list[int]:
        return self.fit.fitted.spaced(self._n_draws)

    def _at(self, covariance: Covariance, params: Params, count: int) -> Modes:
        others = [t for t in covariance.terms if not (t.name in self.names or t.structure.persistent)]
        rest = self._variances(covariance, params, others)
        if self._filled:
            return self._filled.modes(count, rest)
        return spectral.decompose(self._terms(covariance), params, self.sites, count, rest - self._surplus)

    def _variances(self, covariance: Covariance, params: Params, terms: Sequence[Term]) -> Floats:
        """That of some terms and the measurement error, at each site."""
        data, points = self.fit.model.observations, self.sites.points
        each = data.points.response
        sd = None if data.sd is None else np.sqrt(np.bincount(each, data.sd**2) / np.bincount(each))
        sd = None if sd is None else sd[points.response]
        noise = covariance.noise.variances(params, points.response, sd)
        return total(terms, params, Pairs.own(points)) + noise

    @cached_property
    def _surplus(self) -> float:
        """What a point fit's white terms hold beyond the data's variance, such as interpolation error."""
        fitted, weights = self.fit.fitted, self.sites.weights
        covariance, params, data = fitted.covariance, fitted.draws[0], fitted.observations
        white = [term for term in covariance.replicated if isinstance(term.structure, Diagonal)]
        if self._sampled or not (white and self.fit.model.gaussian):
            return 0.0
        residuals = data.values - regression_moments(fitted.kriging(), data.points, data.design).mean
        spread = self.places.mean_squares(residuals, centred=bool(covariance.persistent))
        changing = [term for term in covariance.terms if not term.structure.persistent]
        surplus = np.nansum(weights * (self._variances(covariance, params, changing) - spread))
        return float(np.clip(surplus, 0, weights @ total(white, params, Pairs.own(self.sites.points))))

    @cached_property
    def _estimate(self) -> Modes:
        """Those of the first set of parameters, which is a point fit's only one."""
        fitted = self.fit.fitted
        found = self._at(fitted.covariance, fitted.draws[0], self.count)
        if self.rotated:
            found = found.times(spectral.varimax(found.loadings[self.sites.weights > 0], np.eye(self.count)))
        return found.times(self._ordered(found.loadings))

    def _ordered(self, loadings: Floats) -> Floats:
        """The matrix that sorts them by variance, with the signs of the reference, or of their skewness."""
        weights = self.sites.weights
        order = np.argsort(-(weights @ loadings**2), kind="stable")
        loadings = loadings[:, order] / np.sqrt(weights @ loadings[:, order] ** 2)
        # A pattern that is antisymmetric has no skewness. Rounding error must not then choose its sign.
        signs = weights @ loadings**3 + 1e-6 * np.linspace(-1, 1, len(weights)) ** 3 * weights @ loadings
        reference = self.reference
        if reference is None and isinstance(self.fit, PosteriorResult):
            point = replace(self, fit=self.fit.point, n=self.count, targets=None)
            reference = point._estimate.loadings if point.count else None
        if reference is not None and (shared := min(reference.shape[1], self.count)):
            signs[:shared] = weights @ (loadings[:, :shared] * reference[:, :shared])
        return np.eye(self.count)[:, order] * np.copysign(1.0, signs)

    def _matched(self, modes: Modes, reference: Floats) -> Modes:
        """With the signs of a reference. Rotated modes start from the rotation that comes nearest to it."""
        weights = self.sites.weights
        if self.rotated:
            start = linalg.polar(modes.loadings.T * weights @ reference)[0]
            modes = modes.times(spectral.varimax(modes.loadings[weights > 0], start))
        return modes.times(np.diag(np.copysign(1.0, weights @ (modes.loadings * reference))))

    def _with_errors(self, modes: Modes, seed: int) -> Modes:
        """With a draw of any `loading_errors`, which are alike for every mode."""
        if (errors := self._errors(self.sites.points)) is None:
            return modes
        size = errors.shape[1]
        weights = np.random.default_rng(seed).standard_normal((size, self.count)) / np.sqrt(size)
        loadings = modes.loadings + errors @ weights
        return Modes(loadings, lambda x: modes.at(x) + self._errors(x) @ weights, modes.whole)

    def _errors(self, points: Points) -> Any:
        terms = self._terms(self.fit.fitted.covariance)
        each = (x for term in terms if (x := term.loading_errors(points)) is not None)
        return points.kept((self, "errors"), lambda: next(each, None))

    @cached_property
    def _draws(self) -> list[Modes]:
        with blas_threads(max(self._width, 1)):
            drawn = self._posterior_draws() if self._sampled else self._approximate_draws()
            each = enumerate(drawn)
            draws = [self._with_errors(self._matched(one, self._estimate.loadings), k) for k, one in each]
            # The first draw may be an odd one, so they are matched again, to their mean.
            for _ in range(2 * self._sampled):
                mean = np.mean([one.loadings for one in draws], axis=0)
                mean = mean @ self._ordered(mean) if self.rotated else mean * self._ordered(mean).sum(axis=1)
                if self.reference is not None:
                    mean[:, : self.reference.shape[1]] = self.reference[:, : self.count]
                draws = [self._matched(one, mean) for one in draws]
        return draws

    @cached_property
    def _mean(self) -> Floats:
        return sum((self._pattern(one, None) for one in self._draws), np.zeros(())) / len(self._draws)

    def _each(self, covariance: Covariance, sets: Sequence[Params]) -> Iterator[Modes]:
        return (self._at(covariance, x, self.count) for x in with_progress(sets, len(sets), "Finding modes"))

    def _posterior_draws(self) -> Iterator[Modes]:
        fitted = self.fit.fitted
        return self._each(fitted.covariance, [fitted.draws[index] for index in self._indices])

    def _approximate_draws(self) -> Iterator[Modes]:
        """A point fit's, from Laplace's approximation to the posterior where that is sound and affordable.

        It is not for an unstructured M, whose estimate is no mode. Such a fit draws new records instead.
        """
        fitted, rng = self.fit.fitted, np.random.default_rng(0)
        unstructured = any(x.n_eigenfunctions and not reports_scores(x) for x in fitted.covariance.terms)
        if unstructured or self._filled or self._errors(self.sites.points) is not None:
            return self._resampled(rng)
        covariance, start = fitted.covariance.for_sampling(fitted.draws[0])
        space = covariance.space
        if space.size > np.clip(_LAPLACE_WORK // len(fitted.observations), *_LAPLACE_PARAMETERS):
            return self._resampled(rng)
        if not space.size:
            return iter([self._estimate])
        density = log_posterior(replace(fitted.marginal, covariance=covariance))
        normal = whiten(density, space.pack_within(start, -10, 10), space.typical)
        vectors = normal.vector(rng.standard_normal((self._n_draws, space.size)))
        return self._each(covariance, [*map(space.unpack, vectors)])

    def _resampled(self, rng: np.random.Generator) -> Iterator[Modes]:
        params, covariance = self.fit.fitted.draws[0], self.fit.fitted.covariance
        terms = self._terms(covariance)
        count = min(self.count + _FURTHER, self._rank)
        carried = max((params[name] for name in covariance.space.named("autocorrelation")), default=0.0)
        share = _independent_share(self._filled.autocorrelation(self.count) if self._filled else carried)
        spans = [term.span for term in terms if not isinstance(term.structure, Diagonal)]
        # Where a term draws its own errors, its span keeps out those that the records would add.
        spans = [term.span for term in terms if term.loading_errors(self.sites.points) is not None] or spans
        modes, times = self._at(covariance, params, count), max(share * covariance.domain.n_times, 2)
        span = spans[0] if len(spans) == 1 else None
        records = spectral.Resampling(modes, self.sites, times, share * self.places.counts, span)
        return (records.draw(rng).times(np.eye(count, self.count)) for _ in range(self._n_draws))


def reports_scores(term: Term) -> bool:
    return isinstance(term.structure, LowRank) and term.structure.to_scores is not None


def _normal(centre: Floats, sd: Floats, prob: float) -> Floats:
    half = ndtri((1 + prob) / 2) * sd
    return np.array([centre, centre - half, centre + half])
