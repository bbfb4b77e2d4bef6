"""A preconditioner for the equation of phi on bases: the five-point equation on one point for each function.

It knows the whole flow and medium. The unknowns are the values at those points, and the loads are their duals.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from qlbm_tn.bases.axis import Axis
from qlbm_tn.dense.matrices import multigrid
from qlbm_tn.loading.expansion import Expansion
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.slab import Slab
from qlbm_tn.methods.slabs.terms import Coefficient
from qlbm_tn.methods.steady.common import undetermined
from qlbm_tn.support.floats import Array, namespace, to_host
from qlbm_tn.tensor.kronecker import along, along_each

# For one, two and three axes: up to this many unknowns, a sparse factorisation is quicker than multigrid.
_MOST_FACTORISED = math.inf, 60_000, 8_000


def values_at(coefficient: Coefficient | None, places: Sequence[Array], axes: Sequence[Axis]) -> Array:
    """At the nodes nearest to a mesh of places. What depends on time is taken at step 0."""
    nodes = [np.rint(own).astype(np.int64) % basis.length for own, basis in zip(places, axes, strict=True)]
    total = np.zeros([*map(len, nodes)])
    if not isinstance(coefficient, Expansion):
        return total + (coefficient or 0.0)
    for scale, lines in coefficient.products:
        factors = [lines[k].at(own, 0.0 * own) if k in lines else np.ones(len(own)) for k, own in enumerate(nodes)]
        total += scale * math.prod(np.ix_(*factors))
    return total


def _leaving(model: Model, axis: int, side: int, outward: Array, omega: Array, excess: Array) -> Array:
    """What a face takes of phi on its node, less what the flow alone would carry there."""
    problem, law = model.problem, model.problem.boundary[axis][side].law
    out, into = (problem.lattice.moving_weight + sign * problem.lattice.drift * outward for sign in (1, -1))
    gain = into / out if law.balanced or law.copied else law.reflected * (1 + excess)
    return (1 - gain) * (out + omega * into) / (1 + gain * omega) - outward


def _diffusivities(model: Model, points: Sequence[Array], axes: Sequence[Axis]) -> Array:
    """(x, y, z, axis, axis): the tensor that the collision stands for."""
    rates = np.zeros((*map(len, points), len(axes), len(axes)))
    kept = model.keep - values_at(model.collision.lost, points, axes)
    for (first, second), rate in model.collision.odd.items():
        rates[..., first, second] = values_at(rate, points, axes) / np.maximum(kept, 1e-3)
    same = np.eye(len(axes))
    taus = np.linalg.inv(same - rates) if len(model.collision.odd) > len(axes) else same / (1 - rates)
    tensor = model.problem.lattice.sound_speed_squared * (taus - same / 2)
    if not model.problem.medium:
        return tensor
    # The shortest waves of a spline have no current, and diffuse by the weight w in any material. The geometric mean of
    # the two diffusivities is off by the root of the contrast at most, where the true one is off by all of it.
    splines = [bool(basis.differences.leak) / 4 for basis in axes]
    scales = (model.problem.lattice.moving_weight / np.einsum("...ii->...i", tensor)) ** splines
    return tensor * scales[..., None] * scales[..., None, :]


def _matrix(model: Model, axes: Sequence[Axis]) -> tuple[Any, Array, Array]:
    """With the volume of each point, and its capacity."""
    points = [basis.points for basis in axes]
    gaps = [np.diff(own, append=own[0] + basis.length) for own, basis in zip(points, axes, strict=True)]
    widths = [(own + np.roll(own, 1)) / 2 for own in gaps]
    volumes = math.prod(np.ix_(*widths)) * np.ones([*map(len, points)])
    capacity, tensor = values_at(model.collision.capacity or 1.0, points, axes), _diffusivities(model, points, axes)
    lost = values_at(model.collision.lost, points, axes) - math.expm1(-model.decay)
    numbers, diagonal = np.arange(volumes.size).reshape(volumes.shape), lost * capacity * volumes
    rows, columns, entries = [numbers], [numbers], []
    for axis, basis in enumerate(axes):

        def speeds(places: Array, axis: int = axis) -> Array:
            return values_at(model.velocity[axis], [*points[:axis], places, *points[axis + 1 :]], axes)

        def lined(values: Array, axis: int = axis) -> Array:
            return values.reshape(-1, *[1] * (len(axes) - 1 - axis))

        areas, linked = volumes / lined(widths[axis]), lined(basis.wraps | (np.arange(basis.size) < basis.size - 1))
        carried, own = areas * linked * speeds(points[axis] + gaps[axis] / 2) / 2, tensor[..., axis, axis]
        conducted = areas * linked * 2 / (1 / own + 1 / np.roll(own, -1, axis)) / lined(gaps[axis])
        ahead = np.roll(numbers, -1, axis)
        rows, columns = [*rows, numbers, ahead], [*columns, ahead, numbers]
        entries += [carried - conducted, -carried - conducted]
        # The divergence is that of the true flow, since that of its samples would be a false source.
        inner = np.clip(points[axis], 1, basis.length - 2)
        diagonal += volumes * (speeds(inner + 1) - speeds(inner - 1)) / 2 * (basis.length > 2)
        diagonal += conducted - carried + np.roll(conducted + carried, 1, axis)
        omega = 1 - 1 / (0.5 + own / model.problem.lattice.sound_speed_squared)
        for side, term in enumerate(model.faces[axis]):
            face, outward = (slice(None),) * axis + (-side,), (2 * side - 1) * speeds(points[axis])
            excess = values_at(term.excess, points, axes)
            diagonal[face] += areas[face] * _leaving(model, axis, side, outward[face], omega[face], excess[face])
    places = np.ravel(rows), np.ravel(columns)
    matrix = sparse.csr_array((np.ravel([diagonal, *entries]), places), shape=(volumes.size,) * 2)
    for first, second in (pair for pair in model.collision.odd if pair[0] != pair[1]):
        slopes = [_central_slopes(axes, gaps, axis) for axis in (first, second)]
        matrix = matrix + slopes[0].T @ sparse.diags_array((volumes * tensor[..., first, second]).ravel()) @ slopes[1]
    return matrix.tocsr(), volumes, capacity


def _central_slopes(axes: Sequence[Axis], gaps: Sequence[Array], axis: int) -> Any:
    basis, same = axes[axis], np.eye(axes[axis].size)
    rises = np.roll(same, 1, axis=1) - same
    rises[-1] *= basis.wraps
    line = (rises + np.roll(rises, 1, axis=0)) / (gaps[axis] + np.roll(gaps[axis], 1))[:, None]
    return functools.reduce(
        sparse.kron, [sparse.csr_array(line) if k == axis else sparse.eye_array(own.size) for k, own in enumerate(axes)]
    )


def _factorise(matrix: Any) -> Callable[[Array], Array]:
    try:
        solve: Callable[[Array], Array] = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}
        ).solve
    except RuntimeError:
        raise undetermined() from None
    return solve


def coarse_inverse(matrix: Any, axes: int, graded: bool = False) -> Callable[[Array], Array]:
    """For a matrix of diffusion and flow between neighbours: its inverse, or one cycle of multigrid.

    Multigrid is poor on the points of a medium, which are ``graded`` towards each interface.
    """
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    swept = (matrix.data > 0) & (matrix.indices != rows)  # beyond a cell Peclet number of 2
    if matrix.shape[0] <= _MOST_FACTORISED[axes - 1] or (axes == 2 and (swept.any() or graded)):
        return _factorise(matrix)
    if swept.any():  # multigrid needs the diffusion that upwinding would add
        extra = sparse.csr_array((matrix.data[swept], (rows[swept], matrix.indices[swept])), shape=matrix.shape)
        matrix = matrix - extra - extra.T + sparse.diags_array((extra + extra.T).sum(axis=1))
    del rows, swept
    solve: Callable[[Array], Array] = multigrid(matrix, axes).matvec
    return solve


@functools.lru_cache(maxsize=3)
def _from_values(basis: Axis) -> Array:
    anchors = np.floor(basis.points).astype(np.int64)
    values = basis.at(anchors, basis.points - anchors)
    scales = 1 / np.linalg.norm(values, axis=1)
    return np.linalg.inv(values * scales[:, None]) * scales


def coarse_solver(model: Model, axes: Sequence[Axis], slab: Slab) -> Callable[[Array], Array]:
    """For the phi of a path. Where no factorisation is affordable, one real shift stands for those of a slab."""
    (matrix, volumes, capacity), shifts = _matrix(model, axes), slab.modes.shifts
    by_mode = slab.size > 1 and (len(axes) < 3 or volumes.size <= _MOST_FACTORISED[2])
    stored = sparse.diags_array((volumes * capacity).ravel())
    if by_mode:
        inverses = [_factorise(matrix + shift * stored) for shift in shifts]
    else:
        inverses = [coarse_inverse((matrix + abs(shifts).mean() * stored).tocsr(), len(axes), model.varies)] * slab.size
    back = {axis + 1: _from_values(basis) for axis, basis in enumerate(axes)}
    forth = {axis: np.ascontiguousarray(matrix.T) for axis, matrix in back.items()}

    def solve(loads: Array) -> Array:
        duals = along_each(forth, to_host(loads)) * capacity
        duals = along(slab.modes.forth, duals, 0) if by_mode else duals
        values = np.array([inverse(own.ravel()) for inverse, own in zip(inverses, duals, strict=True)]).reshape(
            duals.shape
        )
        values = np.ascontiguousarray(along(slab.modes.back, values, 0).real) if by_mode else values
        return namespace(loads).asarray(along_each(back, values))

    return solve
