"""The netCDF file of a saved fit: ArviZ's groups at the top, and the rest in the group `bayeskrig`."""

import hashlib
import io
import json
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray as xr

from bayeskrig.core.errors import InputError
from bayeskrig.core.interrupts import deferred_interrupt
from bayeskrig.data.io.writing import write_atomically
from bayeskrig.results.storage import format_1

FORMAT_VERSION = 2
_GROUP = "bayeskrig"
# The checksum itself, and the attributes in which netCDF does its own bookkeeping.
_UNCHECKED = ("sha256", "_Netcdf4", "_NCProperties", "DIMENSION_LIST", "REFERENCE_LIST", "CLASS", "NAME")
_HDF5 = b"\x89HDF\r\n\x1a\n"


class Archive(NamedTuple):
    """`state` is a JSON value, and `pools` the flat arrays that it points into."""

    state: dict[str, Any]
    pools: dict[str, np.ndarray]
    idata: xr.DataTree
    version: int = FORMAT_VERSION


def write(archive: Archive, path: str | PathLike[str]) -> None:
    write_atomically(path, _content(archive))


@deferred_interrupt()
def _content(archive: Archive) -> memoryview:
    tree = archive.idata.copy()
    pools = {name: (f"{name}_entry", values) for name, values in archive.pools.items()}
    tree[_GROUP] = xr.Dataset(pools, attrs={"state": json.dumps(archive.state)})
    tree.attrs = tree.attrs | {"format_version": FORMAT_VERSION, "bayeskrig_version": version("bayeskrig")}
    packed = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}
    encoding = {
        node.path: {k: packed for k, x in node.data_vars.items() if x.dtype.kind in "fi" and x.size > 500}
        for node in tree.subtree
    }
    content = io.BytesIO(tree.to_netcdf(engine="h5netcdf", encoding=encoding))
    with h5py.File(content, "r+") as file:
        file[_GROUP].attrs["sha256"] = _checksum(file)
    return content.getbuffer()


def read(path: str | PathLike[str]) -> Archive:
    tree, checksum = _open(Path(path).expanduser())
    if _GROUP not in tree.children or "format_version" not in tree.attrs:
        raise _foreign(path)
    found, writer = tree.attrs.pop("format_version"), tree.attrs.pop("bayeskrig_version", "")
    if str(found) not in map(str, range(1, FORMAT_VERSION + 1)):
        raise InputError(
            f"'{path}' has format version {found}, from a newer bayeskrig ({writer}); this one reads up to "
            f"{FORMAT_VERSION}. Upgrade bayeskrig."
        )
    own = tree[_GROUP]
    pools = {str(name): variable.to_numpy() for name, variable in own.data_vars.items()}
    if own.attrs.get("sha256") != (format_1.checksum(own.attrs, pools) if int(found) == 1 else checksum):
        raise damaged(path, "its checksum does not match")
    state = {"description": json.loads(own.attrs.get("description", "null"))} | json.loads(own.attrs["state"])
    return Archive(state, pools, tree.drop_nodes(_GROUP), int(found))


def damaged(path: str | PathLike[str], reason: str) -> InputError:
    return InputError(f"'{path}' is truncated or damaged ({reason}). Copy it again, or save the fit anew.")


def _foreign(path: str | PathLike[str]) -> InputError:
    return InputError(f"'{path}' is not a saved bayeskrig fit. Give a file that a fit's save() wrote.")


@deferred_interrupt()
def _open(path: Path) -> tuple[xr.DataTree, str]:
    """The whole file in memory, so that it can be replaced while the fit is in use, and its checksum."""
    try:
        with path.open("rb") as file:
            start = file.read(len(_HDF5))
    except OSError as error:
        raise InputError(f"'{path}' cannot be read: {error.strerror}. Give a saved fit's path.") from None
    if not _HDF5.startswith(start):
        raise _foreign(path)
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="access") as tree:
            tree.load()
        with h5py.File(path) as file:
            checksum = _checksum(file)
    except (OSError, ValueError, KeyError, RuntimeError, TypeError) as error:
        raise damaged(path, str(error).partition("\n")[0]) from error
    for node in tree.subtree:
        for variable in node.variables.values():
            variable.encoding = {}
    return tree, checksum


def _checksum(file: h5py.File) -> str:
    """Of every name, value and attribute, as the file holds them before any decoding."""
    names, digest = ["/"], hashlib.sha256()
    file.visit(names.append)
    for name in sorted(names):
        node = file[name]
        content = {key: node.attrs[key] for key in sorted(node.attrs) if not key.startswith(_UNCHECKED)}
        for key, value in (content | ({"": node[()]} if isinstance(node, h5py.Dataset) else {})).items():
            array = np.asarray(value)
            digest.update(json.dumps([name, key, array.shape]).encode())
            if array.dtype.kind in "biuf":
                digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
            else:
                texts = (x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in array.flat)
                digest.update(json.dumps(list(texts)).encode())
    return digest.hexdigest()
