"""From the values of a file to the field of a case: the order of its coordinates, resampling, and what is solid."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.errors import AccuracyWarning, InputError, warn
from qlbm_tn.readers.smooth import SampledGrid
from qlbm_tn.readers.wanted import Gridded, Wanted
from qlbm_tn.support.floats import Array

_FEW_LABELS = 16
# Places within this part of a spacing of an even line are on it, but for the digits that were saved.
_UNEVEN = 0.2


def _listed(labels: Array) -> str:
    return ", ".join(f"{label:g}" for label in labels[:_FEW_LABELS].tolist()) + ", ..." * (len(labels) > _FEW_LABELS)


def solid_of(values: Array, wanted: Wanted, dark: Array | None = None) -> Array:
    """Unless ``solid`` says otherwise, the ``dark`` pixels of a picture are solid, and an array's positive values."""
    if wanted.solid == "missing":
        return np.isnan(values)
    if np.isnan(values).any():
        cause = f"{wanted.name} has missing values, so it is not known whether those nodes are solid."
        raise InputError(f'{cause} With solid = "missing", they are the obstacle.')
    labels, usual = np.unique(values), values > 0 if dark is None else dark
    middle, has_labels = (float(labels[0]) + float(labels[-1])) / 2, f"{wanted.name} has the labels {_listed(labels)}"
    if isinstance(wanted.solid, str):
        below = values < middle if len(labels) > 1 else ~usual if dark is None else dark
        return below if wanted.solid == "dark" else ~below
    if wanted.solid is not None:
        if not (solid := np.isin(values, wanted.solid)).any():
            raise InputError(f"{has_labels}, and none of solid = {list(wanted.solid)}.")
        return solid
    if len(labels) == 2 and (dark is not None or usual.all()):
        return values > middle if dark is None else values < middle
    if 2 < len(labels) <= _FEW_LABELS and (labels == np.round(labels * 1.0)).all():
        if usual.all() or (dark is not None and not usual.any()):
            usual = values > labels[0] if dark is None else values == labels[0]
        taken = _listed(np.unique(values[usual])) or "none"
        warn(f"{has_labels}. Of those, {taken} count as solid. Say which are with solid = [...].", AccuracyWarning)
    elif len(labels) > 1 and usual.all():
        cause = f"{wanted.name} would be solid everywhere: its values go from {labels[0]:g} to {labels[-1]:g}."
        raise InputError(f'{cause} Set solid = "dark" or "bright" to cut it half way, or list its solid labels.')
    return usual


class _Line(NamedTuple):
    """An axis of a file: where its samples are, where the centres of its cells are, and the ends of the case's box."""

    places: Array
    centres: Array
    low: float
    high: float


def fitted(found: Gridded, wanted: Wanted, lengths: Sequence[float]) -> Array:
    """Indexed [component, x, y, z]. ``lengths`` are the sides of a case in physical units."""
    return np.stack([_on_nodes(*part, wanted) for part in _components(found, wanted, lengths)], dtype=np.float64)


def in_box(found: Gridded, wanted: Wanted, lengths: Sequence[float]) -> list[SampledGrid]:
    """Each component as it was sampled."""
    return [
        SampledGrid(values.astype(float), [(line.places - line.low) / (line.high - line.low) for line in lines])
        for values, lines in _components(found, wanted, lengths)
    ]


def _components(found: Gridded, wanted: Wanted, lengths: Sequence[float]) -> Iterator[tuple[Array, list[_Line]]]:
    """With their coordinates rising."""
    if not found.labelled:
        wanted.takes_no("select", "axes", because="does not name its axes")
    parts = [(values, part.places) for part in found.staggered or [found] for values in part.values]
    if wanted.axis is not None and len(parts) == len(wanted.shape):
        parts = [parts[wanted.axis]]
    if len(parts) != wanted.count:
        advice = "Give a file for each axis, or name them with columns." if wanted.count > 1 else "Name one array."
        raise InputError(f"{wanted.name} gives {len(parts)} component(s), and {wanted.count} are needed. {advice}")
    for stored, stated in parts:
        unmasked = not found.masked and (wanted.solid is not None or wanted.role == "obstacle")
        values, lines = solid_of(stored, wanted) if unmasked else stored, []
        for axis, length in enumerate(wanted.shape):
            own, common = (given[axis] if axis < len(given) else None for given in (stated, found.places))
            if own is None or common is None:
                places = np.arange(values.shape[axis]) * 1.0
                lines.append(_Line(places, places, -0.5, len(places) - 0.5))
                continue
            order, centres = np.argsort(own, kind="stable"), np.sort(common).astype(float)
            values, places = values.take(order, axis), own[order].astype(float)
            if not (np.isfinite(places).all() and (np.diff(places) > 0).all()):
                raise InputError(f"the coordinates of {wanted.name} on {'xyz'[axis]} repeat, or are missing.")
            even, spacing = np.linspace(places[0], places[-1], len(places), retstep=True)
            if not wanted.resample and abs(places - even).max() > _UNEVEN * spacing:
                raise InputError(f"{wanted.name} is spaced unevenly on {'xyz'[axis]}. Set resample = true.")
            box = (0.0, lengths[axis]) if lengths else (-0.5, length - 0.5)
            lines.append(_Line(places, centres, *_ends(centres, box, length)))
        yield values, lines


def _ends(centres: Array, box: tuple[float, float], nodes: int) -> tuple[float, float]:
    """Those of the ``box``, if its nodes end within a spacing of the centres. Otherwise those of the file."""
    if len(centres) == 1:
        return centres[0] - 0.5, centres[0] + 0.5
    cell, gaps = (box[1] - box[0]) / nodes, np.diff(centres)[[0, -1]]
    if (abs(centres[[0, -1]] - box - [cell / 2, -cell / 2]) <= np.maximum(gaps, cell * (nodes > 1))).all():
        return box
    return centres[0] - gaps[0] / 2, centres[-1] + gaps[1] / 2


def _on_nodes(values: Array, lines: Sequence[_Line], wanted: Wanted) -> Array:
    for axis, (length, (places, centres, low, high)) in enumerate(zip(wanted.shape, lines, strict=True)):
        targets = low + (np.arange(length) + 0.5) * (high - low) / length if wanted.resample else centres
        if not np.array_equal(targets, places):
            values = _resampled(values, axis, np.interp(targets, places, np.arange(len(places))))
    return values


def _resampled(values: Array, axis: int, positions: Array) -> Array:
    """A mask takes its nearest sample. Anything else is linear between two, or takes the one that is not missing."""
    if values.dtype.kind == "b":
        return values.take(np.floor(positions + 0.5).astype(int), axis)
    below, above = (values.take(end(positions).astype(int), axis).astype(float) for end in (np.floor, np.ceil))
    weights = (positions % 1).reshape(-1, *[1] * (values.ndim - axis - 1))
    with np.errstate(all="ignore"):
        mixed = below + weights * (above - below)
    return np.where(np.isnan(below), above, np.where(np.isnan(above), below, mixed))
