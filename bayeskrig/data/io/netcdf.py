"""Predictions as CF netCDF, with the grid mapping, axes and order (..., y, x) that GDAL and QGIS look for."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from bayeskrig.core.errors import warn
from bayeskrig.core.interrupts import deferred_interrupt
from bayeskrig.data import calendars, zones
from bayeskrig.data.coordinates import unwrapped

# The units that GDAL knows by name. It would take any other for metres, so that is left to the CRS.
_UNITS = {"metre": "m", "kilometre": "km", "US survey foot": "US_survey_foot", "foot": "ft"}
# Single precision can leave a grid's steps this unequal.
_ROUNDING = 0.1
_OF_THE_PLACE = ("grid_mapping", "crs", "coords", "_FillValue")


@deferred_interrupt()
def netcdf_bytes(predictions: xr.Dataset, crs: pyproj.CRS | None) -> memoryview:
    """`predictions.attrs["coords"]` names the coordinates, east first."""
    dataset = _with_valid_names(predictions.drop_encoding().copy())
    names = dataset.attrs["coords"]
    dataset = dataset.assign_coords({name: _storable(dataset[name].variable) for name in dataset.coords})
    if len(names) > 1 and set(names[:2]) <= set(dataset.dims):
        dataset = _as_raster(dataset, names[0], names[1], crs is not None and crs.is_geographic)
    elif len(names) > 1 and set(dataset.dims) == {"point"}:
        dataset.attrs["featureType"] = "point"
    dataset = dataset.transpose(..., *(name for name in names[::-1] if name in dataset.dims))
    for name, axis in zip(names, "XY" if len(names) > 1 else "", strict=False):
        dataset[name].attrs = _axis_attributes(crs, axis)
    mapping = "spatial_ref" + "_" * ("spatial_ref" in {*dataset.variables, *dataset.dims})
    for variable in dataset.data_vars.values():
        variable.attrs = _plain({key: x for key, x in variable.attrs.items() if key not in _OF_THE_PLACE})
        variable.encoding = {} if crs is None else {"grid_mapping": mapping}
    if crs is not None:
        dataset = dataset.assign_coords({mapping: ((), 0, _grid_mapping(crs))})
    dataset.attrs = _plain(dataset.attrs | {"crs": crs and crs.to_string(), "Conventions": "CF-1.8"})
    return dataset.to_netcdf(engine="h5netcdf")


def _grid_mapping(crs: pyproj.CRS) -> dict[str, Any]:
    """CF's parameters as far as they can describe it. `crs_wkt` always holds the whole."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return crs.to_cf()
    except KeyError:
        return {"crs_wkt": crs.to_wkt()}


def _plain(attrs: dict[Any, Any]) -> dict[Any, Any]:
    given = {name: x for name, x in attrs.items() if x is not None and not (isinstance(x, list) and not x)}
    return {name: str(x) if isinstance(x, bool | dict) else x for name, x in given.items()}


def _with_valid_names(dataset: xr.Dataset) -> xr.Dataset:
    """A slash would start a group, and a space would split the list of a variable's coordinates."""
    renamed: dict[Any, str] = {}
    for name in dict.fromkeys([*dataset.variables, *dataset.dims]):
        signs = r"/" if name in dataset.dims or name in dataset.data_vars else r"[/\s]"
        if (valid := re.sub(rf"^\W|{signs}|\s$", "_", str(name))) != name:
            while valid in {*dataset.variables, *dataset.dims, *renamed.values()}:
                valid += "_"
            renamed[name] = valid
    coords, time = dataset.attrs["coords"], dataset.attrs.get("time")
    attrs = {"coords": [renamed.get(name, name) for name in coords], "time": renamed.get(time, time)}
    return dataset.rename(renamed).assign_attrs(attrs)


def _storable(variable: xr.Variable) -> xr.Variable:
    """Dates of every kind as CF times, which are UTC. A local zone is noted beside them."""
    zone, variable = getattr(variable.dtype, "tz", None), variable.to_base_variable()
    if isinstance(variable.dtype, np.dtype) and variable.dtype != object:
        return variable
    values, attrs = pd.Index(variable.values.ravel()).infer_objects(), dict(variable.attrs)
    if calendars.calendar_of(values) and not values.hasnans:
        return variable
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if zone or pd.api.types.infer_dtype(values) in ("date", "datetime", "datetime64"):
        zone = zone or next((getattr(value, "tzinfo", None) for value in values.dropna()[-1:]), None)
        values = pd.to_datetime(values, utc=True).tz_localize(None)
        attrs |= {"time_zone": zones.name_of(zone)} if zone else {}
    elif values.dtype.kind not in "biufm":
        values = values.astype("str").fillna("")
    return xr.Variable(variable.dims, values.to_numpy().reshape(variable.shape), attrs)


def _as_raster(dataset: xr.Dataset, x: str, y: str, geographic: bool) -> xr.Dataset:
    """GDAL needs x to ascend, and y to run one way."""
    if geographic and not np.array_equal(east := unwrapped(dataset[x].values), dataset[x].values):
        dataset = dataset.assign_coords({x: east})
    dataset = dataset.sortby(x if dataset.indexes[y].is_monotonic_decreasing else [x, y])
    for name in (x, y):
        steps = np.diff(dataset[name].values.astype(float))
        if not len(steps) or np.ptp(steps) > _ROUNDING * np.abs(steps).max():
            warn(
                f"{name!r} has {'uneven steps' if len(steps) else 'one value'}, so GIS programs cannot place "
                "this netCDF file as a raster. For them, write .gpkg, or predict on a regular grid."
            )
    return dataset


def _axis_attributes(crs: pyproj.CRS | None, axis: str) -> dict[str, str]:
    """By the coordinate's place among ours, since a CRS may list north first, or point its axes south."""
    if crs is not None and crs.is_geographic:
        name, units = ("longitude", "degrees_east") if axis == "X" else ("latitude", "degrees_north")
        name, units = (f"grid_{name}", "degrees") if crs.is_derived else (name, units)
        return {"axis": axis, "standard_name": name, "units": units}
    attrs = {"standard_name": f"projection_{axis.lower()}_coordinate"}
    unit = "" if crs is None else crs.axis_info[0].unit_name
    attrs |= {"units": _UNITS[unit]} if unit in _UNITS else {}
    # GDAL takes any other axis "X" for a longitude, and so takes 360 off values just past 180.
    return attrs | {"axis": axis} if unit == "metre" else attrs
