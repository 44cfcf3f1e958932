"""What every term of the field provides."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from inspect import getdoc
from typing import Any, ClassVar, NamedTuple, Self, cast

from bayeskrig.core import html
from bayeskrig.core.arrays import Floats, Points
from bayeskrig.core.autodiff import Array
from bayeskrig.core.errors import InputError
from bayeskrig.core.parameters import Parameter, Params
from bayeskrig.core.priors import Prior
from bayeskrig.terms.domain import Domain
from bayeskrig.terms.pairs import Pairs
from bayeskrig.terms.structure import LowRank, Structure
from bayeskrig.terms.time_links import Constant, TimeLink

type Search = Callable[[Params], Iterable[dict[str, Any]]]


class Quantity(NamedTuple):
    """An identified quantity with its named dimensions. Only tabulated ones get rows in a summary."""

    value: Any
    dims: tuple[str, ...] = ()
    tabulated: bool = True


class Caveat(NamedTuple):
    """How a point fit's quantity differs from the posterior's of that name. It may be `another` one."""

    reason: str
    another: bool = False


def state(default: Any = None) -> Any:
    """A field that `bind` or an estimator fills in: not an argument, but stored with a saved fit."""
    return field(default=default, init=False, repr=False, compare=False)


@dataclass(frozen=True, repr=False)
class Component:
    """A part of the covariance with parameters of its own: a term, or the measurement error.

    The fields that are arguments describe it. `bind` returns a copy that also knows its name and the data.
    """

    # Spelt out, so that type checkers see that they are no arguments.
    name: str = field(default="", init=False, repr=False, compare=False)
    domain: Domain = field(default=cast("Domain", None), init=False, repr=False, compare=False)

    def __repr__(self) -> str:
        values = ((f, getattr(self, f.name)) for f in fields(self) if f.init)
        given = ((f, v) for f, v in values if type(v) is not type(f.default) or v != f.default)
        # An argument that shares its name with a method is kept under another.
        shown = [f"{f.metadata.get('argument', f.name)}={v!r}" for f, v in given]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _repr_html_(self) -> str:
        """Each term as it was written, beside the first line of its description."""
        terms = self.summands if isinstance(self, Term) else (self,)
        rows = [(repr(term), (getdoc(term) or "").partition("\n")[0].replace("`", "")) for term in terms]
        return html.panel("", "", html.table(("term", "meaning"), rows, "left"))

    @property
    def label(self) -> str:
        """The start of its parameters' names."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower()

    def key(self, parameter: str) -> str:
        """The model-wide name of one of its parameters."""
        return f"{self.name}_{parameter}"

    def with_state(self, **changes: Any) -> Self:
        """A copy with some fields changed, bound state included."""
        changed = object.__new__(type(self))
        for name, value in ({f.name: getattr(self, f.name) for f in fields(self)} | changes).items():
            object.__setattr__(changed, name, value)
        return changed

    def map_fields(self, change: Callable[[Any], Any]) -> Self:
        """A copy with each field changed, or each item if it is a list. Without a change it is itself."""
        values = {f.name: getattr(self, f.name) for f in fields(self)}
        changed = {name: new for name, old in values.items() if (new := _each(change, old)) is not old}
        return self.with_state(**changed) if changed else self

    def bind(self, domain: Domain, name: str) -> Self:
        """Check it against the data, and freeze whatever it takes from them."""
        for flag in (f.name for f in fields(self) if f.init and isinstance(f.default, bool)):
            if isinstance(text := getattr(self, flag), str):
                raise InputError(f"{self!r} has {flag}={text!r}, but takes true or false, without quotes.")
        return self.with_state(domain=domain, name=name)

    def parameters(self) -> list[Parameter]:
        raise NotImplementedError

    def named_prior(self, parameter: str, own: Any = None) -> Any:
        """The prior that the model was given for one of its quantities, or else its `own` argument for it."""
        prior: Prior | None = self.domain.priors.get(name := self.key(parameter))
        if not isinstance(prior, Prior | None):
            raise InputError(f"priors gives {name} the number {prior!r}, but it takes a bk.Prior there.")
        if prior is not None and own is not None and not (isinstance(own, Prior) and own == prior):
            raise InputError(f"{name} is set both in {self!r} and in priors. Leave one out.")
        return prior or own

    @property
    def held(self) -> Params:
        """Values at which it fixes some of the model's parameters."""
        return {}

    def assumptions(self) -> dict[str, Prior | str]:
        """The priors of reported quantities that are no parameters, or words for them, by name."""
        return {}

    def log_priors(self, params: Params) -> dict[str, float]:
        """The log densities of those among its `assumptions` that a check of sensitivity should vary."""
        return {}

    def coordinates(self) -> dict[str, Any]:
        """Labels of the dimensions that it adds to `response`, `other_response`, `site` and `time`."""
        return {}

    def searches(self) -> list[Search]:
        """Where the likelihood has many modes: each proposes changes to an optimum, to climb again from."""
        return []

    def for_sampling(self, params: Params) -> tuple[Self, dict[str, Any]]:
        """The component as the sampler sees it, given a point fit, and starts for its new parameters."""
        return self, {}

    def report(self, params: Params) -> dict[str, Quantity]:
        """The identified quantities at one set of parameters. By default, the parameters themselves."""
        return {p.name: Quantity(params[p.name], p.dims) for p in self.parameters()}

    def align(self, draws: dict[str, Floats], reference: Mapping[str, Quantity]) -> dict[str, Floats]:
        """Reported draws (on the first axis) to replace, so that signs, order or angles match a point fit."""
        return {}

    def caveats(self, point: Self) -> dict[str, Caveat]:
        """The reported quantities that do not compare plainly with those of its `point` fit, by name."""
        return {}


def _each(change: Callable[[Any], Any], value: Any) -> Any:
    if type(value) not in (list, tuple):
        return change(value)
    items = [_each(change, item) for item in value]
    return value if all(new is old for new, old in zip(items, value, strict=True)) else type(value)(items)


@dataclass(frozen=True, repr=False)
class Term(Component):
    """A zero-mean Gaussian field. Terms add up: `EOF() + Exponential()`.

    A new term declares its `parameters` and states its `covariance` in NumPy, or, if it has low rank, its
    `loadings`. Priors, gradients, summaries and storage follow from those. Solvers go by its `structure`.
    """

    # The point estimator that `fit(method="auto")` takes for a model with this term, if not REML.
    estimator: ClassVar[str | None] = None
    # Whether the covariance is the inner product of `loadings`.
    low_rank: ClassVar[bool] = False
    # Whether one realisation serves every time.
    persistent: ClassVar[bool] = False
    # Whether it gives its mean over a polygon where the points have `nodes`, provided that its `children` do.
    takes_polygons: ClassVar[bool] = False

    @property
    def time_link(self) -> TimeLink:
        return Constant() if self.persistent else TimeLink()

    @property
    def structure(self) -> Structure:
        """The form of its covariance, by which a solver is chosen."""
        if self.low_rank:
            return LowRank(self.loadings, times=self.time_link)
        return Structure(times=self.time_link)

    @property
    def columns(self) -> tuple[str, ...]:
        """The numeric columns that it reads from the data: by default, those of its `children`."""
        return tuple(dict.fromkeys(name for child in self.children for name in child.columns))

    @property
    def deviates(self) -> int:
        """The standard normal values, beside its parameters, on which its covariance at one target depends.

        A prediction of each target on its own may pass them as the parameter `key("deviates")`.
        """
        return 0

    @property
    def summands(self) -> tuple["Term", ...]:
        return (self,)

    @property
    def children(self) -> tuple["Term", ...]:
        """The terms among its arguments."""
        values = (getattr(self, f.name) for f in fields(self) if f.init)
        items = (item for x in values for item in (x if type(x) in (list, tuple) else [x]))
        return tuple(item for item in items if isinstance(item, Term))

    def walk(self) -> Iterator["Term"]:
        """Itself, and then its `children` at any depth."""
        yield self
        for child in self.children:
            yield from child.walk()

    def map(self, change: Callable[["Term"], "Term"]) -> "Term":
        """The result of changing every term within it, bound copies included, and then itself."""
        return change(self.map_fields(lambda x: x.map(change) if isinstance(x, Term) else x))

    @property
    def n_eigenfunctions(self) -> int | None:
        """How many eigenfunctions a fit reports of it. None unless its covariance is learnt from the data."""
        return None

    @property
    def span(self) -> Callable[[Points], Floats] | None:
        """The functions, in a column each, within whose span its eigenfunctions are estimated, if any."""
        return None

    def loading_errors(self, points: Points) -> Floats | None:
        """Draws, in a column each, of any error in a column of its loadings that no parameter stands for."""
        return None

    @property
    def penalty_path(self) -> tuple[Floats, float] | None:
        """Rows of a penalty followed by the eigenvalues that it leaves, and the penalty that was chosen."""
        return None

    @property
    def coefficients(self) -> tuple[str, ...]:
        """The covariates whose coefficients it lets vary over space, with "1" for the intercept."""
        return ()

    def coefficient_covariance(self, params: Params, name: str) -> tuple[Callable[[Pairs], Floats], float]:
        """Of one of those at the first of each pair, with the term at the second; and its own variance."""
        raise NotImplementedError

    def local_parameters(self, params: Params, points: Points) -> dict[str, Floats]:
        """The parameters that drift over space, at some points, by name."""
        return {}

    @property
    def implied(self) -> tuple["Term", ...]:
        """Terms that come with this one, unless the field has its own of that label."""
        return ()

    def __add__(self, other: "Term") -> "Sum":
        return Sum(self.summands + other.summands) if isinstance(other, Term) else NotImplemented

    def covariance(self, params: Params, pairs: Pairs) -> Array:
        """The covariance of each pair of points, were they at one time."""
        left = self.loadings(params, pairs.a)
        return pairs.inner(left, left if pairs.b is pairs.a else self.loadings(params, pairs.b))

    def loadings(self, params: Params, points: Points) -> Array:
        """L, with a row for each point, such that the covariance is L L'."""
        raise NotImplementedError


@dataclass(frozen=True, repr=False)
class Sum(Term):
    """Independent terms added together. A model takes it apart again."""

    terms: tuple[Term, ...]

    takes_polygons: ClassVar[bool] = True

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    @property
    def summands(self) -> tuple[Term, ...]:
        return self.terms
