"""BYM2 and Leroux's autoregression."""

from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np

from bayeskrig.core.arrays import Floats
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import UNIT, Parameter, Params, Setting, declare
from bayeskrig.core.priors import Prior
from bayeskrig.data.regions.record import Regions
from bayeskrig.terms.areal.fields import MarkovField, Proper, intrinsic
from bayeskrig.terms.areal.graph import Graph, graph_of
from bayeskrig.terms.autoregressive import Dynamic
from bayeskrig.terms.base import Quantity, Term
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import Precision, Process, Structure


@dataclass(frozen=True, repr=False)
class Areal(Dynamic):
    """A field that is constant within regions. It offers other terms what a `Kernel` does.

    A model replaces `neighbours` with the `Regions` that they and its data describe.
    """

    region: str
    neighbours: Any = field(default=None, hash=False)
    _: KW_ONLY
    variance: Setting = None
    sd: Setting = None
    rho: Setting = None

    takes_polygons: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.region, str):
            raise InputError(
                f"{type(self).__name__} takes the name of the column of regions first, but got a "
                f"{type(self.region).__name__}. Give the neighbours second."
            )

    def __repr__(self) -> str:
        given = self.neighbours
        plain = given is None or isinstance(given, Regions | str | PathLike)
        shown = self if plain else self.with_state(neighbours=_Elided(type(given).__name__))
        return Term.__repr__(shown).replace("region=", "", 1)

    @property
    def label(self) -> str:
        return type(self).__name__.lower()

    @property
    def graph(self) -> Graph:
        return graph_of(self.neighbours)

    def bind(self, domain: Domain, name: str) -> Self:
        bound = super().bind(domain, name)
        bound = bound.with_state(sd=bound.named_prior("sd", self.sd))
        if bound.sd is not None and (self.variance is not None or bound.key("variance") in domain.priors):
            raise InputError(f"{self!r} is given both a variance and an sd, which is its root. Give one.")
        return bound

    def fields(self, params: Params) -> list[tuple[Array, MarkovField]]:
        """The independent fields whose sum it is at unit scale, each with the square of its weight."""
        raise NotImplementedError

    def parameters(self) -> list[Parameter]:
        size = self.domain.variance_parameter(self.key("variance"), self.variance)
        if self.sd is not None:
            each: dict[str, Any] = {"shape": size.shape, "dims": size.dims, "start": np.sqrt(size.start)}
            size = declare(self.key("sd"), self.sd, Prior("HalfNormal"), closed=True, **each)
        return [size, *self.shape_parameters()]

    def shape_parameters(self) -> list[Parameter]:
        uniform = Prior("Uniform", lower=0, upper=1)
        return [declare(self.key("rho"), self.rho, uniform, within=UNIT, closed=True)]

    def _variance(self, params: Params) -> Array:
        return params[self.key("variance")] if self.sd is None else params[self.key("sd")] ** 2

    def correlation(self, params: Params, pairs: Pairs) -> Array:
        """The covariance at unit scale. Unlike a kernel's, its diagonal differs between regions."""
        first, second = (numbers.astype(np.intp) for numbers in pairs.covariate(self.neighbours.key))
        total = 0.0
        for share, one in self.fields(params):
            own = partial(one.covariance, first, second)
            fixed = not isinstance(one, Proper)
            total = total + share * (pairs.kept((self.graph, one.centred), own) if fixed else own())
        return total

    def covariance(self, params: Params, pairs: Pairs) -> Array:
        return pairs.within(self._variance(params)) * self.correlation(params, pairs)

    def processes(self, params: Params, loadings: Array, reach: Floats) -> list[Process]:
        """One realisation, which enters the responses within `reach` with these loadings."""
        key = self.neighbours.key
        return [Process(key, one, np.sqrt(share) * loadings, reach) for share, one in self.fields(params)]

    def _processes(self, params: Params) -> list[Process]:
        sd, each = np.sqrt(self._variance(params)), np.eye(self.domain.n_responses)
        return [process for own in each for process in self.processes(params, sd * own, own)]

    @property
    def structure(self) -> Structure:
        return Precision(self._processes, times=self.time_link)

    def report(self, params: Params) -> dict[str, Quantity]:
        variance = self._variance(params)
        dims = ("response",) * np.ndim(variance)
        sizes = {"variance": variance, "sd": np.sqrt(variance) if self.sd is None else params[self.key("sd")]}
        return {self.key(name): Quantity(x, dims) for name, x in sizes.items()} | self.report_shape(params)

    def report_shape(self, params: Params) -> dict[str, Quantity]:
        return {self.key("rho"): Quantity(params[self.key("rho")])}


class _Elided(str):
    def __repr__(self) -> str:
        return f"<{self}>"


@dataclass(frozen=True, repr=False)
class BYM2(Areal):
    """σ (√ρ u + √(1 - ρ) v) by region, where u is an intrinsic autoregression and v is independent.

    This is the model of Besag, York and Mollié in the form of Riebler et al. (2016). In each connected part
    of the map, u sums to zero and its variances have a geometric mean of 1. On an island it is standard
    normal. So σ² is a typical region's variance, and ρ the share of it that is spatial.

    Parameters
    ----------
    region
        The column that names each row's region.
    neighbours
        A table with two columns of labels, a sparse matrix, a libpysal graph, a table of labelled polygons,
        or the path of either table. By default, the data's polygons that touch.
    variance, sd
        σ² or σ: a number, a `Prior`, or None for a half-normal σ that is scaled to the data.
    rho
        ρ: a number, a `Prior`, or None for a uniform one. At 1 the term is the intrinsic autoregression.
    dynamics, autocorrelation
        As for a kernel.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> counts = {"district": list("abcdef"), "cases": [2, 3, 7, 12, 9, 4], "expected": [5, 4, 6, 6, 5, 5]}
    >>> field = bk.BYM2("district", [("a", "b"), ("b", "c"), ("c", "d"), ("d", "e"), ("e", "f")])
    >>> fit = bk.Model("cases ~ offset(log(expected))", counts, field=field, family="poisson").fit()
    >>> fit.predict({"district": ["a", "d"]})["mean"].values.round().tolist()
    [1.0, 2.0]
    """

    def fields(self, params: Params) -> list[tuple[Array, MarkovField]]:
        rho = params[self.key("rho")]
        return [(rho, intrinsic(self.graph)), (1 - rho, MarkovField(self.graph))]


@dataclass(frozen=True, repr=False)
class Leroux(Areal):
    """A conditional autoregression by region, with the precision ((1 - ρ) I + ρ (D - W)) / σ².

    W is the adjacency and D the numbers of neighbours (Leroux, Lei and Breslow, 2000). Given the others, a
    region with d neighbours has the variance σ² / (1 - ρ + ρ d). Nothing is constrained to sum to zero.

    Parameters
    ----------
    region, neighbours
        As for `BYM2`.
    variance, sd
        σ² or σ: a number, a `Prior`, or None for a half-normal σ that is scaled to the data.
    rho
        ρ, from 0 for independent regions to below 1: a number, a `Prior`, or None for a uniform one.
    dynamics, autocorrelation
        As for a kernel.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> bk.Separable(bk.Leroux("county", rho=0.9))
    Separable(kernel=Leroux('county', rho=0.9))
    """

    def shape_parameters(self) -> list[Parameter]:
        (rho,) = super().shape_parameters()
        if rho.value == 1:
            raise InputError(
                f"{rho.name} is 1, but must be below it. For the intrinsic autoregression, use "
                f"bk.BYM2({self.region!r}, rho=1)."
            )
        return [rho]

    def fields(self, params: Params) -> list[tuple[Array, MarkovField]]:
        return [(1.0, Proper(self.graph, params[self.key("rho")]))]
