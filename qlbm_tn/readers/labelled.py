"""Arrays that name their axes: those of xarray, and NetCDF files under the CF conventions."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.readers.wanted import Gridded, Wanted, axis_named, bare, together
from qlbm_tn.support.extras import require_extra

# What NetCDF leaves in a float that was never written, rounded down.
_UNWRITTEN = 9.9e36


def _xarray(wanted: Wanted) -> Any:
    return require_extra("xarray", "files", f"reading {wanted.name}")


def read_netcdf(path: Path, wanted: Wanted, version: int) -> Gridded:
    if version == 5:
        raise InputError(f"{path} is in the format CDF-5. Convert it with nccopy -k nc4.")
    with _xarray(wanted).open_dataset(path, engine="scipy", mask_and_scale=False, decode_times=False) as data:
        return from_xarray(data, wanted)


def read_netcdf4(path: Path, wanted: Wanted, labels: Mapping[str, Sequence[str]]) -> Gridded:
    """``labels`` has the path of each array to read, and HDF5's own labels of its axes."""
    require_extra("h5netcdf", "files", f"reading {wanted.name}")
    parts, options = [], {"engine": "h5netcdf", "phony_dims": "sort", "mask_and_scale": False, "decode_times": False}
    for name, axes in labels.items():
        place = PurePosixPath(name)
        with _xarray(wanted).open_dataset(
            path, group=str(place.parent), driver_kwds={"locking": False}, **options
        ) as data:
            array = data[place.name]
            named = {old: new for old, new in zip(array.dims, axes, strict=True) if new and old not in array.coords}
            parts.append(_from_array(array.rename(named), _with_frame(data, wanted)))
    return together(parts, wanted)


def _with_frame(data: Any, wanted: Wanted) -> Wanted:
    """Our own export stands for its last step, as a result does."""
    ours = {"tau", "method", "certified"} <= set(data.attrs)
    return dataclasses.replace(wanted, frame=-1) if ours and wanted.frame is None else wanted


def from_xarray(data: Any, wanted: Wanted) -> Gridded:
    if not hasattr(data, "data_vars"):
        return _from_array(data, wanted)
    names = [str(name) for name, array in data.data_vars.items() if array.ndim >= len(wanted.shape)]
    return together([_from_array(data[name], _with_frame(data, wanted)) for name in wanted.chosen(names)], wanted)


def _stated(array: Any, name: Any) -> str:
    return str(array[name].attrs.get("axis", "")).lower() if name in array.coords else ""


def _grid_axes(array: Any, wanted: Wanted) -> list[Any]:
    """Its axes in the order [component,] x, y, z. Those whose names say nothing take the places that are left."""
    named = {name: axis_named(_stated(array, name) or name) for name in array.dims}
    known = sorted((name for name in array.dims if named[name] is not None), key=lambda name: named[name] or 0)
    others, count = [name for name in array.dims if named[name] is None], len(wanted.shape)
    vector = [name for name in others if array.sizes[name] == count and wanted.role == "velocity"]
    first = vector[:1] if array.ndim == count + 1 else []
    if array.ndim - len(first) != count:
        sizes = ", ".join(f"{name} ({size})" for name, size in array.sizes.items())
        raise InputError(
            f"{wanted.name} has the axes {sizes}, and the grid has {count}. Select one value of the others."
        )
    order = [name for name in others if name not in first]
    for name in known:
        order.insert(named[name] or 0, name)
    return first + order


def _decoded(array: Any, wanted: Wanted) -> Any:
    """Limits hold for the values as they are stored, and xarray does not apply them."""
    stored, attributes = array.to_numpy(), array.attrs
    limits = attributes.get("valid_min", -_UNWRITTEN), attributes.get("valid_max", _UNWRITTEN)
    low, high = map(np.float64, attributes.get("valid_range", limits))
    alone = _xarray(wanted).Dataset({"values": (array.dims, stored, attributes)})
    values = _xarray(wanted).decode_cf(alone, decode_times=False, decode_timedelta=False)["values"].to_numpy()
    # Limits that xarray has left on values that it has unpacked no longer apply.
    unpacked = "scale_factor" in array.encoding or "add_offset" in array.encoding
    return np.where(((stored < low) | (stored > high)) & (not unpacked), np.nan, values)


def _from_array(array: Any, wanted: Wanted) -> Gridded:
    times = [name for name in array.dims if bare(name) in ("time", "t", "step") or _stated(array, name) == "t"]
    if times and array.ndim > len(wanted.shape):
        array = array.isel({times[0]: wanted.one_frame(array.sizes[times[0]], "times")})
    for name in sorted(array.dims, key=lambda name: axis_named(name) is not None and axis_named(name) != 2):
        if array.sizes[name] == 1 and array.ndim > len(wanted.shape):
            array = array.isel({name: 0})
    order = _grid_axes(array, wanted)
    axes = order[-len(wanted.shape) :]
    shape = tuple(array.sizes[name] for name in axes)
    wanted.admit(shape, array.dtype, wanted.count, f"has shape {shape} on its axes {', '.join(map(str, axes))}")
    numbered = [name in array.coords and array[name].dtype.kind in "iuf" for name in axes]
    places = [_decoded(array[name], wanted) if has else None for name, has in zip(axes, numbered, strict=True)]
    values = _decoded(array, wanted).transpose([array.dims.index(name) for name in order])
    return Gridded(values.reshape(-1, *shape), places)
