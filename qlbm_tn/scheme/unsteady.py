"""A velocity that depends on time, as a sum of steady flows, each times a function of time."""

from typing import NamedTuple

import numpy as np

from qlbm_tn.expression.evaluation import NEGLIGIBLE, evaluate
from qlbm_tn.expression.tree import ONE, Node, as_node, in_time, total
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula, Source
from qlbm_tn.support.floats import Array

_MOST_MODES = 32
MOST_STEPS = 2**24


class Mode(NamedTuple):
    velocity: list[Source]
    factors: Array  # at the steps from 0 on
    error: float  # of any factor


def modes(problem: Problem) -> list[Mode] | None:
    """None if time cannot be pulled out of the expressions, or if float64 cannot hold its factors well."""
    shape, count = problem.shape, len(problem.shape)
    groups: dict[Node, list[list[Node]]] = {ONE: [[] for _ in shape]}
    for axis, source in enumerate(problem.velocity):
        if source.shape == shape:
            continue
        terms = in_time(source.tree, count) if isinstance(source, Formula) else None
        if terms is None:
            return None
        for space, time in terms:
            groups.setdefault(time, [[] for _ in shape])[axis].append(space)
    if len(groups) > _MOST_MODES or problem.steps > MOST_STEPS:
        return None
    found, times = [], np.arange(problem.steps + 1)
    for time, parts in groups.items():
        velocity = [
            source
            if time is ONE and source.shape == shape
            else Formula(source.key, shape, None, total(trees or [as_node(0)]))
            for source, trees in zip(problem.velocity, parts, strict=True)
        ]
        factors, errors = evaluate(time, [times] * (count + 1), relative=1e-12, most_balls=2**14)
        found.append(Mode(velocity, np.broadcast_to(factors, times.shape), float(errors.max())))
    peaks = [float(np.abs(mode.factors).max()) for mode in found]
    usable = all(
        peak < 1e100 and mode.error <= 1e-11 * peak + NEGLIGIBLE for mode, peak in zip(found, peaks, strict=True)
    )
    return found if usable else None
