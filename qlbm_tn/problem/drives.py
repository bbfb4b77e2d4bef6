"""All that enters after step 0, as fields that are each multiplied by a function of time."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.evaluation import NEGLIGIBLE, Maximum, evaluate, largest_size, peak, whole_grid
from qlbm_tn.expression.intervals import over_boxes
from qlbm_tn.expression.tree import ONE, Node, as_node, in_time, total
from qlbm_tn.problem.boundary import face_shape
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula, Source
from qlbm_tn.support.floats import Array

# The sources, the surface of the obstacles, or the axis and the side of a face.
Place: TypeAlias = Literal["source", "obstacle"] | tuple[int, int]

_MOST_TERMS, _STEPS_AT_ONCE, _EVEN_STEPS = 8, 2**12, 9
# A factor beyond these sizes would take the field that it multiplies out of the range of a float.
_FACTORS = 1e-30, 1e30


def window(entry: Source, steps: int) -> range:
    """The steps in which a source runs."""
    return range(min(entry.extras.get("start", 0), steps), min(entry.extras.get("stop", steps), steps))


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

    def _peaks(self) -> list[Maximum]:
        """Of each entry of a moving drive, over the grid and its steps."""
        box = (*whole_grid(self.shape), (self.during.start, self.during.stop - 1))
        return [peak(tree, box) for tree in self._trees]

    @property
    def _trees(self) -> list[Node]:
        return [entry.tree for entry in self.entries if isinstance(entry, Formula)]

    @property
    def may_move_mass(self) -> bool:
        """Whether it is moving, and no enclosure shows that it is zero throughout."""
        return self.moving and any(found.bound > NEGLIGIBLE for found in self._peaks())

    def typical_steps(self) -> list[int]:
        """Those by which its size is judged: some even ones, and the one at which each entry is largest."""
        first, count = self.during.start, len(self.during)
        if not self.moving:
            return [first]
        even = (first + (count - 1) * k // (_EVEN_STEPS - 1) for k in range(_EVEN_STEPS))
        return sorted({*even, *(found.node[-1] for found in self._peaks())})

    def _busy(self, firsts: Array, lasts: Array) -> Array:
        """For each of these runs of steps, whether a moving drive may be above zero anywhere on the grid."""
        lows, highs = zip(*whole_grid(self.shape), (firsts, lasts), strict=True)
        idle = [over_boxes(tree, lows, highs).most <= NEGLIGIBLE for tree in self._trees]
        return ~np.all(np.broadcast_arrays(*idle, firsts >= 0), axis=0)

    @property
    def loaded_steps(self) -> float:
        """Roughly, the number of steps for which its field has to be evaluated anew."""
        if not self.moving:
            return 0.0
        ends = np.unique(np.linspace(self.during.start, self.during.stop, _STEPS_AT_ONCE).round())
        return float(np.diff(ends) @ self._busy(ends[:-1], ends[1:] - 1))

    def factors(self, first: int) -> Iterator[tuple[float, float]]:
        """The factor and its error at each step from ``first`` on, without end."""
        yield from itertools.repeat((0.0, 0.0), max(self.during.start - first, 0))
        for start in range(max(first, self.during.start), self.during.stop, _STEPS_AT_ONCE):
            times = np.arange(start, min(start + _STEPS_AT_ONCE, self.during.stop))
            values, errors = evaluate(self.factor, [times], relative=1e-14, scale=self.peak, most_balls=len(times))
            if not np.isfinite(values).all():
                raise InputError(f"{self.entries[0].key} is NaN or infinite between steps {start} and {times[-1]}.")
            values = values * self._busy(times, times) if self.moving else values
            yield from zip(*(np.broadcast_to(part, times.shape).tolist() for part in (values, errors)), strict=True)
        yield from itertools.repeat((0.0, 0.0))


def _pulled_apart(entry: Source, shape: tuple[int, ...], steps: int) -> list[tuple[Source, Node | None]]:
    """Fields with their factors. None stands for the factor of one that keeps its time."""
    if entry.shape == shape:
        return [(entry, ONE)]
    assert isinstance(entry, Formula)
    for split_sums in (True, False):  # many pulses in time are then one factor
        groups: dict[Node, list[Node]] = {}
        for space, time in in_time(entry.tree, len(shape), split_sums) or ():
            groups.setdefault(time if time is ONE else time.on_first_axis(), []).append(space)
        if 0 < len(groups) <= _MOST_TERMS and all(_FACTORS[0] < _peak(t, steps) < _FACTORS[1] for t in groups):
            return [(Formula(entry.key, shape, None, total(parts)), time) for time, parts in groups.items()]
    return [(entry, None)]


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
