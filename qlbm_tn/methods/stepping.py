"""The loop that every march shares: multiply, compress, and book the error."""

import math
from collections.abc import Iterable, Iterator, Sequence

from qlbm_tn.backends.base import Probe
from qlbm_tn.backends.placement import Placement
from qlbm_tn.errors import DeviceMemoryError
from qlbm_tn.floats import ROUNDOFFS
from qlbm_tn.methods.budget import Budget
from qlbm_tn.problem.settings import Settings
from qlbm_tn.tensor.product import Adder, Multiplier, Product, Resident, Task, apply_all, apply_in_turn


def typical_rounding(sites: int, dtype: str = "float64") -> float:
    """What a sweep at small bonds charges for rounding. It plans the budget, and is never part of a bound."""
    return 32 * ROUNDOFFS[dtype] * sites


class Stepper:
    """Applies each operator, given as factors and their error. Errors are booked in units of ``unit``.

    Iterating gives the state and the dropped norm of each step. ``state`` is always the last good one.
    """

    def __init__(
        self,
        state: Resident,
        operators: Iterable[tuple[Sequence[Multiplier | Adder], float]],
        budget: Budget,
        unit: float,
        settings: Settings,
        placement: Placement,
        probe: Probe | None = None,
    ) -> None:
        self.state, self._operators, self._budget, self._unit = state, iter(operators), budget, unit
        self._max_bond, self._strict, self._placement, self._probe = (
            settings.max_bond,
            settings.strict,
            placement,
            probe,
        )
        self._inherited = 0.0

    def next_task(self, runs: int = 1) -> Task | None:
        budget, state = self._budget, self.state
        step = None if self._strict and budget.give_up() else next(self._operators, None)
        if step is None:
            return None
        self._inherited = step[1] * state.norm
        state = state.moved(self._placement.choose(state.backend, state.bond, budget.step + 1, runs))
        return Task(step[0], state, budget.tolerance() * self._unit, self._max_bond, self._probe)

    def finish(self, task: Task, product: Product) -> tuple[Resident, float]:
        (self.state, dropped, rounding), unit = product, self._unit or math.inf  # a zero state stays zero exactly
        capped = bool(self._max_bond) and dropped > task.tolerance + rounding
        self._budget.charge(dropped / unit, (rounding + self._inherited) / unit, capped)
        return self.state, dropped / unit

    def retreat(self, task: Task, error: DeviceMemoryError) -> Product:
        """Take a step on the CPU that the GPU had no room for, if the device was left to us."""
        if not self._placement.free:
            raise error
        return apply_in_turn(*task._replace(state=task.state.moved(self._placement.retreat(self._budget.step + 1))))

    def __iter__(self) -> Iterator[tuple[Resident, float]]:
        while task := self.next_task():
            try:
                product = apply_in_turn(*task)
            except DeviceMemoryError as error:
                product = self.retreat(task, error)
            yield self.finish(task, product)


def in_lockstep(steppers: Sequence[Stepper]) -> Iterator[tuple[int, Resident, float]]:
    """Step many runs together. Yields the number of a run, its state and its dropped norm."""
    running = list(range(len(steppers)))
    while tasks := {index: task for index in running if (task := steppers[index].next_task(len(running)))}:
        running = list(tasks)
        try:
            products = apply_all(list(tasks.values()))
        except DeviceMemoryError as error:
            products = [steppers[index].retreat(task, error) for index, task in tasks.items()]
        for (index, task), product in zip(tasks.items(), products, strict=True):
            yield index, *steppers[index].finish(task, product)
