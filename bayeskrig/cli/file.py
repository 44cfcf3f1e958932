"""Model files: a model's description in TOML, with sections on its data and on how to run it."""

import tomllib
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any, Self

from bayeskrig.core import validation
from bayeskrig.core.errors import InputError
from bayeskrig.data.columns import suggestion
from bayeskrig.data.io.reading import is_raster
from bayeskrig.data.io.reading.layout import decode
from bayeskrig.model import Model
from bayeskrig.results.storage.description import check_keys

MAX_BYTES = 1_000_000

_NUMBER = (int, float)
_SOURCE = {"file": str, "dataset": str}
_READING = {"sheet": str, "encoding": str, "decimal": str, "dayfirst": bool, "missing": list, "text": list}
# The keys of each section, and their types. Every other key of a file describes the model.
_SECTIONS: dict[str, dict[str, Any]] = {
    "data": _SOURCE | _READING | {"rasters": (list, dict)},
    "test": {"where": dict, "responses": list},
    "select": {"holdout": str, "fields": list, "random_seed": int},
    "fit": {"method": str, "random_seed": int, "cores": int},
    "sample": dict.fromkeys(("draws", "tune", "chains", "cores", "random_seed"), int)
    | {"target_accept": float},
    "map": _SOURCE | {"spacing": (*_NUMBER, list), "time": object},
}
_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
    (list, dict): "a list of files, or a table of names and files",
}


@dataclass(frozen=True)
class Study:
    """A model file's content. A stage is None if it is turned off, as `select` is by default."""

    path: Path
    description: dict[str, Any]
    data: dict[str, Any]
    test: dict[str, Any]
    select: dict[str, Any] | None
    fit: dict[str, Any]
    sample: dict[str, Any] | None
    map: dict[str, Any] | None

    @classmethod
    def read(cls, name: str | Path) -> Self:
        """From the path of a file, or the name of one that comes with the package."""
        path = _locate(name)
        content = _parse(path)
        check_keys(content, sorted({*signature(Model).parameters, *_SECTIONS}), (), path.name)
        content.setdefault("select", False)
        sections: dict[str, Any] = {key: _section(key, content.pop(key, {}), path.name) for key in _SECTIONS}
        return cls(path, content, **sections)

    def locate(self, file: str) -> Path:
        """A path that the model file gives, which starts from its folder."""
        return self.path.parent / Path(file).expanduser()


def shipped() -> dict[str, Path]:
    """The ready model files: in the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _locate(name: str | Path) -> Path:
    path, ready = Path(name).expanduser(), shipped()
    if path.is_file():
        return path
    if str(name) in ready:
        return ready[str(name)]
    nearby = [str(other) for other in path.parent.glob("*.toml")]
    raise InputError(
        f"there is no model file or ready model {str(name)!r}. {suggestion(str(name), [*ready, *nearby])}"
    )


def _parse(path: Path) -> dict[str, Any]:
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(
            f"{path.name} has {size:,} bytes, but a model file may have {MAX_BYTES:,}. Is it the data?"
        )
    try:
        return tomllib.loads(decode(path.read_bytes()))
    except InputError:
        raise InputError(f"{path.name} is not text in UTF-8. Save it with that encoding.") from None
    except ValueError as error:
        raise InputError(f"{path.name} is not valid TOML: {error}.") from None
    except RecursionError:
        raise InputError(f"{path.name} nests lists or tables too deeply.") from None


def _section(name: str, content: object, file: str) -> dict[str, Any] | None:
    if content is False and name in ("select", "sample", "map"):
        return None
    where = f"[{name}] of {file}"
    if not isinstance(content, dict):
        raise InputError(f"{name!r} in {file} must be a section, begun by a line [{name}].")
    for key in content.keys() & signature(Model).parameters.keys() - _SECTIONS[name].keys():
        raise InputError(f"{where} has {key!r}, which describes the model. Move it above all sections.")
    check_keys(content, sorted(_SECTIONS[name]), (), where)
    for key, value in content.items():
        kind = _SECTIONS[name][key]
        if not isinstance(value, kind):
            raise InputError(f"{where} has {key} = {value!r}, but it must be {_KINDS.get(kind, 'a number')}.")
        if kind is int:
            validation.count(f"{key} in {where}", value, least=int(key != "random_seed"))
    files = content.get("rasters", [])
    for file_name in files.values() if isinstance(files, dict) else files:
        if not is_raster(file_name):
            raise InputError(f"rasters in {where} has {file_name!r}, but takes files such as .tif or .asc.")
    if not 0 < content.get("target_accept", 0.5) < 1:
        raise InputError(f"target_accept in {where} must lie between 0 and 1.")
    if len(content.keys() & {"file", "dataset", "spacing"}) > 1:
        raise InputError(f"{where} names more than one source. Keep one of file, dataset and spacing.")
    return content
