"""Which values of a mask or a segmented scan are solid."""

import numpy as np

from qlbm_tn.errors import AccuracyWarning, InputError, warn
from qlbm_tn.readers.wanted import Wanted
from qlbm_tn.support.floats import Array

_FEW_LABELS = 16


def _listed(labels: Array) -> str:
    return ", ".join(f"{label:g}" for label in labels[:_FEW_LABELS].tolist()) + ", ..." * (len(labels) > _FEW_LABELS)


def solid_of(values: Array, wanted: Wanted, dark: Array | None = None) -> Array:
    """Unless ``solid`` says otherwise, the ``dark`` pixels of a picture are solid, and an array's positive values."""
    if wanted.solid == "missing":
        return np.isnan(values)
    if np.isnan(values).any():
        raise InputError(
            f"{wanted.name} has missing values, so it is not known whether those nodes are solid. With solid = "
            '"missing", they are the obstacle.'
        )
    labels, usual = np.unique(values), values > 0 if dark is None else dark
    middle = (float(labels[0]) + float(labels[-1])) / 2
    if isinstance(wanted.solid, str):
        below = values < middle if len(labels) > 1 else ~usual if dark is None else dark
        return below if wanted.solid == "dark" else ~below
    if wanted.solid is not None:
        if not (solid := np.isin(values, wanted.solid)).any():
            raise InputError(
                f"{wanted.name} has the labels {_listed(labels)}, and none of solid = {list(wanted.solid)}."
            )
        return solid
    if len(labels) == 2 and (dark is not None or usual.all()):
        return values > middle if dark is None else values < middle
    if 2 < len(labels) <= _FEW_LABELS and (labels == np.round(labels * 1.0)).all():
        if usual.all() or (dark is not None and not usual.any()):
            usual = values > labels[0] if dark is None else values == labels[0]
        taken = np.unique(values[usual])
        message = (
            f"{wanted.name} has the labels {_listed(labels)}. Of those, {_listed(taken) or 'none'} count as solid. "
            "Say which are with solid = [...]."
        )
        warn(message, AccuracyWarning)
    elif len(labels) > 1 and usual.all():
        raise InputError(
            f"{wanted.name} would be solid everywhere: its values go from {labels[0]:g} to {labels[-1]:g}. Set "
            'solid = "dark" or "bright" to cut it half way, or list its solid labels.'
        )
    return usual
