"""Fields that come from outside the case: files, and the arrays and tables of NumPy, xarray and pandas."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.readers.fields import is_labelled, read_file, read_labelled
from qlbm_tn.readers.fitting import fitted
from qlbm_tn.readers.wanted import Wanted
from qlbm_tn.support.floats import Array
from qlbm_tn.support.values import Finite, plain, read, read_choice, read_table, spelling

READING_KEYS = ("dataset", "columns", "solid", "frame", "resample", "axes", "select")


class Setting(NamedTuple):
    """What the fields of a case are read against.

    Given ``lengths``, the case is in physical units. ``wraps`` marks periodic axes. ``solid`` gives the nodes inside
    obstacles, if there are any.
    """

    shape: tuple[int, ...]
    steps: int = 0
    folder: Path = Path()
    lengths: Sequence[float] = ()
    wraps: Sequence[bool] = (True,) * 3
    solid: Callable[[], Array] | None = None


def locate(folder: Path, name: str) -> Path:
    """The file that a case names, also where it was written with the separators of Windows."""
    exists = os.path.exists(folder / name)  # noqa: PTH110  (unlike Path.exists, it never raises)
    return folder / (name if exists else name.replace("\\", "/"))


def named_files(value: Any) -> Iterator[str]:
    """The paths that a case names."""
    if isinstance(value, Mapping) and not is_labelled(value):
        for key, item in value.items():
            named = spelling(key, ["path"]) and isinstance(item, str | os.PathLike)
            yield from [os.fspath(item)] if named else named_files(item)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from named_files(item)


def file_name(key: str, entry: Mapping[str, Any]) -> str:
    name = os.fspath(entry["path"]) if isinstance(entry["path"], os.PathLike) else entry["path"]
    return read(f"{key}.path", name, str, "the name of a file")


def read_amplitude(key: str, entry: Mapping[str, Any]) -> float:
    return read(f"{key}.amplitude", entry.get("amplitude", 1.0), Finite, "a finite number")


def _options(key: str, entry: Mapping[str, Any]) -> dict[str, Any]:
    expected = {
        "dataset": (str, "the name of an array or a sheet"),
        "columns": (list[int | str], 'a list of names or numbers, such as ["x", "y", "phi"]'),
        "solid": (list[Finite], 'a list of labels, "dark", "bright" or "missing"'),
        "frame": (int, "a whole number, from 0, or -1 for the last"),
        "resample": (bool, "true or false"),
        "axes": (list[str], 'the names of its axes along x, y and z, such as ["column", "row"]'),
        "select": (dict[str, Finite | str], "a table of coordinates, such as { level = 500 }"),
    }
    options = {}
    for name in filter(entry.__contains__, READING_KEYS):
        value = plain(entry[name])
        if name == "solid" and isinstance(value, str) and not value.strip().isdigit():
            options[name] = read_choice(f"{key}.solid", value, ("dark", "bright", "missing"))
            continue
        single = name in ("solid", "columns") and not isinstance(value, list | tuple)
        options[name] = read(f"{key}.{name}", [value] if single else value, *expected[name])
    return options


def gridded(key: str, given: Any, setting: Setting, role: str = "field", axis: int | None = None) -> Any:
    """A table with a ``path``, a DataArray or a DataFrame as an array. Anything else stays as it is.

    A whole velocity has its components first. A value that is missing inside an obstacle is filled in.
    """
    common = setting.shape, role if role in ("obstacle", "velocity") else "field", axis, setting.solid is not None
    if is_labelled(given):
        wanted = Wanted(key, *common)
        values = fitted(read_labelled(given, wanted), wanted, setting.lengths)
    elif isinstance(given, Mapping):
        entry = read_table(key, given, ["kind", "path", *READING_KEYS, "amplitude"], ["path"])
        read_choice(f"{key}.kind", entry.get("kind", "file"), ["file"])
        path, amplitude = locate(setting.folder, file_name(key, entry)), read_amplitude(key, entry)
        wanted = Wanted(str(path), *common, **_options(key, entry))
        if wanted.solid == "missing":
            wanted = dataclasses.replace(wanted, holes=True)
        if wanted.axes and not len(wanted.axes) == len(set(wanted.axes)) == len(setting.shape):
            raise InputError(f"{key}.axes = {wanted.axes}: expected {len(setting.shape)} different name(s).")
        if role == "obstacle" and amplitude < 0:  # a signed distance, whose negative values are solid
            wanted = dataclasses.replace(wanted, role="field")
        try:
            values = fitted(read_file(path, wanted), wanted, setting.lengths)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        with np.errstate(over="ignore", invalid="ignore"):
            values *= amplitude
    else:
        return filled(given, setting, role)
    return filled(values if wanted.count > 1 else values[0], setting, role)


def filled(values: Any, setting: Setting, role: str) -> Any:
    """Nothing reads a field inside an obstacle. A diffusivity must still be positive there."""
    if not (setting.solid and isinstance(values, np.ndarray) and values.dtype.kind == "f"):
        return values
    values = np.ma.filled(values, np.nan)
    if values.shape[-len(setting.shape) :] != setting.shape or not (missing := np.isnan(values)).any() or missing.all():
        return values
    return np.where(missing & setting.solid(), np.nanmax(values) if role == "diffusivity" else 0.0, values)
