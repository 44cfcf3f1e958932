"""What a formula's random effects read from a table: the levels of groups, and the bases of smooths.

Each `encode`s a row as the number of its level, followed by the values that multiply that level's
coefficients. A smooth has one level and many coefficients, and a group has many levels with one each.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError, warn
from bayeskrig.data import labels
from bayeskrig.data.columns import listing, numbers, rows
from bayeskrig.data.formula import Evaluator


@dataclass(frozen=True, eq=False)
class Grouping:
    """(slope|factors): a coefficient for each level. Without a `slope` it is an intercept."""

    name: str
    slope: tuple[str, ...]
    factors: tuple[str, ...]
    levels: pd.Index

    @classmethod
    def fit(cls, slope: tuple[str, ...], factors: tuple[str, ...], evaluate: Evaluator) -> Self:
        formula, table = evaluate.formula, evaluate.table
        name = formula.label(f"{':'.join(slope) or 1}|{':'.join(factors)}")
        found = cls(name, slope, factors, labels.distinct(_levels(factors, evaluate)))
        if len(found.levels) < 2:
            raise InputError(
                f"the group in ({name}) has the one level {listing(found.levels)}, in "
                f"{rows(table, np.ones(len(table), bool))}, so the variance between its levels cannot be "
                "estimated. Leave the term out."
            )
        if len(found.levels) == len(table) and formula.link == "identity" and not slope:
            warn(f"each row is a level of its own in ({name}), which therefore cannot be told from noise.")
        return found

    def extended(self, evaluate: Evaluator) -> Self:
        """With the levels of another table after its own."""
        unseen = labels.match(_levels(self.factors, evaluate), self.levels)[1]
        return replace(self, levels=self.levels.append(unseen)) if len(unseen) else self

    def encode(self, evaluate: Evaluator) -> Floats:
        """A new level gets a number past those of the known ones."""
        slope = np.prod([np.ones(len(evaluate.table)), *(evaluate.number(x) for x in self.slope)], axis=0)
        codes, unseen = labels.match(_levels(self.factors, evaluate), self.levels)
        alike = labels.spelt_alike(self.levels.append(unseen)) if len(unseen) else []
        if near := [group for group in alike if group[0] not in unseen and group[-1] in unseen]:
            warn(f"({self.name}) has a new level spelt nearly as a fitted one: {listing(near[0])}.")
        return np.column_stack([np.where(codes < 0, np.nan, codes), slope])


def _levels(factors: tuple[str, ...], evaluate: Evaluator) -> pd.Series:
    """Each row's level. Those of several factors are joined as text."""
    columns = [evaluate.series(factor) for factor in factors]
    if len(columns) == 1:
        return columns[0]
    matched = (labels.match(column, pd.Index([], dtype=str)) for column in columns)
    return pd.Series(reduce(lambda a, b: a + ":" + b, (names[codes] for codes, names in matched)))


@dataclass(frozen=True, eq=False)
class Smooth:
    """s(factor): what a natural cubic spline adds to its straight line, which is in the design.

    `functions` holds the basis at the `knots`, in a column each. Independent coefficients of one variance
    on it amount to the penalty ∫ f''² (Wood, 2017, 5.4.3). On the training data it is orthogonal to a
    straight line, and its rows have a mean square of one. `nonzero` is the factor's range where the response
    is not zero.
    """

    name: str
    factor: str
    knots: Floats
    functions: Floats
    nonzero: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def fit(cls, factor: str, size: int, evaluate: Evaluator) -> Self:
        from scipy.interpolate import CubicSpline

        name, x = f"s({evaluate.formula.label(factor)})", evaluate.number(factor)
        if len(distinct := np.unique(x)) < 3:
            raise InputError(f"{name} has only the values {listing(distinct)}. Write it without s().")
        seen = x[numbers(evaluate.table[evaluate.formula.response]) != 0]
        nonzero = float(seen.min(initial=np.inf)), float(seen.max(initial=-np.inf))
        knots = np.quantile(distinct, np.linspace(0, 1, min(size, len(distinct))))
        scaled, x = ((values - knots[0]) / np.ptp(knots) for values in (knots, x))
        # With γ the values of f'' at the inner knots, ∫ f''² = γ'Rγ, and Rγ holds the changes in the slopes
        # of the chords (Green and Silverman, 1994, 2.1). Under the prior those have the covariance R.
        steps = np.diff(scaled)
        bends = np.linalg.cholesky(np.diag(steps[:-1] + steps[1:]) / 3 + np.diag(steps[1:-1], -1) / 6)
        slopes = np.pad(bends.cumsum(axis=0), ((1, 0), (0, 0)))
        functions = np.pad((slopes * steps[:, None]).cumsum(axis=0), ((1, 0), (0, 0)))
        basis = CubicSpline(scaled, functions, bc_type="natural")(x)
        line = np.linalg.lstsq(np.vander(x, 2), basis)[0]
        spread = np.linalg.norm(basis - np.vander(x, 2) @ line) / np.sqrt(len(x))
        return cls(name, factor, knots, (functions - np.vander(scaled, 2) @ line) / spread, nonzero)

    def extended(self, evaluate: Evaluator) -> Self:
        return self

    def encode(self, evaluate: Evaluator) -> Floats:
        x = evaluate.number(self.factor)
        if (
            far := np.isfinite(x) & (np.abs(x - np.mean(self.knots[[0, -1]])) > 1.5 * np.ptp(self.knots))
        ).any():
            warn(
                f"{self.name} was fitted from {self.knots[0]:.6g} to {self.knots[-1]:.6g}, and is continued "
                f"far beyond that in {rows(evaluate.table, far)}. Check the covariate's units."
            )
        return self.at(x)

    def at(self, x: Floats) -> Floats:
        """Beyond the outer knots the spline goes on in a straight line."""
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(self.knots, self.functions, bc_type="natural")
        inside = np.clip(x, self.knots[0], self.knots[-1])
        with np.errstate(invalid="ignore"):
            basis = spline(inside) + spline(inside, 1) * (x - inside)[:, None]
        return np.column_stack([np.zeros(len(x)), basis])
