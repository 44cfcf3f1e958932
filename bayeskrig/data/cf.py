"""What the attributes of the CF conventions, and of GDAL, say about an array's values and their place."""

import re
import warnings
from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from typing import Any

import cftime
import numpy as np
import xarray as xr

from bayeskrig.core.errors import InputError, warn
from bayeskrig.data import calendars
from bayeskrig.data.crs import as_text, from_attribute, in_units, read_mapping

_CODES = ("_FillValue", "missing_value", "nodata", "nodatavals")
_LIMITS = ("valid_range", "valid_min", "valid_max")
MISSING = (*_CODES, *_LIMITS)
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
# What netCDF leaves in cells that were never written. Bytes have none.
_DEFAULT_FILL = {"i2": -32767, "u2": 65535, "i4": -(2**31) + 1, "u4": 2**32 - 1, "i8": -(2**63) + 2}
_UNWRITTEN = 9.9692099683868690e36
_DEGREES = (r"longitude|degrees?_?e(ast)?", r"latitude|degrees?_?n(orth)?")
_AXES = (
    r"x|projection_x_(angular_)?coordinate|grid_longitude",
    r"y|projection_y_(angular_)?coordinate|grid_latitude",
)
USUAL_AXES = [("x", "y"), ("lon", "lat"), ("longitude", "latitude")]


def unpacked(dataset: xr.Dataset, codes: Collection[float] = (), unwritten: bool = False) -> xr.Dataset:
    """The values that are meant: NaN where they are missing or invalid, and scaled if they are packed.

    What xarray has decoded already is not decoded again, and a Dask array stays lazy. `codes` are missing
    too, and so is netCDF's default fill if cells may be `unwritten`.
    """
    changed = {}
    for name, variable in dataset.variables.items():
        if variable.dtype.kind in "iuf" and variable.ndim:
            is_axis = name in dataset.xindexes or "axis" in variable.attrs
            extra = [*codes, *(_default_fill(variable) if unwritten else ())]
            if (found := _unpack(name, variable, () if is_axis else extra, is_axis)) is not variable:
                changed[name] = found
    return _replaced(dataset, changed)


def _replaced(dataset: xr.Dataset, changed: dict[Hashable, xr.Variable]) -> xr.Dataset:
    """With the variables in their order, which sets that of a table's rows and columns."""
    return dataset.assign(changed)[list(dataset.variables)] if changed else dataset


def _default_fill(variable: xr.Variable) -> list[float]:
    code = _UNWRITTEN if variable.dtype.kind == "f" else _DEFAULT_FILL.get(variable.dtype.str[1:])
    return [] if code is None or "_FillValue" in variable.attrs else [code]


def _unpack(name: Hashable, variable: xr.Variable, extra: Collection[float], is_axis: bool) -> xr.Variable:
    attrs, stored = variable.attrs, variable.dtype
    codes = [code for key in _CODES for code in _numbers(attrs.get(key)) if code == code]
    scale, offset = _packing(attrs)
    limited = not is_axis and any(key in attrs for key in _LIMITS)
    if not (codes or extra or limited or (scale, offset) != (1, 0) or "_Unsigned" in attrs):
        return variable
    listed = np.array([as_stored(code, stored) for code in (*codes, *extra)])
    absent = np.isin(variable.data, listed) | np.isin(variable.data.astype(_signed(stored, attrs)), listed)
    applied = _PACKING if (scale, offset) != (1, 0) else ("_Unsigned",)
    packing = {key: attrs[key] for key in applied if key in attrs}
    values = _decoded(xr.Variable(variable.dims, variable.data, packing)).data
    if limited:
        absent = absent | _invalid(name, variable, values, absent)
    if codes or variable.chunks or absent.any():
        values = np.where(absent, np.nan, values.astype(np.result_type(np.float32, values.dtype)))
    kept = {key: value for key, value in attrs.items() if key not in (*MISSING, *_PACKING)}
    return xr.Variable(variable.dims, values, kept, variable.encoding)


def _decoded(variable: xr.Variable, **options: Any) -> xr.Variable:
    dataset = xr.decode_cf(xr.Dataset({"values": variable.to_base_variable()}), **options)
    return dataset.variables["values"] if variable.chunks else dataset.variables["values"].load()


def _packing(attrs: Mapping[Any, Any]) -> tuple[float, float]:
    scale, offset = _numbers(attrs.get("scale_factor")) or [1], _numbers(attrs.get("add_offset")) or [0]
    return float(scale[0]), float(offset[0])


def _numbers(value: Any) -> list[Any]:
    """An attribute's numbers, also if it holds them as text."""
    found = np.ravel(value.replace(",", " ").split() if isinstance(value, str) else value)
    try:
        return list(found if found.dtype.kind in "iuf" else [_number(x) for x in found if x is not None])
    except (TypeError, ValueError):
        return []


def _number(text: Any) -> Any:
    return np.int64(text) if re.fullmatch(r"-?\d{1,18}", str(text)) else np.float64(text)


def as_stored(code: Any, stored: np.dtype) -> Any:
    """A code such as -99.9 is another number in single precision."""
    with np.errstate(over="ignore"):
        return stored.type(code) if stored.kind == "f" else code


def _signed(stored: np.dtype, attrs: Mapping[Any, Any]) -> np.dtype:
    """Classic netCDF has no unsigned integers, so an attribute says that they are meant."""
    kind = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).lower())
    return np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored


def _invalid(name: Hashable, variable: xr.Variable, values: Any, absent: Any) -> Any:
    """Which unpacked values lie outside the valid range. Floats that limit packed integers are unpacked."""
    packing = variable.encoding | variable.attrs
    stored = np.dtype(packing.get("dtype", variable.dtype))
    ends = dict(enumerate(_numbers(packing.get("valid_range"))[:2]))
    ends |= {k: end for k, key in enumerate(_LIMITS[1:]) for end in _numbers(packing.get(key))}
    scale, offset = _packing(packing)
    outside = np.zeros_like(absent)
    for side, end in ends.items():
        sign = 2 * side - 1
        if stored.kind == "f":
            end = as_stored(end, stored) * scale + offset
        elif end.dtype.kind in "iu":
            end = end.astype(_signed(stored, packing)) if end < 0 and "_Unsigned" in packing else end
            end, sign = (float(end) + sign / 2) * scale + offset, sign * np.sign(scale)
        outside = outside | (values > end if sign > 0 else values < end)
    present = None if variable.chunks else ~absent & ~np.isnan(values)
    if present is not None and outside[present].all() and len(np.unique(values[present])) > 1:
        warn(
            f"every value of {name!r} lies outside the valid range in its attributes, so that range was "
            "ignored. If the values were converted to other units, delete the attribute."
        )
        return np.zeros_like(absent)
    return outside


def with_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Each variable in "<unit> since <date>" as dates: timestamps if they can hold them, else cftime's."""
    changed = {}
    for name, variable in dataset.variables.items():
        units = str(variable.attrs.get("units", ""))
        calendar = str(variable.attrs.get("calendar", "standard")).strip().lower()
        counted = variable.ndim and variable.dtype.kind in "iuf" and " since " in units.lower()
        if "timedelta64" in str(variable.attrs.get("dtype")):
            changed[name] = _decoded(variable)
        elif counted and calendar != "none":
            changed[name] = _dates(name, variable, units, calendar)
    return _replaced(dataset, changed)


def _dates(name: Hashable, variable: xr.Variable, units: str, calendar: str) -> xr.Variable:
    # Both libraries warn of spellings that they go on to read.
    with (
        suppress(ValueError, OverflowError, KeyError, TypeError),
        warnings.catch_warnings(action="ignore", category=xr.SerializationWarning),
    ):
        return _decoded(variable, decode_times=xr.coders.CFDatetimeCoder(use_cftime=False))
    numbers = _unpack(name, variable, _default_fill(variable), is_axis=True).values.astype(float)
    try:
        with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
            dates = calendars.decode(numbers, units, calendar)
        return xr.Variable(variable.dims, dates, encoding={"units": units})
    except (ValueError, OverflowError, TypeError) as error:
        reason = str(error).partition("\n")[0]
    warn(f"{name!r} was kept as numbers, since {units!r} in the calendar {calendar!r} is no date: {reason}.")
    return variable


def grid_mappings(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that hold a CRS, starting with any that the data refer to."""
    keys, variables = {"crs_wkt", "spatial_ref", "grid_mapping_name"}, dataset.variables
    found = [name for name in _referred(dataset) if name in variables]
    return list(dict.fromkeys([*found, *(name for name, v in variables.items() if keys & v.attrs.keys())]))


def _referred(dataset: xr.Dataset) -> dict[Any, set[str]]:
    """The grid mappings that the data name, with coordinates in the form "osgb: x y wgs84: lat lon"."""
    links = (str((v.encoding | v.attrs).get("grid_mapping", "")) for v in dataset.variables.values())
    entries = [x.partition(":") for link in links for x in re.split(r"\s+(?=[^\s:]+\s*:)", link.strip())]
    return {name.strip(): set(coords.split()) for name, _, coords in entries if name}


def georeference(dataset: xr.Dataset) -> dict[str, Any]:
    """What is known of the `crs`, the `coords` that are in it, and the variables in `degrees`, east first.

    A grid mapping comes before an attribute `crs`, which reprojecting leaves as it was. `degrees_crs` is
    that of the degrees, if they have a mapping of their own.
    """
    degrees, axes, covered = _marked(dataset, _DEGREES), _axes(dataset), _referred(dataset)
    mappings = grid_mappings(dataset)

    def mapping_of(names: list[str], unlisted: bool) -> str | None:
        listed = [name for name in mappings if names and covered.get(name, set()) >= set(names)]
        others = [name for name in mappings if unlisted and not covered.get(name)]
        return next(filter(None, (_mapped(dataset, name, names) for name in listed + others)), None)

    stated = (part.attrs.get("crs") for part in (dataset, *dataset.data_vars.values()))
    crs, own = mapping_of(axes, unlisted=True), mapping_of(degrees, unlisted=False)
    crs = crs or own or from_attribute(next((value for value in stated if value is not None), None))
    if not crs and (absent := [name for name in covered if name not in dataset.variables]):
        warn(
            f"the data name the grid mapping {absent[0]!r} but do not hold it, so they have no CRS. Open the "
            'file with decode_coords="all", or delete the attribute grid_mapping and give the model crs=.'
        )
    if crs and degrees and "coords" not in dataset.attrs and crs == as_text(crs, geodetic=True):
        axes = degrees if dataset.variables[degrees[0]].ndim > 1 else axes  # x and y only count the cells.
    if crs and axes:
        crs = in_units(crs, [str(dataset.variables[name].attrs.get("units", "")).strip() for name in axes])
    if crs and axes == degrees:
        # Reprojecting can leave an axis with the attributes of a latitude.
        crs = as_text(crs, geodetic=bool(degrees) and not (abs(dataset.variables[degrees[1]]) > 90).any())
    found = {"crs": crs, "coords": axes if crs or "coords" in dataset.attrs else None, "degrees": degrees}
    return {key: value for key, value in (found | {"degrees_crs": own}).items() if value}


def _mapped(dataset: xr.Dataset, name: Hashable, axes: list[str]) -> str | None:
    units = str(dataset.variables[axes[0]].attrs.get("units", "")) if axes else ""
    try:
        return read_mapping(dataset.variables[name].attrs, units)
    except InputError as error:
        warn(f"the grid mapping {name!r} was ignored, since {error}. Give the model its crs=.")
        return None


def _axes(dataset: xr.Dataset) -> list[str]:
    named = np.atleast_1d(dataset.attrs.get("coords", [])).tolist()[:2]
    present = {str(name).lower(): str(name) for name in dataset.variables}
    usual = [[present[name] for name in names if name in present] for names in USUAL_AXES]
    named = [name for name in named if name in dataset.variables]
    choices = (named, _marked(dataset, _AXES), usual[0], _marked(dataset, _DEGREES), *usual[1:])
    return next((names for names in choices if len(names) == 2), [])


def _marked(dataset: xr.Dataset, patterns: tuple[str, str]) -> list[str]:
    """The two variables whose attributes match, coordinates before others and before the bounds of cells."""

    def matches(name: Hashable, pattern: str) -> bool:
        marks = (dataset.variables[name].attrs.get(key) for key in ("axis", "standard_name", "units"))
        return any(re.fullmatch(pattern, str(mark), re.IGNORECASE) for mark in marks)

    names = [*dataset.xindexes, *dataset.coords, *dataset.data_vars]
    found = [next((str(name) for name in names if matches(name, pattern)), "") for pattern in patterns]
    return found if all(found) else []
