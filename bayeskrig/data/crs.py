"""Coordinate reference systems: reading them from text or CF's attributes, and projecting between them."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from pyproj.database import get_units_map
from pyproj.exceptions import CRSError, ProjError

from bayeskrig.core.arrays import Floats
from bayeskrig.core.errors import InputError, warn

# PROJ names the units of length. These are the further prefixes, angles and spellings of UDUNITS.
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "micro": 1e-6, "u": 1e-6, "µ": 1e-6}
_ANGLES = {"rad": 1.0, "radian": 1.0, "degree": np.pi / 180}
_SPELLINGS = {"meter": "metre", "feet": "foot", "international ": "", "nmile": "kmi"}
_EAST = re.compile(r"(lon|long|lng|longitude|east|easting)(?![a-z]).*", re.IGNORECASE)
_NORTH = re.compile(r"(lat|latitude|north|northing)(?![a-z]).*", re.IGNORECASE)


def east_first[T](names: Sequence[T]) -> list[T]:
    """The coordinates in their order, unless the first two are named as north and then east."""
    swapped = len(names) > 1 and _NORTH.fullmatch(str(names[0])) and _EAST.fullmatch(str(names[1]))
    return [names[1], names[0], *names[2:]] if swapped else list(names)


@lru_cache(maxsize=64)
def as_text(crs: Any, geodetic: bool = False) -> str | None:
    """A CRS by its code if it has one, or None if it is no CRS. `geodetic` asks for the one beneath it."""
    try:
        system = pyproj.CRS.from_user_input(crs)
    except CRSError:
        return None
    return (system.geodetic_crs or system if geodetic else system).to_string()


def from_attribute(value: Any) -> str | None:
    """The CRS that an attribute `crs` holds, as text or as any library's object."""
    if value is None or (isinstance(value, str) and not value):
        return None
    if (text := as_text(value.to_wkt() if hasattr(value, "to_wkt") else str(value))) is None:
        warn(f"the data's attribute crs={str(value)[:80]!r} was ignored, since it is no known CRS.")
    return text


def is_geographic(crs: Any) -> bool:
    return bool(pyproj.CRS.from_user_input(crs).is_geographic)


def describe(crs: Any) -> str:
    """Short enough for a message."""
    text = str(as_text(crs))
    return text if len(text) < 30 else repr(pyproj.CRS.from_user_input(crs).name)


def read_mapping(attrs: Mapping[Any, Any], units: str) -> str:
    """The CRS of a CF grid mapping, whose false origin is in the `units` of the coordinates."""
    given = {key: np.asarray(value).tolist() for key, value in attrs.items()}
    for key in ("crs_wkt", "spatial_ref", "epsg_code", "proj4", "proj4_params", "proj4text"):
        if isinstance(given.get(key), str | int) and (text := as_text(given[key])):
            return text
    try:
        metres = _metres(units, given.get("perspective_point_height")) or 1
        given |= {key: metres * given[key] for key in ("false_easting", "false_northing") if key in given}
        return str(as_text(pyproj.CRS.from_cf(given).to_wkt()))
    except (CRSError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"it is not a coordinate system that PROJ reads ({str(error)[:80]})") from None


def _metres(units: str, height: float | None) -> float | None:
    """The length of a unit. Seen from a satellite at this `height`, an angle has one too."""
    lengths = {name: size * height for name, size in _ANGLES.items() if height}
    for name, unit in get_units_map(category="linear").items():
        lengths |= dict.fromkeys([name.lower(), unit.proj_short_name or name], unit.conv_factor)
    text = units.strip().lower().replace("_", " ")
    for spelling, usual in _SPELLINGS.items():
        text = text.replace(spelling, usual)
    lengths["mile"] = lengths["mi"]
    prefixes, names = ("|".join(map(re.escape, each)) for each in (_PREFIXES, lengths))
    if not (found := re.fullmatch(rf"([0-9]*\.?[0-9]+(?:e[-+]?[0-9]+)?)?[ *]*({prefixes})({names})s?", text)):
        return None
    return float(found[1] or 1) * _PREFIXES[found[2]] * lengths[found[3]]


def in_units(crs: str, units: Sequence[str]) -> str:
    """The CRS with its axes in the units of x and y, which CF gives apart from the projection."""
    system = pyproj.CRS(crs)
    system = (system.source_crs or system if system.is_bound else system).to_2d()
    steps = system.coordinate_operation.params if system.coordinate_operation else []
    height = next((float(step.value) for step in steps if step.name.lower() == "satellite height"), None)
    # Reprojecting can leave an axis with the unit of a latitude, or of the projection before.
    stated = [x for x in units if x not in ("", "1", "unknown") and (height or x[:3].lower() != "deg")]
    sizes = {_metres(x, height) for x in stated}
    if not stated or not (system.is_projected or (system.is_geographic and None in sizes)):
        return crs
    if len(sizes) > 1 or (size := sizes.pop()) is None:
        raise InputError(
            f"the grid's axes have the units {units[0]!r} and {units[1]!r}, which its CRS, {describe(crs)}, "
            f"cannot take. Convert both to its own unit, the {system.axis_info[0].unit_name}."
        )
    # Programs write "ft" for the US survey foot too, which is longer by two in a million.
    if np.isclose(system.axis_info[0].unit_conversion_factor, size, rtol=3e-6, atol=0):
        return crs
    parts, name = system.to_json_dict(), {1.0: "metre", 1e3: "kilometre"}.get(size, "unknown")
    for axis in parts["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": size}
    kept = {key: value for key, value in parts.items() if key not in ("id", "ids")}
    label = "km" if size == 1000 else stated[0]
    return pyproj.CRS.from_json_dict(kept | {"name": f"{parts['name']} ({label})"}).to_wkt()


def same(first: Any, second: Any) -> bool:
    return bool(first == second or pyproj.CRS.from_user_input(first).equals(second, ignore_axis_order=True))


def transformer(source: Any, target: Any) -> pyproj.Transformer:
    """East or longitude first on both sides, whatever order the systems' authorities give."""
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise InputError(
            f"coordinates in the CRS {describe(source)} cannot be projected to {describe(target)}. "
            "Give both the right CRS."
        ) from None


def project(points: Floats, source: Any, target: Any) -> Floats:
    """Rows of x and y in another CRS. Those that it cannot show are infinite."""
    if same(source, target):
        return points
    return np.column_stack(transformer(source, target).transform(*np.array(points.T)))
