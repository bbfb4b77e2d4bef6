"""From the grid of a file to that of the case: the order of its coordinates, its components, and resampling."""

from collections.abc import Sequence

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.readers.phases import solid_of
from qlbm_tn.readers.wanted import Gridded, Wanted
from qlbm_tn.support.floats import Array

# Spacings that differ by less than this part of the largest are equal, but for the digits that were saved.
_UNEVEN = 0.2


def fitted(found: Gridded, wanted: Wanted, lengths: Sequence[float]) -> Array:
    """Indexed [component, x, y, z]. ``lengths`` are the sides of a case in physical units."""
    values, count = found.values, len(wanted.shape)
    if wanted.axis is not None and len(values) == count:
        values = values[wanted.axis : wanted.axis + 1]
    if len(values) != wanted.count:
        advice = "Give a file for each axis, or name them with columns." if wanted.count > 1 else "Name one array."
        raise InputError(f"{wanted.name} gives {len(values)} component(s), and {wanted.count} are needed. {advice}")
    if not found.masked and (wanted.solid is not None or wanted.role == "obstacle"):
        values = solid_of(values, wanted)
    for axis, length in enumerate(wanted.shape):
        places = found.places[axis] if axis < len(found.places) else None
        if places is not None:
            order = np.argsort(places, kind="stable")
            values, places = values.take(order, axis + 1), places[order].astype(float)
            gaps = np.diff(places)
            if not (np.isfinite(places).all() and (gaps > 0).all()):
                raise InputError(f"the coordinates of {wanted.name} on {'xyz'[axis]} repeat, or are missing.")
            if not wanted.resample and len(gaps) and np.ptp(gaps) > _UNEVEN * gaps.max():
                raise InputError(f"{wanted.name} is spaced unevenly on {'xyz'[axis]}. Set resample = true.")
        if wanted.resample:
            nodes = (np.arange(length) + 0.5) * lengths[axis] / length if lengths else np.arange(length) * 1.0
            values = _resampled(values, axis + 1, _positions(places, values.shape[axis + 1], nodes))
    return values.astype(np.float64)


def _spans(places: Array, nodes: Array) -> bool:
    """Whether both end within a spacing of each other."""
    spacings = np.maximum(np.diff(places)[[0, -1]], np.ptp(nodes) / max(len(nodes) - 1, 1))
    return bool((abs(places[[0, -1]] - nodes[[0, -1]]) <= spacings).all())


def _positions(places: Array | None, count: int, nodes: Array) -> Array:
    """Of the nodes, counted in samples. Unless its coordinates span the case's box, the file is stretched over it."""
    if places is None or count == 1:
        places = np.arange(count) * 1.0
    elif _spans(places, nodes):
        return np.interp(nodes, places, np.arange(count))
    first, last = (np.diff(places)[[0, -1]] / 2).tolist() if count > 1 else (0.5, 0.5)
    low, high = places[0] - first, places[-1] + last
    return np.interp(low + (np.arange(len(nodes)) + 0.5) * (high - low) / len(nodes), places, np.arange(count))


def _resampled(values: Array, axis: int, positions: Array) -> Array:
    """A mask takes its nearest sample. Anything else is linear between two, or takes the one that is not missing."""
    if values.dtype.kind == "b":
        return values.take(np.floor(positions + 0.5).astype(int), axis)
    below, above = (values.take(end(positions).astype(int), axis).astype(float) for end in (np.floor, np.ceil))
    weights = (positions % 1).reshape(-1, *[1] * (values.ndim - axis - 1))
    with np.errstate(all="ignore"):
        mixed = below + weights * (above - below)
    return np.where(np.isnan(below), above, np.where(np.isnan(above), below, mixed))
