"""What is given along a face: a number or an expression, or an array, a function or a file, read here."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.parser import substitute
from qlbm_tn.problem.outside import Setting, file_name, gridded, locate, read_amplitude
from qlbm_tn.problem.sources import SCAN_LIMIT, Function, mesh, takes_time
from qlbm_tn.readers.fields import is_labelled
from qlbm_tn.readers.tables import read_curve
from qlbm_tn.support.arrays import is_array
from qlbm_tn.support.values import Finite, plain, read, read_table

_MOST_ROWS = 1000


def _linear_between(key: str, name: str, places: list[float], values: list[float]) -> str:
    """An expression that is level beyond the ends. A place that is given twice is a jump."""
    if len(places) > _MOST_ROWS or any(later < first for first, later in itertools.pairwise(places)):
        raise InputError(f"{key}: its table needs up to {_MOST_ROWS:,} rows, in rising order of {name}.")
    terms = [repr(values[0])]
    for (start, low), (stop, high) in itertools.pairwise(zip(places, values, strict=True)):
        ramp = f"min(max(({name} - {start!r})/{stop - start!r}, 0), 1)"
        terms += [f"{high - low!r}*{ramp if stop > start else f'min(sign({name} - {start!r}) + 1, 1)'}"] * (high != low)
    return " + ".join(terms)


def read_profile(key: str, given: Any, setting: Setting, axis: int, side: int) -> Any:
    """A number or an expression as it is, and anything else as one of those or as an array along the face."""
    shape, along = setting.shape, [other for other in range(len(setting.shape)) if other != axis]
    lengths = [setting.lengths[other] for other in along] if setting.lengths else ()
    face = Setting(
        tuple(shape[other] for other in along), 0, setting.folder, lengths, [setting.wraps[k] for k in along]
    )
    if isinstance(given, Mapping) and not is_labelled(given):
        if {str(word).lower() for word in given} <= {"path", "amplitude", "kind"}:
            entry = read_table(key, given, ["path", "amplitude", "kind"], ["path"])
            if curve := read_curve(locate(setting.folder, file_name(key, entry)), ["t", *("xyz"[k] for k in along)]):
                name, (places, values) = curve
                return _linear_between(key, name, places.tolist(), (read_amplitude(key, entry) * values).tolist())
        if not along:
            raise InputError(f"{key}: a face of a line is one node, so its file must be a table of times and values.")
    if isinstance(given, list | tuple):
        given = np.array(
            read(key, [*map(plain, given)], list[Finite] if len(along) < 2 else list[list[Finite]], "a list of numbers")
        )
    elif callable(given) and not is_labelled(given):
        return _sampled(key, given, setting, axis, side)
    found = gridded(key, given, face) if along else given
    if isinstance(found, str) and not isinstance(given, str):  # a smooth fit, in the names of the face's own axes
        names = {f"{p}{old}": f"{p}{'xyz'[new]}" for p in ("", "N", "l") for old, new in zip("xy", along, strict=False)}
        return substitute(found, names)
    if is_array(found) and found.ndim and found.squeeze().shape != tuple(n for n in face.shape if n > 1):
        raise InputError(f"{key} is an array of shape {found.shape}, and its face has the shape {face.shape}.")
    return found.reshape(face.shape) if is_array(found) and found.ndim and along else found


def _sampled(key: str, function: Any, setting: Setting, axis: int, side: int) -> Any:
    """It takes every coordinate, or only those along the face."""
    shape, count = setting.shape, len(setting.shape)
    own = tuple(1 if other == axis else length for other, length in enumerate(shape))
    if takes_time(function, count) or math.prod(own) > SCAN_LIMIT:
        raise InputError(f"{key}: a function cannot take the time, or a face of over 2^24 nodes. Use an expression.")

    def on_face(*nodes: Any) -> Any:
        places = [node + side * (shape[k] - 1) * (k == axis) for k, node in enumerate(nodes)]
        if setting.lengths:
            places = [(place + 0.5) * size / n for place, size, n in zip(places, setting.lengths, shape, strict=True)]
        return function(*(place for k, place in enumerate(places) if k != axis or takes_time(function, count - 1)))

    values = Function(key, own, on_face).at(mesh([0] * count, own)).squeeze(axis)
    return values if values.ndim else float(values)
