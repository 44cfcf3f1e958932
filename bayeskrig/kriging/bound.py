"""A model's state without its verbs: the table, its arrays, the covariance and the likelihoods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.random import Generator

from bayeskrig.core import validation
from bayeskrig.core.arrays import CoefficientPrior, Floats, Observations, Points
from bayeskrig.core.errors import InputError, collected_warnings
from bayeskrig.core.parameters import Params
from bayeskrig.core.priors import Prior, as_prior
from bayeskrig.data import hurdles, input_warnings
from bayeskrig.data.cells import Grid, stated_units
from bayeskrig.data.columns import listing, rows
from bayeskrig.data.encoder import Encoder
from bayeskrig.data.formula import parse
from bayeskrig.data.gridded import require_model_of
from bayeskrig.data.io.reading import as_table
from bayeskrig.data.times import Clock
from bayeskrig.families import responses
from bayeskrig.families.base import Likelihood
from bayeskrig.families.censored import recording_limits
from bayeskrig.families.mixture import Predictive
from bayeskrig.families.noise import parameter_names
from bayeskrig.kriging import named_priors
from bayeskrig.kriging.marginal.base import Marginal
from bayeskrig.kriging.marginal.laplace import HeavyTailedMarginal, LaplaceMarginal, UncensoredMarginal
from bayeskrig.kriging.regression import Regression
from bayeskrig.kriging.solvers.choice import check_repeats, with_solver
from bayeskrig.terms.areal.binding import check_coordinates, with_regions
from bayeskrig.terms.autoregressive import has_dynamics
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.effects import effects_of
from bayeskrig.terms.identifiability import warn_if_uninformed
from bayeskrig.terms.lagged.term import lagged_of
from bayeskrig.terms.multivariate import LMC
from bayeskrig.terms.multivariate.checks import check_responses
from bayeskrig.terms.nugget import Noise
from bayeskrig.terms.random_effects.around import check_network
from bayeskrig.terms.space_time import on_a_table, spelled_out, with_spacing
from bayeskrig.terms.stationary import Exponential

# The arguments of `Model`, apart from its data.
ARGUMENTS = ("formula", "coords", "time", "crs", "field", "noise", "family", "solver", "priors")


@dataclass(frozen=True, eq=False)
class BoundModel:
    """The `ARGUMENTS` of a model, and all that follows from them and its `table`, the priors included.

    The `observations`, the `likelihoods` and the covariance have a hurdle as two responses.
    """

    formula: str | tuple[str, ...]
    field: Term
    noise: Noise
    family: str | tuple[str, ...]
    solver: str
    table: pd.DataFrame
    encoder: Encoder
    observations: Observations
    covariance: Covariance
    coefficient_prior: CoefficientPrior

    @classmethod
    def bind(cls, data: Any, arguments: Mapping[str, Any]) -> Self:
        """Check a model against its data, and freeze whatever it takes from them."""
        formula, coords, time, crs, field, noise, family, solver = (arguments[x] for x in ARGUMENTS[:-1])
        _check_arguments(field, noise, solver)
        priors = named_priors.checked(arguments.get("priors"))
        require_model_of(data)
        table, parsed, noise = as_table(data), parse(formula), Noise() if noise is None else noise
        field = (LMC() if len(parsed) > 1 else Exponential()) if field is None else field
        # The distributions of other libraries become a `Prior` each.
        field, noise = field.map(lambda term: term.map_fields(as_prior)), noise.map_fields(as_prior)
        check_coordinates(field, coords)
        field, regions = with_regions(field, table)
        likelihoods = responses.likelihoods_of(family, len(parsed))
        family = family if isinstance(family, str) else tuple(family)
        responses.check(likelihoods, parsed, noise)
        columns: dict[str, Any] = {"covariates": field.columns, "sd": noise.sd, "regions": regions}
        links = [likelihood.link_name for likelihood in likelihoods]
        encoder = Encoder.fit(formula, table, coords=coords, time=time, crs=crs, links=links, **columns)
        two_part = tuple(j for j, likelihood in enumerate(likelihoods) if likelihood.hurdle)
        encoder = replace(encoder, grid=Grid.of(data, encoder.coords, time), hurdles=two_part)
        field = with_spacing(field, Clock.suits(encoder.times))
        if has_dynamics(field):
            encoder = replace(encoder, clock=Clock.of(encoder.times, time))
        encoder = replace(encoder, units=stated_units(data, encoder.responses))
        recorded = _observe(encoder, likelihoods, table)
        hurdles.check(encoder, recorded, table)
        input_warnings.warn_of_zeros(encoder, recorded)
        observations, likelihoods = hurdles.seen_parts(encoder, recorded), responses.with_parts(likelihoods)
        gaussian = all(x.gaussian for x in likelihoods)
        field = spelled_out(field, observations, gaussian)
        parts = tuple(encoder.parts)
        covariance = responses.covariance(field, noise, likelihoods, observations, parts, priors)
        covariance = replace(covariance, effects=effects_of(encoder, observations.points, covariance.domain))
        covariance = on_a_table(with_solver(covariance, observations, solver), observations, gaussian)
        named_priors.check_names(covariance, encoder.coefficients)
        check_network(covariance, observations)
        check_repeats(covariance, observations, table.index)
        check_responses(covariance, observations)
        warn_if_uninformed(covariance, observations)
        input_warnings.warn_of_degrees(encoder, table)
        input_warnings.warn_of_spellings(encoder)
        input_warnings.warn_of_unused_polygons(encoder, table, observations)
        input_warnings.warn_of_large_errors(encoder, observations)
        formula = formula if isinstance(formula, str) else tuple(formula)
        given = named_priors.of_coefficients(priors, encoder.coefficients)
        stated = [encoder.coefficients[j] for j in given]
        input_warnings.warn_of_one_sided_levels(encoder, table, recorded, stated)
        prior = named_priors.gaussian(_prior(observations, likelihoods), given)
        model = cls(formula, field, noise, family, solver, table, encoder, observations, covariance, prior)
        model.check_polygons(observations.points, as_data=True)
        return model

    def check_polygons(self, points: Points, as_data: bool = False) -> None:
        """Refuse means over polygons that this model cannot form."""
        if points.nodes is None:
            return
        faults = [f'family="{x.name}"' for x in self.likelihoods if not x.gaussian]
        terms = (x for term in self.covariance.terms for x in term.walk())
        faults += [repr(term) for term in terms if not term.takes_polygons]
        faults += ['solver="vecchia"'] * bool(as_data and self.covariance.neighbours)
        if faults:
            way = "Use their centroids" if as_data else "Use predict_average(grid, by=polygons)"
            raise InputError(
                f"the {'data' if as_data else 'new data'} have polygons, which {faults[0]} does not take. "
                f"They need Gaussian responses under stationary kernels or bases. {way}, or change the model."
            )

    @property
    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self if hasattr(self, name) else self.encoder, name) for name in ARGUMENTS}

    @property
    def priors(self) -> dict[str, Prior]:
        return dict(self.covariance.domain.priors)

    @property
    def given_priors(self) -> dict[int, Prior]:
        """The user's own prior of each coefficient that has one, by the coefficient's place."""
        return named_priors.of_coefficients(self.priors, self.encoder.coefficients)

    @property
    def not_conjugate(self) -> list[Prior]:
        """The coefficients' priors that cannot be integrated out."""
        given = self.given_priors.values()
        return [prior for prior in given if prior.distribution != "Normal" or prior.truncation]

    @property
    def responses(self) -> tuple[str, ...]:
        return self.encoder.responses

    @property
    def likelihoods(self) -> tuple[Likelihood, ...]:
        return responses.with_parts(responses.likelihoods_of(self.family, len(self.responses)))

    @cached_property
    def recorded(self) -> Observations:
        """The values as the table has them: the `observations`, unless there is a hurdle."""
        if not self.encoder.hurdles:
            return self.observations
        with collected_warnings():  # The user saw these when the model was built.
            return self.encoder.observations(self.table)

    @property
    def gaussian(self) -> bool:
        """Whether every value is a Gaussian measurement, and none a limit."""
        censored = self.observations.side is not None and self.observations.side.any()
        return not censored and all(likelihood.gaussian for likelihood in self.likelihoods)

    def ignored_priors(self, method: str) -> tuple[str, ...]:
        """A note on the user's priors that a point fit by this method does not honour, if there are any."""
        if method == "laplace" or lagged_of(self.covariance):
            priors, verb = self.not_conjugate, "puts an unbounded normal in place of"
        else:
            priors = list(named_priors.in_terms([self.field, self.noise, *self.priors.values()]))
            verb = "ignores, but for any bounds on the covariance's parameters,"
        shown = listing(dict.fromkeys(prior for prior in priors if prior.distribution != "Flat"))
        return (f"The {method} fit {verb} the stated priors: {shown}. sample() uses them.",) * bool(shown)

    def marginal(self, covariance: Covariance) -> Marginal:
        """The likelihood of the parameters of this covariance: the model's own, or a fit's version of it."""
        observations = replace(self.observations, prior=self.coefficient_prior)
        if lagged_of(covariance):
            from bayeskrig.kriging.marginal.table import TableMarginal

            return TableMarginal(covariance, observations, self.likelihoods)
        exact = Marginal if observations.side is None else UncensoredMarginal
        approximate = LaplaceMarginal if all(x.concave for x in self.likelihoods) else HeavyTailedMarginal
        return (exact if self.gaussian else approximate)(covariance, observations, self.likelihoods)

    def observe(self, table: pd.DataFrame, encoder: Encoder | None = None) -> Observations:
        """The checked values of another table, as it has them."""
        found = _observe(encoder or self.encoder, self.likelihoods[: len(self.responses)], table)
        self.check_polygons(found.points)
        return found

    def predictives(self, scale: str, target: str = "latent") -> list[Predictive]:
        """For each response, what leads from the Gaussian scale to the one asked for."""
        linked = not all(likelihood.gaussian for likelihood in self.likelihoods)
        validation.one_of("scale", scale, ("model", "data", "link") if linked else ("model", "data"))
        each = zip(self.likelihoods, self.encoder.transforms, strict=False)
        return [likelihood.predictive(transform, scale, target) for likelihood, transform in each]

    def known(self, sets: Sequence[Params], points: Points, j: int) -> dict[str, Floats]:
        """The attributes of one response's likelihood at its points, in a row for each set of parameters."""
        names = parameter_names(self.covariance.noise, j)
        found = {own: np.array([[params[name]] for params in sets]) for own, name in names.items()}
        if self.likelihoods[j].has_trials and points.trials is not None:
            found["trials"] = np.broadcast_to(points.trials, (len(sets), len(points)))
        return found

    def on_scale(
        self, values: Floats, sets: Sequence[Params], points: Points, scale: str, target: str, rng: Generator
    ) -> Floats:
        """Draws on a scale, from Gaussian ones of `both_parts`, with a row for each set of parameters."""
        found, second = values[..., : len(points)].copy(), values[..., len(points) :]
        for j, predictive in enumerate(self.predictives(scale, target)):
            if (own := points.response == j).any() and hasattr(predictive, "given"):
                known = self.known(sets, points[own], j)
                if j in self.encoder.hurdles:
                    known["odds"] = second[..., own[np.isin(points.response, self.encoder.hurdles)]]
                predictive = predictive.given(**known)
            found[..., own] = predictive.draw(found[..., own], rng) if own.any() else 0.0
        return found

    def measure(
        self, values: Floats, rng: Generator, sets: Sequence[Params], data: Observations | None = None
    ) -> Floats:
        """What is recorded of regression + field + error at `all_parts`, for each set of parameters."""
        data = self.recorded if data is None else data
        points = hurdles.all_parts(self.encoder, data).points
        linked = np.array([x.link_name != "identity" for x in self.likelihoods])[points.response]
        values = values if points.offset is None else values + linked * points.offset
        measured = self.on_scale(values, sets, data.points, "model", "observed", rng)
        return measured if data.side is None else np.clip(measured, *recording_limits(data))


@dataclass(frozen=True, init=False, eq=False, repr=False)
class HasModel:
    """The base of the public `Model`, through which the functions that users hand one reach its state."""

    _bound: BoundModel

    def __init__(self, bound: BoundModel) -> None:
        vars(self).update(bound.arguments, _bound=bound)


def bound_of(model: HasModel | BoundModel) -> BoundModel:
    if not isinstance(model, HasModel | BoundModel):
        raise InputError(f"this takes a bk.Model, but got a {type(model).__name__}.")
    return model if isinstance(model, BoundModel) else model._bound


def _observe(encoder: Encoder, likelihoods: Sequence[Likelihood], table: pd.DataFrame) -> Observations:
    observations = input_warnings.checked_observations(encoder, table)
    for j, likelihood in enumerate(likelihoods):
        own = observations.points.response == j
        if likelihood.has_trials and observations.points.trials is not None:
            likelihood = likelihood.given(trials=observations.points.trials[own])
        if (bad := likelihood.impossible(values := observations.values[own])).any():
            raise InputError(
                f"the {likelihood.kind} response {encoder.responses[j]!r} holds {values[bad][0]} in "
                f"{rows(table.iloc[observations.row[own]], bad)}. Use {likelihood.support}."
            )
    return observations


def _prior(observations: Observations, likelihoods: Sequence[Likelihood]) -> CoefficientPrior:
    """Zellner's. Under a log link it is centred on the typical rate, whatever the exposure's units. Under
    another it is centred on zero, which for a binary response is even odds."""
    values, points = observations.values.copy(), observations.points
    for j in (j for j, likelihood in enumerate(likelihoods) if likelihood.link_name == "log"):
        own = points.response == j
        offset = 0.0 if points.offset is None else points.offset[own]
        values[own] = likelihoods[j].start(values[own]) - offset
    prior = Regression(replace(observations, values=values)).prior
    for j in (j for j, likelihood in enumerate(likelihoods) if likelihood.link_name != "identity"):
        entries = observations.points.response == j
        own = np.any(observations.design[entries] != 0, axis=0)
        sd = likelihoods[j].coefficient_sd * np.sqrt(len(observations) / entries.sum())
        zeroed = own & (likelihoods[j].link_name != "log")
        mean = np.where(zeroed, -np.linalg.solve(prior.basis, prior.centre), prior.mean)
        prior = replace(prior, mean=mean, sd=np.where(own, sd, prior.sd))
    return prior


def _check_arguments(field: Any, noise: Any, solver: str) -> None:
    if field is not None and not isinstance(field, Term):
        raise InputError(
            f"field takes a term or a sum of terms, such as bk.Exponential(), but got {field!r}."
        )
    if noise is not None and not isinstance(noise, Noise):
        raise InputError(f"noise takes a bk.Noise, such as bk.Noise(variance=0.1), but got {noise!r}.")
    validation.one_of("solver", solver, ("auto", "exact", "vecchia"))
