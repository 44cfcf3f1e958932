"""Metropolis-Hastings steps for a few parameters, whose density changes from one sweep to the next."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from bayeskrig.core.arrays import Floats
from bayeskrig.core.parameters import Parameter, ParameterSpace, Params
from bayeskrig.inference.mcmc.gibbs.curvature import Bend, hessian
from bayeskrig.inference.mcmc.reparameterise import TotalAndRatio

type Likelihood = Callable[[Params], float]

# The independent draws that a move is worth if its density is dear. Other moves are worth twice that a sweep.
EFFORT = 0.85
# The degrees of freedom of the Student-t distribution that the proposals leave unchanged.
_TAILS = 6.0
# The acceptance rate below which proposals become local, about the best for a random walk.
_ACCEPTANCE = 0.3
# A proposal turns the point about the mean. Past a right angle it is over-relaxed, which lengthens the steps
# of a parameter that the rest of the chain holds back.
_WIDEST = 1.9
# The logarithm of a variance that may be zero has a long left tail. Its square root has none.
_ROOT = 2.0
# Its density may also have a shoulder that reaches zero. This share of the steps can cross that.
_FROM_ZERO = 0.2
# The tails begin this many standard deviations above the mean of the squared distance. The steps within them.
_EDGE, _TAIL_STEPS, _TAIL_ANGLE = 4.0, 8, 0.4
# With more curvature than this it is far from zero, and trades off against a range in a line of logarithms.
_FIRM = 25.0
# The limit of a logarithm or logit in the search for the mode.
_LIMIT = 14.0
# The distance between probes, in deviations, and the sum of squared slopes that Newton's step is worth.
_PROBE, _TRUST = 1e-3, 20.0
# A Newton's step with less variance than this, in squared deviations, does not repay its cost.
_STILL = 0.2
# The steps of a move for each parameter: while tuning, and at the most.
_TUNING_STEPS, _MOST_STEPS = 0.6, 2.0


class Recent[T]:
    """A function of some parameters that keeps its last results, of which one is usually the current one.

    It knows values by their identity, so they must not be changed in place.
    """

    def __init__(self, function: Callable[[Params], T], names: Iterable[str]) -> None:
        self._function, self._names = function, list(names)
        self._kept: dict[tuple[int, ...], tuple[T, list[object]]] = {}

    def __call__(self, params: Params) -> T:
        key = tuple(map(id, values := [params[name] for name in self._names]))
        self._kept[key] = found = self._kept.pop(key, None) or (self._function(params), values)
        if len(self._kept) > 3:
            del self._kept[next(iter(self._kept))]
        return found[0]


class Phase(NamedTuple):
    """Whether a move is tuning, whether it first goes to the mode, and whether it first adapts."""

    tuning: bool
    restart: bool = False
    adapt: bool = False


class _Position(NamedTuple):
    """A point, its parameters, and its log prior density."""

    point: Floats
    params: Params
    prior: float


class Metropolis:
    """Crank-Nicolson proposals about a Student-t approximation (Cotter et al., 2013).

    They are independent draws from it where it is close, and shorten to a random walk where it is not. It is
    Laplace's at first, in coordinates that straighten any `Bend` in the density's ridge.
    Tuning settles how many steps a move takes to be worth `effort` independent draws.
    """

    _rises: Floats | None
    _value: float

    def __init__(self, parameters: Sequence[Parameter], start: Params, effort: float) -> None:
        self.space = space = ParameterSpace(parameters)
        self._rooted = space.half_normal
        vector = space.pack_within(start, -_LIMIT, _LIMIT)
        self._nuggets = TotalAndRatio.of(_flat, space, vector)
        self._bend: Bend | None = None
        self._at = self._position(self._warp(self._nuggets.forward(vector)))
        self._mean, self._root = self._at.point, np.eye(space.size)
        self._angle, self._history = _WIDEST, list[tuple[Floats, Floats, float]]()
        self._effort, self._steps = effort, 1.0
        self._axes, self._gains, self._rises = self._root, np.ones(space.size), None

    @property
    def params(self) -> Params:
        return self._at.params

    def place(self, params: Params) -> None:
        """Go to these parameters, if another block has moved them."""
        if any(params[p.name] is not self.params[p.name] for p in self.space.free):
            self._at = self._position(self._warp(self._nuggets.forward(self.space.pack(params))))

    def move(
        self,
        likelihood: Likelihood,
        phase: Phase,
        rng: np.random.Generator,
        rises: Callable[[], Floats] | None = None,
    ) -> None:
        """`rises` gives about those of the log likelihood, from the first probe to each of the others.

        Their change since the probes were made gives Newton's step, by which the approximation follows the
        density. They must not depend on where the parameters now are.
        """
        if not (size := self.space.size):
            return
        if phase.adapt:
            self._adapt()
        slopes = np.zeros(size)
        if rises is not None and self._gains.any():
            found = rises()
            self._rises = found if self._rises is None else self._rises
            slopes = (found - self._rises) / _PROBE
        mean = self._mean + self._axes @ (self._gains * slopes)
        self._value = _log_density(likelihood, self._at)
        for _ in range(int(max(self._steps, phase.tuning * _TUNING_STEPS * size) + rng.random())):
            if len(self._rooted) and not phase.tuning and rng.random() < _FROM_ZERO:
                self._step_from_zero(self._rooted[rng.integers(len(self._rooted))], likelihood, mean, rng)
                continue
            accepted = self._step(likelihood, mean, self._angle, rng)
            if phase.tuning:
                self._history.append((self._at.point, slopes, accepted * min(1 - np.cos(self._angle), 1)))
                self._angle = min(self._angle * np.exp(0.1 * (accepted - _ACCEPTANCE)), _WIDEST)
        # Long steps are refused far out in a tail. Short ones that stay in the tails keep the density too.
        if self._distance(self._at.point - mean) > (edge := size + _EDGE * np.sqrt(2 * size)):
            for _ in range(_TAIL_STEPS):
                self._step(likelihood, mean, _TAIL_ANGLE, rng, edge)

    def _step(
        self, likelihood: Likelihood, mean: Floats, angle: float, rng: np.random.Generator, edge: float = 0.0
    ) -> bool:
        """Whether a proposal was accepted, which must have a squared distance beyond `edge`."""
        offset, degrees = self._at.point - mean, _TAILS + len(mean)
        scale = (before := _TAILS + self._distance(offset)) / rng.chisquare(degrees)
        shock = np.sin(angle) * np.sqrt(scale) * self._root @ rng.standard_normal(len(mean))
        offset = np.cos(angle) * offset + shock
        if (after := _TAILS + self._distance(offset)) <= _TAILS + edge:
            return False
        return self._offer(mean + offset, likelihood, degrees / 2 * np.log(after / before), rng)

    def _step_from_zero(
        self, axis: int, likelihood: Likelihood, mean: Floats, rng: np.random.Generator
    ) -> None:
        """Propose a variance's root uniformly, up to well above its mean. The others follow by regression."""
        covariances, point = self._root @ self._root[axis], self._at.point
        if 0 < point[axis] < (top := mean[axis] + 2 * np.sqrt(covariances[axis])):
            change = (rng.uniform(0, top) - point[axis]) / covariances[axis]
            self._offer(point + change * covariances, likelihood, 0.0, rng)

    def _offer(
        self, point: Floats, likelihood: Likelihood, hastings: float, rng: np.random.Generator
    ) -> bool:
        value = _log_density(likelihood, proposal := self._position(point))
        if accepted := value + hastings > self._value - rng.exponential():
            self._at, self._value = proposal, value
        return accepted

    def start_at_mode(self, likelihood: Likelihood, rng: np.random.Generator) -> list[Params]:
        """Take Laplace's approximation, and move to a draw from it if that is a possible value.

        The result is the probes: the mode, and a point just beside it along each axis.
        """
        if not self.space.size:
            return []

        def density(vector: Floats) -> float:
            return _log_density(likelihood, self._unpack(vector))

        vector, self._bend = self._nuggets.forward(self.space.pack(self.params)), None
        origin, bounds = density(vector), [(-_LIMIT, _LIMIT)] * len(vector)
        options = {"maxiter": 40, "ftol": 1e-4, "eps": 1e-5}
        mode = minimize(lambda x: min(origin - density(x), 1e6), vector, bounds=bounds, options=options).x
        curvature, free = -hessian(density, mode), self.space.half_normal
        values, vectors = np.linalg.eigh(curvature)
        self._rooted = free[curvature.diagonal()[free] < _FIRM]
        self._mean, slope = self._warp(mode), np.ones(len(mode))
        slope[self._rooted] = self._mean[self._rooted] / _ROOT
        # No posterior is much wider than the priors, whose standard deviations are about 1 or 2.
        self._root = slope[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 0.25))
        self._bend = Bend.of(
            lambda x: _log_density(likelihood, self._position(x)), self._mean, self._root, rng
        )
        drawn = self._position(self._mean + self._root @ rng.standard_normal(len(mode)))
        self._at = drawn if _log_density(likelihood, drawn) > -np.inf else self._position(self._mean)
        self._angle, self._history = _WIDEST, []
        self._axes, self._gains, self._rises = self._root, np.ones(len(mode)), None
        return [self._position(self._mean + step).params for step in (0.0, *_PROBE * self._root.T)]

    def _adapt(self) -> None:
        """Pool the approximation, as ten points for each parameter, with the points since it was made."""
        if not self._history:
            return
        (points, slopes, progress), self._history = map(np.array, zip(*self._history, strict=True)), []
        self._steps = np.clip(self._effort / (progress.mean() + 1e-9), 1, _MOST_STEPS * self.space.size)
        # Newton's step overshoots along an axis that was flat at the mode. A regression shortens it.
        moves, changes = np.linalg.solve(self._axes, points.T).T, slopes - slopes.mean(axis=0)
        gains = ((moves * changes).sum(axis=0) + _TRUST * self._gains) / ((changes**2).sum(axis=0) + _TRUST)
        self._gains = np.clip(gains, 0, 1)
        if (self._gains * slopes).var(axis=0).sum() < _STILL:
            self._mean = self._mean + self._axes @ (self._gains * slopes.mean(axis=0))
            self._gains = np.zeros(self.space.size)
        points = points - self._gains * slopes @ self._axes.T
        share = len(points) / (len(points) + 10 * self.space.size)
        self._mean = self._mean + share * (points.mean(axis=0) - self._mean)
        spread = (points - self._mean).T @ (points - self._mean) / len(points)
        self._root = np.linalg.cholesky(share * spread + (1 - share) * self._root @ self._root.T)

    def _position(self, point: Floats) -> _Position:
        vector = point + self._bend(point) if self._bend else point.copy()
        if (roots := vector[self._rooted]).min(initial=1.0) <= 0:
            return _Position(point, {}, -np.inf)
        vector[self._rooted] = _ROOT * np.log(roots)
        _, params, prior = self._unpack(vector)
        return _Position(point, params, prior - np.log(roots).sum())

    def _unpack(self, vector: Floats) -> _Position:
        """Of the logarithms themselves."""
        with np.errstate(all="ignore"):
            return _Position(vector, *self.space.unpack_with_prior(self._nuggets.inverse(vector)))

    def _warp(self, vector: Floats) -> Floats:
        point = vector.copy()
        point[self._rooted] = np.exp(vector[self._rooted] / _ROOT)
        return point - self._bend(point) if self._bend else point

    def _distance(self, offset: Floats) -> float:
        return float(np.square(lapack.dgesv(self._root, offset)[2]).sum())


def _log_density(likelihood: Likelihood, at: _Position) -> float:
    try:
        with np.errstate(all="ignore"):
            value = at.prior + likelihood(at.params) if np.isfinite(at.prior) else -np.inf
    except np.linalg.LinAlgError:
        return -np.inf
    return value if np.isfinite(value) else -np.inf


def _flat(vector: Floats) -> tuple[float, Floats]:
    return 0.0, np.zeros(len(vector))
