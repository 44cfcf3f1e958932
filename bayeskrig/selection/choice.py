"""The simplest field that cross-validation does not clearly beat."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayeskrig.core import html, validation
from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.errors import InputError, collected_warnings, warn
from bayeskrig.core.parallel.tasks import each
from bayeskrig.families.mixture import SCORES
from bayeskrig.inference.estimators import method_for
from bayeskrig.kriging import named_priors
from bayeskrig.kriging.bound import BoundModel, bound_of
from bayeskrig.model import Model
from bayeskrig.results import display
from bayeskrig.selection.candidates import candidates
from bayeskrig.selection.cross_validation import FoldScorer, FoldScores
from bayeskrig.selection.holdouts import Holdout
from bayeskrig.terms.areal.binding import with_regions
from bayeskrig.terms.base import Term
from bayeskrig.terms.covariance import Covariance
from bayeskrig.terms.nugget import Noise

_FOLDS = 5


@dataclass(frozen=True, eq=False, repr=False)
class ModelSelection:
    """What `select` found: the chosen `model`, not yet fitted, and a `table` with a row for each field."""

    model: Model
    table: pd.DataFrame

    def __repr__(self) -> str:
        return "\n".join([self._verdict, self._cells.to_string()])

    def _repr_html_(self) -> str:
        table = html.table(("field", *self._cells.columns), self._cells.itertuples(), "right")
        return html.panel("Selection", self._verdict, table)

    @property
    def _verdict(self) -> str:
        return f"For holdout={self.table.attrs['holdout']!r}, the field is {self.model.field!r}"

    @property
    def _cells(self) -> pd.DataFrame:
        shown = ["rmse", "crps", "crps_diff", "crps_diff_se", "coverage", "parameters"]
        return display.cells(self.table[shown])


def select(
    model: Model,
    fields: Sequence[Term] | Mapping[str, Term] | None = None,
    *,
    holdout: str = "sites",
    random_seed: validation.Seed = None,
) -> ModelSelection:
    """Cross-validate candidate fields on a model's data, and take the simplest that is not clearly beaten.

    Each field gets point fits on the same five folds. It is clearly beaten if its CRPS exceeds the best by
    more than the standard error of that difference. The simplest has the fewest parameters.

    Parameters
    ----------
    model
        Its formula, data, noise and other arguments serve every candidate.
    fields
        A list of fields, or a dictionary of them by name. By default, the model's own and a short list that
        suits its data and the task.
    holdout
        The task, as in `cross_validate`: `"sites"`, `"gaps"` or `"future"`.
    random_seed
        Without one, the folds are the same on every call.

    Returns
    -------
    ModelSelection
        `.model` is the model with the chosen field. `.table` has the scores of `compare`, the excess
        `crps_diff` over the best with its standard error `crps_diff_se`, the number of `parameters`, and
        which field is `chosen`. Several responses are each scored in units of their residuals' deviation.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> model = bk.Model("log(zinc) ~ 1", bk.datasets.meuse(), coords=("x", "y"))
    >>> bk.select(model, [bk.Microscale(), bk.Exponential()]).model.field
    Exponential()
    """
    bound, rng = bound_of(model), validation.generator(0 if random_seed is None else random_seed)
    for note in bound.ignored_priors(method_for(bound, "auto")):
        warn(f"{note} The fields are compared by point fits.")
    scorer = FoldScorer(bound, Holdout.of(bound, holdout, _FOLDS, False, rng))
    named = _named(candidates(bound, holdout) if fields is None else fields)
    # A fold's rows alone would give only a part of the map.
    named = {name: with_regions(one, bound.table, bound.encoder.regions)[0] for name, one in named.items()}
    models = _models(model, named, strict=fields is not None)
    scores = _cross_validated(scorer, {name: named[name] for name in models}, fields is not None, rng)
    table = _table(bound, scores, scorer.holdout.cluster)
    unbeaten = table.index[table["crps_diff"] <= table["crps_diff_se"]]
    chosen = min(unbeaten, key=lambda name: (round(table["parameters"][name]), len(named[name].summands)))
    table["chosen"], table.attrs["holdout"] = table.index == chosen, holdout
    return ModelSelection(models[chosen], table)


def _named(fields: Any) -> dict[str, Term]:
    terms = list(fields.values() if isinstance(fields, Mapping) else fields if np.iterable(fields) else [])
    if not terms or not all(isinstance(term, Term) for term in terms):
        raise InputError(
            f"fields is {fields!r}, but takes a list of fields, such as [bk.Exponential(), bk.Matern()]."
        )
    if isinstance(fields, Mapping):
        return dict(fields)
    named: dict[str, Term] = {}
    for term in terms:
        # Bases print their sizes alone, so different fields can look alike.
        if not any(term is other or _same(term, other) for other in named.values()):
            named[repr(term) + f" ({len(named) + 1})" * (repr(term) in named)] = term
    return named


def _same(term: Term, other: Term) -> bool:
    try:
        return bool(term.summands == other.summands)
    except ValueError:  # Arguments that are arrays have no single truth.
        return False


def _models(model: Model, fields: Mapping[str, Term], strict: bool) -> dict[str, Model]:
    """The model with each field. Unless `strict`, a field that these data cannot take is left out."""
    bound, models = bound_of(model), {}
    for name, field in fields.items():
        try:
            with collected_warnings():  # The user saw these when the model was built.
                changed: dict[str, Any] = bound.arguments | _changes(bound, field)
                models[name] = model if field is bound.field else Model(data=bound.table, **changed)
        except InputError as error:
            if strict:
                raise InputError(f"with the field {name}, {error}") from error
    return models


def _changes(model: BoundModel, field: Term) -> dict[str, Any]:
    """The field, and those of the model's priors that it has a use for."""
    if not model.priors:
        return {"field": field}
    covariance = Covariance.bind(field, Noise(), model.covariance.domain)
    covariance = replace(covariance, noise=model.covariance.noise, effects=model.covariance.effects)
    unused = named_priors.unused(covariance, model.encoder.coefficients)
    return {"field": field, "priors": {name: x for name, x in model.priors.items() if name not in unused}}


def _cross_validated(
    scorer: FoldScorer, fields: Mapping[str, Term], strict: bool, rng: np.random.Generator
) -> dict[str, FoldScores]:
    """Unless `strict`, a field that fails in a fold is left out, as long as any is left."""
    seeded = scorer.holdout.seeded(rng)
    # The first task is timed to choose the workers, and the last fields are the dear ones.
    tasks = list(product(reversed(list(fields)), seeded))
    found: dict[str, list[Any]] = {name: [] for name in fields}
    results = each(partial(_attempt, scorer, fields), tasks, "Selecting", scorer.at_once(len(tasks)))
    for (name, _), result in zip(tasks, results, strict=True):
        found[name].append(result)
    failed = {name: x for name, parts in found.items() for x in reversed(parts) if isinstance(x, str)}
    for name, reason in failed.items():
        if strict or len(failed) == len(fields):
            raise InputError(f"with the field {name} and {reason}")
        warn(f"{name} is left out of the selection: {reason}")
    return {name: FoldScores.joined(parts) for name, parts in found.items() if name not in failed}


def _attempt(
    scorer: FoldScorer, fields: Mapping[str, Term], task: tuple[str, tuple[int, int]]
) -> FoldScores | str:
    """The scores, or why there are none. A doubtful fit is judged by its predictions, without a warning."""
    with collected_warnings():
        try:
            scores = scorer(_changes(scorer.model, fields[task[0]]), task[1])
        except (InputError, np.linalg.LinAlgError) as error:
            return str(error)
    finite = np.isfinite(scores.pointwise[SCORES.index("crps")]).all()
    return scores if finite else f"{scorer.holdout.describe(task[1][0])}, its predictions are not finite."


def _table(model: BoundModel, scores: Mapping[str, FoldScores], cluster: Integers) -> pd.DataFrame:
    entries = next(iter(scores.values())).entries
    sd = np.sqrt(model.covariance.domain.variance) if len(model.responses) > 1 else np.ones(1)
    unit = sd[model.recorded.points.response[entries]]
    pointwise = {name: _in_units(one.pointwise, unit) for name, one in scores.items()}
    table = pd.DataFrame({name: each.mean() for name, each in pointwise.items()}).T.rename_axis("field")
    excess = [each["crps"] - pointwise[table["crps"].idxmin()]["crps"] for each in pointwise.values()]
    return table.assign(
        rmse=np.sqrt(table["rmse"]),
        crps_diff=[each.mean() for each in excess],
        crps_diff_se=[clustered_error(each.to_numpy(), cluster[entries]) for each in excess],
        parameters=[one.n_parameters for one in scores.values()],
    )


def _in_units(pointwise: Floats, unit: Floats) -> pd.DataFrame:
    table = pd.DataFrame(pointwise.T, columns=SCORES)
    lengths = {name: table[name] / unit for name in ("mae", "crps", "interval_score")}
    return table.assign(**lengths, rmse=table["rmse"] / unit**2, log_score=table["log_score"] - np.log(unit))


def clustered_error(values: Floats, cluster: Integers) -> float:
    """The standard error of a mean, if only the clusters are independent (Liang and Zeger, 1986)."""
    sums = np.bincount(np.unique(cluster, return_inverse=True)[1], values - values.mean())
    return float(np.sqrt(sums @ sums * len(sums) / max(len(sums) - 1, 1)) / len(values))
