"""From the grid of a file to that of the case: the order of its coordinates, its components, and resampling."""

from collections.abc import Sequence

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.readers.phases import solid_of
from qlbm_tn.readers.wanted import Gridded, Wanted
from qlbm_tn.support.floats import Array

# Places within this part of a spacing of an even line are on it, but for the digits that were saved.
_UNEVEN = 0.2


def fitted(found: Gridded, wanted: Wanted, lengths: Sequence[float]) -> Array:
    """Indexed [component, x, y, z]. ``lengths`` are the sides of a case in physical units."""
    if not found.labelled:
        wanted.takes_no("select", "axes", because="does not name its axes")
    parts = found.staggered or [found]
    count = sum(len(part.values) for part in parts)
    if count != wanted.count and not (wanted.axis is not None and count == len(wanted.shape)):
        advice = "Give a file for each axis, or name them with columns." if wanted.count > 1 else "Name one array."
        raise InputError(f"{wanted.name} gives {count} component(s), and {wanted.count} are needed. {advice}")
    moved = [_on_nodes(part, found.places, wanted, lengths) for part in parts]
    values = np.concatenate(moved, dtype=np.float64)
    return values if wanted.axis is None or count == 1 else values[[wanted.axis]]


def _on_nodes(part: Gridded, centres: Sequence[Array | None], wanted: Wanted, lengths: Sequence[float]) -> Array:
    values = part.values
    if not part.masked and (wanted.solid is not None or wanted.role == "obstacle"):
        values = solid_of(values, wanted)
    for axis, length in enumerate(wanted.shape):
        places = targets = np.arange(values.shape[axis + 1]) * 1.0
        own, common = (lines[axis] if axis < len(lines) else None for lines in (part.places, centres))
        if own is not None and common is not None:
            order = np.argsort(own, kind="stable")
            values, places, targets = values.take(order, axis + 1), own[order].astype(float), np.sort(common) * 1.0
            if not (np.isfinite(places).all() and (np.diff(places) > 0).all()):
                raise InputError(f"the coordinates of {wanted.name} on {'xyz'[axis]} repeat, or are missing.")
            even, spacing = np.linspace(places[0], places[-1], len(places), retstep=True)
            if not wanted.resample and abs(places - even).max() > _UNEVEN * spacing:
                raise InputError(f"{wanted.name} is spaced unevenly on {'xyz'[axis]}. Set resample = true.")
        if wanted.resample:
            nodes = (np.arange(length) + 0.5) * lengths[axis] / length if lengths else np.arange(length) * 1.0
            spanned = own is not None and len(targets) > 1 and _spans(targets, nodes)
            targets = nodes if spanned else _stretched(targets.astype(float), length)
        if not np.array_equal(targets, places):
            values = _resampled(values, axis + 1, np.interp(targets, places, np.arange(len(places))))
    return values


def _spans(places: Array, nodes: Array) -> bool:
    """Whether both end within a spacing of each other."""
    spacings = np.maximum(np.diff(places)[[0, -1]], np.ptp(nodes) / max(len(nodes) - 1, 1))
    return bool((abs(places[[0, -1]] - nodes[[0, -1]]) <= spacings).all())


def _stretched(places: Array, count: int) -> Array:
    """The centres of that many equal cells, which together cover those round the ``places``."""
    first, last = (np.diff(places)[[0, -1]] / 2).tolist() if len(places) > 1 else (0.5, 0.5)
    low, high = places[0] - first, places[-1] + last
    return low + (np.arange(count) + 0.5) * (high - low) / count


def _resampled(values: Array, axis: int, positions: Array) -> Array:
    """A mask takes its nearest sample. Anything else is linear between two, or takes the one that is not missing."""
    if values.dtype.kind == "b":
        return values.take(np.floor(positions + 0.5).astype(int), axis)
    below, above = (values.take(end(positions).astype(int), axis).astype(float) for end in (np.floor, np.ceil))
    weights = (positions % 1).reshape(-1, *[1] * (values.ndim - axis - 1))
    with np.errstate(all="ignore"):
        mixed = below + weights * (above - below)
    return np.where(np.isnan(below), above, np.where(np.isnan(above), below, mixed))
