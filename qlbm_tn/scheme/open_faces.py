"""What a balanced face, such as "open", keeps of a population that it turns round: a_j over the a of the opposite."""

from typing import NamedTuple

import numpy as np

from qlbm_tn.expression.tree import Node, total
from qlbm_tn.loading.fields import load_coefficient
from qlbm_tn.loading.sampling import with_scale_at_centre
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula, Function, Source
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.nodewise import local, widened
from qlbm_tn.tensor.simplify import merge_repeats


class Balancing(NamedTuple):
    """The diagonal that scales the populations which are about to cross a balanced face, and its largest error."""

    operator: MPO
    error: float
    sampled: tuple[str, ...]


def largest_ratio(problem: Problem) -> float:
    """A bound on what any face multiplies a population by. It is 1 unless flow enters through a balanced face."""
    low, high = coefficient_ranges(problem)
    entering = [crossing.direction for crossing in problem.scheme.crossings() if crossing.balanced]
    return max([1.0, *(float(high[j] / low[problem.lattice.opposite[j]]) for j in entering)])


def ratio_less_one(problem: Problem, direction: int, fixed: dict[int, int]) -> tuple[Source, float]:
    """That ratio less 1, for ``direction``, where the axes in ``fixed`` are held at one node each.

    The source has the length 1 on those axes. It comes with the error that it inherits from the velocity.
    """
    lattice = problem.lattice
    used = [
        (int(move), part) for move, part in zip(lattice.directions[direction], problem.velocity, strict=True) if move
    ]
    lengths = max((part.shape for _, part in used), key=len)
    shape, key = tuple(1 if axis in fixed else length for axis, length in enumerate(lengths)), used[0][1].key
    inverse_speed = round(1 / lattice.sound_speed_squared)

    def held(tree: Node) -> Node:
        for axis, node in fixed.items():
            tree = tree.fixed(axis, node)
        return tree

    trees = [held(part.tree) * (move * inverse_speed) for move, part in used if isinstance(part, Formula)]
    if len(trees) == len(used):
        return Formula(key, shape, None, total(trees) * 2 / (-total(trees) + 1)), 0.0

    def values(*coordinates: Array) -> Array:
        nodes = [(c + fixed.get(axis, 0)).astype(np.int64) for axis, c in enumerate(coordinates)]
        drift = sum(move * inverse_speed * part.at(nodes[: len(part.shape)]) for move, part in used)
        return np.asarray(2 * drift / (1 - drift))

    room = float(coefficient_ranges(problem)[0][lattice.opposite[direction]] / lattice.weights[direction])
    speed = sum(max(-span.low, span.high) for span in problem.velocity_ranges)
    inherited = 8 * UNIT_ROUNDOFF * speed + sum(part.error for _, part in used)
    return Function(key, shape, values), 2 * inverse_speed * inherited / room**2


def balancing(problem: Problem, tolerance: float) -> Balancing | None:
    """For a steady problem. None if it has no balanced face."""
    scheme, count, layout = problem.scheme, problem.lattice.size, Layout(problem.shape)
    crossings = [crossing for crossing in scheme.crossings() if crossing.balanced and all(crossing.nodes)]
    if not crossings:
        return None
    operator, error, sampled = local(layout, np.eye(count)), 0.0, []
    for direction, nodes, *_ in crossings:
        fixed = {axis: part.start for axis, part in enumerate(nodes) if part.stop - part.start == 1}
        source, inherited = ratio_less_one(problem, direction, fixed)
        field = load_coefficient(source, tolerance)
        state = widened(with_scale_at_centre(field.state.to_host(), field.layout), field.layout, layout)
        block = np.diag(np.eye(count)[problem.lattice.opposite[direction]])
        change = indicator.as_diagonal(indicator.masked(state, indicator.box(layout, nodes), layout), layout, block)
        operator = merge_repeats(operator + change)
        error = max(error, field.error.largest + inherited + 4 * UNIT_ROUNDOFF * field.size.largest)
        sampled += [source.key] * (not field.proved)
    return Balancing(operator, error, tuple(dict.fromkeys(sampled)))
