"""Taking a gradient off a velocity, so that it goes round obstacles and along walls without divergence.

The scheme carries mass over a link at the mean of the velocities at its two ends. A first, smooth projection works on
those means. A second removes the little divergence that is left when they are turned back into velocities at nodes.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.problem.boundary import Boundary, Face
from qlbm_tn.problem.lattice import Lattice
from qlbm_tn.problem.shapes import solid_array
from qlbm_tn.problem.sources import SCAN_LIMIT, Samples, Source, mesh
from qlbm_tn.support.activity import activity
from qlbm_tn.support.floats import Array

# A face is taken to let flow through if the velocity across it reaches this part of the largest speed.
THROUGH = 0.05


def across_face(outer: Array, inner: Array) -> Array:
    """The velocity on a face, from that on the nodes next to it and on those next to them."""
    return 1.5 * outer - 0.5 * inner


def _lets_through(face: Face, component: Array, axis: int, side: int, speed: float) -> bool:
    if face.law.balanced or face.law.copied:
        return True
    outer, inner = (component.take(k, axis, mode="wrap") for k in ((0, 1), (-1, -2))[side])
    return bool(face.law.injected) and float(abs(across_face(outer, inner)).max()) > THROUGH * speed


def _links(numbers: Array, axis: int, wraps: bool, passing: Sequence[bool]) -> tuple[Array, Array]:
    """The numbers of the nodes behind and ahead of each open link along ``axis``. Beyond a face it is -1."""
    lines = np.moveaxis(numbers, axis, 0)
    behind, ahead = (lines, np.roll(lines, -1, 0)) if wraps else (lines[:-1], lines[1:])
    fluid = (behind >= 0) & (ahead >= 0)
    low, high = (
        edge[edge >= 0] if passes else np.zeros(0, int)
        for edge, passes in zip((lines[:1], lines[-1:]), passing, strict=True)
    )
    return np.r_[behind[fluid], np.full(len(low), -1), high], np.r_[ahead[fluid], low, np.full(len(high), -1)]


def _without_divergence(divergence: Any, values: Array, speed: float) -> Array:
    """The nearest vector that ``divergence`` takes to zero."""
    from scipy.sparse.linalg import cg

    matrix = (divergence @ divergence.T).tocsr()
    pressure = cg(matrix, divergence @ values, rtol=0.0, atol=1e-11 * speed * math.sqrt(len(values)))[0]
    return values - divergence.T @ pressure


def projected(
    velocity: Sequence[Source], obstacles: Sequence[Source], boundary: Boundary, lattice: Lattice
) -> tuple[Source, ...]:
    """It is zero inside obstacles, and free to change where it passes through a face."""
    import scipy.sparse as sparse

    shape = velocity[0].shape[: len(boundary)]
    if any(source.shape != shape for source in velocity):
        raise InputError("project_velocity needs a velocity that does not depend on time. Leave one of them out.")
    if math.prod(shape) > SCAN_LIMIT:
        raise InputError(
            f"project_velocity works on up to {SCAN_LIMIT:,} nodes. On a larger grid, write the velocity as the curl "
            "of a stream function that is constant on the walls."
        )
    nodes, fluid = mesh([0] * len(shape), shape), ~solid_array(tuple(obstacles), shape)
    parts, count = np.array([source.at(nodes) * fluid for source in velocity]), int(fluid.sum())
    if not (speed := float(abs(parts).max())):
        return tuple(velocity)
    numbers = np.where(fluid, np.cumsum(fluid).reshape(shape) - 1, -1)

    def picking(ends: Array) -> Any:
        links = np.flatnonzero(ends >= 0)
        return sparse.csr_array((np.ones(len(links)), (links, ends[links])), shape=(len(ends), count))

    differences, means, halves = [], [], []
    for axis, pair in enumerate(boundary):
        passing = [_lets_through(face, parts[axis], axis, side, speed) for side, face in enumerate(pair)]
        behind, ahead = map(picking, _links(numbers, axis, pair[0].law.wraps, passing))
        differences.append((behind - ahead).T)
        means.append(sparse.diags_array(1 / (behind + ahead).sum(axis=1)) @ (behind + ahead))
        halves.append((behind + ahead).T / 2)
    divergence, mean = sparse.hstack(differences).tocsr(), sparse.block_diag(means)
    with activity("projecting the velocity"):
        smooth = sparse.block_diag(halves) @ _without_divergence(divergence, mean @ parts[:, fluid].ravel(), speed)
        parts[:, fluid] = _without_divergence((divergence @ mean).tocsr(), smooth, speed).reshape(len(shape), -1)
    if (fastest := float(abs(parts).max())) >= lattice.speed_limit:
        raise InputError(
            f"project_velocity speeds the flow up to {fastest:.3g} in its narrowest gap, and the lattice allows "
            f"{lattice.speed_limit:.3g}. Use a smaller velocity and more steps."
        )
    return tuple(Samples(source.key, shape, part) for source, part in zip(velocity, parts, strict=True))
