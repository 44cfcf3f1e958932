"""A model as plain values, as a model file holds it.

    formula = "log(zinc) ~ sqrt(dist)"
    coords = ["x", "y"]
    noise = { variance = 0.05 }

    [[field]]
    type = "Matern"
    nu = 1.5
    range = { prior = "LogNormal", mu = 5, sigma = 1 }

The keys are the arguments of `Model`. A term or a basis is a table of its `type` and its arguments, and an
empty table stands for None. Names are only ever looked up among the classes here, so no code is run.
"""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from bayeskrig.core.errors import InputError
from bayeskrig.core.priors import Prior
from bayeskrig.data.columns import suggestion
from bayeskrig.kriging.bound import ARGUMENTS
from bayeskrig.terms.areal.terms import Areal
from bayeskrig.terms.autoregressive import Autoregressive, Dynamic
from bayeskrig.terms.base import Sum, Term
from bayeskrig.terms.bases import Basis
from bayeskrig.terms.lagged.term import Lagged
from bayeskrig.terms.multivariate.base import Multivariate
from bayeskrig.terms.multivariate.lmc import TwoParts
from bayeskrig.terms.nugget import Noise
from bayeskrig.terms.random_effects.around import Around
from bayeskrig.terms.random_effects.term import Remainder
from bayeskrig.terms.stationary import Kernel

# A user's own functions by name. A description holds only the names.
type Functions = dict[str, Callable[..., Any]]

MAX_DEPTH = 20
# Terms that no user writes down.
_INTERNAL = (Areal, Around, Autoregressive, Dynamic, Kernel, Lagged, Multivariate, Remainder, TwoParts)
_MARKERS = {"type", "prior", "function"}


def arguments(description: Mapping[str, Any], functions: Functions | None = None) -> dict[str, Any]:
    """Those of `Model` that a description stands for. A term without any may be given by its bare name."""
    check_keys(description, ARGUMENTS, ("formula",), "the model")
    builder, found = _Builder(functions or {}), dict(description)
    if "field" in found:
        found["field"] = builder.sum(found["field"], "field", depth=0)
    if "noise" in found:
        found["noise"] = builder.instance(Noise, found["noise"], "noise", depth=0)
    if isinstance(priors := found.get("priors"), Mapping):  # Its keys are the user's names, never markers.
        found["priors"] = {name: builder.read(prior, f"priors.{name}", 1) for name, prior in priors.items()}
    return found


def field(description: Any, where: str) -> Term:
    """The term, or the sum of the list of terms, that a description stands for."""
    return _Builder({}).sum(description, where, depth=0)


def types() -> dict[str, type]:
    """The public terms and bases, and those that the user has defined, by name. The library's go first."""
    found = [cls for cls in (*_subclasses(Term), *_subclasses(Basis)) if not inspect.isabstract(cls)]
    foreign = [cls for cls in found if cls.__module__.partition(".")[0] != "bayeskrig"]
    own = [cls for cls in found if cls not in foreign and not (cls.__name__[0] == "_" or cls in _INTERNAL)]
    return {cls.__name__: cls for cls in (*foreign, *own)}


def _subclasses(cls: type) -> Iterator[type]:
    child: type
    for child in cls.__subclasses__():
        yield child
        yield from _subclasses(child)


class _Builder:
    """Turns plain values into terms, bases and priors. `where` is a value's place, for messages."""

    def __init__(self, functions: Functions) -> None:
        self.functions, self.types = functions, types()

    def sum(self, value: Any, where: str, depth: int) -> Term:
        terms: list[Term] = []
        for number, entry in enumerate(value if isinstance(value, list) else [value], start=1):
            place, table = f"{where}[{number}]", {"type": entry} if isinstance(entry, str) else entry
            if not isinstance(term := self.read(table, place, depth), Term):
                raise InputError(f'{place} is not a term. Give it a type, such as type = "Exponential".')
            terms.extend(term.summands)
        if not terms:
            raise InputError(f"{where} lists no term. Give one, or leave it out for the default.")
        return terms[0] if len(terms) == 1 else Sum(terms=tuple(terms))

    def read(self, value: Any, where: str, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise InputError(f"{where[:60]} is nested more than {MAX_DEPTH} deep. Simplify it.")
        if isinstance(value, list):
            return [self.read(item, f"{where}[{n}]", depth + 1) for n, item in enumerate(value, start=1)]
        if not isinstance(value, Mapping):
            return value
        marker = next((key for key in value if key in _MARKERS and isinstance(value[key], str)), None)
        rest = {key: item for key, item in value.items() if key != marker}
        match marker:
            case "type" if value[marker] in self.types:
                return self.instance(self.types[value[marker]], rest, where, depth)
            case "type":
                hint = suggestion(value[marker], self.types)
                raise InputError(f"{where}: there is no term or basis {value[marker]!r}. {hint}")
            case "function" if value[marker] in self.functions:
                return self.functions[value[marker]]
            case "function":
                raise InputError(f"{where} names a function, which only Python can give. Use a listed basis.")
        rest = {key: self.read(item, f"{where}.{key}", depth + 1) for key, item in rest.items()}
        return _call(Prior, where, value[marker], **rest) if marker == "prior" else rest or None

    def instance(self, cls: type, table: Any, where: str, depth: int) -> Any:
        parameters = inspect.signature(cls).parameters
        required = [name for name, parameter in parameters.items() if parameter.default is parameter.empty]
        check_keys(table, parameters, required, f"{where} ({cls.__name__})")
        if cls is Sum:
            return self.sum(table["terms"], f"{where}.terms", depth + 1)
        arguments = {key: self.read(item, f"{where}.{key}", depth + 1) for key, item in table.items()}
        return _call(cls, where, **arguments)


def check_keys(table: object, known: Collection[str], required: Collection[str], where: str) -> None:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} is {table!r}, but must be a table with keys from {list(known)}.")
    for key in table:
        if key not in known:
            raise InputError(f"{where} has the unknown key {key!r}. {suggestion(key, known)}")
    for key in required:
        if key not in table:
            raise InputError(f"{where} has no {key!r}. Add it.")


def _call(cls: Callable[..., Any], where: str, /, *arguments: Any, **keywords: Any) -> Any:
    try:
        return cls(*arguments, **keywords)
    except (TypeError, ValueError) as error:
        raise InputError(f"{where}: {error}") from None
