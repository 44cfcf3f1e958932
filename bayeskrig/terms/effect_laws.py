"""The two ways in which `RandomEffects` writes M = W R R' W', with W fixed and R a function of parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayeskrig.autodiff import Array
from bayeskrig.bases.modes import Modes
from bayeskrig.data.arrays import Floats
from bayeskrig.domain import Domain
from bayeskrig.parameters import Parameter, Params
from bayeskrig.priors import Prior
from bayeskrig.terms import correlations

type Key = Callable[[str], str]

# The prior variance of each pattern, relative to the one before it.
_SHRINKAGE = 0.5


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
    log prior is then a weighted trace of ΛΛ', the Bayesian twin of the nuclear norm. c_k is half-normal with
    a scale that falls with k, so the data choose the rank. The first k - 1 entries of g_k are zero, which
    removes the rotations of Λ; `frame` is A, turned so that its leading columns span the point estimate.

    The stationary part gives a mode the variance exp(-decay x - bend x²), up to a constant, where x is its
    centred log roughness: a Matérn spectrum that may flatten at long waves. The responses have one
    correlation in it. It is what a single time can estimate.
    """

    modes: Modes
    frame: Floats
    rank: int

    @classmethod
    def around(cls, modes: Modes, variance: Floats, rank: int) -> Self:
        return cls(modes, np.sqrt(variance)[modes.owner, None] * modes.matern_root(), rank)

    @property
    def weights(self) -> Floats:
        return self.modes.weights

    def facing(self, key: Key, loadings: Floats, information: Floats) -> tuple[Self, dict[str, Any]]:
        """The prior turned towards an estimate of Λ whose columns have this precision, and where to start."""
        precision = self.frame.T @ information @ self.frame
        whitened, determined = _shrunk(precision, self.frame.T @ information @ loadings)
        turn, lengths, _ = np.linalg.svd(whitened)
        found = min(np.count_nonzero(lengths), self.rank)
        rest = turn[:, found:]
        turn[:, found:] = rest @ np.linalg.eigh(rest.T @ precision @ rest)[1][:, ::-1]
        turned = type(self)(self.modes, self.frame @ turn, self.rank)
        if not self.rank:
            return turned, {}
        patterns, scales = np.eye(len(turn), self.rank), np.full(self.rank, 1e-4)
        patterns[:, :found] *= np.sqrt(determined[:found])
        scales[:found] = lengths[:found] ** 2 / determined[:found]
        return turned, {key("patterns"): patterns[self._free], key("pattern_variance"): scales}

    @cached_property
    def _free(self) -> Any:
        return np.tri(len(self.frame), self.rank, dtype=bool)

    @cached_property
    def _place(self) -> Any:
        return np.cumsum(self._free).reshape(self._free.shape) - 1

    @cached_property
    def _log_roughness(self) -> Floats:
        return np.log(self.modes.roughness) - np.log(self.modes.roughness).mean()

    def parameters(self, key: Key, domain: Domain) -> list[Parameter]:
        several = domain.n_responses > 1
        each: dict[str, Any] = {"shape": (domain.n_responses,), "dims": ("response",)} if several else {}
        typical = np.log(np.squeeze(domain.variance) * (0.05 if self.rank else 0.7))
        found = [
            Parameter(
                key("stationary_variance"),
                Prior("LogNormal", mu=typical, sigma=2 if self.rank else 1),
                **each,
            ),
            Parameter(key("decay"), Prior("Normal", mu=2, sigma=1), **each),
            Parameter(key("bend"), Prior("Normal", mu=0.2, sigma=0.25), **each),
        ]
        if several:
            found.append(correlations.correlation_parameter(key("partial"), domain.n_responses))
        if self.rank:
            scales = Prior("Gamma", alpha=0.5, beta=0.5 / _SHRINKAGE ** np.arange(self.rank))
            shape, leading = (
                (self.rank,),
                np.equal(*np.nonzero(self._free)),
            )
            found += [
                Parameter(key("pattern_variance"), scales, None, shape, (key("pattern"),), half_normal=True),
                Parameter(
                    key("patterns"), Prior("Normal"), None, leading.shape, (key("entry"),), typical=leading
                ),
            ]
        return found

    def root(self, key: Key, params: Params) -> Array:
        stationary = self._stationary(key, params)
        if not self.rank:
            return stationary
        patterns = params[key("patterns")][self._place] * (
            self._free * np.sqrt(params[key("pattern_variance")])
        )
        return np.concatenate([self.frame @ patterns, stationary], axis=1)

    def _stationary(self, key: Key, params: Params) -> Array:
        modes, variance = self.modes, params[key("stationary_variance")]
        x = self._log_roughness[:, None] if np.ndim(variance) else self._log_roughness
        spectrum = np.exp(-x * params[key("decay")] - x * x * params[key("bend")])
        amplitude = np.sqrt(spectrum * (variance / spectrum.sum(axis=0)))
        if not np.ndim(variance):
            return modes.shapes * amplitude
        member = np.eye(len(variance))[modes.owner]
        mixing = member @ correlations.correlation_root(params[key("partial")], len(variance))
        own = modes.shapes * (member @ amplitude.T)
        return (mixing.reshape(len(own), -1, 1) * own.reshape(len(own), 1, -1)).reshape(len(own), -1)


def _shrunk(precision: Floats, pull: Floats) -> tuple[Floats, Floats]:
    """The posterior mean of each c_k g_k, and how many of its entries the data determine.

    Whitening an estimate as it stands would blow up its rough errors. c_k² is at its empirical Bayes value,
    the squared length of the mean over that count.
    """
    values, vectors = np.linalg.eigh(precision)
    values, pull = np.maximum(values, 0)[:, None], vectors.T @ pull
    variance = np.ones(pull.shape[1])
    for _ in range(20):
        mean, determined = pull / (values + 1 / variance), (values / (values + 1 / variance)).sum(axis=0)
        variance = np.maximum(np.square(mean).sum(axis=0) / np.maximum(determined, 1), 1e-12)
    return vectors @ mean, np.maximum(determined, 1)
