"""Models and fits as text, and as HTML for notebooks."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayeskrig.core import html
from bayeskrig.core.priors import Prior
from bayeskrig.inference import diagnostics
from bayeskrig.inference.idata import attempts_of
from bayeskrig.kriging import named_priors
from bayeskrig.kriging.bound import BoundModel
from bayeskrig.results.result import PointResult, PosteriorResult, Result
from bayeskrig.results.summary import summary
from bayeskrig.terms.areal.graph import graph_of

_COEFFICIENT_PRIOR = "Normal, wide and scaled to the data (Zellner)"
_METHODS = {
    "closed_form": "the closed form",
    "variogram": "weighted least squares on the variogram",
    "empirical_bayes": "empirical Bayes",
    "laplace": "Laplace's approximation",
}
_SAMPLERS = {
    "nuts": "NUTS",
    "independence": "an independence sampler",
    "gibbs": "a Gibbs sampler",
    "direct": "direct simulation",
    "pymc": "PyMC",
    "trace": "your own PyMC model",
}


def number(value: float, figures: int = 4) -> str:
    """A number to some figures, but whole where it would need an exponent below ten million."""
    if pd.isna(value):
        return ""
    return f"{value:.0f}" if 10**figures - 0.5 <= abs(value) < 1e7 else f"{value:.{figures}g}"


def cells(table: pd.DataFrame) -> pd.DataFrame:
    """A table of numbers as text. The diagnostics get the digits that they are read to."""
    fixed = {"ess_bulk": "{:.0f}".format, "r_hat": "{:.3f}".format}
    shown = {name: table[name].map(fixed.get(name, number)) for name in table}
    marked = {row: f"{row} {mark}" for row, mark in table.attrs.get("marks", {}).items()}
    return pd.DataFrame(shown).where(table.notna(), "").rename(index=marked)


def method_name(fit: PointResult) -> str:
    return _METHODS.get(fit.method, fit.method.upper())


def sampling(posterior: PosteriorResult) -> str:
    """How many draws there are, and what made them, with the check that this sampler can fail."""
    sizes, diverging = posterior.idata["posterior"].sizes, posterior.idata["sample_stats"]["diverging"]
    kept = attempts_of(posterior.idata)[-1]
    chains = f"{sizes['chain']} chain{'s' * (sizes['chain'] > 1)}"
    text = f"{chains} of {sizes['draw']:,} draws from {_SAMPLERS.get(kept.sampler, kept.sampler)}"
    if np.isfinite(kept.pareto_k):
        return f"{text}, whose weights have a Pareto k of {kept.pareto_k:.2f}"
    can_diverge = "note" not in diverging.attrs and kept.sampler not in ("independence", "gibbs", "direct")
    return text + f", of which {int(diverging.sum())} diverged" * can_diverge


def discarded(posterior: PosteriorResult) -> list[str]:
    """A sentence for each attempt at sampling that came before the one that was kept."""
    return [
        f"An attempt with {_SAMPLERS.get(one.sampler, one.sampler)} was {one.outcome}"
        + (f" (Pareto k {one.pareto_k:.2f})." if np.isfinite(one.pareto_k) else ".")
        for one in attempts_of(posterior.idata)[:-1]
    ]


def model_text(model: BoundModel) -> str:
    """The equation, the sizes and the priors."""
    lines = [*_equation(model), *_facts(model), "Priors:"]
    each = ((name, _in_words(prior)) for name, prior in _priors(model))
    return "\n".join(lines + [f"    {name} {'~ ' * (text[0] != '=')}{text}" for name, text in each])


def model_html(model: BoundModel) -> str:
    rows = [(name, _in_words(x).replace("= ", "fixed at ", 1), _spans(x)) for name, x in _priors(model)]
    priors = html.table(("parameter", "prior", "95% of the prior"), rows, "left")
    return html.panel("Model", "", html.code(_equation(model)), *map(html.line, _facts(model)), priors)


def _likelihood(fit: PointResult) -> str:
    """An iterative solver has no determinant, and so no likelihood."""
    return "" if np.isnan(value := fit.log_likelihood()) else f": log-likelihood {value:.2f}"


def point_text(fit: PointResult) -> str:
    state = "" if fit.estimate.converged else ", not converged"
    head = f"PointFit by {fit.method} ({fit.ensemble.solver.kind} solver{state})"
    return _fit_text(head + _likelihood(fit), fit, fit.estimate.notes)


def posterior_text(fit: PosteriorResult) -> str:
    sizes = fit.idata["posterior"].sizes
    head = f"Posterior of {sizes['chain']} chains × {sizes['draw']} draws ({fit.ensemble.solver.kind} solver)"
    return _fit_text(head, fit, discarded(fit))


def point_html(fit: PointResult) -> str:
    head = f"by {method_name(fit)}, with the {fit.ensemble.solver.kind} solver{_likelihood(fit)}"
    problems = [] if fit.estimate.converged else ["The fit did not converge."]
    return _fit_html("Point fit", head, fit, fit.estimate.notes, problems)


def posterior_html(fit: PosteriorResult) -> str:
    head, method = f"in {sampling(fit)}, with the {fit.ensemble.solver.kind} solver", method_name(fit.point)
    legend = f"The point estimate is by {method}. Credible intervals are central and hold 95%."
    return _fit_html("Posterior", head, fit, [*discarded(fit), legend], diagnostics.problems(fit.idata))


def _equation(model: BoundModel) -> list[str]:
    each = zip(model.likelihoods, model.encoder.parts, strict=True)
    links = [line for likelihood, response in each for line in likelihood.describe(response)]
    noise = f" + {model.noise!r}" * any(x.gaussian or x.thresholded for x in model.likelihoods)
    return [*model.encoder.formulas, f"    + {model.field!r}{noise}", *links]


def _facts(model: BoundModel) -> list[str]:
    encoder, domain = model.encoder, model.covariance.domain
    sizes = [f"{len(model.recorded):,} values", f"{len(domain.sites):,} sites"]
    sizes += [f"{domain.n_times:,} times"] * (encoder.time is not None)
    sizes += [f"a step of {encoder.clock}"] * (encoder.clock is not None)
    sizes += [f"{len(model.responses)} responses"] * (len(model.responses) > 1)
    unit = "km" if encoder.geographic else "their units"
    coords = f"Coordinates: {', '.join(encoder.coords)} (distances in {unit}, up to {number(domain.extent)})"
    regions = [f"Regions: {one.column} ({graph_of(one)})" for one in encoder.regions]
    return [f"Data: {', '.join(sizes)}", *[coords] * bool(encoder.coords), *regions]


def _priors(model: BoundModel) -> Iterator[tuple[str, Prior | str]]:
    names = model.encoder.coefficients
    given = named_priors.of_coefficients(model.covariance.domain.priors, names)
    yield from ((f"beta[{names[j]}]", prior) for j, prior in given.items())
    if count := len(names) - len(given):
        yield f"beta[{count}{' more' * bool(given)}]", _COEFFICIENT_PRIOR
    yield from named_priors.statements(model.covariance)


def _in_words(prior: Prior | str) -> str:
    return f"{prior} ({prior.origin})" if isinstance(prior, Prior) and prior.origin else str(prior)


def _spans(prior: Prior | str) -> str:
    if isinstance(prior, str) or prior.on_matrix or not prior.proper:
        return ""
    ends = np.column_stack([np.ravel(prior.quantile(p)) for p in (0.025, 0.975)])
    return "; ".join(f"{number(lower, 3)} to {number(upper, 3)}" for lower, upper in ends if len(ends) <= 3)


def _fit_text(head: str, fit: Result, notes: Sequence[str]) -> str:
    table, solver = summary(fit), f"Solver: {fit.ensemble.solver.name}."
    return "\n".join([head, solver, *notes, *table.attrs["notes"], cells(table).to_string()])


def _fit_html(kind: str, head: str, fit: Result, notes: Sequence[str], problems: Sequence[str]) -> str:
    found, equation = summary(fit), html.code(_equation(fit.model))
    table = html.table(("", *found.columns), cells(found).itertuples(), "right")
    lines = map(html.line, [f"Solver: {fit.ensemble.solver.name}.", *notes, *found.attrs["notes"]])
    return html.panel(kind, head, equation, *map(html.warning, problems), table, *lines)
