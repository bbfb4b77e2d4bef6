"""All that enters after step 0, as fields that are each multiplied by a function of time."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.evaluation import evaluate
from qlbm_tn.expression.extremes import largest_size
from qlbm_tn.expression.separation import in_time
from qlbm_tn.expression.tree import ONE, Node, as_node, total
from qlbm_tn.problem.boundary import face_shape
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula, Source, probes

# The sources, the surface of the obstacles, or the axis and the side of a face.
Place: TypeAlias = Literal["source", "obstacle"] | tuple[int, int]

_MOST_TERMS, _STEPS_AT_ONCE, _SAMPLED_STEPS = 8, 2**12, 9
# A factor beyond these sizes would take the field that it multiplies out of the range of a float.
_FACTORS = 1e-30, 1e30


def window(entry: Source, steps: int) -> range:
    """The steps in which a source runs."""
    return range(min(entry.extras.get("start", 0), steps), min(entry.extras.get("stop", steps), steps))


@functools.lru_cache(maxsize=64)
def _peak(factor: Node, steps: int) -> float:
    return 1.0 if factor is ONE else largest_size(factor, max(steps, 1))


class Drive(NamedTuple):
    """The sum of ``entries`` enters in the steps ``during``, times a ``factor`` that has time as its first axis.

    Entries whose time cannot be pulled out keep it as their last axis, and the drive is then ``moving``.
    """

    place: Place
    shape: tuple[int, ...]
    entries: tuple[Source, ...]
    during: range
    factor: Node = ONE

    @property
    def moving(self) -> bool:
        return any(entry.shape != self.shape for entry in self.entries)

    def constant(self, steps: int) -> bool:
        return self.factor is ONE and len(self.during) == steps and not self.moving

    @property
    def peak(self) -> float:
        """A bound on the size of the factor."""
        return _peak(self.factor, self.during.stop)

    def at(self, step: int) -> list[Source]:
        return [entry.at_time(self.shape, step) for entry in self.entries]

    def typical_steps(self) -> list[int]:
        """Those by which its size is judged: some even ones, and the one at which a first look finds it largest."""
        first, count = self.during.start, len(self.during)
        if not self.moving:
            return [first]
        *nodes, times = probes((*self.shape, count))
        sizes = sum(abs(entry.at([*nodes, first + times])) for entry in self.entries)
        largest = int(times.ravel()[np.reshape(sizes, (-1, times.size)).max(axis=0).argmax()])
        return sorted(
            {first + k for k in (largest, *((count - 1) * k // (_SAMPLED_STEPS - 1) for k in range(_SAMPLED_STEPS)))}
        )

    def factors(self, first: int) -> Iterator[tuple[float, float]]:
        """The factor and its error at each step from ``first`` on, without end."""
        yield from itertools.repeat((0.0, 0.0), max(self.during.start - first, 0))
        for start in range(max(first, self.during.start), self.during.stop, _STEPS_AT_ONCE):
            times = np.arange(start, min(start + _STEPS_AT_ONCE, self.during.stop))
            values, errors = evaluate(self.factor, [times], relative=1e-14, scale=self.peak, most_balls=len(times))
            if not np.isfinite(values).all():
                raise InputError(f"{self.entries[0].key} is NaN or infinite between steps {start} and {times[-1]}.")
            yield from zip(*(np.broadcast_to(part, times.shape).tolist() for part in (values, errors)), strict=True)
        yield from itertools.repeat((0.0, 0.0))


def _pulled_apart(entry: Source, shape: tuple[int, ...], steps: int) -> list[tuple[Source, Node | None]]:
    """Fields with their factors. None stands for the factor of one that keeps its time."""
    if entry.shape == shape:
        return [(entry, ONE)]
    assert isinstance(entry, Formula)
    groups: dict[Node, list[Node]] = {}
    for space, time in in_time(entry.tree, len(shape)) or ():
        groups.setdefault(time if time is ONE else time.on_first_axis(), []).append(space)
    if not 0 < len(groups) <= _MOST_TERMS or not all(_FACTORS[0] < _peak(t, steps) < _FACTORS[1] for t in groups):
        return [(entry, None)]
    return [(Formula(entry.key, shape, None, total(parts)), time) for time, parts in groups.items()]


def _grouped(place: Place, shape: tuple[int, ...], entries: Sequence[Source], steps: int) -> list[Drive]:
    groups: dict[tuple[range, Node | None], list[Source]] = {}
    for entry in entries:
        if during := window(entry, steps):
            for field, factor in _pulled_apart(entry, shape, during.stop):
                groups.setdefault((during, factor), []).append(field)
    return [Drive(place, shape, tuple(own), during, factor or ONE) for (during, factor), own in groups.items()]


def drives(problem: Problem) -> list[Drive]:
    shape, steps = problem.shape, problem.steps
    found = _grouped("source", shape, problem.source, steps)
    for axis, side in itertools.product(range(len(shape)), (0, 1)):
        if (face := problem.boundary[axis][side]).injects:
            own = face_shape(shape, axis)
            entry = face.profile or Formula(f"boundary.{'xyz'[axis]}", own, None, as_node(face.value))
            found += _grouped((axis, side), own, [entry], steps)
    if steps and any(entry.extras.get("value") for entry in problem.obstacle):
        found.append(Drive("obstacle", shape, (), range(steps)))
    return found
