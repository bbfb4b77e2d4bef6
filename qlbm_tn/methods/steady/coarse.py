"""A preconditioner for the steady equation on bases: the five-point equation on one point for each function.

It knows the whole flow. The unknowns are the values at those points, and the loads are their duals.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse

from qlbm_tn.bases.axis import Axis
from qlbm_tn.loading.expansion import Expansion
from qlbm_tn.methods.leap.model import Model
from qlbm_tn.methods.steady.common import coarse_inverse
from qlbm_tn.support.arrays import namespace, to_host
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.kronecker import along_each


def _values(coefficient: Expansion, places: Sequence[Array], axes: Sequence[Axis]) -> Array:
    """At the nodes nearest to a mesh of places."""
    nodes = [np.rint(own).astype(np.int64) % basis.length for own, basis in zip(places, axes, strict=True)]
    total = np.zeros([*map(len, nodes)])
    for scale, lines in coefficient.products:
        factors = [lines[k].at(own, 0.0 * own) if k in lines else np.ones(len(own)) for k, own in enumerate(nodes)]
        total += scale * math.prod(np.ix_(*factors))
    return total


def _leaving(model: Model, axis: int, side: int, outward: Array) -> Array:
    """What a face takes of phi on its node, less what the flow alone would carry there."""
    problem, law = model.problem, model.problem.boundary[axis][side].law
    out, into = (problem.lattice.moving_weight + sign * problem.lattice.drift * outward for sign in (1, -1))
    gain = into / out if law.balanced or law.copied else law.reflected
    return (1 - gain) * (out + problem.omega * into) / (1 + gain * problem.omega) - outward


def _matrix(model: Model, axes: Sequence[Axis], shift: float) -> Any:
    points = [basis.points for basis in axes]
    gaps = [np.diff(own, append=own[0] + basis.length) for own, basis in zip(points, axes, strict=True)]
    widths = [(own + np.roll(own, 1)) / 2 for own in gaps]
    volumes = math.prod(np.ix_(*widths)) * np.ones([*map(len, points)])
    numbers, diagonal = np.arange(volumes.size).reshape(volumes.shape), shift * volumes
    rows, columns, entries = [numbers], [numbers], []
    for axis, basis in enumerate(axes):

        def speeds(places: Array, axis: int = axis) -> Array:
            return _values(model.velocity[axis], [*points[:axis], places, *points[axis + 1 :]], axes)

        def lined(values: Array, axis: int = axis) -> Array:
            return values.reshape(-1, *[1] * (len(axes) - 1 - axis))

        areas, linked = volumes / lined(widths[axis]), lined(basis.wraps | (np.arange(basis.size) < basis.size - 1))
        carried = areas * linked * speeds(points[axis] + gaps[axis] / 2) / 2
        conducted, ahead = areas * linked * model.problem.diffusivity / lined(gaps[axis]), np.roll(numbers, -1, axis)
        rows, columns = [*rows, numbers, ahead], [*columns, ahead, numbers]
        entries += [carried - conducted, -carried - conducted]
        # The divergence is that of the true flow, since that of its samples would be a false source.
        inner = np.clip(points[axis], 1, basis.length - 2)
        diagonal += volumes * (speeds(inner + 1) - speeds(inner - 1)) / 2 * (basis.length > 2)
        diagonal += conducted - carried + np.roll(conducted + carried, 1, axis)
        for side in () if basis.wraps else (0, 1):
            face = (slice(None),) * axis + (-side,)
            diagonal[face] += areas[face] * _leaving(model, axis, side, (2 * side - 1) * speeds(points[axis])[face])
    places = np.ravel(rows), np.ravel(columns)
    return sparse.csr_array((np.ravel([diagonal, *entries]), places), shape=(volumes.size,) * 2)


@functools.lru_cache(maxsize=6)
def _from_values(basis: Axis) -> Array:
    anchors = np.floor(basis.points).astype(np.int64)
    values = basis.at(anchors, basis.points - anchors)
    scales = 1 / np.linalg.norm(values, axis=1)
    return np.linalg.inv(values * scales[:, None]) * scales


def coarse_solver(model: Model, axes: Sequence[Axis], shift: float) -> Callable[[Array], Array]:
    """For the phi of a path of one term, where each node also loses ``shift`` times its own."""
    inverse = coarse_inverse(_matrix(model, axes, shift), len(axes))
    back = {axis + 1: _from_values(basis) for axis, basis in enumerate(axes)}
    forth = {axis: np.ascontiguousarray(matrix.T) for axis, matrix in back.items()}

    def solve(loads: Array) -> Array:
        duals = along_each(forth, to_host(loads))
        return namespace(loads).asarray(along_each(back, inverse(duals.ravel()).reshape(duals.shape)))

    return solve
