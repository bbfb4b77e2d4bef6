"""Taking a gradient off a velocity, so that it goes round obstacles and along walls, and keeps a level field level.

A first, smooth projection takes the divergence out of the means over the links. But a population remembers the
velocities of the nodes that it has passed, for as long as tau says. So a second one works on the scheme's own steady
state. docs/cases.md derives it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg, splu

from qlbm_tn.dense.cells import Cells, Links, find_links
from qlbm_tn.dense.matrices import StepMatrices, multigrid
from qlbm_tn.errors import InputError
from qlbm_tn.loading.fields import held_values
from qlbm_tn.problem.boundary import Face
from qlbm_tn.problem.problem import Problem, varied
from qlbm_tn.problem.sources import SCAN_LIMIT, Frames, Samples, Source, all_nodes
from qlbm_tn.problem.velocity import THROUGH, across_face
from qlbm_tn.support.display import activity
from qlbm_tn.support.floats import Array

# The divergence that may be left, over the speed. Near tau = 1/2 the iterations end first, with a little more.
_LEFT, _MOST_ITERATIONS = 1e-11, 1000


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
    low, high = (edge[(edge >= 0) & passes] for edge, passes in zip((lines[:1], lines[-1:]), passing, strict=True))
    return np.r_[behind[fluid], np.full(len(low), -1), high], np.r_[ahead[fluid], low, np.full(len(high), -1)]


def _nearest_null_vector(operator: Any, similar: Any, values: Array) -> Array:
    """The nearest vector that ``operator`` takes to zero. ``similar`` is a sparse matrix that is much like it."""
    least = _LEFT * float(abs(values).max(initial=0.0)) * math.sqrt(len(values))
    if np.linalg.norm(load := operator @ values) <= least:
        return values
    cycle = multigrid(similar @ similar.T + 1e-10 * sparse.eye_array(len(load)))
    pressure = cg(operator @ operator.T, load, rtol=0.0, atol=least, M=cycle, maxiter=_MOST_ITERATIONS)[0]
    return values - operator.T @ pressure


def _without_divergence(problem: Problem, parts: Array, fluid: Array) -> Array:
    """At the fluid nodes. It is free to change where it passes through a face."""
    numbers, speed = np.where(fluid, np.cumsum(fluid).reshape(fluid.shape) - 1, -1), float(abs(parts).max())

    def picking(ends: Array) -> Any:
        links = np.flatnonzero(ends >= 0)
        return sparse.csr_array((np.ones(len(links)), (links, ends[links])), shape=(len(ends), int(fluid.sum())))

    differences, means, halves = [], [], []
    for axis, pair in enumerate(problem.boundary):
        passing = [_lets_through(face, parts[axis], axis, side, speed) for side, face in enumerate(pair)]
        behind, ahead = map(picking, _links(numbers, axis, pair[0].law.wraps, passing))
        differences.append((behind - ahead).T)
        means.append(sparse.diags_array(1 / (behind + ahead).sum(axis=1)) @ (behind + ahead))
        halves.append((behind + ahead).T / 2)
    divergence, on_links = sparse.hstack(differences).tocsr(), sparse.block_diag(means) @ parts[:, fluid].ravel()
    on_links = _nearest_null_vector(aslinearoperator(divergence), divergence, on_links)
    return (sparse.block_diag(halves) @ on_links).reshape(len(parts), -1)


def _keeping_level(problem: Problem, cells: Cells, links: Links, velocity: Array) -> Array:
    """The nearest velocity under which a field of 1, with that value at its faces, is a steady state."""
    step = StepMatrices(problem, cells, links, velocity)
    drift, moving = sparse.kron(problem.lattice.slopes, sparse.eye_array(step.nodes)).tocsr(), slice(step.nodes, None)
    unbalanced = np.ones(drift.shape[0])
    unbalanced[step.link_rows[links.balanced]] = 0.0
    arriving = (sparse.diags_array(unbalanced) @ (step.streaming @ drift - drift)).tocsr()[moving]
    # The excess over equilibrium stays on its line of nodes, so these factors hardly fill in.
    lingering = (sparse.eye_array(len(unbalanced)) - step.streaming @ step.keeping).tocsr()[moving, moving]
    lingering.data[abs(lingering.data) < 1e-15] = 0.0  # under magic 1/4, it even stays on its link
    lingering.eliminate_zeros()
    factors, summing = splu(lingering.tocsc(), "MMD_AT_PLUS_A", relax=1, panel_size=1), step.summing[:, moving]
    excess_mass = LinearOperator(
        (step.nodes, velocity.size),
        lambda values: summing @ factors.solve(arriving @ values),
        lambda masses: arriving.T @ factors.solve(summing.T @ masses, "T"),
        dtype=float,
    )
    return _nearest_null_vector(excess_mass, summing @ arriving, velocity.ravel()).reshape(velocity.shape)


def _frame_by_frame(problem: Problem, frames: Sequence[Frames]) -> tuple[tuple[Source, ...], float]:
    flows, kept = [], []
    for values in zip(*(part.values for part in frames), strict=True):
        moment = [Samples(part.key, problem.shape, own) for part, own in zip(frames, values, strict=True)]
        flow, share = project(varied(problem, velocity=tuple(moment)))
        flows.append([part.given for part in flow])
        kept.append(share)
    tables = [part.given | {"array": np.stack(own)} for part, *own in zip(frames, *flows, strict=True)]
    return tuple(Frames(frames[k].key, problem.shape, problem.steps, own) for k, own in enumerate(tables)), min(kept)


def project(problem: Problem) -> tuple[tuple[Source, ...], float]:
    """The new velocity, which is zero inside obstacles, and the part of the old one that it keeps."""
    shape, frames = problem.shape, [part for part in problem.velocity if isinstance(part, Frames)]
    if len(frames) == len(shape) and all(np.array_equal(part.times, frames[0].times) for part in frames):
        return _frame_by_frame(problem, frames)
    if not problem.steady:
        raise InputError("project_velocity needs a velocity that does not depend on time. Leave one of them out.")
    if math.prod(shape) > SCAN_LIMIT:
        remedy = "On a larger grid, write the velocity as the curl of a stream function that is constant on the walls."
        raise InputError(f"project_velocity works on up to {SCAN_LIMIT:,} nodes. {remedy}")
    cells, nodes = Cells(problem), all_nodes(shape)
    fluid = cells.view(cells.fluid)
    parts = np.array([source.at(nodes) * fluid for source in problem.velocity])
    if not (size := float(np.linalg.norm(parts))):
        return problem.velocity, 1.0
    with activity("projecting the velocity"):
        values = _without_divergence(problem, parts, fluid)
        links = find_links(problem.scheme, cells, held_values(problem))
        for _ in range(1 + links.balanced.any()):  # the gains of an open face follow the velocity
            if abs(values).max() < problem.lattice.speed_limit:  # the caller refuses any other
                values = _keeping_level(problem, cells, links, values)
        # A pore that no flow reaches is left exactly at rest, so that it keeps its mass.
        parts[:, fluid] = values * (abs(values) > _LEFT * abs(parts).max())
    velocity = tuple(Samples(source.key, shape, part) for source, part in zip(problem.velocity, parts, strict=True))
    return velocity, float(np.linalg.norm(parts)) / size
