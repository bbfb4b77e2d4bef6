"""Signs that a flow will not do what its author meant: how far a level field would drift under it, and the remedy.

These are estimates, and no bound rests on them.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends import get_backend
from qlbm_tn.dense.cells import Cells, find_links
from qlbm_tn.dense.grid import DenseGrid, stepping_seconds
from qlbm_tn.dense.terms import FlowTerms, KernelTerm
from qlbm_tn.loading.fields import held_values
from qlbm_tn.problem.entries import solid_array
from qlbm_tn.problem.probing import closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import SCAN_LIMIT, Samples, all_nodes, probes
from qlbm_tn.problem.velocity import THROUGH, across_face
from qlbm_tn.support.floats import Array, namespace

_MOST_VISITED = 2**20
# A level field that drifts by less than this part of itself is not worth a warning.
_NOTABLE = 0.01
# A level field is run for this long, or for this part of the run's own time up to the third number.
_LEAST_SECONDS, _TIME_SHARE, _MOST_SECONDS = 0.15, 0.03, 5.0


class _Drift(NamedTuple):
    """``kept`` is the part of the flow that a projection would keep, and ``at_obstacle`` says where it is worst."""

    size: float
    words: str
    kept: float = 1.0
    at_obstacle: bool = False


def flow_doubts(problem: Problem, seconds: float) -> Iterator[str]:
    """For a run that should take about ``seconds``."""
    speed = max(span.speed for span in problem.velocity_ranges)
    moments = [problem] if problem.steady else [problem.frozen(problem.steps * k // 3) for k in range(3)]
    walls: list[str] = []
    fastest = 0.0
    for axis, side in closed_faces(problem):
        rule, name = problem.boundary[axis][side].rule, f"the {('low', 'high')[side]} face of {'xyz'[axis]}"
        across = max(_across(moment, axis, side) for moment in moments) if rule in ("wall", "outflow") else 0.0
        if rule == "wall" and across > THROUGH * speed:
            walls, fastest = [*walls, name], max(fastest, across)
        if rule == "outflow" and across * problem.shape[axis] < problem.diffusivity:
            yield (
                f'almost nothing flows through "outflow" at {name}, where that rule then depends on tau. Use "open". '
                "If the flow was meant to leave there, project_velocity = true leads it round whatever blocks it."
            )
    if not speed or (problem.uniform_velocity and not (walls or problem.obstacle)):
        return
    on_host = all(namespace(part.given) is np for part in problem.velocity if isinstance(part, Samples))
    if on_host and math.prod(problem.shape) <= _MOST_VISITED:
        drift = _measured_drift(problem, moments, seconds)
    else:
        blocked = math.hypot(*(problem.uniform_velocity or ())) * bool(problem.obstacle)
        drift = _drift_at_wall(problem, max(fastest, blocked))._replace(at_obstacle=blocked > 0)
    # A flow that is mostly divergence, and runs into nothing, was written to compress the field.
    if drift.size > _NOTABLE and (walls or drift.at_obstacle or drift.kept > 0.9):
        places = [f"the wall at {' and at '.join(walls)}"] * bool(walls) + ["an obstacle"] * drift.at_obstacle
        cause = f"runs into {' and into '.join(places)}" if places else "has some divergence on this grid"
        yield f"the velocity {cause}, so a level field would drift by {drift.words}. {_remedy(problem, drift)}"


def _remedy(problem: Problem, drift: _Drift) -> str:
    if drift.kept < 0.5:
        erases = " Do not set project_velocity, which would take most of this flow away." * (len(problem.shape) > 1)
        return f'That is right for particles that settle. If the flow should pass, make its faces "open".{erases}'
    if problem.projected:
        return 'Set collision = "trt", with magic = 0.25, under which a projected flow keeps it level from the start.'
    if problem.steady and math.prod(problem.shape) <= SCAN_LIMIT:
        return "Unless that is meant, set project_velocity = true, which turns the flow aside to keep the field level."
    return "Unless that is meant, write the velocity as the curl of a stream function that is constant on the walls."


def _across(problem: Problem, axis: int, side: int) -> float:
    """The largest speed across a face, at some of its nodes."""
    nodes, last = list(probes(problem.shape)), problem.shape[axis] - 1
    layers = []
    for node in ((0, min(1, last)), (last, max(last - 1, 0)))[side]:
        nodes[axis] = np.full([1] * len(nodes), node)
        layers.append(problem.velocity[axis].compact(nodes))
    return float(min(abs(across_face(*layers)).max(), abs(layers[0]).max()))


def _lifetime(problem: Problem) -> int:
    """The steps over which a drift builds up."""
    return min(problem.steps, math.ceil(1 / (problem.decay or 1e-300)))


def _as_share(size: float) -> str:
    return f"{100 * size:.2g}%" if size < 0.99 else f"{size:,.1f} times its value"


def _drift_at_wall(problem: Problem, speed: float) -> _Drift:
    """On a grid too large to visit, from the differential equation on a line that ends at a wall."""
    reach = speed**2 * _lifetime(problem) / problem.diffusivity
    size = min(reach + 2 * math.sqrt(reach / math.pi), speed * max(problem.shape) / problem.diffusivity)
    settles = problem.uniform_velocity and not problem.obstacle
    return _Drift(size, f"about {_as_share(size)}", 0.0 if settles or len(problem.shape) == 1 else 1.0)


def _measured_drift(problem: Problem, moments: list[Problem], seconds: float) -> _Drift:
    solid, nodes = solid_array(problem.obstacle, problem.shape), all_nodes(problem.shape)
    flows = [np.array([source.at(nodes) * ~solid for source in moment.velocity]) for moment in moments]
    gains, flow = max(((_gains(problem, flow, solid), flow) for flow in flows), key=lambda one: abs(one[0]).max())
    if float(abs(gains).max()) * _lifetime(problem) <= _NOTABLE:
        return _Drift(0.0, "")
    affordable = min(max(_LEAST_SECONDS, _TIME_SHARE * seconds), _MOST_SECONDS) / stepping_seconds(problem)
    steps = min(_lifetime(problem), math.ceil(affordable * problem.steps / (1 if problem.steady else 30)))
    size = _run_level_field(problem, steps)
    when = f" in the first {_as_share(steps / problem.steps)} of the run alone" * (steps < _lifetime(problem))
    beside = np.any([np.roll(solid, move, axis) for axis in range(solid.ndim) for move in (-1, 1)], axis=0)
    at_obstacle = bool(abs(gains[beside]).max(initial=0.0) > THROUGH * abs(flow).max())
    return _Drift(size, _as_share(size) + when, _kept_by_projection(problem, gains, flow), at_obstacle)


def _gains(problem: Problem, flow: Array, solid: Array) -> Array:
    """Roughly what each node of a level field gains in a step, with the first term of what tau adds to each link."""
    memory, gains = (problem.magic or (problem.tau - 0.5) ** 2) - 0.25, np.zeros(problem.shape)
    for axis, pair in enumerate(problem.boundary):
        ends = np.array([(axis == other,) * 2 for other in range(solid.ndim)], int)
        mode: Any = "wrap" if pair[0].law.wraps else "edge"
        u, closed = (np.moveaxis(np.pad(part, ends, mode), axis, 0) for part in (flow[axis], solid))
        closed[0] |= pair[0].rule == "wall"
        closed[-1] |= pair[1].rule == "wall"
        means = (u[:-1] + u[1:]) / 2 * ~(closed[:-1] | closed[1:])
        means[1:-1] += memory * np.diff(means, 2, axis=0)
        gains -= np.moveaxis(np.diff(means, axis=0), 0, axis)
    return gains * ~solid


def _kept_by_projection(problem: Problem, gains: Array, flow: Array) -> float:
    """From the gradient that has this divergence, on the grid without its obstacles."""
    for axis, (low, _) in enumerate(problem.boundary):
        gains = gains if low.law.wraps else np.concatenate([gains, np.flip(gains, axis)], axis)
    laplacian = sum(np.ix_(*(4 * np.sin(np.pi * np.fft.fftfreq(length)) ** 2 for length in gains.shape)))
    removed = (abs(np.fft.fftn(gains, norm="ortho")) ** 2 / np.where(laplacian, laplacian, np.inf)).sum()
    return math.sqrt(max(1 - removed * flow[0].size / gains.size / (flow**2).sum(), 0.0))


def _run_level_field(problem: Problem, steps: int) -> float:
    """How far it is from 1 after these steps, with every face at that value and nothing else entering."""
    cells, lattice = Cells(problem), problem.lattice
    links = find_links(problem.scheme, cells, held_values(problem))
    entering = (1 - links.gains) * lattice.weights[links.directions]
    terms = [*FlowTerms(problem, 0, np).terms, KernelTerm(0, entering, None, np.arange(len(entering)))]
    start = lattice.equilibrium([source.at(all_nodes(problem.shape)) for source in problem.frozen(0).velocity])
    with contextlib.closing(DenseGrid(get_backend("cpu"), problem, cells, links, terms, start)) as grid:
        for _ in range(steps):
            grid.step()
            if not grid.sums()[-1, 1] < 1e100:  # an unstable scheme, which the run itself refuses
                return 0.0
        return float(abs(grid.populations().sum(axis=0) - 1)[cells.view(cells.fluid)].max(initial=0.0))
