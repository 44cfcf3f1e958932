"""The point estimate and the default prior of M = W R R' W', with W fixed and R a function of parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array, primitive
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Key, Parameter, Params
from bayeskrig.core.priors import FITTED, SCALED, Prior
from bayeskrig.terms import lkj
from bayeskrig.terms.bases.modes import USUAL, BasisModes, Span
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.random_effects.empirical_bayes import Patterns, symmetric_root

# The prior variance of each pattern relative to the one before it, unless it is found to be larger.
_SHRINKAGE = 0.5
_ONE = np.ones((1, 1))


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """The point estimate: M = W diag(eigenvalues) W', where FW has orthonormal columns at the sites."""

    weights: Floats
    eigenvalues: Floats

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.eigenvalues))

    def leading(self, rank: int) -> Self:
        """The largest pairs. With none, one column of zeros stays, so that no array is empty."""
        if not rank:
            return type(self)(np.zeros((len(self.weights), 1)), np.zeros(1))
        return type(self)(self.weights[:, :rank], self.eigenvalues[:rank])

    def parameters(self, key: Key, domain: Domain) -> list[Parameter]:
        shape, dims = self.eigenvalues.shape, (key("kept"),)
        if not self.eigenvalues.all():
            return [Parameter(key("spectrum"), value=self.eigenvalues, shape=shape, dims=dims)]
        prior = Prior("LogNormal", mu=np.log(self.eigenvalues), sigma=1)
        return [Parameter(key("spectrum"), prior, shape=shape, dims=dims, start=self.eigenvalues)]

    def root(self, key: Key, params: Params) -> Array:
        return np.diag(np.sqrt(params[key("spectrum")]))


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The prior: M = ΛΛ' + a stationary part, both within the span of the basis.

    Column k of Λ is c_k A g_k, with g_k standard normal and AA' a smooth field's covariance. For fixed c the
    log prior is then a weighted trace of ΛΛ', the Bayesian form of the nuclear norm. c_k is half-normal with
    the variance `scales[k]`, so the data choose the rank. The first k - 1 entries of g_k are zero, which
    removes the rotations of Λ; `frame` is A, turned so that its leading columns span an estimate of Λ.

    The stationary part gives a mode the variance exp(-decay x - bend x²), up to a constant, where x is its
    centred log roughness: a Matérn spectrum that may flatten at long waves. The responses have one
    correlation in it. It is what a single time can estimate.
    """

    modes: BasisModes
    frame: Floats
    scales: Floats

    @classmethod
    def around(cls, span: Span, variance: Floats, rank: int) -> Self:
        """The prior before anything is known of the patterns."""
        modes = span.modes()
        frame = np.sqrt(variance)[modes.owner, None] * symmetric_root(span.covariance(*USUAL))
        return cls(modes, frame, np.power(_SHRINKAGE, np.arange(min(rank, len(frame)), dtype=float)))

    @property
    def rank(self) -> int:
        return len(self.scales)

    @property
    def weights(self) -> Floats:
        return self.modes.weights

    def facing(self, key: Key, found: Patterns) -> tuple[Self, dict[str, Any]]:
        """The prior with the smoothness, directions and sizes of the patterns found, and where to start."""
        patterns = np.eye(*self._free.shape) * found.lengths
        start = {key("patterns"): patterns[self._free], key("pattern_variance"): found.variances}
        return type(self)(self.modes, found.frame, np.maximum(self.scales, found.variances)), start

    @cached_property
    def _free(self) -> Any:
        return np.tri(len(self.modes.owner), self.rank, dtype=bool)

    @cached_property
    def _powers(self) -> Floats:
        """x and x², in a row each."""
        x = np.log(self.modes.roughness) - np.log(self.modes.roughness).mean()
        return np.array([x, x * x])

    @cached_property
    def _member(self) -> Floats:
        """Which of the coordinates belong to each response, in a row each."""
        return np.eye(self.modes.owner.max() + 1)[:, self.modes.owner]

    def parameters(self, key: Key, domain: Domain) -> list[Parameter]:
        several = domain.n_responses > 1
        each: dict[str, Any] = {"shape": (domain.n_responses,), "dims": ("response",)} if several else {}
        typical = np.log(np.squeeze(domain.variance) * (0.05 if self.rank else 0.7))
        variance = Prior("LogNormal", mu=typical, sigma=2 if self.rank else 1).marked(SCALED)
        found = [
            Parameter(key("stationary_variance"), variance, **each),
            Parameter(key("decay"), Prior("Normal", mu=2, sigma=1), **each),
            Parameter(key("bend"), Prior("Normal", mu=0.2, sigma=0.25), **each),
        ]
        if several:
            name = "stationary_correlation"
            prior = domain.priors.get(key(name))
            if prior is not None and not getattr(prior, "on_matrix", False):
                raise InputError(f'{key(name)} takes Prior("LKJCorr", eta=...), but got {prior}.')
            found.append(lkj.correlation_parameter(key, domain.n_responses, prior, name))
        return found + self._pattern_parameters(key) if self.rank else found

    def _pattern_parameters(self, key: Key) -> list[Parameter]:
        scales, leading = (
            Prior("Gamma", alpha=0.5, beta=0.5 / self.scales).marked(FITTED),
            np.equal(*np.nonzero(self._free)),
        )
        variance = Parameter(key("pattern_variance"), scales, None, (self.rank,), (key("pattern"),))
        entries = Parameter(key("patterns"), Prior("Normal"), None, leading.shape, (key("entry"),))
        return [replace(variance, half_normal=True), replace(entries, typical=leading, known_as={})]

    def root(self, key: Key, params: Params) -> Array:
        responses = len(self._member)
        mixing = lkj.correlation_root(params[key("partial")], responses) if responses > 1 else _ONE
        spectrum = (params[key(name)] for name in ("stationary_variance", "decay", "bend"))
        stationary = _stationary(*spectrum, mixing, prior=self)
        if not self.rank:
            return stationary
        entries, variances = params[key("patterns")], params[key("pattern_variance")]
        return _with_patterns(entries, variances, stationary, prior=self)


# These two have their derivatives written out: on the tape they would be most of the cost of a gradient.


@primitive
def _stationary(
    variance: Any, decay: Any, bend: Any, mixing: Floats, *, prior: Shrinkage
) -> tuple[Floats, Any]:
    """A root of the stationary part, with a column for each row of the correlation's root and each mode."""
    owner, shape = prior.modes.owner, np.shape(variance)
    shares = np.exp(-np.stack([decay, bend]).reshape(2, -1).T @ prior._powers)
    shares /= shares.sum(axis=1, keepdims=True)
    own, mixed = prior.modes.shapes * np.sqrt(shares.T * variance).T[owner], mixing[owner]

    def pullback(slope: Floats) -> tuple[Any, ...]:
        each = slope.reshape(len(own), len(mixing), -1) * own[:, None]
        in_log = prior._member @ (mixed[:, None] @ each)[:, 0] / 2
        total = in_log.sum(axis=1)
        in_decay, in_bend = (prior._powers @ (shares.T * total - in_log.T)).reshape(2, *shape)
        return total.reshape(shape) / variance, in_decay, in_bend, lambda: prior._member @ each.sum(axis=2)

    return (mixed[:, :, None] * own[:, None]).reshape(len(own), -1), pullback


@primitive
def _with_patterns(
    entries: Floats, variances: Floats, rest: Floats, *, prior: Shrinkage
) -> tuple[Floats, Any]:
    """Λ, followed by the columns `rest`."""
    standard, sizes = np.zeros_like(entries, shape=prior._free.shape), np.sqrt(variances)
    standard[prior._free] = entries

    def pullback(slope: Floats) -> tuple[Floats, ...]:
        turned = prior.frame.T @ slope[:, : prior.rank]
        by_variance = (turned * standard).sum(axis=0) / (2 * sizes)
        return (turned * sizes)[prior._free], by_variance, slope[:, prior.rank :]

    return np.concatenate([prior.frame @ (standard * sizes), rest], axis=1), pullback
