"""Replacing a file in one step."""

import os
import shutil
from os import PathLike
from pathlib import Path
from uuid import uuid4

from bayeskrig.errors import InputError


def write_atomically(path: str | PathLike[str], content: bytes | memoryview) -> None:
    """Write beside `path` and rename, so that a crash or a full disk leaves the earlier file whole.

    Callers build the content in memory, because HDF5 and GDAL do not report every failed write.
    """
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise InputError(f"cannot write '{path}': there is no folder '{target.parent}'. Create it first.")
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write '{path}': it is a folder or a device. Give the name of a file.")
    partial = target.with_name(f".{uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)
