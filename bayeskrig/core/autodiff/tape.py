"""A reverse-mode tape over NumPy arrays."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import wraps
from typing import Any

import numpy as np

# A number, a NumPy array or a `Traced` one.
type Array = Any
type Pullback = Callable[[Any], Sequence[Any]]

RULES: dict[Any, Callable[..., Any]] = {}


def _operator(function: np.ufunc, reflected: bool = False) -> Callable[..., Array]:
    if reflected:
        return lambda self, other: self.rule(function)(other, self)
    return lambda self, *others: self.rule(function)(self, *others)


class Operand:
    """A stand-in for the array `value`, which answers NumPy's functions and operators by its own `rule`."""

    __slots__ = ()
    value: Array

    def rule(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """What takes the place of a NumPy function. It raises a `TypeError` if nothing does."""
        raise NotImplementedError

    shape = property(lambda self: np.shape(self.value))
    ndim = property(lambda self: np.ndim(self.value))
    size = property(lambda self: np.size(self.value))
    T = property(_operator(np.transpose))  # type: ignore[arg-type]
    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __matmul__, __rmatmul__ = _operator(np.matmul), _operator(np.matmul, True)
    __neg__, __abs__, __mod__ = _operator(np.negative), _operator(np.absolute), _operator(np.remainder)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)

    def __len__(self) -> int:
        return len(self.value)

    def sum(self, axis: int | tuple[int, ...] | None = None, keepdims: bool = False) -> Array:
        return self.rule(np.sum)(self, axis=axis, keepdims=keepdims)

    def __array_ufunc__(self, function: np.ufunc, method: str, *args: Array, **kwargs: object) -> Array:
        if method != "__call__" or kwargs:
            raise TypeError(f"np.{function.__name__} of a traced value takes its operands alone")
        return self.rule(function)(*args)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Array:
        return self.rule(function)(*args, **kwargs)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("converting a traced value to an array would lose its gradient; use np.stack")


class Expression(Operand):
    """An array of a library that takes its own derivatives, and so needs no pullback."""


class Traced(Operand):
    """An array that remembers how it was computed."""

    __slots__ = ("cotangent", "inputs", "pullback", "tape", "value")

    def __init__(
        self,
        value: Array,
        tape: list["Traced"],
        inputs: Sequence[Array] = (),
        pullback: Pullback | None = None,
    ) -> None:
        self.value, self.tape, self.inputs, self.pullback = value, tape, inputs, pullback
        self.cotangent: Array = None
        tape.append(self)

    def rule(self, function: Callable[..., Array]) -> Callable[..., Array]:
        if function not in RULES:
            raise TypeError(f"{function.__name__} has no derivative here; write one with autodiff.primitive")
        return RULES[function]

    def __iter__(self) -> Iterator["Traced"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> "Traced":
        return RULES["getitem"](self, index=index)

    def reshape(self, *shape: Any) -> "Traced":
        return RULES[np.reshape](self, shape[0] if len(shape) == 1 else shape)


def untraced(x: Array) -> Any:
    """The plain value, through which no gradient flows."""
    return x.value if type(x) is Traced else x


def is_constant(x: Array) -> bool:
    """Whether it is a plain value, on which a formula may branch."""
    return not isinstance(x, Traced | Expression)


def primitive(
    function: Callable[..., tuple[Any, Pullback]], plain: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """Make a differentiable function from one that returns its value and its pullback.

    The pullback maps the result's cotangent to one for each positional argument. Each may be a function of
    no arguments, which is called only if that argument is traced. Keyword arguments are constants.

    The PyMC graph differentiates the value for itself. If that calls LAPACK or the like, `plain` states it in
    NumPy's own functions.
    """

    @wraps(function)
    def call(*args: Any, **constants: Any) -> Any:
        tape, values = None, []
        for arg in args:
            if type(arg) is Traced:
                tape, arg = arg.tape, arg.value
            elif plain and isinstance(arg, Expression):
                return plain(*args, **constants)
            values.append(arg)
        value, pullback = function(*values, **constants)
        return value if tape is None else Traced(value, tape, args, pullback)

    return call


def primitive_for(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`primitive` as a decorator of a faster form of `plain`."""
    return lambda function: primitive(function, plain)


def value_and_gradient(
    function: Callable[[dict[str, Array]], Array], at: Mapping[str, Any]
) -> tuple[float, dict[str, Any]]:
    """A scalar function of named arrays, and its gradient with respect to each."""
    tape: list[Traced] = []
    leaves = {name: Traced(value, tape) for name, value in at.items()}
    result = function(dict(leaves))
    if type(result) is Traced:
        result.cotangent = 1.0
    while tape:
        _pull_back(tape.pop())
    gradient = {k: np.zeros(x.shape) if x.cotangent is None else x.cotangent for k, x in leaves.items()}
    return float(untraced(result)), gradient


def _pull_back(node: Traced) -> None:
    if node.pullback is None or node.cotangent is None:
        return
    for source, cotangent in zip(node.inputs, node.pullback(node.cotangent), strict=True):
        if type(source) is Traced:
            part = _unbroadcast(cotangent() if callable(cotangent) else cotangent, source.value)
            source.cotangent = part if source.cotangent is None else source.cotangent + part
    node.cotangent = None


def _unbroadcast(cotangent: Any, value: Any) -> Any:
    """Sum a cotangent over the axes along which the value was broadcast."""
    found, shape = getattr(cotangent, "shape", ()), getattr(value, "shape", ())
    if found == shape:
        return cotangent
    extra = len(found) - len(shape)
    axes = (*range(extra), *(extra + axis for axis, size in enumerate(shape) if size == 1))
    return cotangent.sum(axes).reshape(shape)
