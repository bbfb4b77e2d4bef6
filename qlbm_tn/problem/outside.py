"""Fields that come from outside the case: files, and the arrays and tables of NumPy, xarray and pandas."""

import dataclasses
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.errors import AccuracyWarning, InputError, warn
from qlbm_tn.problem.sources import blended, has_frames, times_of
from qlbm_tn.readers import smooth
from qlbm_tn.readers.fields import is_labelled, read_file, read_labelled
from qlbm_tn.readers.fitting import fitted, in_box
from qlbm_tn.readers.wanted import Gridded, Wanted
from qlbm_tn.support.floats import Array
from qlbm_tn.support.values import Finite, plain, read, read_choice, read_table, spelling

READING_KEYS = ("dataset", "columns", "solid", "frame", "resample", "axes", "select")
# A smooth fit that is further from its samples than this part of them draws a warning.
_POOR_FIT = 0.05
_WORDS = {"resample": "smooth", "frame": "all"}


class Setting(NamedTuple):
    """What the fields of a case are read against.

    Given ``lengths``, the case is in physical units, and lasts for that ``time``. ``wraps`` marks periodic axes, and
    ``walls`` are the sides of each axis that have one. ``solid`` gives the nodes inside obstacles, if there are any.
    With ``curl``, a smooth fit of the velocity has no divergence. ``fits`` is told how far each is from its samples.
    """

    shape: tuple[int, ...]
    steps: int = 0
    folder: Path = Path()
    lengths: Sequence[float] = ()
    wraps: Sequence[bool] = (True,) * 3
    solid: Callable[[], Array] | None = None
    walls: Sequence[Sequence[int]] = ((),) * 3
    curl: bool = False
    fits: dict[str, float] | None = None
    time: float = 0.0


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
        "frame": (int, 'a whole number, from 0, or -1 for the last, or "all"'),
        "resample": (bool, 'true or false, or "smooth"'),
        "axes": (list[str], 'the names of its axes along x, y and z, such as ["column", "row"]'),
        "select": (dict[str, Finite | str], "a table of coordinates, such as { level = 500 }"),
    }
    options: dict[str, Any] = {}
    for name in filter(entry.__contains__, READING_KEYS):
        value = plain(entry[name])
        if name == "solid" and isinstance(value, str) and not value.strip().isdigit():
            options[name] = read_choice(f"{key}.solid", value, ("dark", "bright", "missing"))
            continue
        if name in _WORDS and isinstance(value, str) and spelling(value, [_WORDS[name]]):
            options[name] = _WORDS[name]
            continue
        single = name in ("solid", "columns") and not isinstance(value, list | tuple)
        options[name] = read(f"{key}.{name}", [value] if single else value, *expected[name])
    return options


def gridded(key: str, given: Any, setting: Setting, role: str = "field", axis: int | None = None) -> Any:
    """A table with a ``path``, a DataArray or a DataFrame as an array. Anything else stays as it is.

    A smooth fit is the text of a formula. A whole velocity has its components first.
    A value that is missing inside an obstacle is filled in.
    """
    common = setting.shape, role if role in ("obstacle", "velocity") else "field", axis, setting.solid is not None
    if is_labelled(given):
        wanted = Wanted(key, *common, tuple(setting.lengths))
        values = fitted(read_labelled(given, wanted), wanted, setting.lengths)
        return filled(values if wanted.count > 1 else values[0], setting, role)
    if not isinstance(given, Mapping) or (role == "velocity" and has_frames(given)):
        return filled(given, setting, role)
    entry = read_table(key, given, ["kind", "path", *READING_KEYS, "amplitude"], ["path"])
    read_choice(f"{key}.kind", entry.get("kind", "file"), ["file"])
    path, amplitude = locate(setting.folder, file_name(key, entry)), read_amplitude(key, entry)
    options = _options(key, entry)
    if every := options.get("frame") == "all":
        options["frame"] = 0
    wanted = Wanted(str(path), *common, tuple(setting.lengths), **options)
    if wanted.solid == "missing":
        wanted = dataclasses.replace(wanted, holes=True)
    if wanted.axes and not len(wanted.axes) == len(set(wanted.axes)) == len(setting.shape):
        raise InputError(f"{key}.axes = {wanted.axes}: expected {len(setting.shape)} different name(s).")
    if wanted.resample == "smooth" and (role == "obstacle" or wanted.solid is not None):
        raise InputError(f'{key}: a mask has edges, so it cannot be "smooth". Set resample = true.')
    if every and role != "velocity":
        raise InputError(f'{key}: only a velocity can have frame = "all". Choose one frame.')
    if role == "obstacle" and amplitude < 0:  # a signed distance, whose negative values are solid
        wanted = dataclasses.replace(wanted, role="field")

    def components(found: Gridded) -> Any:
        if wanted.resample == "smooth":
            return _formulas(key, wanted, found, amplitude, setting)
        with np.errstate(over="ignore", invalid="ignore"):
            return filled(amplitude * fitted(found, wanted, setting.lengths), setting, role)

    try:
        parts = components(first := read_file(path, wanted))
        if every:
            times = times_of(first, wanted, bool(setting.lengths), setting.time or setting.steps)
            later = (read_file(path, dataclasses.replace(wanted, frame=k)) for k in range(1, len(times)))
            parts = [
                blended(own, times) if isinstance(own[0], str) else {"array": np.stack(own), "times": times}
                for own in zip(parts, *map(components, later), strict=True)
            ]
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return parts if wanted.count > 1 else parts[0]


def is_smooth(given: Any) -> bool:
    """Whether it is one file entry that asks for a smooth fit."""
    entry = given if isinstance(given, Mapping) and not is_labelled(given) else {}
    return any(spelling(key, ["resample"]) and spelling(str(value), ["smooth"]) for key, value in entry.items())


def _formulas(key: str, wanted: Wanted, found: Gridded, amplitude: float, setting: Setting) -> list[str]:
    parts, sides = in_box(found, wanted, setting.lengths), []
    if not all(np.isfinite(part.values).all() for part in parts):
        raise InputError(f'{wanted.name} has values that are not finite, so it cannot be "smooth". Use true.')
    unit = max(float(abs(part.values).max()) for part in parts) or 1.0
    parts = [part._replace(values=part.values / unit) for part in parts]
    for name, length, wraps, walls in zip("xyz", setting.shape, setting.wraps, setting.walls, strict=False):
        place = f"{name}/L{name}" if setting.lengths else f"({name}+0.5)/N{name}"
        sides.append(smooth.Side(place, length / max(setting.shape), wraps, walls))
    if projected := setting.curl and wanted.role == "velocity":
        fits = smooth.fit_curl(parts, sides)
    else:
        axes = range(wanted.count) if wanted.role == "velocity" and wanted.axis is None else [wanted.axis]
        fits = [smooth.fit(part, sides, axis) for part, axis in zip(parts, axes, strict=True)]
    misfit = math.sqrt(sum(left for _, left in fits) / (sum((part.values**2).sum() for part in parts) or 1.0))
    if setting.fits is not None:
        setting.fits[key] = max(misfit, setting.fits.get(key, 0.0))
    if misfit > _POOR_FIT:
        causes = "runs into a wall, has divergence, " * projected + "is rough, or jumps across a periodic face"
        warn(f"the smooth fit of {key} is {misfit:.0%} from {wanted.name}. That field {causes}.", AccuracyWarning)
    return [text if text == "0" else f"{amplitude * unit!r}*({text})" for text, _ in fits]


def filled(values: Any, setting: Setting, role: str) -> Any:
    """Nothing reads a field inside an obstacle. A diffusivity must still be positive there."""
    if not (setting.solid and isinstance(values, np.ndarray) and values.dtype.kind == "f"):
        return values
    values = np.ma.filled(values, np.nan)
    if values.shape[-len(setting.shape) :] != setting.shape or not (missing := np.isnan(values)).any() or missing.all():
        return values
    return np.where(missing & setting.solid(), np.nanmax(values) if role == "diffusivity" else 0.0, values)
