"""A model's data as the closed form sees them, and the choice among its bases, bins and penalties."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Floats, Integers, Observations, ranks
from bayeskrig.core.errors import InputError
from bayeskrig.inference.estimators.regularized.folds import assign_folds
from bayeskrig.inference.estimators.regularized.selection import BasisSearch, BasisTrial
from bayeskrig.inference.estimators.regularized.sums import MANY_VALUES
from bayeskrig.inference.estimators.regularized.tables import Placement
from bayeskrig.terms.bases.bound import Bases, Placed
from bayeskrig.terms.random_effects.term import RandomEffects

# With gaps each time has its own F'F, and together they may hold this many numbers.
_BUDGET = 1e7
_MOST_BINS = 10_000


class Choice(NamedTuple):
    """A trial, with its bases, their F'F at the sites, and their place among the candidates."""

    candidate: int
    bases: Bases
    gram: Floats
    trial: BasisTrial


@dataclass(frozen=True, eq=False)
class FrobeniusLoss:
    """`noise` and `microscale` are each response's known σ² and v², or None."""

    term: RandomEffects
    observations: Observations
    noise: Floats | None
    microscale: Floats | None
    rng: np.random.Generator

    @cached_property
    def placements(self) -> list[Placement]:
        column = ranks(self.observations.points.time)[1]
        return [Placement.of(self.observations, j, column) for j in range(self.term.domain.n_responses)]

    @property
    def times(self) -> int:
        return self.placements[0].times

    @property
    def complete(self) -> bool:
        return all(placement.complete for placement in self.placements)

    @property
    def large(self) -> bool:
        """Whether it has gaps and so many values that one fold, and one round for β, must do."""
        return not self.complete and self.times > 1 and len(self.observations) > MANY_VALUES

    @cached_property
    def _candidates(self) -> list[Bases]:
        if self.times == 1 or (self.complete and self.observations.sd is None):
            return self.term.choices()
        largest = max(int(np.sqrt(_BUDGET / self.times)) // len(self.placements), 12)
        return [bases.limited(largest) for bases in self.term.choices()]

    @cached_property
    def _bins(self) -> list[int]:
        """By default no binning, and bins of two and of three sites a side."""
        if not isinstance(self.term.bins, str):
            return np.ravel(self.term.bins).tolist()
        sites = self.term.domain.sites
        # Cells of longitude mean nothing for sites that straddle the date line.
        straddling = sites.position.shape != sites.plane.shape and np.ptp(sites.coords[:, 0]) > 180
        if self.times > 1 or straddling or sites.nodes is not None:
            return [0]
        side = min(len(sites), 4 * _MOST_BINS) ** (1 / sites.coords.shape[1])
        return [0, *dict.fromkeys(bins for bins in (round(side / 2), round(side / 3)) if bins > 2)]

    @cached_property
    def tuned(self) -> bool:
        """Whether there is anything for cross-validation to choose."""
        open_size = any(placed.nested for placed in self._candidates[0].each)
        return self.term.penalty == "cv" or open_size or len(self._candidates) * len(self._bins) > 1

    @cached_property
    def _fold(self) -> Integers:
        used = np.flatnonzero(np.bincount(np.concatenate([placement.site for placement in self.placements])))
        fold = np.full(used[-1] + 1, -1)
        if not self.tuned:
            return fold
        dimensions = self.term.domain.sites.coords.shape[1]
        fold[used] = assign_folds(len(used), dimensions, self.term.folds, self.rng)
        for name, placement in zip(self.term.domain.responses, self.placements, strict=True):
            if len(placement.site) < max(self.term.folds, 4) or np.ptp(fold[placement.site]) == 0:
                raise InputError(
                    f"{name} is measured at {len(placement.site)} sites, too few for the folds. "
                    "Give RandomEffects a basis of fixed size and a number as its penalty, or use a kernel."
                )
        return np.where(fold > 0, -1, fold) if self.large else fold

    @cached_property
    def _fold_bases(self) -> list[dict[int, tuple[Placed, ...]]]:
        """For each candidate whose knots are sites, the bases of each fold.

        A function with a knot at a held-out site is all but free there, so a fold that shared the knots
        would err wildly with a large basis.
        """
        found: list[dict[int, tuple[Placed, ...]]] = [{} for _ in self._candidates]
        for own, bases in zip(found, self._candidates, strict=True):
            if self.tuned and bases.has_knots_at(self.term.domain.sites.coords):
                for fold in range(self._fold.max() + 1):
                    held = np.vstack([p.coords[self._fold[p.site] == fold] for p in self.placements])
                    own[fold] = bases.without_knots_at(held).each
        return found

    def choices(self, residuals: Floats, scale: Floats, microscale: Floats) -> list[Choice]:
        """Every trial, for residuals in units of `scale`. Known errors are weighted with the v² given."""
        tables, noise = [], []
        for j, placement in enumerate(self.placements):
            weights, level = self._weights(placement, j, microscale[j])
            tables.append(placement.table(residuals[placement.members] / scale[j], self._fold, weights))
            noise.append(level)
        known = None if self.noise is None else np.array(noise) / scale**2
        held = None if self.microscale is None else self.microscale / scale**2
        found, penalty = [], None if self.term.penalty == "cv" else float(self.term.penalty)
        for index, bases in enumerate(self._candidates):
            nested = [placed.nested for placed in bases.each]
            search = BasisSearch(tables, bases.each, nested, known, held, self._fold_bases[index])
            for trial in (trial for bins in self._bins for trial in search.trials(bins, penalty)):
                gram = search.sums.gram[np.ix_(trial.columns, trial.columns)]
                found.append(Choice(index, bases.cut(trial.size), gram, trial))
        return self._identified(found)

    def _weights(self, placement: Placement, response: int, microscale: float) -> tuple[Floats | None, float]:
        """Weights with a mean of one, and the σ² that goes with a weight of one."""
        noise = 0.0 if self.noise is None else self.noise[response]
        if self.observations.sd is None:
            return None, noise
        known = noise + self.observations.sd[placement.members] ** 2
        if not np.ptp(known):
            return None, known[0]
        microscale = max(microscale, 1e-3 * known.mean())
        level = 1 / np.mean(1 / (known + microscale))
        return level / (known + microscale), level - microscale

    def _identified(self, found: list[Choice]) -> list[Choice]:
        """The trials that leave something over from which to estimate σ²."""
        if not all(choice.gram.any() for choice in found):
            raise InputError(
                "every function of the basis is zero at every site. Check its units and position."
            )
        usable = [c for c in found if self.noise is not None or c.trial.spectrum.moments.spare.min() > 0]
        if not usable:
            trial, sizes = found[0].trial, np.bincount(found[0].bases.owner)
            worst = np.argmin(trial.spectrum.moments.spare)
            raise InputError(
                f"the basis has {sizes[worst]} functions for {trial.spectrum.moments.sites[worst]:.0f} "
                f"{'bins' if trial.bins else 'sites'}, so the field cannot be told from measurement error. "
                f"Use fewer functions{', more bins' if trial.bins else ''}, or give Noise its variance."
            )
        return usable


def tabulate(choices: list[Choice], best: Choice) -> pd.DataFrame:
    """A row for each basis, size, binning and penalty, with the mean squared error at held-out sites."""
    tables = (
        {
            "candidate": choice.candidate,
            "basis": str(choice.bases),
            "size": max(placed.size for placed in choice.bases.each),
            "bins": choice.trial.bins,
            "penalty": choice.trial.penalties,
            "rank": list(map(choice.trial.spectrum.rank, choice.trial.penalties)),
            "error": choice.trial.errors,
            "chosen": (np.arange(len(choice.trial.errors)) == choice.trial.best) & (choice is best),
        }
        for choice in choices
    )
    return pd.concat(map(pd.DataFrame, tables), ignore_index=True)
