"""Parameters, coefficients and reported quantities as variables of the PyMC model that is open."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval

from bayeskrig.core.autodiff import Array, is_constant
from bayeskrig.core.parameters import Params
from bayeskrig.core.priors import Prior
from bayeskrig.inference import idata
from bayeskrig.inference.pymc.ops import translate
from bayeskrig.inference.pymc.symbolic import Symbolic, Tensor, tensor
from bayeskrig.inference.trace import coefficient_name
from bayeskrig.kriging import named_priors
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.terms.base import Quantity, Term
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.effects import Effect
from bayeskrig.terms.structure import FixedBasis, LowRank


class Variables:
    """`example` is a set of parameters, and `reference` the quantities of a point fit, if there is one."""

    def __init__(
        self, model: BoundModel, covariance: Covariance, example: Params, reference: Mapping[str, Quantity]
    ) -> None:
        self.model, self.example, self.reference = model, example, reference
        # The effects are variables of the graph, and so belong to its mean.
        self.covariance = covariance.of(covariance.terms)
        self.labels, self.reported = idata.labels(model, covariance), covariance.report(example)
        self.params: dict[str, Array] = dict(covariance.space.fixed)
        for parameter in covariance.space.free:
            assert parameter.prior is not None
            name, dims, shape = parameter.name, parameter.dims, parameter.shape
            if name in self.reported:
                dims, shape = self.reported[name].dims, np.shape(self.reported[name].value)
            sizes = dict(zip(dims or [f"{name}_dim_{k}" for k in range(len(shape))], shape, strict=True))
            extra = {"sigma": translate(parameter.spread, self.params)} if parameter.spread else {}
            variable = self.random(name, parameter.prior, sizes, **extra)
            variable = variable if shape == parameter.shape else variable.reshape(parameter.shape)
            self.params[name] = Symbolic(variable, example[name])

    def dims(self, sizes: Mapping[str, int]) -> tuple[str, ...] | None:
        """These dimensions, once the model has their labels."""
        graph = pm.modelcontext(None)
        for dim, size in sizes.items():
            if dim not in graph.coords:
                # nutpie takes neither narrow whole numbers nor objects, such as cftime's dates.
                labels = np.asarray(self.labels.get(dim, range(size)))
                kind = {"i": np.int64, "u": np.int64, "O": str}.get(labels.dtype.kind, labels.dtype)
                graph.add_coord(dim, labels.astype(kind))
        return tuple(sizes) or None

    def random(self, name: str, prior: Prior, sizes: Mapping[str, int], **extra: Any) -> Any:
        family, shape = getattr(pm, prior.distribution), tuple(sizes.values())
        each = prior.distribution != "Interpolated"
        own = {k: x.reshape(shape) if each and np.ndim(x) else x for k, x in prior.arguments.items()}
        arguments = own | extra
        if not prior.truncation:
            return family(name, **arguments, dims=self.dims(sizes), shape=shape)
        # pm.Truncated needs a distribution function, which PyMC lacks for several families.
        ends = [np.reshape(x, shape) if np.ndim(x) else x for x in (*prior.support, prior.median, prior.mass)]
        (lower, upper, median, mass), whole = ends, family.dist(**arguments)
        bounds = tuple(pt.as_tensor(x) if np.isfinite(x).any() else None for x in (lower, upper))

        def density(x: Tensor) -> Tensor:
            return pt.where((lower <= x) & (x <= upper), pm.logp(whole, x) - np.log(mass), -np.inf)

        return pm.CustomDist(
            name,
            logp=density,
            random=lambda rng, size: prior.quantile(rng.random(size or ())),
            support_point=lambda rv, size: pt.full_like(rv, pt.as_tensor(median)),
            default_transform=Interval(bounds_fn=lambda *_: bounds),
            dims=self.dims(sizes),
            shape=shape,
        )

    def standard(self, name: str, sizes: Mapping[str, int]) -> Tensor:
        return self.random(name, Prior("Normal"), sizes)

    def deterministic(
        self, name: str, value: Tensor, dims: tuple[str, ...], shape: tuple[int, ...]
    ) -> Tensor:
        return pm.Deterministic(name, value, dims=self.dims(dict(zip(dims, shape, strict=True))))

    def regression(self) -> Tensor:
        """X β. Coefficients without a prior of the user's come from standard normals."""
        model, names = self.model, self.model.encoder.coefficients
        if not names:
            return pt.zeros(len(model.observations))
        mean, root = named_priors.moments(model.coefficient_prior)
        if not (given := model.given_priors):
            beta = mean + root @ self.standard("beta_standard", {"coefficient": len(names)})
        else:
            own = [self.random(coefficient_name(names[j]), prior, {}) for j, prior in given.items()]
            beta = pt.as_tensor(mean)[list(given)].set(pt.stack(own))
            if len(rest := np.setdiff1d(np.arange(len(names)), list(given))):
                standard = self.standard("beta_standard", {"other_coefficient": len(rest)})
                beta = beta[rest].inc(named_priors.square(root[rest]) @ standard)
        return model.observations.design @ self.deterministic("beta", beta, ("coefficient",), (len(names),))

    def effects(self, effects: Sequence[Effect]) -> Tensor:
        """Z u for the formula's random effects, from standard normals."""
        found: Array = 0.0
        for effect in effects:
            design = effect.design(self.model.observations.points)
            dim = effect.dim if effect.functions is None else effect.key("function")
            standard = self.standard(effect.key("standard"), {dim: design.shape[1]})
            own = pt.sqrt(tensor(effect.variance(self.params))) * standard
            self.deterministic(effect.name, effect.reported(own).value, (effect.dim,), (len(effect.labels),))
            columns, entries = (x.reshape(design.shape[0], -1) for x in (design.indices, design.data))
            found += (own[columns] * entries).sum(axis=1)
        return found

    def report(self, scores: Mapping[str, Tensor]) -> None:
        """What a posterior reports, unless it is constant or a parameter already. `scores` are standard."""
        try:
            values = {name: q.value for name, q in self.covariance.report(self.params).items()}
        except (TypeError, AttributeError):
            values = {name: self._on_its_own(name) for name in self.reported}
        values = {name: value for name, value in values.items() if not is_constant(value)}
        dims = {name: self.reported[name].dims for name in values}
        for term in (term for term in self.covariance.terms if term.name in scores):
            values[term.key("score")], dims[term.key("score")] = self._scores(term, scores[term.name])
        draws = {name: value[None] for name, value in values.items()}
        for term in (term for term in self.covariance.terms if term.estimator and self.reference):
            values |= {name: x[0] for name, x in term.align(draws, self.reference).items()}
        for name, value in values.items():
            if name not in self.params:
                self.deterministic(name, tensor(value), dims[name], value.shape)

    def _on_its_own(self, name: str) -> Symbolic:
        found = translate(lambda params: self.covariance.report(params)[name].value, self.params)
        return Symbolic(found, self.reported[name].value)

    def _scores(self, term: Term, standard: Tensor) -> tuple[Symbolic, tuple[str, ...]]:
        structure = term.structure
        assert isinstance(structure, LowRank)
        times = 1 if structure.persistent else len(self.model.observations.points.by_time)
        found: Any = Symbolic(standard.T, np.zeros((standard.type.shape[1], times)))
        if structure.to_scores:
            found, dim = structure.to_scores(self.params) @ found, "component"
        elif isinstance(structure, FixedBasis) and structure.weights is not None:
            found, dim = structure.weights @ structure.root(self.params) @ found, term.key("function")
        else:
            dim = term.key("state")
        return (found[:, 0], (dim,)) if structure.persistent else (found, (dim, "time"))
