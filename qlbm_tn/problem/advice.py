"""Signs that a case will run, but not give what its author meant."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from qlbm_tn.problem.probing import closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.projection import THROUGH, across_face
from qlbm_tn.problem.shapes import solid_array
from qlbm_tn.problem.sources import mesh, probes

_MOST_VISITED = 2**22
# A flow that would pile the field up by less than this part of it is not worth a warning.
_NOTABLE = 0.02
_REMEDY = "Set project_velocity = true, which turns the flow aside, or give a velocity that passes it"


def flow_doubts(problem: Problem) -> Iterator[str]:
    speed = max(max(-span.low, span.high) for span in problem.velocity_ranges)
    moments = [problem] if problem.steady else [problem.frozen(problem.steps * k // 3) for k in range(3)]
    for axis, side in closed_faces(problem):
        face, length, name = (
            problem.boundary[axis][side],
            problem.shape[axis],
            f"the {('low', 'high')[side]} face of {'xyz'[axis]}",
        )
        if face.rule not in ("wall", "outflow"):
            continue
        across = max(_across(moment, axis, side) for moment in moments)
        peclet = across * length / problem.diffusivity
        if face.rule == "wall" and across > THROUGH * speed and peclet > _NOTABLE:
            yield f"the velocity runs into the wall at {name}, so the field will pile up or drain there. {_REMEDY}."
        if face.rule == "outflow" and peclet < 1:
            yield (
                f'almost nothing flows through "outflow" at {name}, where that rule then depends on tau. Use "open". '
                "If the flow was meant to leave there, project_velocity = true leads it round whatever blocks it."
            )
    if (
        problem.obstacle
        and speed
        and any(_into_solid(moment) > max(2 * THROUGH * speed, _NOTABLE * problem.diffusivity) for moment in moments)
    ):
        yield f"the velocity runs into an obstacle, so the field will pile up or drain round it. {_REMEDY}."


def _across(problem: Problem, axis: int, side: int) -> float:
    """The largest speed across a face, at some of its nodes."""
    nodes, last = list(probes(problem.shape)), problem.shape[axis] - 1
    layers = []
    for node in ((0, min(1, last)), (last, max(last - 1, 0)))[side]:
        nodes[axis] = np.full([1] * len(nodes), node)
        layers.append(problem.velocity[axis].compact(nodes))
    return float(min(abs(across_face(*layers)).max(), abs(layers[0]).max()))


def _into_solid(problem: Problem) -> float:
    """The most that a node beside an obstacle gains or loses in a step, of a field that is 1 everywhere."""
    if math.prod(problem.shape) > _MOST_VISITED:
        return math.hypot(*(problem.uniform_velocity or ()))
    nodes, solid = mesh([0] * len(problem.shape), problem.shape), solid_array(problem.obstacle, problem.shape)
    gained, beside = np.zeros(problem.shape), np.zeros_like(solid)
    for (axis, source), move in itertools.product(enumerate(problem.velocity), (-1, 1)):
        u, blocked = source.at(nodes), np.roll(solid, move, axis)
        gained += move * (u + np.roll(u, move, axis)) / 2 * ~blocked
        beside |= blocked
    for axis, side in closed_faces(problem):
        np.moveaxis(beside, axis, 0)[-side] = False
    return float(abs(gained[beside & ~solid]).max(initial=0.0))
