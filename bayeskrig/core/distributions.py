"""PyMC's continuous distributions in SciPy's terms, so that a prior needs no PyMC."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from bayeskrig.core.arrays import Floats

type Values = Floats | float
# A log density up to a constant, and its slope.
type Sloped = tuple[Values, Values]


class Distribution(NamedTuple):
    """A family's parameters with their defaults, its SciPy equivalent, and its log density.

    `scipy(**parameters)` gives a name in `scipy.stats`, or a class with its `logpdf`, `cdf` and `ppf`, and
    the arguments of those. `kernel(x, **parameters)`, for the common families, is a faster way to the log
    density up to a constant, and its slope.
    """

    defaults: dict[str, float | None]
    scipy: Callable[..., tuple[Any, tuple[Any, ...]]]
    kernel: Callable[..., Sloped] | None = None


class _HalfT:
    @staticmethod
    def logpdf(x: Floats, nu: Values, sigma: Values) -> Values:
        return _student(x, nu, sigma)[0] + np.log(2 / (sigma * np.sqrt(nu))) - special.betaln(nu / 2, 0.5)

    cdf = staticmethod(lambda x, nu, sigma: np.maximum(2 * special.stdtr(nu, x / sigma) - 1, 0))

    @staticmethod
    def ppf(q: Floats, nu: Values, sigma: Values) -> Values:
        share = special.betaincinv(0.5, nu / 2, q)
        with np.errstate(divide="ignore"):
            return np.where(sigma > 0, sigma, np.nan) * np.sqrt(nu * share / (1 - share))


class _Kumaraswamy:
    logpdf = staticmethod(lambda x, a, b: np.log(a * b) + (a - 1) * np.log(x) + (b - 1) * np.log1p(-(x**a)))
    cdf = staticmethod(lambda x, a, b: 1 - (1 - np.clip(x, 0, 1) ** a) ** b)
    ppf = staticmethod(
        lambda q, a, b: np.where((a > 0) & (b > 0), (1 - (1 - q) ** (1 / b)) ** (1 / a), np.nan)
    )


class _VonMises:
    """On (-π, π), wherever its mean is."""

    @staticmethod
    def logpdf(x: Floats, mu: Values, kappa: Values) -> Values:
        return kappa * (np.cos(x - mu) - 1) - np.log(2 * np.pi * special.i0e(kappa))

    @staticmethod
    def cdf(x: Floats, mu: Values, kappa: Values) -> Values:
        from scipy.stats import vonmises

        return vonmises.cdf(np.clip(x, -np.pi, np.pi), kappa, mu) - vonmises.cdf(-np.pi, kappa, mu)

    @staticmethod
    def ppf(q: Floats, mu: Values, kappa: Values) -> Values:
        from scipy.stats import vonmises

        turns, share = np.divmod(vonmises.cdf(-np.pi, kappa, mu) + q, 1)
        inside = mu + vonmises.ppf(np.clip(share, 1e-16, 1), kappa) + 2 * np.pi * turns
        return np.where(q * (1 - q) == 0, (2 * q - 1) * np.pi, inside)


class _Interpolated:
    """A density that is linear between points."""

    @staticmethod
    def _areas(points: Floats, heights: Floats) -> Floats:
        return np.r_[0, np.cumsum(np.diff(points) * (heights[1:] + heights[:-1]) / 2)]

    @classmethod
    def logpdf(cls, x: Floats, points: Floats, heights: Floats) -> Values:
        return np.log(np.interp(x, points, heights) / cls._areas(points, heights)[-1])

    @classmethod
    def cdf(cls, x: Floats, points: Floats, heights: Floats) -> Values:
        x, areas = np.clip(x, points[0], points[-1]), cls._areas(points, heights)
        k = np.searchsorted(points, x, "right") - 1
        return (areas[k] + (x - points[k]) * (heights[k] + np.interp(x, points, heights)) / 2) / areas[-1]

    @classmethod
    def ppf(cls, q: Floats, points: Floats, heights: Floats) -> Values:
        if np.any(np.diff(points) <= 0) or np.any(heights < 0):
            return np.nan
        areas = cls._areas(points, heights)
        k = np.clip(np.searchsorted(areas, q * areas[-1]) - 1, 0, len(points) - 2)
        left, slope = q * areas[-1] - areas[k], (np.diff(heights) / np.diff(points))[k]
        reached = np.sqrt(np.maximum(heights[k] ** 2 + 2 * slope * left, 0))
        return points[k] + 2 * left / np.maximum(heights[k] + reached, 1e-300)


class _Flat:
    """It has no quantiles. Those of a standard normal, or lognormal, only place a search."""

    logpdf = staticmethod(lambda x, half: 0.0 * x)
    ppf = staticmethod(lambda q, half: np.exp(special.ndtri(q)) if half else special.ndtri(q))


def _normal(x: Floats, sigma: Values, mu: Values = 0.0, **bounds: Values) -> Sloped:
    z = (x - mu) / sigma
    return -0.5 * z * z, -z / sigma


def _student(x: Floats, nu: Values, sigma: Values, mu: Values = 0.0) -> Sloped:
    z = (x - mu) / sigma
    return -(nu + 1) / 2 * np.log1p(z * z / nu), -(nu + 1) * z / (sigma * (nu + z * z))


def _lognormal(x: Floats, mu: Values, sigma: Values) -> Sloped:
    value, slope = _normal(np.log(x), sigma, mu)
    return value - np.log(x), (slope - 1) / x


def _gamma(x: Floats, alpha: Values, beta: Values) -> Sloped:
    return (alpha - 1) * np.log(x) - beta * x, (alpha - 1) / x - beta


def _inverse_gamma(x: Floats, alpha: Values, beta: Values) -> Sloped:
    return -(alpha + 1) * np.log(x) - beta / x, (beta / x - alpha - 1) / x


def _beta(x: Floats, alpha: Values, beta: Values) -> Sloped:
    return (alpha - 1) * np.log(x) + (beta - 1) * np.log1p(-x), (alpha - 1) / x - (beta - 1) / (1 - x)


def _weibull(x: Floats, alpha: Values, beta: Values) -> Sloped:
    power = (x / beta) ** alpha
    return (alpha - 1) * np.log(x) - power, (alpha - 1 - alpha * power) / x


def _truncated(mu: Values, sigma: Values, lower: Values, upper: Values) -> tuple[str, tuple[Values, ...]]:
    return "truncnorm", ((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)


DISTRIBUTIONS = {
    "Normal": Distribution({"mu": 0, "sigma": 1}, lambda mu, sigma: ("norm", (mu, sigma)), _normal),
    "HalfNormal": Distribution({"sigma": 1}, lambda sigma: ("halfnorm", (0, sigma)), _normal),
    "TruncatedNormal": Distribution(
        {"mu": 0, "sigma": 1, "lower": -np.inf, "upper": np.inf}, _truncated, _normal
    ),
    "LogNormal": Distribution(
        {"mu": 0, "sigma": 1}, lambda mu, sigma: ("lognorm", (sigma, 0, np.exp(mu))), _lognormal
    ),
    "StudentT": Distribution(
        {"nu": None, "mu": 0, "sigma": 1}, lambda nu, mu, sigma: ("t", (nu, mu, sigma)), _student
    ),
    "HalfStudentT": Distribution({"nu": None, "sigma": 1}, lambda nu, sigma: (_HalfT, (nu, sigma)), _student),
    "Cauchy": Distribution(
        {"alpha": None, "beta": None},
        lambda alpha, beta: ("cauchy", (alpha, beta)),
        lambda x, alpha, beta: _student(x, 1, beta, alpha),
    ),
    "HalfCauchy": Distribution(
        {"beta": None}, lambda beta: ("halfcauchy", (0, beta)), lambda x, beta: _student(x, 1, beta)
    ),
    "Gamma": Distribution(
        {"alpha": None, "beta": None}, lambda alpha, beta: ("gamma", (alpha, 0, 1 / beta)), _gamma
    ),
    "InverseGamma": Distribution(
        {"alpha": None, "beta": 1}, lambda alpha, beta: ("invgamma", (alpha, 0, beta)), _inverse_gamma
    ),
    "Exponential": Distribution(
        {"lam": None}, lambda lam: ("expon", (0, 1 / lam)), lambda x, lam: (-lam * x, 0 * x - lam)
    ),
    "Weibull": Distribution(
        {"alpha": None, "beta": None}, lambda alpha, beta: ("weibull_min", (alpha, 0, beta)), _weibull
    ),
    "Beta": Distribution({"alpha": None, "beta": None}, lambda alpha, beta: ("beta", (alpha, beta)), _beta),
    "Uniform": Distribution(
        {"lower": 0, "upper": 1},
        lambda lower, upper: ("uniform", (lower, upper - lower)),
        lambda x, lower, upper: (0 * x, 0 * x),
    ),
    "AsymmetricLaplace": Distribution(
        {"kappa": None, "mu": None, "b": None},
        lambda kappa, mu, b: ("laplace_asymmetric", (kappa, mu, 1 / b)),
    ),
    "ChiSquared": Distribution(
        {"nu": None}, lambda nu: ("chi2", (nu,)), lambda x, nu: _gamma(x, nu / 2, 0.5)
    ),
    "ExGaussian": Distribution(
        {"mu": 0, "sigma": 1, "nu": None}, lambda mu, sigma, nu: ("exponnorm", (nu / sigma, mu, sigma))
    ),
    "Flat": Distribution({}, lambda: (_Flat, (False,))),
    "Gumbel": Distribution({"mu": None, "beta": None}, lambda mu, beta: ("gumbel_r", (mu, beta))),
    "HalfFlat": Distribution({}, lambda: (_Flat, (True,))),
    "Interpolated": Distribution(
        {"x_points": None, "pdf_points": None},
        lambda x_points, pdf_points: (_Interpolated, (x_points, pdf_points)),
    ),
    "Kumaraswamy": Distribution({"a": None, "b": None}, lambda a, b: (_Kumaraswamy, (a, b))),
    "Laplace": Distribution({"mu": None, "b": None}, lambda mu, b: ("laplace", (mu, b))),
    "Logistic": Distribution({"mu": 0, "s": 1}, lambda mu, s: ("logistic", (mu, s))),
    "LogitNormal": Distribution(
        {"mu": 0, "sigma": 1}, lambda mu, sigma: ("johnsonsb", (-mu / sigma, 1 / sigma))
    ),
    "Moyal": Distribution({"mu": 0, "sigma": 1}, lambda mu, sigma: ("moyal", (mu, sigma))),
    "Pareto": Distribution({"alpha": None, "m": None}, lambda alpha, m: ("pareto", (alpha, 0, m))),
    "Rice": Distribution({"nu": None, "sigma": 1}, lambda nu, sigma: ("rice", (nu / sigma, 0, sigma))),
    "SkewNormal": Distribution(
        {"mu": 0, "sigma": 1, "alpha": 1}, lambda mu, sigma, alpha: ("skewnorm", (alpha, mu, sigma))
    ),
    "SkewStudentT": Distribution(
        {"a": None, "b": None, "mu": 0, "sigma": 1}, lambda a, b, mu, sigma: ("jf_skew_t", (a, b, mu, sigma))
    ),
    "Triangular": Distribution(
        {"lower": 0, "c": 0.5, "upper": 1},
        lambda lower, c, upper: ("triang", ((c - lower) / (upper - lower), lower, upper - lower)),
    ),
    "VonMises": Distribution({"mu": 0, "kappa": 1}, lambda mu, kappa: (_VonMises, (mu, kappa))),
    "Wald": Distribution(
        {"mu": None, "lam": 1, "alpha": 0}, lambda mu, lam, alpha: ("invgauss", (mu / lam, alpha, lam))
    ),
}
IMPROPER = ("Flat", "HalfFlat")


def _beta_of_size(mu: Values, nu: Values) -> dict[str, Values]:
    return {"alpha": mu * nu, "beta": (1 - mu) * nu}


def _from_precision(name: str) -> tuple[set[str], Callable[..., dict[str, Any]]]:
    return {name}, lambda **given: {"sigma": given[name] ** -0.5}


# PyMC's other ways to state a family: the arguments that mark one, and the usual ones that replace them.
OTHER_FORMS: dict[str, list[tuple[set[str], Callable[..., dict[str, Any]]]]] = {
    **{
        name: [_from_precision("tau")]
        for name in ("Normal", "HalfNormal", "TruncatedNormal", "LogNormal", "LogitNormal", "SkewNormal")
    },
    **{name: [_from_precision("lam")] for name in ("StudentT", "HalfStudentT", "SkewStudentT")},
    "AsymmetricLaplace": [({"q"}, lambda q, **_: {"kappa": (q / (1 - q)) ** 0.5})],
    "Beta": [
        ({"mu", "sigma"}, lambda mu, sigma, **_: _beta_of_size(mu, mu * (1 - mu) / sigma**2 - 1)),
        ({"mu", "nu"}, lambda mu, nu, **_: _beta_of_size(mu, nu)),
    ],
    "Exponential": [({"scale"}, lambda scale, **_: {"lam": 1 / scale})],
    "Gamma": [({"mu", "sigma"}, lambda mu, sigma, **_: {"alpha": (mu / sigma) ** 2, "beta": mu / sigma**2})],
    "InverseGamma": [
        (
            {"mu", "sigma"},
            lambda mu, sigma, **_: {"alpha": (mu / sigma) ** 2 + 2, "beta": mu * ((mu / sigma) ** 2 + 1)},
        )
    ],
    "Rice": [({"b"}, lambda b, sigma=1.0, **_: {"nu": b * sigma})],
    "Wald": [
        ({"phi"}, lambda phi, mu=None, lam=None, **_: {"mu": lam / phi} if mu is None else {"lam": mu * phi})
    ],
}
