"""A user's fields on a plain array of the whole grid, for the dense method."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qlbm_tn.loading.fields import ZERO_NORM
from qlbm_tn.loading.sampling import tile_values
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.shapes import inside
from qlbm_tn.problem.sources import Carried, Samples, Source, combined, mesh, tiles
from qlbm_tn.support.arrays import to_host
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, norm


def summed(entries: Sequence[Source], shape: tuple[int, ...], xp: Any, tolerance: float) -> tuple[Array, float]:
    """The sum, and the 2-norm of its error, which aims at ``tolerance`` times the norm of each entry."""
    total, error, parts = xp.zeros(shape), 0.0, combined(entries)
    for entry in parts:
        if isinstance(entry, Samples):
            total += (given := xp.asarray(entry.given) if xp is not np else to_host(entry.given))
            error += (len(parts) - 1) * UNIT_ROUNDOFF * norm(given) if len(parts) > 1 else 0.0
            continue
        if isinstance(entry, Carried):
            total += xp.asarray(entry.given.to_numpy())
            error += entry.given.rounding + len(parts) * UNIT_ROUNDOFF * entry.given.norm()
            continue
        own = 0.0
        for tile in tiles(shape):
            values, evaluation = tile_values(entry, tile, tolerance)
            total[_slices(tile)] += xp.asarray(values)
            adding = (len(parts) - 1) * UNIT_ROUNDOFF * norm(values) if len(parts) > 1 else 0.0
            own = math.hypot(own, evaluation + adding)
        error += own
    return (total, error) if error + norm(total) > ZERO_NORM else (0 * total, 0.0)


def held_values(problem: Problem) -> Array | None:
    """What each solid node is held at, by the last entry that holds it, and NaN elsewhere. None if none is held."""
    holding = [entry for entry in problem.obstacle if "value" in entry.extras]
    if not holding:
        return None
    values = np.full(problem.shape, np.nan)
    for entry in holding:
        for part, holds in inside(entry):
            np.copyto(values[part], entry.extras["value"], where=holds)
    return values


def velocity_at(problem: Problem, step: int, xp: Any) -> tuple[list[Array], list[float]]:
    """Each component, as an array that broadcasts to the grid, and its largest error."""
    nodes, parts, errors = mesh([0] * len(problem.shape), problem.shape), [], []
    for source in problem.frozen(step).velocity:
        stays = isinstance(source, Samples) and xp is not np
        values, error = (source.resident(nodes), np.zeros(())) if stays else source.measured(nodes)
        parts.append(xp.asarray(values))
        errors.append(float(error.max()))
    return parts, errors


def _slices(tile: Sequence[Array]) -> tuple[slice, ...]:
    return tuple(slice(axis.flat[0], axis.flat[-1] + 1) for axis in tile)
