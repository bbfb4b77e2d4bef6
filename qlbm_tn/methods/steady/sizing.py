"""The memory and the time of a steady solve on the nodes, before anything is allocated."""

import math

from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.scheme import Feature
from qlbm_tn.problem.shapes import solid_array
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.support.memory import machine_memory
from qlbm_tn.support.timings import TIMINGS

# Bytes for each cell of the grid and, by the number of axes, for each fluid node, beside their populations.
_A_CELL, _A_NODE = 40, (400, 300, 450)
# The copies of the populations that a solve holds at once, and the least and the most that GMRES adds.
_COPIES, _FEWEST_VECTORS, _MOST_VECTORS = 3, 8, 30


def _is_exact(problem: Problem) -> bool:
    quarter = problem.magic == 0.25 or (not problem.magic and problem.taus == (1.0, 1.0))
    return quarter and not problem.scheme.has(Feature.TENSOR) and not problem.scheme.copying_axes


def _allowed(inputs: Inputs) -> float:
    return min(inputs.settings.max_memory * 2**30, 0.75 * machine_memory())


def _least_bytes(problem: Problem, fluid: int) -> int:
    cells, size = math.prod(length + 1 for length in problem.shape), problem.lattice.size
    copies = _COPIES + (0 if _is_exact(problem) else 4 + _FEWEST_VECTORS)
    return cells * (16 * size + _A_CELL) + fluid * (_A_NODE[len(problem.shape) - 1] + 8 * size * copies)


def _fluid_nodes(inputs: Inputs) -> int:
    """The obstacles are only looked at if the grid alone would fit."""
    problem, nodes = inputs.problem, math.prod(inputs.problem.shape)
    if not problem.obstacle or _least_bytes(problem, 0) > _allowed(inputs):
        return nodes
    return nodes - int(solid_array(problem.obstacle, problem.shape).sum())


def why_too_large(inputs: Inputs) -> str | None:
    if (needed := _least_bytes(inputs.problem, _fluid_nodes(inputs))) <= _allowed(inputs):
        return None
    return (
        f"its nodes need about {needed / 2**30:.3g} GiB, with max_memory = {inputs.settings.max_memory:g} and "
        f"{machine_memory() / 2**30:.3g} GiB for this process"
    )


def gmres_length(inputs: Inputs, fluid: int) -> int:
    spare = (_allowed(inputs) - _least_bytes(inputs.problem, fluid)) / (8 * inputs.problem.lattice.size * fluid)
    return int(min(_FEWEST_VECTORS + max(spare, 0), _MOST_VECTORS))


def seconds_on_nodes(inputs: Inputs) -> float:
    return TIMINGS.steady_nodes + _fluid_nodes(inputs) * (
        TIMINGS.steady_exact if _is_exact(inputs.problem) else TIMINGS.steady_iterated
    )
