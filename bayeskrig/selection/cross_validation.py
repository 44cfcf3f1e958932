"""Cross-validation, refitting everything in each fold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeskrig.core import validation
from bayeskrig.core.arrays import Floats, Integers
from bayeskrig.core.errors import InputError, warn
from bayeskrig.core.parallel.tasks import each
from bayeskrig.core.parallel.threads import is_small
from bayeskrig.inference.estimators import method_for
from bayeskrig.kriging.bound import BoundModel, bound_of
from bayeskrig.model import Model
from bayeskrig.results import scoring
from bayeskrig.results.result import result_of
from bayeskrig.selection.holdouts import Holdout


def cross_validate(
    model: Model,
    folds: int | str | Sequence[Any] = 5,
    *,
    holdout: str = "sites",
    blocked: bool = False,
    method: str = "auto",
    scale: str = "model",
    prob: float = 0.95,
    random_seed: validation.Seed = None,
    **kwargs: Any,
) -> pd.DataFrame:
    """Score a model on folds of its own data, each predicted by a fit that never saw it.

    Priors, tuning and parameters are all made afresh in each fold. A row whose level of a factor the other
    folds lack cannot be predicted, so it stays in training, with a warning.

    Parameters
    ----------
    model
        The model, with all its data.
    folds
        The number of fits. For folds of your own, give a column's name or a label for each row. Each label
        is then held out in turn, and a row without one never is.
    holdout
        The task. `"sites"` holds out whole sites. `"gaps"` holds out runs of times at sites that stay known,
        as long as the data's own outages, or on a grid patches as large as its own clouds.
        `"future"` forecasts each time of the last third from all those before it.
    blocked
        Whether the folds of sites are compact regions, which tests prediction far from the data.
    method
        One of `Model.fit`'s, or `"sample"` for the posterior, which takes the further keywords.
    scale, prob
        As in `compare`.
    random_seed
        Without one, the folds are the same on every call.
    **kwargs
        Keywords for `Model.sample`.

    Returns
    -------
    pandas.DataFrame
        The scores of `compare`, with a row for each response. `attrs["folds"]` holds each fold's own, in
        the order of their labels.

    Examples
    --------
    >>> import bayeskrig as bk
    >>> model = bk.Model("log(zinc) ~ sqrt(dist)", bk.datasets.meuse(), coords=("x", "y"))
    >>> bool(bk.cross_validate(model)["coverage"].item() > 0.9)
    True
    """
    bound = bound_of(model)
    validation.probability(prob)
    validation.one_of("scale", scale, ("model", "data"))
    if kwargs and method != "sample":
        raise InputError(f'{", ".join(kwargs)} is no argument of cross_validate, unless method="sample".')
    method = method if method == "sample" else method_for(bound, method)
    for note in () if method == "sample" else bound.ignored_priors(method):
        warn(f'{note} To score the model with its priors, give method="sample".')
    rng = validation.generator(0 if random_seed is None else random_seed)
    scorer = FoldScorer(bound, Holdout.of(bound, holdout, folds, blocked, rng), method, scale, prob, kwargs)
    seeded = scorer.holdout.seeded(rng)
    scored = list(each(partial(scorer, {}), seeded, "Cross-validating", scorer.at_once(len(seeded))))
    table = scorer.tabulate(FoldScores.joined(scored))
    table.attrs["folds"] = [scorer.tabulate(one).to_dict("index") for one in scored]
    return table


class FoldScores(NamedTuple):
    """The pointwise scores of some of the model's observations, their `entries`, and the size of the fit."""

    pointwise: Floats
    entries: Integers
    n_parameters: float

    @classmethod
    def joined(cls, parts: list["FoldScores"]) -> "FoldScores":
        pointwise, entries, sizes = zip(*parts, strict=True)
        return cls(np.concatenate(pointwise, axis=1), np.concatenate(entries), float(np.mean(sizes)))


@dataclass(frozen=True, eq=False)
class FoldScorer:
    """Fits a model to one fold's training rows, and scores the rest. `keywords` are those of `sample`."""

    model: BoundModel
    holdout: Holdout
    method: str = "auto"
    scale: str = "model"
    prob: float = 0.95
    keywords: Mapping[str, Any] | None = None

    def __call__(self, changes: Mapping[str, Any], seeded: tuple[int, int]) -> FoldScores:
        """`changes` replace arguments of the model, and `seeded` is the fold's number and its seed."""
        (fold, seed), table, parts = seeded, self.model.table, []
        try:
            model = Model(data=table[self.holdout.training(fold)], **self.model.arguments | dict(changes))
            sample = partial(model.sample, random_seed=seed, **self.keywords or {})
            fit = result_of(sample() if self.method == "sample" else model.fit(self.method, seed))
            for past, now in self.holdout.steps(fold):
                given = fit if past is None else fit.condition(table[past])
                pointwise, _ = scoring.score(given, table[now], self.scale, self.prob)
                entries = np.flatnonzero(now[self.model.recorded.row])
                parts.append(FoldScores(pointwise, entries, fit.point.n_parameters))
        except InputError as error:
            raise InputError(f"{self.holdout.describe(fold)}, {error}") from error
        return FoldScores.joined(parts)

    def at_once(self, tasks: int) -> int:
        """Large matrices use every core as it is, and several at once may not fit in memory."""
        small = is_small(len(self.model.covariance.domain.sites) * len(self.model.responses))
        return ((self.keywords or {}).get("cores") or tasks) if small else 1

    def tabulate(self, scores: FoldScores) -> pd.DataFrame:
        response = self.model.recorded.points.response[scores.entries]
        return scoring.tabulate(scores.pointwise, response, self.model.responses)
