"""The name and the parameters of a distribution of PyMC or PreliZ. Neither is imported until one is given."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayeskrig.core.distributions import DISTRIBUTIONS
from bayeskrig.core.errors import InputError

type Description = tuple[str, dict[str, Any]]

_NAMES = {"InvGamma": "InverseGamma", "WeibullBeta": "Weibull"}
_TRANSFORMED: dict[Any, str] = {("Normal", "exp"): "LogNormal", ("Normal", "sigmoid"): "LogitNormal"}
# The operations whose inputs are not the distribution's own parameters, in their order.
_INPUTS: dict[str, Callable[..., dict[str, Any]]] = {
    "AsymmetricLaplace": lambda b, kappa, mu: {"kappa": kappa, "mu": mu, "b": b},
    "Exponential": lambda scale: {"scale": scale},
    "Gamma": lambda alpha, scale: {"alpha": alpha, "beta": 1 / scale},
    "HalfNormal": lambda _, sigma: {"sigma": sigma},
    "Interpolated": lambda x, pdf, _: {"x_points": x, "pdf_points": pdf},
    "LKJCorr": lambda n, eta: {"n": n, "eta": eta},
    "Rice": lambda b, sigma: {"b": b, "sigma": sigma},
}


def is_foreign(value: Any) -> bool:
    if isinstance(value, tuple) and len(value) == 3:  # What `pm.LKJCholeskyCov.dist` returns.
        return all(_library(part) == "pytensor" for part in value) and _lkj_behind(value[0]) is not None
    return _library(value) in ("pytensor", "preliz", "pymc_extras")


def describe(value: Any) -> Description:
    """A prior of `sd_dist` is a description in its turn."""
    match _library(value):
        case "pymc_extras":
            return _of_extras(value)
        case "preliz":
            return _of_preliz(value)
    return _of_pymc(_lkj_behind(value[0]) if isinstance(value, tuple) else value)


def _of_extras(prior: Any) -> Description:
    """Its `transform` is a function of the variable, and not a sampler's change of coordinates."""
    name, transform = getattr(prior, "distribution", None), getattr(prior, "transform", None)
    if not isinstance(name, str) or (transform and (name, transform) not in _TRANSFORMED):
        raise InputError(
            f"{prior} cannot be a prior here, where the only transforms are exp and sigmoid of a Normal. "
            "State the distribution of the result, or extend the graph of model.to_pymc()."
        )
    return _TRANSFORMED.get((name, transform), name), dict(prior.parameters)


def _of_preliz(law: Any) -> Description:
    if (name := type(law).__name__) == "Truncated":
        return _truncated(*_of_preliz(law.dist), law.lower, law.upper)
    if not getattr(law, "is_frozen", False):
        raise InputError(f"the PreliZ distribution {name} has no parameters. Give them.")
    # PreliZ's b is a scale, and PyMC's a rate.
    return name, dict(law.params_dict) | ({"b": 1 / law.b} if name == "AsymmetricLaplace" else {})


def _truncated(name: str, parameters: dict[str, Any], lower: Any, upper: Any) -> Description:
    """The tighter of these bounds and any that it has. A triangle's own bounds also set its slopes."""
    own = parameters.get("lower", -np.inf), parameters.get("upper", np.inf)
    bounds = np.maximum(own[0], lower), np.minimum(own[1], upper)
    if name == "Triangular" and (np.any(bounds[0] > own[0]) or np.any(bounds[1] < own[1])):
        raise InputError('a truncated Triangular cannot be a prior here. State it as "Interpolated".')
    return name, parameters | {"lower": bounds[0], "upper": bounds[1]}


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _family(op: Any) -> str:
    name = type(op).__name__.removesuffix("RV").lstrip("_")
    return _NAMES.get(name, name)


def _lkj_behind(variable: Any) -> Any:
    from pytensor.graph.traversal import ancestors

    made = (x for x in ancestors([variable]) if x.owner)
    return next((x for x in made if _family(x.owner.op) == "LKJCholeskyCov"), None)


def _of_pymc(variable: Any) -> Description:
    node = getattr(variable, "owner", None)
    name = _family(node.op) if node else ""
    if name not in (*DISTRIBUTIONS, "LKJCorr", "LKJCholeskyCov", "Truncated"):
        raise InputError(
            f"{variable} is not a continuous distribution that can be a prior here. Give one such as "
            "pm.Gamma.dist(2, 1). For any other, extend the graph of model.to_pymc()."
        )
    assert node is not None
    if name == "LKJCholeskyCov":
        n, eta, sd = node.op.dist_params(node)
        return name, {"n": _number(n), "eta": _number(eta), "sd_dist": _of_pymc(sd)}
    if name == "Truncated":
        _, _, *inputs, lower, upper = node.inputs
        return _truncated(*_named(_family(node.op.base_rv_op), inputs), _number(lower), _number(upper))
    return _named(name, node.op.dist_params(node))


def _named(name: str, inputs: Sequence[Any]) -> Description:
    numbers, names = map(_number, inputs), DISTRIBUTIONS[name].defaults if name in DISTRIBUTIONS else ()
    return name, _INPUTS[name](*numbers) if name in _INPUTS else dict(zip(names, numbers, strict=False))


def _number(variable: Any) -> Any:
    from pytensor.graph.basic import Constant
    from pytensor.graph.traversal import graph_inputs

    if not all(isinstance(leaf, Constant) for leaf in graph_inputs([variable])):
        raise InputError(
            f"a prior's arguments must be numbers, but one is the variable {variable}. For a hierarchical "
            "prior, extend the graph of model.to_pymc()."
        )
    value = variable.data if isinstance(variable, Constant) else variable.eval(mode="FAST_COMPILE")
    return np.squeeze(np.asarray(value, float))[()]
