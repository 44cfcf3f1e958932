"""One response's design matrix, with the levels and knots of the training data frozen."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError
from bayeskrig.core.memory import require
from bayeskrig.data import labels
from bayeskrig.data.columns import Mask, listing, numbers, rows
from bayeskrig.data.effects import Grouping, Smooth
from bayeskrig.data.formula import Evaluator, Formula

# A column this close to the span of the earlier ones, relative to its length, adds only rounding error.
_COLLINEAR = 1e-11
# Whole numbers held as text are taken for codes of classes, if there are at most this many.
_MOST_CODES = 12


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """Turns a table into the columns of X. `levels` are those of the categorical factors."""

    formula: Formula
    names: tuple[str, ...] = ()
    levels: dict[str, pd.Index] = field(default_factory=dict)
    learned: dict[str, dict[str, Any]] = field(default_factory=dict)
    effects: tuple[Grouping | Smooth, ...] = ()

    @classmethod
    def fit(cls, formula: Formula, table: pd.DataFrame) -> Self:
        """Learn from the rows where the response is observed, whose columns have no missing value."""
        regression = cls(formula)
        evaluate = Evaluator(formula, table, regression.learned)
        for factor in formula.factors:
            value, marked = evaluate(factor)
            if marked or _is_categorical(value):
                regression.levels[factor] = labels.distinct(evaluate.series(factor))
        regression._check_size(len(table))
        matrix, names = regression._materialize(table)
        regression = replace(regression, names=names)
        regression.check_finite(matrix, table)
        regression._check_rank(matrix)
        groups = (Grouping.fit(*sides, evaluate) for sides in formula.groups)
        return replace(regression, effects=(*groups, *(Smooth.fit(*x, evaluate) for x in formula.smooths)))

    @property
    def categorical(self) -> tuple[str, ...]:
        """The columns that are read as labels."""
        grouped = (factor for _, factors in self.formula.groups for factor in factors)
        return self.formula.columns_of(" ".join([*self.levels, *grouped]))

    def with_levels(self, table: pd.DataFrame) -> Self:
        """With the groups of another table after the known ones."""
        evaluate = Evaluator(self.formula, table, self.learned)
        return replace(self, effects=tuple(effect.extended(evaluate) for effect in self.effects))

    def encode_effects(self, table: pd.DataFrame) -> list[Floats]:
        return [effect.encode(Evaluator(self.formula, table, self.learned)) for effect in self.effects]

    def matrix(self, table: pd.DataFrame) -> Floats:
        """X for rows with no missing value. A function used outside its domain leaves NaN or infinity."""
        return self._materialize(table)[0] if len(table) else np.empty((0, len(self.names)))

    def not_finite(self, matrix: Floats, encoded: Sequence[Floats] = ()) -> dict[str, Mask]:
        """The columns of X and the encoded effects that are not finite everywhere, with the rows at fault."""
        found = dict(zip(self.names, ~np.isfinite(matrix).T, strict=True))
        for effect, own in zip(self.effects, encoded, strict=False):
            found[effect.name] = ~np.isfinite(own).all(axis=1)
        return {name: bad for name, bad in found.items() if bad.any()}

    def check_finite(self, matrix: Floats, table: pd.DataFrame, encoded: Sequence[Floats] = ()) -> None:
        for name, bad in self.not_finite(matrix, encoded).items():
            raise InputError(
                f"{name!r} in the formula is not finite in {rows(table, bad)}. "
                "Look for the log or root of a value that is not positive, or a division by zero."
            )

    def _materialize(self, table: pd.DataFrame) -> tuple[Floats, tuple[str, ...]]:
        """Formulaic forms the contrasts and the products, from factors that are already evaluated."""
        from formulaic import SimpleFormula
        from formulaic.parser.types import Factor, Term

        if not self.formula.factors:
            return np.ones((len(table), len(self.formula.terms))), ("Intercept",) * len(self.formula.terms)
        evaluate = Evaluator(self.formula, table, self.learned)
        values = {f: self._encode(f, evaluate) for f in self.formula.factors}
        one, products = Factor("1", eval_method="literal"), self.formula.terms
        terms = [Term([Factor(f, eval_method="lookup") for f in term] or [one]) for term in products]
        empty, formula = pd.DataFrame(index=range(len(table))), SimpleFormula(terms)
        matrix = formula.get_model_matrix(empty, context=values, output="numpy", na_action="ignore")
        names = tuple(self.formula.label(name) for name in matrix.model_spec.column_names)
        return np.asarray(matrix, dtype=float), names

    def _encode(self, factor: str, evaluate: Evaluator) -> Any:
        if factor not in self.levels:
            value = evaluate(factor)[0]
            value = numbers(value) if isinstance(value, pd.Series) else value
            return value if value.ndim == 1 else dict(enumerate(value.T, start=1))
        levels, table = self.levels[factor], evaluate.table
        codes, unseen = labels.match(evaluate.series(factor), levels)
        if len(unseen) or (codes < 0).any():
            raise InputError(
                f"{self.formula.label(factor)!r} has the level {listing(unseen) or 'NaN'} in "
                f"{rows(table, (codes >= len(levels)) | (codes < 0))}, which was not seen with "
                f"{self.formula.response!r} in training. Leave those rows out, or use one of "
                f"{listing(levels, 12)}."
            )
        return pd.Series(pd.Categorical.from_codes(codes, categories=levels.astype(str)))

    def _check_size(self, count: int) -> None:
        """Refuse a matrix that is bound to be too wide before building it."""
        for term in self.formula.terms:
            cells = np.prod([float(len(self.levels[f])) for f in term if f in self.levels])
            if cells > 1 and cells >= count:
                raise InputError(
                    f"{self.formula.label(':'.join(term))!r} has {cells:.0f} levels, too many for the "
                    f"{count} values of {self.formula.response!r}. Merge levels, or leave the term out."
                )
            what = f"the design of {count:,} rows by {cells:,.0f} levels"
            require(32 * count * cells, what, "Merge levels, or leave the term out.")

    def _check_rank(self, matrix: Floats) -> None:
        count, width = matrix.shape
        if count <= width:
            raise InputError(
                f"{self.formula.response!r} has {count} values, too few for its {width} coefficients. "
                "Add data, or shorten the formula."
            )
        lengths = np.linalg.norm(matrix, axis=0)
        triangle = np.linalg.qr(matrix / np.where(lengths > 0, lengths, 1.0), mode="r")
        for j in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)[:1]:
            weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
            others = [name for name, weight in zip(self.names, weights, strict=False) if abs(weight) > 1e-7]
            cause = f"is collinear with {listing(others, 8)}" if others else "is zero throughout"
            if others == ["Intercept"]:
                cause = "is constant, so it is collinear with the intercept"
            raise InputError(
                f"the covariate {self.names[j]!r} {cause} where {self.formula.response!r} is observed, so "
                "its coefficient cannot be estimated. Remove it from the formula, or centre it if it is a "
                "power or a spline."
            )


def _is_categorical(value: Any) -> bool:
    """Whether a factor without C() is categorical. Numbers spoilt by a stray text are an error instead."""
    if not isinstance(value, pd.Series) or value.dtype.kind in "biufc":
        return False
    if isinstance(value.dtype, pd.CategoricalDtype):
        return True
    if value.dtype.kind in "Mm":
        raise InputError(
            f"column {value.name!r} holds dates. Write C({value.name}) for a mean at each, or convert "
            "it to a number for a trend."
        )
    distinct = pd.Series(value.unique(), dtype=object)
    parsed = pd.to_numeric(distinct, errors="coerce")
    if parsed.notna().all():
        codes = all(isinstance(v, str) for v in distinct) and bool((parsed % 1 == 0).all())
        if codes and len(distinct) > _MOST_CODES:
            raise InputError(
                f"column {value.name!r} holds {len(distinct)} different whole numbers as text. Convert it to "
                f"numbers, or write C({value.name}) if they are codes."
            )
        return codes
    if parsed.notna().mean() > 0.5:
        try:
            numbers(value)
        except InputError as error:
            raise InputError(f"{error} If it holds categories, write C({value.name}).") from None
    return True
