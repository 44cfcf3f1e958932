"""What a formula says is known of each value: its offset, its trials, and whether it is censored."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import rel_entr, softmax

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError, warn
from bayeskrig.data import checks
from bayeskrig.data.columns import Mask, check_read, find, listing, numbers, rows
from bayeskrig.data.formula import Evaluator, Formula, marks_column

_SIDES = {"left": -1.0, "none": 0.0, "right": 1.0}
# The logarithm of 5e21, which is more than the Earth's surface in mm².
_LARGEST_OFFSET = 50
_MARKS = {"<": "left", "≤": "left", ">": "right", "≥": "right"}


def columns(formula: Formula) -> tuple[str, ...]:
    """Those that an observed value needs beside the design's."""
    return (*formula.known_columns(), *([formula.status] if formula.status else []))


def with_marks_read(table: pd.DataFrame, formulas: Sequence[Formula]) -> pd.DataFrame:
    """The table with numbers and a status in place of cells such as `<0.5`, where a formula asks for that."""
    for formula in formulas:
        header = find([formula.response], table.columns).get(formula.response)
        if formula.status != marks_column(formula.response) or formula.status in table or header is None:
            continue
        values, status = table[header], np.full(len(table), "none", object)
        if values.dtype.kind not in "biuf":
            check_read(table, header)
            which, distinct = pd.factorize(values.astype("string").fillna(""))
            parts = pd.Series(distinct).str.extract(r"(?s)^\s*(?:([<>≤≥])=?)?\s*(.*?)\s*$")
            # Without points, commas mark decimals once any of them cannot set thousands apart.
            if not parts[1].str.contains(r"\.").any() and parts[1].str.contains(r"\b0,|,(?!\d{3}\b)").any():
                parts[1] = parts[1].str.replace(",", ".")
            status = parts[0].map(_MARKS).fillna("none").to_numpy(object)[which]
            # What is neither empty nor a number after its mark stays whole, for the error to show.
            plain = parts[1].where(pd.to_numeric(parts[1], errors="coerce").notna(), distinct)
            plain = plain.mask(parts[0].isna() & (parts[1] == ""))
            values = numbers(plain.take(which).set_axis(table.index).rename(header))
        table = table.assign(**{formula.status: status})
        table[header] = values
    return table


def warn_of_absent_limits(formulas: Sequence[Formula], table: pd.DataFrame) -> None:
    """Rows that are flagged as censored but have no value. Leaving those out biases the rest."""
    for formula in (formula for formula in formulas if formula.status):
        if len(found := find([formula.response, str(formula.status)], table.columns)) == 2:
            values, status = (table[header] for header in found.values())
            status = status[values.isna().to_numpy()]
            if (flagged := status.astype("string").str.strip().str.lower().isin(["left", "right"])).any():
                warn(
                    f"{status.name!r} flags {formula.response!r} as censored in {rows(status, flagged)}, "
                    "but there is no limit. Such rows were left out, which biases the map. Put each limit in "
                    "the value's cell, or empty the flag if nothing was measured."
                )


def of_observations(formula: Formula, table: pd.DataFrame) -> tuple[Floats | None, ...]:
    """The offset, the trials and the side of the censoring, in rows where the response is observed."""
    checks.require(table, formula.known_columns())
    offset, trials = _offset(formula, formula.offsets, table), _trials(formula, table)
    if offset is not None and (bad := ~np.isfinite(offset)).any():
        raise InputError(
            f"{_offset_label(formula)} is not finite in {rows(table, bad)}. An exposure must be above zero: "
            f"correct it, or leave out the rows that had none, which say nothing of {formula.response!r}."
        )
    if trials is not None and (bad := _not_whole(trials)).any():
        raise InputError(
            f"the trials {formula.label(str(formula.trials))!r} are {trials[bad][0]:g} in "
            f"{rows(table, bad)}. Use whole numbers from 0 up."
        )
    if trials is not None and (bad := (positive := numbers(table[formula.response])) > trials).any():
        raise InputError(
            f"{formula.response!r} has more positives than trials in {rows(table, bad)}: "
            f"{positive[bad][0]:g} of {trials[bad][0]:g}. Check the order in p(positive, trials)."
        )
    return offset, trials, _side(table[formula.status]) if formula.status else None


def of_targets(
    formulas: Sequence[Formula], table: pd.DataFrame, usable: Mask, observed: bool
) -> tuple[Floats | None, Floats | None]:
    """Offsets and trials by row and response. Entries without sound ones are struck from `usable`."""
    offsets, trials = np.zeros((2, *usable.shape))
    for j, formula in enumerate(formulas):
        if (offset := _offset(formula, formula.offsets_of(observed), table)) is not None:
            offsets[:, j] = offset
            strike(usable[:, j], ~np.isfinite(offset), f"{_offset_label(formula)} is not finite", table)
        if observed and (count := _trials(formula, table)) is not None:
            trials[:, j] = count
            strike(usable[:, j], _not_whole(count), "the trials are no whole number from 0 up", table)
    shifted, counted = any(f.offsets_of(observed) for f in formulas), any(f.trials for f in formulas)
    return offsets if shifted else None, trials if counted and observed else None


def check_informative(formula: Formula, table: pd.DataFrame, values: Floats) -> None:
    """Refuse training values that bound their mean on one side only, or do not vary."""
    offset, trials, side = of_observations(formula, table)
    if side is not None and len(side) and side.all():
        raise InputError(
            f"every value of {formula.response!r} is censored ({rows(table, side != 0)}), so nothing sets "
            'its scale. Add measured values, or model the side of the limit with family="probit".'
        )
    if trials is not None and values.any() and (values == trials).all():
        raise InputError(
            f"every trial of {formula.response!r} is positive ({rows(table, values == trials)}), so there is "
            "no variation to model. Check the columns in p(positive, trials)."
        )
    if formula.link == "log" and len(values) > 1 and not values.any():
        raise InputError(
            f"the response {formula.response!r} is zero in every row ({rows(table, values == 0)}), so it is "
            "constant and there is no rate to map. Check that it is the right column."
        )
    for one in formula.offsets if formula.link != "identity" else ():
        _check_offset(formula, one, table, values)
    if not (values.any() and len(values) > 1 and any(x is not None and np.ptp(x) for x in (offset, trials))):
        checks.check_variation(table[formula.response], values)


def _check_offset(formula: Formula, expression: str, table: pd.DataFrame, values: Floats) -> None:
    """An exposure without its logarithm is vast, or round, or fits the counts far worse than with it."""
    label, stride = formula.label(expression), len(table) // 10_000 + 1
    if re.search(r"log\w*\(", label):
        return
    offset, counts = _evaluate(formula, expression, table[::stride]), values[::stride]
    advice = (
        f"An offset is on the scale of the {formula.link} link. For an exposure, write offset(log({label}))."
    )
    if np.abs(offset).max() > _LARGEST_OFFSET:
        raise InputError(
            f"offset({label}) reaches {offset[np.abs(offset).argmax()]:g}, which is impossible. {advice}"
        )
    if formula.link == "log" and offset.min() > 0 and counts.min() >= 0 and counts.any():
        plain, logged = (rel_entr(counts / counts.sum(), softmax(x)).sum() for x in (offset, np.log(offset)))
        if plain > 2 * logged or (offset.max() > 1 and np.allclose(offset, offset.round(1), 0, 1e-9)):
            low, high = offset.min(), offset.max()
            warn(f"offset({label}), from {low:g} to {high:g}, looks like an exposure. {advice}")


def check_uncensored(formulas: Sequence[Formula], table: pd.DataFrame) -> None:
    """Refuse limits where only measured values can serve."""
    for formula in formulas:
        found = find([formula.response, formula.status or formula.response], table.columns)
        if formula.status in found and formula.response in found:
            status = table[found[formula.status]][table[found[formula.response]].notna()]
            if (bad := _side(status) != 0).any():
                raise InputError(
                    f"{formula.response!r} is censored in {rows(status, bad)}, but only measured values can "
                    "be collocated. Empty those cells, or add the rows to the data with condition."
                )


def strike(usable: Mask, bad: Mask, cause: str, table: pd.DataFrame) -> None:
    """Mark the bad rows as not `usable`, in place, with a warning."""
    if (usable & bad).any():
        warn(f"{cause} in {rows(table, usable & bad)}, so they get NaN.")
        usable &= ~bad


def _offset_label(formula: Formula) -> str:
    return " + ".join(f"offset({formula.label(offset)})" for offset in formula.offsets)


def _offset(formula: Formula, offsets: Sequence[str], table: pd.DataFrame) -> Floats | None:
    return np.sum([_evaluate(formula, one, table) for one in offsets], axis=0) if offsets else None


def _trials(formula: Formula, table: pd.DataFrame) -> Floats | None:
    if (trials := formula.trials) is None:
        return None
    return np.full(len(table), float(trials)) if trials.isdigit() else _evaluate(formula, trials, table)


def _evaluate(formula: Formula, expression: str, table: pd.DataFrame) -> Floats:
    evaluate = Evaluator(formula, table, {})
    value, marked = evaluate(expression)
    if marked or evaluate.learned:
        raise InputError(
            f"{formula.label(expression)!r} cannot be an offset, which is known row by row. Compute it as a "
            "column of the data."
        )
    return numbers(value) if isinstance(value, pd.Series) else value


def _not_whole(values: Floats) -> Mask:
    return ~(np.isfinite(values) & (values >= 0) & (values == np.round(values)))


def _side(status: pd.Series) -> Floats:
    side = status.astype("string").str.strip().str.lower().map(_SIDES).to_numpy(float, na_value=np.nan)
    if (bad := np.isnan(side)).any():
        raise InputError(
            f"the status {status.name!r} holds {listing(status[bad].unique(), 3)} in {rows(status, bad)}. "
            'Use "left" below the limit, "right" above it, and "none". A flag does not tell the '
            'side: convert it, as in np.where(flag, "left", "none").'
        )
    return side
