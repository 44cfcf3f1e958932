"""How a term's values at different times are correlated."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from bayeskrig.core.arrays import Floats, Integers, Points
from bayeskrig.core.autodiff import Array, primitive
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Parameter, Params
from bayeskrig.terms.pairs import Pairs

type TimeStep = tuple[int, int, Floats | float]


@dataclass(frozen=True)
class TimeLink:
    """Independent replicates, and the interface of the other links."""

    # Whether it needs the spacing of the times.
    dynamic: ClassVar[bool] = False

    def parameters(self) -> list[Parameter]:
        return []

    def coordinates(self) -> dict[str, Integers]:
        return {}

    def report(self, params: Params) -> dict[str, tuple[Array, tuple[str, ...], bool]]:
        """The fields of a `Quantity` for each identified one."""
        return {}

    def positions(self, points: Points) -> Floats:
        """The points' times, as far as the link tells them apart."""
        return points.time.astype(float)

    def grid(self, positions: Floats) -> Floats:
        """The times, in order, that must have states if these are to have any."""
        return np.unique(positions)

    def whitener(self, params: Params, times: Floats, size: int) -> tuple[Array, Integers]:
        """The banded operator B that makes `size` standard states at the times of a `grid` independent.

        It comes as the distinct kinds of rows, and each time's kind. A time's rows act on the states of the
        latest few times, side by side up to its own, on which they are lower triangular.
        """
        return np.eye(size)[None], np.zeros(len(times), np.intp)

    def penalty(self, params: Params, n_times: int) -> Array:
        """What a point fit takes off the log-likelihood."""
        return 0.0

    def covariance(self, params: Params, pairs: Pairs, at_one_time: Array) -> Array:
        """The term's covariance at each pair's own two times."""
        return at_one_time * pairs.same_time

    def accumulate(self, params: Params, points: Points, shocks: Floats) -> Floats:
        """A path, from independent draws with a leading axis over the points' distinct times."""
        path = shocks.copy()
        for earlier, later, link in self.steps(params, points):
            path[later] = np.dot(link, path[earlier]) + np.dot(_innovation_root(link), shocks[later])
        return path

    def correlate(self, params: Params, points: Points, values: Floats) -> Floats:
        """The correlation matrix of the points' distinct times, times an array along those."""
        past, future, steps = values.copy(), values.copy(), self.steps(params, points)
        for earlier, later, link in steps:
            past[later] += np.dot(link, past[earlier])
        for earlier, later, link in reversed(steps):
            future[earlier] += np.dot(np.transpose(link), future[later])
        return past + future - values

    def steps(self, params: Params, points: Points) -> list[TimeStep]:
        """Each time that is correlated with the next on the clock, that next one, and their correlation.

        The correlation is a number, or a matrix between scores.
        """
        return []


@dataclass(frozen=True)
class Constant(TimeLink):
    """One realisation serves every time."""

    def covariance(self, params: Params, pairs: Pairs, at_one_time: Array) -> Array:
        return at_one_time

    def positions(self, points: Points) -> Floats:
        return np.zeros(len(points))

    def steps(self, params: Params, points: Points) -> list[TimeStep]:
        return [(time, time + 1, 1.0) for time in range(len(points.by_time) - 1)]


@dataclass(frozen=True)
class Stationary(TimeLink):
    """A correlation that depends on the lag alone. One time's covariance is unchanged."""

    dynamic: ClassVar[bool] = True

    def at_lag(self, params: Params, lag: Floats) -> Array:
        """The correlation of times this many steps apart."""
        raise NotImplementedError

    def positions(self, points: Points) -> Floats:
        return super().positions(points) if points.clock is None else points.clock

    def lags(self, pairs: Pairs) -> Floats:
        """The steps by which each pair's first point is later than its second."""
        return self.positions(pairs.a)[pairs.i] - self.positions(pairs.b)[pairs.j]

    def covariance(self, params: Params, pairs: Pairs, at_one_time: Array) -> Array:
        if pairs.same_time is True:
            return at_one_time
        return at_one_time * self.at_lag(params, np.abs(self.lags(pairs)))

    def clock(self, points: Points) -> Floats:
        """The position of each of the points' distinct times."""
        return self.positions(points)[np.unique(points.time, return_index=True)[1]]


@dataclass(frozen=True)
class Autoregression(Stationary):
    """An autoregression of any order over whole steps, given by its `partial` autocorrelations.

    Any values between -1 and 1 make it stationary (Barndorff-Nielsen and Schou, 1973).
    """

    partial: Parameter

    def parameters(self) -> list[Parameter]:
        return [self.partial]

    def report(self, params: Params) -> dict[str, tuple[Array, tuple[str, ...], bool]]:
        return {self.partial.name: (params[self.partial.name], self.partial.dims, True)}

    def _regressions(self, params: Params) -> Iterator[tuple[Array, Array]]:
        """Durbin and Levinson's: the weights on the last 0, 1, ... times, and the variance left."""
        weights, variance = np.zeros(0), 1.0
        yield weights, variance
        for partial in params[self.partial.name][:, None]:
            weights = np.concatenate([partial, weights - partial * weights[::-1]])
            variance = variance * (1 - partial**2)
            yield weights, variance

    def at_lag(self, params: Params, lag: Floats) -> Array:
        steps, found, (_, *orders) = _whole(lag), np.ones(1), self._regressions(params)
        for step in range(steps.max()):
            weights = orders[min(step, len(orders) - 1)][0]
            found = np.concatenate([found, (weights * found[-len(weights) :]).sum(keepdims=True)])
        return found[steps]

    def grid(self, positions: Floats) -> Floats:
        steps = _whole(positions - positions.min())
        return np.union1d(positions, positions.min() + np.setdiff1d(np.arange(steps.max()), steps))

    def whitener(self, params: Params, times: Floats, size: int) -> tuple[Array, Integers]:
        (order,), each = self.partial.shape, self._regressions(params)
        padded = (np.concatenate([np.zeros(order - len(x)), -x, np.ones(1)]) / np.sqrt(v) for x, v in each)
        rows = np.stack(list(padded))
        blocks = rows[:, None, :, None] * np.eye(size)[:, None]
        return blocks.reshape(order + 1, size, -1), np.minimum(np.arange(len(times)), order)

    def matrix(self, params: Params, points: Points) -> Array:
        """The correlations of the points' distinct times."""
        return self.at_lag(params, np.abs(np.subtract.outer(*[self.clock(points)] * 2)))

    def accumulate(self, params: Params, points: Points, shocks: Floats) -> Floats:
        return np.tensordot(np.linalg.cholesky(self.matrix(params, points)), shocks, 1)

    def correlate(self, params: Params, points: Points, values: Floats) -> Floats:
        return np.tensordot(self.matrix(params, points), values, 1)


def _whole(steps: Floats) -> Integers:
    if (off := np.abs(steps - np.round(steps)) > 1e-6).any():
        raise InputError(
            f"an autoregression of higher order needs times that are whole steps apart, but two are "
            f'{steps[off][0]:g} steps apart. Use dynamics="ar1", which takes any spacing.'
        )
    return np.round(steps).astype(np.intp)


@dataclass(frozen=True)
class AR1(Stationary):
    """w_t = a w_(t-1) + v_t with var(v_t) = (1 - a²) var(w_t) (Chen and Huang, 4.4).

    Times d steps apart have the correlation a^d, for any d. `pending` are the parameters of a propagator
    whose patterns no fit has settled yet.
    """

    autocorrelation: Parameter
    pending: tuple[Parameter, ...] = field(default=(), kw_only=True)

    def parameters(self) -> list[Parameter]:
        return [self.autocorrelation, *self.pending]

    def report(self, params: Params) -> dict[str, tuple[Array, tuple[str, ...], bool]]:
        return {self.autocorrelation.name: (params[self.autocorrelation.name], (), True)}

    def at_lag(self, params: Params, lag: Floats) -> Array:
        return params[self.autocorrelation.name] ** lag

    def transitions(self, params: Params, lags: Floats, size: int) -> Array:
        """For each lag, the correlation of `size` standard scores with theirs that many steps before."""
        return self.at_lag(params, lags[:, None, None]) * np.eye(size)

    def whitener(self, params: Params, times: Floats, size: int) -> tuple[Array, Integers]:
        lags, kind = np.unique(np.diff(times), return_inverse=True)
        links = np.concatenate([self.transitions(params, lags, size), np.zeros((1, size, size))])
        return _innovations(links), np.r_[len(lags), kind]

    def links(self, params: Params, lags: Floats) -> Floats:
        """The correlations of `steps`."""
        return self.at_lag(params, lags)

    def steps(self, params: Params, points: Points) -> list[TimeStep]:
        if points.clock is None:
            return []
        order = np.argsort(clock := self.clock(points))
        lags, which = np.unique(np.diff(clock[order]), return_inverse=True)
        return list(zip(order, order[1:], self.links(params, lags)[which], strict=False))


@primitive
def _innovations(links: Floats) -> tuple[Floats, Callable[[Floats], tuple[Floats]]]:
    """J [-A, I] for each link A, where J'J is the inverse of I - A A'."""
    identity = np.eye(links.shape[1])
    whitener = np.linalg.inv(np.linalg.cholesky(identity - links @ links.mT))

    def pullback(g: Floats) -> tuple[Floats]:
        earlier, own = np.split(g, 2, axis=2)
        inner = np.tril((own - earlier @ links.mT) @ whitener.mT)
        return (whitener.mT @ ((inner + inner.mT - inner * identity) @ whitener @ links - earlier),)

    return np.concatenate([-whitener @ links, whitener], axis=2), pullback


def _innovation_root(link: Floats | float) -> Floats:
    """A root of I - A A'."""
    if not isinstance(link, np.ndarray):
        return np.sqrt(1 - link**2)
    values, vectors = np.linalg.eigh(np.eye(len(link)) - link @ link.T)
    return vectors * np.sqrt(np.maximum(values, 0))
