"""A stable vector autoregression of scores, centred on AR(1), at any spacing of the times."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from bayeskrig.core.arrays import Floats, Integers, Points
from bayeskrig.core.autodiff import Array, Pullback, primitive_for
from bayeskrig.core.parameters import Parameter, Params
from bayeskrig.core.priors import Prior
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.time_links import AR1

# The propagator moves by a log(a) for each unit of τ Z, which is most at this a. Below it, the penalty keeps
# that slope: a search could otherwise escape it through a tiny a and a large S.
_MOST_SENSITIVE = np.exp(-1)
_SQUARINGS = 20


@dataclass(frozen=True, eq=False)
class VAR1(AR1):
    """w_(t+d) = A^d w_t + v, with var(v) = I - A^d A^d', so that one time's covariance is unchanged.

    The standardised amplitudes U w of a few `patterns` have the propagator exp(log(a) (exp(S) + W)), and
    what is left of w is AR(1). S and W are the traceless symmetric and the skew part of τ Z, with Z standard
    normal. S lets the patterns decay at different rates, and W turns one into another. exp(S) is positive
    definite, so the propagator is a contraction whatever Z is. At τ = 0 it is a I.

    `patterns` has a row of weights on the `anchors` for each. They are fixed in space, so Z means the same
    however the term's `loadings` are rotated.
    """

    name: str
    loadings: Callable[[Params, Points], Array]
    anchors: Points
    patterns: Floats

    @property
    def _dims(self) -> tuple[str, str]:
        return f"{self.name}_later_pattern", f"{self.name}_earlier_pattern"

    def parameters(self) -> list[Parameter]:
        shape = (len(self.patterns),) * 2
        departure = Parameter(f"{self.name}_departure", Prior("Normal"), None, shape, self._dims, known_as={})
        return [self.autocorrelation, coupling_parameter(self.name), departure]

    def coordinates(self) -> dict[str, Integers]:
        return dict.fromkeys(self._dims, np.arange(1, len(self.patterns) + 1))

    def report(self, params: Params) -> dict[str, tuple[Array, tuple[str, ...], bool]]:
        coupling = f"{self.name}_coupling"
        return super().report(params) | {
            coupling: (params[coupling], (), True),
            f"{self.name}_propagator": (self.propagators(params, np.ones(1))[0], self._dims, False),
        }

    def propagators(self, params: Params, lags: Floats) -> Array:
        """The correlation of the patterns' amplitudes with theirs these many steps before."""
        departure = params[f"{self.name}_coupling"] * params[f"{self.name}_departure"]
        identity = np.eye(len(self.patterns))
        symmetric = (departure + departure.T) / 2
        traceless = symmetric - identity * np.mean(np.diag(symmetric))
        rates = _exponential(traceless) + departure - symmetric
        return _exponential(lags[:, None, None] * (np.log(params[self.autocorrelation.name]) * rates))

    def _amplitudes(self, params: Params) -> Array:
        """U, whose rows are orthonormal: each pattern's amplitude, less what the earlier ones explain."""
        projected = self.patterns @ self.loadings(params, self.anchors)
        return np.linalg.solve(np.linalg.cholesky(projected @ projected.T), projected)

    def _excess(self, params: Params, lags: Floats) -> Array:
        return self.propagators(params, lags) - super().transitions(params, lags, len(self.patterns))

    def transitions(self, params: Params, lags: Floats, size: int) -> Array:
        amplitudes, alone = self._amplitudes(params), super().transitions(params, lags, size)
        return alone + amplitudes.T @ self._excess(params, lags) @ amplitudes

    def covariance(self, params: Params, pairs: Pairs, at_one_time: Array) -> Array:
        if pairs.same_time is True:
            return at_one_time
        lags, which = np.unique(signed := self.lags(pairs), return_inverse=True)
        excess, amplitudes = self._excess(params, np.abs(lags)), self._amplitudes(params)
        left = (self.loadings(params, pairs.a) @ amplitudes.T)[pairs.i]
        right = self.loadings(params, pairs.b) @ amplitudes.T
        total, which = super().covariance(params, pairs, at_one_time), which.reshape(signed.shape)
        for k in range(len(self.patterns)):
            column = np.where(lags[:, None] >= 0, excess[:, :, k], excess[:, k])
            total = total + (left * column[which]).sum(axis=-1) * right[pairs.j, k]
        return total

    def links(self, params: Params, lags: Floats) -> Floats:
        return self.transitions(params, lags, self._amplitudes(params).shape[1])

    def penalty(self, params: Params, n_times: int) -> Array:
        """-log p(Z), and the Occam factor by which Laplace's method integrates Z out.

        The information on Z is taken as that of a regression on observed scores, a step apart. Without the
        factor, a search would make Z small and τ large, and shrink nothing.
        """
        departure, coupling = params[f"{self.name}_departure"], params[f"{self.name}_coupling"]
        rate = np.maximum(params[self.autocorrelation.name], _MOST_SENSITIVE)
        identity, step = np.eye(len(departure)), self.propagators(params, np.ones(1))[0]
        innovation = identity - step @ step.T
        widened = innovation + identity * (n_times - 1) * (coupling * rate * np.log(rate)) ** 2
        growth = np.diag(np.linalg.cholesky(widened)) / np.diag(np.linalg.cholesky(innovation))
        return (departure**2).sum() / 2 + len(departure) * np.log(growth).sum()


def coupling_parameter(name: str) -> Parameter:
    """τ. At 1, patterns turn into one another about as fast as they decay."""
    return Parameter(f"{name}_coupling", Prior("HalfNormal", sigma=1), start=0.5)


def _by_squaring(matrices: Array) -> Array:
    """exp(A) - I by its series for A / 2ⁿ, doubled n times. It is exact for norms up to about 10,000."""
    small = matrices / 2**_SQUARINGS
    excess = small + small @ (small / 2 + small @ (small / 6 + small @ small / 24))
    for _ in range(_SQUARINGS):
        excess = 2 * excess + excess @ excess
    return excess + np.eye(matrices.shape[-1])


@primitive_for(_by_squaring)
def _exponential(matrices: Floats) -> tuple[Floats, Pullback]:
    """The matrix exponential. Its derivative is a block of a larger one."""
    if not np.isfinite(matrices).all():
        raise np.linalg.LinAlgError("the propagator's rates are not finite")

    def pullback(g: Floats) -> tuple[Floats]:
        size, scale = g.shape[-1], np.abs(g).max(initial=0) or 1.0
        joined = np.block([[matrices.mT, g / scale], [np.zeros_like(g), matrices.mT]])
        return (scale * expm(joined)[..., :size, size:],)

    return expm(matrices), pullback
