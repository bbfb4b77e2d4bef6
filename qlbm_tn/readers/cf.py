"""What the CF conventions say of one array of xarray: which axis each dimension is, and which values are missing."""

import re
from typing import Any

import numpy as np

from qlbm_tn.readers.wanted import axis_named, bare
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
# What NetCDF leaves in a float that was never written, rounded down.
_UNWRITTEN = 9.9e36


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
