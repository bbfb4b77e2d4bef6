"""Arrays that name their axes: those of xarray, and NetCDF files under the CF conventions."""

import dataclasses
import itertools
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from qlbm_tn.errors import AccuracyWarning, InputError, require_extra, warn
from qlbm_tn.readers.wanted import Gridded, Wanted, axis_named, bare, together
from qlbm_tn.support.floats import Array

TIME = 3
# For x, y, z and time: the units, the standard names, and the names that models give to their dimensions.
_UNITS = r"degrees?_?e(ast)?", r"degrees?_?n(orth)?", r"[hk]?pa|[md]bar|millibars?", r"\w+ since .*"
_STANDARD_NAMES = (
    r"(grid_)?longitude|projection_x_\w+",
    r"(grid_)?latitude|projection_y_\w+",
    r"depth|height|altitude|air_pressure|model_level_number|(atmosphere|ocean)_\w+_coordinate",
    r"time",
)
_NAMES = (
    r"(x[cfghqtu]?|xi|[nr]?lon(gitude)?|nx|west_east)(_\w+|\d+)?",
    r"(y[cfghqtuv]?|eta|[nr]?lat(itude)?|ny|south_north)(_\w+|\d+)?",
    r"(z[cfgltw]?|nz|depth[tuvw]?|bottom_top)(_\w+|\d+)?|s_rho|s_w",
    r"(\w+_)?time(_\w+|\d+)?|t|step",
)
_RAW = {"mask_and_scale": False, "decode_times": False}
# What NetCDF leaves in a float that was never written, rounded down.
_UNWRITTEN = 9.9e36
# Metres in a degree of latitude, and the part by which a map may be stretched without a warning.
_A_DEGREE, _MOST_DISTORTION = 111_195, 0.025


def stated(array: Any, name: Any, attribute: str) -> str:
    return str(array[name].attrs.get(attribute, "")).strip().lower() if name in array.coords else ""


def _first_match(patterns: Any, text: str) -> int | None:
    return next((axis for axis, pattern in enumerate(patterns) if re.fullmatch(pattern, text)), None)


def axis_of(array: Any, name: Any) -> int | None:
    """0, 1, 2 or ``TIME``. What a coordinate states counts before its name."""
    clues = (
        _first_match("xyzt", stated(array, name, "axis") or stated(array, name, "cartesian_axis")),
        TIME if name in array.coords and array[name].dtype.kind in "mM" else None,
        _first_match(_UNITS, stated(array, name, "units")),
        _first_match(_STANDARD_NAMES, stated(array, name, "standard_name")),
        2 if stated(array, name, "positive") else None,
        axis_named(name),
        _first_match(_NAMES, bare(name)),
    )
    return next((axis for axis in clues if axis is not None), None)


def points_down(array: Any, name: Any) -> bool:
    """A pressure does, unless it says otherwise."""
    pressure = re.fullmatch(_UNITS[2], stated(array, name, "units"))
    return (stated(array, name, "positive") or ("down" if pressure else "up")) == "down"


def _missing(array: Any) -> Array:
    """What xarray does not mask: values beyond the limits, which hold as they are stored, and those never written."""
    stored, attributes, encoding = array.to_numpy(), array.attrs, array.encoding
    kind, given = np.dtype(encoding.get("dtype", stored.dtype)), attributes | encoding
    if unpacked := "scale_factor" in encoding or "add_offset" in encoding:
        stored = np.rint((stored - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1))
    missing = np.zeros(stored.shape, bool)
    if kind.kind in "iu" and kind.itemsize > 1 and "_FillValue" not in given and "_Unsigned" not in given:
        if kind.kind == "i":
            missing = stored == np.iinfo(kind).min + 1 + (kind.itemsize == 8)
        elif "scale_factor" in given:  # in a picture, the largest value is only white
            missing = stored == np.iinfo(kind).max
    if unpacked:  # limits that xarray has left on such values may be in either units
        return missing
    limits = attributes.get("valid_min", -_UNWRITTEN), attributes.get("valid_max", _UNWRITTEN)
    low, high = map(np.float64, attributes.get("valid_range", limits))
    if kind.kind == "i" and str(given.get("_Unsigned")).lower() == "true":
        whole = 2.0 ** (8 * kind.itemsize)
        stored = np.where(stored < 0, stored + whole, stored)
        low, high = (limit + whole * (-whole < limit < 0) for limit in (low, high))
    return missing | (stored < low) | (stored > high)


def decoded(xarray: Any, array: Any) -> Array:
    """Unpacked, with NaN where a value is missing."""
    alone = xarray.Dataset({"values": (array.dims, array.to_numpy(), array.attrs)})
    values = xarray.decode_cf(alone, decode_times=False, decode_timedelta=False)["values"].to_numpy()
    return np.where(_missing(array), np.nan, values)


def _xarray(wanted: Wanted) -> Any:
    return require_extra("xarray", "files", f"reading {wanted.name}")


def read_netcdf(path: Path, wanted: Wanted, version: int) -> Gridded:
    if version == 5:
        raise InputError(f"{path} is in the format CDF-5. Convert it with nccopy -k nc4.")
    with _xarray(wanted).open_dataset(path, engine="scipy", **_RAW) as data:
        return from_xarray(data, wanted)


def read_netcdf4(path: Path, wanted: Wanted, labels: Mapping[str, Sequence[str]]) -> Gridded:
    """``labels`` has the path of each array to read, and HDF5's own labels of its axes."""
    require_extra("h5netcdf", "files", f"reading {wanted.name}")
    parts, options = [], {"engine": "h5netcdf", "phony_dims": "sort", "driver_kwds": {"locking": False}, **_RAW}
    for name, axes in labels.items():
        place = PurePosixPath(name)
        with _xarray(wanted).open_dataset(path, group=str(place.parent), **options) as data:
            array = data[place.name]
            named = {old: new for old, new in zip(array.dims, axes, strict=True) if new and old not in array.coords}
            parts.append(_from_array(array.rename(named), _for_dataset(data, wanted)))
    return together(parts, wanted)


def _for_dataset(data: Any, wanted: Wanted) -> Wanted:
    """Our own export stands for its last step, as a result does. CF recommends the order z, y, x."""
    ours = {"tau", "method", "certified"} <= set(data.attrs)
    x_last = "CF-" in str(data.attrs.get("Conventions")) or "COARDS" in str(data.attrs.get("Conventions"))
    return dataclasses.replace(wanted, frame=-1 if ours and wanted.frame is None else wanted.frame, x_last=x_last)


def from_xarray(data: Any, wanted: Wanted) -> Gridded:
    if not hasattr(data, "data_vars"):
        return _from_array(data, wanted)
    names = [str(name) for name, array in data.data_vars.items() if array.ndim >= len(wanted.shape)]
    return together([_from_array(data[name], _for_dataset(data, wanted)) for name in wanted.chosen(names)], wanted)


def _described(array: Any) -> str:
    return ", ".join(f"{name} ({size})" for name, size in array.sizes.items())


def _require_axes(array: Any, names: Iterable[str], key: str, wanted: Wanted) -> None:
    for name in names:
        if name not in array.dims:
            raise InputError(f'{wanted.name} has no axis "{name}", which {key} names. It has {_described(array)}.')


def _selected(array: Any, wanted: Wanted) -> Any:
    """An axis without coordinates is counted from 0."""
    _require_axes(array, wanted.select or (), "select", wanted)
    for name, value in (wanted.select or {}).items():
        places = array[name].to_numpy()
        places = decoded(_xarray(wanted), array[name]) if places.dtype.kind in "iuf" else places.astype(str)
        if places.dtype.kind == "U" or isinstance(value, str):
            found = np.flatnonzero(places.astype(str) == str(value))
        else:  # a coordinate in single precision is near what was typed, and several may be
            gaps = abs(places - value)
            found = np.flatnonzero((gaps <= 2e-7 * abs(value)) & (gaps == np.nanmin(gaps)))
        if len(found) != 1:
            listed = ", ".join(map(str, places[:12])) + ", ..." * (len(places) > 12)
            raise InputError(f"{wanted.name} has {name} = {value!r} {len(found)} times. Its values are {listed}.")
        array = array.isel({name: found[0]})
    return array


def _grid_axes(array: Any, wanted: Wanted) -> list[Any]:
    """Its axes in the order [component,] x, y, z. Those that say nothing take the places that are left."""
    named = {name: axis_of(array, name) for name in array.dims}
    claimed = list(named.values())  # x1 and x2 cannot both be x
    named = {name: axis if claimed.count(axis) == 1 else None for name, axis in named.items()}
    if wanted.axes:
        named = {name: wanted.axes.index(name) if name in wanted.axes else None for name in array.dims}
    known = sorted((name for name in array.dims if named[name] is not None), key=lambda name: named[name] or 0)
    others, count = [name for name in array.dims if named[name] is None], len(wanted.shape)
    vector = [name for name in others if array.sizes[name] == count and wanted.role == "velocity"]
    first = vector[:1] if array.ndim == count + 1 else []
    if array.ndim - len(first) != count:
        spare = [*others, *known[::-1], ""][0]
        advice = f" Select one value of the others, as with select = {{ {spare} = ... }}." * (array.ndim > count)
        raise InputError(f"{wanted.name} has the axes {_described(array)} in space, and the grid has {count}.{advice}")
    silent = [name for name in others if name not in first]
    orders = [silent[::-1], silent] if wanted.x_last else [silent[:], silent[::-1]]
    plain = all(re.fullmatch(r"(phony_)?dim_\d+", str(name)) for name in silent)
    for order, name in itertools.product(orders, known):
        order.insert(named[name] or 0, name)
    fitting = [order for order in orders if wanted.fits(tuple(array.sizes[name] for name in order))]
    if len(fitting) == 2 and fitting[0] != fitting[1] and not plain:
        taken = f"They are taken as axes = {json.dumps(fitting[0])}. Set that key to settle it, or name them x, y and z"
        warn(f"{wanted.name} does not say which of its axes is x. {taken}.", AccuracyWarning)
    return first + (orders if plain else fitting or orders)[0]


def _warn_of_distortion(places: Sequence[Any], units: Sequence[str], wanted: Wanted) -> None:
    """A file is stretched over the grid, and a degree of longitude shrinks towards the poles."""
    degrees = all(unit.startswith("degree") for unit in units)
    if any(line is None or len(line) < 2 for line in places) or not (degrees or units[0] == units[1] != ""):
        return
    sides, unit, bend = [np.ptp(line) * len(line) / (len(line) - 1) for line in places], units[0], 0.0
    if degrees:
        middle = np.cos(np.radians((places[1].min() + places[1].max()) / 2))
        sides, unit = [sides[0] * middle * _A_DEGREE, sides[1] * _A_DEGREE], "m"
        bend = abs(np.cos(np.radians(places[1])) / middle - 1).max()
    if not min(sides) > 0:  # such coordinates are refused later
        return
    own = wanted.lengths or wanted.shape
    if (off := abs(sides[0] / sides[1] * own[1] / own[0] - 1)) > _MOST_DISTORTION:
        message = (
            f"{wanted.name}{' is in degrees, and' * degrees} covers {sides[0]:.6g} {unit} by {sides[1]:.6g} {unit}. "
            f"The grid has another shape, so distances along x are {off:.0%} off. Give the case sides in that ratio, "
            "and set resample = true."
        )
        warn(message, AccuracyWarning)
    elif bend > 2 * _MOST_DISTORTION:
        flat = f"{wanted.name} is in degrees, and is taken as flat. At its edges, distances to the east are"
        warn(f"{flat} {bend:.0%} off. Use a narrower range of latitudes, or project it first.", AccuracyWarning)


def _from_array(array: Any, wanted: Wanted) -> Gridded:
    _require_axes(array := _selected(array, wanted), wanted.axes, "axes", wanted)
    kinds = {name: axis_of(array, name) for name in array.dims if name not in wanted.axes}
    timing: dict[str, Any] = {}
    if (times := [name for name, kind in kinds.items() if kind == TIME]) and array.ndim > 1:
        time = max(times, key=array.sizes.get)
        if array[time].dtype.kind in "iuf":
            unit = str(array[time].attrs.get("units", "")).partition(" since ")[0]
            timing = {"times": decoded(_xarray(wanted), array[time]).tolist(), "time_unit": unit}
        array = array.isel({time: wanted.one_frame(array.sizes[time], "times")})
    for name in sorted(kinds, key=lambda name: kinds[name] in (0, 1)):
        if array.sizes.get(name) == 1 and array.ndim > len(wanted.shape):
            array = array.isel({name: 0})
    order, xarray = _grid_axes(array, wanted), _xarray(wanted)
    axes = order[-len(wanted.shape) :]
    shape = tuple(array.sizes[name] for name in axes)
    wanted.admit(shape, array.dtype, wanted.count, f"has shape {shape} on its axes {', '.join(map(str, axes))}")
    places = [
        decoded(xarray, array[name]) * (-1 if points_down(array, name) else 1)
        if name in array.coords and array[name].dtype.kind in "iuf"
        else None
        for name in axes
    ]
    if len(axes) > 1:
        _warn_of_distortion(places[:2], [stated(array, name, "units") for name in axes[:2]], wanted)
    values = decoded(xarray, array).transpose([array.dims.index(name) for name in order])
    if wanted.role == "velocity" and str(array.attrs.get("standard_name")).startswith("downward_"):
        values = -values
    return Gridded(values.reshape(-1, *shape), places, labelled=True, **timing)
