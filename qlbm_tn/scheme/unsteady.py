"""A velocity that depends on time, as a sum of steady flows, each times a function of time."""

import functools
from typing import NamedTuple

import numpy as np

from qlbm_tn.expression.evaluation import NEGLIGIBLE, evaluate
from qlbm_tn.expression.separation import separate
from qlbm_tn.expression.tree import ONE, Node, as_node, total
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
        assert isinstance(source, Formula)
        terms = _in_time(source.tree, count)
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


def _in_time(tree: Node, axis: int) -> list[tuple[Node, Node]] | None:
    """(function of space, function of time) for each term. The axes of space need not come apart."""
    if axis not in tree.axes:
        return [(tree, ONE)]
    if tree.op in ("add", "mul", "neg"):
        parts = [found for arg in tree.args if (found := _in_time(arg, axis)) is not None]
        if len(parts) < len(tree.args):
            return None
        if tree.op == "mul":
            pairs = [(a * b, t if s is ONE else s if t is ONE else s * t) for a, s in parts[0] for b, t in parts[1]]
            return pairs if len(pairs) <= 8 * _MOST_MODES else None
        return [(-space if tree.op == "neg" else space, time) for part in parts for space, time in part]
    if tree.axes == {axis}:
        return [(ONE, tree)]
    if tree.op == "div" and axis not in tree.args[1].axes:
        return _in_time(tree.args[0] * (ONE / tree.args[1]), axis)
    terms = separate(tree, axis + 1) or ()
    return [(functools.reduce(Node.__mul__, t.factors[:axis], t.constant), t.factors[axis]) for t in terms] or None
