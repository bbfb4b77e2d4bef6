"""The collision of a leap's step, as terms on named fields. The step, its residual and its solver all read this list.

A state holds phi, then for each axis m = f+ + f- - 2 w phi, then for each axis j = f+ - f-. Each term adds a
coefficient times one of these sources to one of these targets:

    sources    PHI, even(axis) = m, carried(axis) = u phi, excess(axis) = j - u phi
    targets    sums(axis)       s = f+ + f- after the collision, at the cost of the resting population
               currents(axis)   J = f+ - f- after the collision
               MASS             the resting population alone

The least rate of decay, the sources of the case, the capacity and the streaming are the same for any list.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from qlbm_tn.methods.slabs.coefficients import Coefficient, Collision, scaled
from qlbm_tn.problem.problem import Problem


class StepField(NamedTuple):
    name: str
    axis: int | None = None


PHI, MASS = StepField("phi"), StepField("mass")
even, carried, excess = partial(StepField, "even"), partial(StepField, "carried"), partial(StepField, "excess")
sums, currents = partial(StepField, "sums"), partial(StepField, "currents")


class StepTerm(NamedTuple):
    target: StepField
    coefficient: Coefficient
    source: StepField

    @property
    def couples_axes(self) -> bool:
        return self.source.axis not in (None, self.target.axis)


def relaxation(problem: Problem, collision: Collision) -> Iterator[StepTerm]:
    """The equilibrium current, and the part of each excess over equilibrium that a collision keeps."""
    for axis in range(len(problem.shape)):
        yield StepTerm(sums(axis), collision.even, even(axis))
        yield StepTerm(currents(axis), collision.keep, carried(axis))
    for (axis, other), rate in collision.odd.items():
        yield StepTerm(currents(axis), rate, excess(other))


def varying_decay(problem: Problem, collision: Collision) -> Iterator[StepTerm]:
    """What decay takes of the equilibrium, beyond its least rate."""
    if lost := collision.lost:
        yield StepTerm(MASS, scaled(lost, -1.0), PHI)
        for axis in range(len(problem.shape)):
            yield StepTerm(sums(axis), scaled(lost, -2 * problem.lattice.moving_weight), PHI)
            yield StepTerm(currents(axis), scaled(lost, -1.0), carried(axis))


RULES: list[Callable[[Problem, Collision], Iterator[StepTerm]]] = [relaxation, varying_decay]


class StateFields(NamedTuple):
    """The parts of a state or a path, or of a list with an entry for each of its fields. Those of arrays are views."""

    phi: Any
    evens: Any
    currents: Any

    @staticmethod
    def of(fields: Any) -> "StateFields":
        count = len(fields) // 2
        return StateFields(fields[0], fields[1 : 1 + count], fields[1 + count :])
