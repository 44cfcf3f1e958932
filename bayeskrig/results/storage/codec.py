"""A fit's state as JSON values and two flat arrays, without pickle.

JSON's own values stand for themselves. Anything else is an object with one key, its kind: `array`, `tuple`,
`dict`, `table`, `labels`, `instant`, `record`, `function` or `domain`. Arrays and records are listed once,
and referred to by number, so that what was shared stays shared.
"""

import re
from collections.abc import Callable, Mapping
from math import prod
from operator import attrgetter
from typing import Any

import cftime
import numpy as np
import pandas as pd

from bayeskrig.core.errors import InputError
from bayeskrig.data import calendars, zones
from bayeskrig.results.storage import records
from bayeskrig.results.storage.description import Functions
from bayeskrig.terms.domain import Domain

# The flat array that holds each kind of NumPy value.
_POOLS = {"f": "floats", **dict.fromkeys("biuMm", "integers")}
_DTYPES = {"floats": np.float64, "integers": np.int64}
_RESTORED = re.compile(r"str|string|boolean|U?Int\d+|Float\d+")


class Packer:
    """Collects the arrays, records and user's functions of the values that it packs."""

    def __init__(self, domain: Domain) -> None:
        self._domain, self._names = domain, {cls: name for name, cls in records.classes().items()}
        self.functions: Functions = {}
        self.listed: dict[str, list[Any]] = {"array": [], "record": []}
        self._chunks = {pool: [np.empty(0, dtype)] for pool, dtype in _DTYPES.items()}
        # Holding on to each object keeps its id from being reused.
        self._seen: dict[int, tuple[Any, dict[str, int]]] = {}

    def pools(self) -> dict[str, np.ndarray]:
        return {pool: np.concatenate(chunks) for pool, chunks in self._chunks.items()}

    def pack(self, value: Any) -> Any:
        match value:
            case np.ndarray() | np.generic() if value.dtype.kind in _POOLS:
                return self._once("array", value)
            case np.ndarray() | np.generic() | pd.Series():
                return self.pack(value.tolist())
            case None | bool() | int() | float() | str():
                return value
            case list():
                return [self.pack(item) for item in value]
            case tuple() | range() if not hasattr(value, "_fields"):
                return {"tuple": [self.pack(item) for item in value]}
            case Mapping():
                return {"dict": [[self.pack(key), self.pack(item)] for key, item in value.items()]}
            case pd.DataFrame():
                return {"table": self.pack(frame_parts(value))}
            case pd.Index():
                return {"labels": self.pack(pd.DataFrame({"labels": value}))}
            case pd.Timestamp() | pd.Timedelta() | cftime.datetime():
                return {"instant": self.pack(pd.Index([value]))}
            case Domain() if value.responses == self._domain.responses:
                # The model's own, or that of an equal model whose fit started the sampler.
                return {"domain": None}
        if type(value) in self._names:
            return self._once("record", value)
        if callable(value):
            return {"function": _function_name(value, self.functions)}
        raise InputError(
            f"the fit holds a {type(value).__name__}, which cannot be saved. A term's fields may hold "
            "numbers, text, arrays, lists, dictionaries, priors, bases and other terms."
        )

    def _once(self, kind: str, value: Any) -> dict[str, int]:
        if id(value) not in self._seen:
            entry = self._array(value) if kind == "array" else self._record(value)
            self._seen[id(value)] = value, {kind: len(self.listed[kind])}
            self.listed[kind].append(entry)
        return self._seen[id(value)][1]

    def _array(self, value: Any) -> dict[str, Any]:
        pool = _POOLS[value.dtype.kind]
        start = sum(map(len, self._chunks[pool]))
        self._chunks[pool].append(np.ravel(value).astype(_DTYPES[pool]))
        return {"dtype": value.dtype.name, "shape": value.shape, "start": start}

    def _record(self, value: Any) -> dict[str, Any]:
        name, packed = self._names[type(value)], {}
        for field, attribute in records.attributes(name, type(value)).items():
            try:
                content = attrgetter(attribute)(value)
            except InputError:  # A basis that has no position yet has no functions either.
                continue
            packed[field] = self.pack(content)
        return {"class": name, "fields": packed}


class Unpacker:
    """The reverse of `Packer`. Set `domain` and `functions` before unpacking a term."""

    domain: Domain
    functions: Functions

    def __init__(self, listed: Mapping[str, Any], pools: Mapping[str, np.ndarray]) -> None:
        self._listed, self._classes = listed, records.classes()
        self._arrays = [_array(entry, pools) for entry in listed["array"]]
        self._records: dict[int, Any] = {}

    def unpack(self, value: Any) -> Any:
        match value:
            case list():
                return [self.unpack(item) for item in value]
            case {"array": number}:
                return self._arrays[number]
            case {"tuple": items}:
                return tuple(self.unpack(items))
            case {"dict": pairs}:
                return dict(self.unpack(pairs))
            case {"table": parts}:
                return frame_from_parts(self.unpack(parts))
            case {"labels": table}:
                return pd.Index(self.unpack(table)["labels"].rename(None))
            case {"instant": labels}:
                return self.unpack(labels)[0]
            case {"domain": _}:
                return self.domain
            case {"function": name}:
                return self.functions[name]
            case {"record": number}:
                return self._record(number)
            case dict():
                raise records.UnknownRecordError(", ".join(value))
        return value

    def _record(self, number: int) -> Any:
        if number not in self._records:
            entry = self._listed["record"][number]
            if entry["class"] not in self._classes:
                raise records.UnknownRecordError(entry["class"])
            values = {name: self.unpack(item) for name, item in entry["fields"].items()}
            self._records[number] = records.restore(entry["class"], self._classes[entry["class"]], values)
        return self._records[number]


def _array(entry: Mapping[str, Any], pools: Mapping[str, np.ndarray]) -> Any:
    dtype, shape, start = np.dtype(entry["dtype"]), entry["shape"], entry["start"]
    return pools[_POOLS[dtype.kind]][start : start + prod(shape)].astype(dtype).reshape(shape)[()]


def _function_name(function: Callable[..., Any], functions: Functions) -> str:
    """The name under which a function is listed, once it has been added if it was not."""
    for name, known in functions.items():
        if known == function:
            return name
    name = getattr(function, "__name__", type(function).__name__)
    name = f"{name} {len(functions) + 1}" if name in functions else name
    functions[name] = function
    return name


def frame_parts(table: pd.DataFrame) -> dict[str, Any]:
    levels = [pd.Series(table.index.get_level_values(k)) for k in range(table.index.nlevels)]
    index = list(zip(table.index.names, map(_column_parts, levels), strict=True))
    return {"columns": [(name, _column_parts(column)) for name, column in table.items()], "index": index}


def frame_from_parts(parts: dict[str, Any]) -> pd.DataFrame:
    levels = [pd.Index(_column(level), name=name) for name, level in parts["index"]]
    table = pd.DataFrame({name: _column(column) for name, column in parts["columns"]})
    return table.set_axis(levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))


def _column_parts(column: pd.Series) -> dict[str, Any]:
    match column.dtype:
        case pd.CategoricalDtype(ordered=ordered):
            categories = _column_parts(pd.Series(column.cat.categories))
            return {"codes": column.cat.codes.to_numpy(), "categories": categories, "ordered": bool(ordered)}
        case pd.PeriodDtype():
            return _column_parts(column.dt.to_timestamp())
        case pd.DatetimeTZDtype(tz=zone):
            return _column_parts(column.dt.tz_convert(None)) | {"zone": zones.name_of(zone)}
        case pd.ArrowDtype() if column.dtype.kind in "iuf":
            values = column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
            return {"values": values}
        case np.dtype(kind=kind) if kind in "biufMm":
            return {"values": column.to_numpy()}
    codes, distinct = pd.factorize(column)
    parts = {"codes": codes, "labels": [_label(value) for value in distinct], "dtype": str(column.dtype)}
    return parts | ({"calendar": calendar} if (calendar := calendars.calendar_of(distinct)) else {})


def _label(value: Any) -> Any:
    """A model reads whatever is not a number by its text, dates included."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, bool | int | float) else str(value)


def _column(parts: dict[str, Any]) -> pd.Series:
    if "zone" in parts:
        return pd.Series(parts["values"]).dt.tz_localize("UTC").dt.tz_convert(parts["zone"])
    if "values" in parts:
        return pd.Series(parts["values"])
    if "categories" in parts:
        categories = pd.Index(_column(parts["categories"]))
        return pd.Series(pd.Categorical.from_codes(parts["codes"], categories, parts["ordered"]))
    labels = parts["labels"]
    labels = calendars.in_calendar(labels, parts["calendar"]) if "calendar" in parts else labels
    # The code of a missing value is -1.
    values = np.array([*labels, None], object)[parts["codes"]]
    return pd.Series(values, dtype=parts["dtype"] if _RESTORED.fullmatch(parts["dtype"]) else object)
