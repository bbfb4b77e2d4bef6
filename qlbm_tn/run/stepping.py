"""The loop that every march shares: multiply, compress, and book the error."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from qlbm_tn.backends.base import Probe, Repeat
from qlbm_tn.backends.placement import Placement
from qlbm_tn.errors import DeviceMemoryError
from qlbm_tn.results.records import History
from qlbm_tn.run.budget import Budget
from qlbm_tn.scheme.dynamics import StepFactors
from qlbm_tn.support.floats import ROUNDOFFS, exp
from qlbm_tn.tensor.device_state import DeviceState
from qlbm_tn.tensor.product import Multiplied, Repeated, Task, apply_in_turn, can_repeat, repeat_all

# A tolerance lies many digits below its unit, and must still be a normal float.
_LEAST_LOG_UNIT = math.log(1e-284)
# The most steps of one launch, which the device cuts short if they are large. Nothing in them may underflow, so they
# end before the level has fallen by this factor.
MOST_REPEATS, _LOG_FALL = 128, math.log(1e-100)


def typical_rounding(sites: int, dtype: str = "float64") -> float:
    """What a sweep at small bonds charges for rounding. It plans the budget, and is never part of a bound."""
    return 32 * ROUNDOFFS[dtype] * sites


class Stepper:
    """Takes the ``steps`` that the budget allows, and books their errors in units of ``unit``.

    ``log_level`` gives, for each step, the logarithm of a factor on ``unit`` that follows the decay of the field.
    Iterating gives the state and the dropped norm of each step. ``state`` is always the last good one.
    """

    def __init__(
        self,
        state: DeviceState,
        steps: Iterable[StepFactors],
        budget: Budget,
        unit: float,
        placement: Placement,
        probe: Probe | None = None,
        log_level: Callable[[int], float] | None = None,
    ) -> None:
        self.state, self._steps = state, zip(budget.steps_left(), steps, strict=False)
        self._budget, self._unit, self._placement, self._probe = budget, unit, placement, probe
        self._log_level_of = log_level
        self._defect = self._inherited = self._log_level = 0.0
        self._shift, self._unit_now = 0, unit

    def next_task(self, runs: int = 1) -> Task | None:
        budget, state = self._budget, self.state
        if (following := next(self._steps, None)) is None:
            return None
        number, step = following
        if self._log_level_of:
            self._log_level = self._log_level_of(number)
            # Where the level would underflow, the step is taken on a state that is larger by a power of two.
            self._shift = max(0, round((_LEAST_LOG_UNIT - self._log_level - math.log(self._unit or 1.0)) / math.log(2)))
            self._unit_now = self._unit and exp(math.log(self._unit) + self._log_level + self._shift * math.log(2))
            state = state._replace(exponent=state.exponent + self._shift)
        self._defect, self._inherited = step.defect, step.defect and step.defect * state.norm
        state = state.moved(self._placement.choose(state.backend, state.bond, number, runs))
        return Task(step.factors, state, budget.tolerance() * self._unit_now, budget.max_bond, self._probe)

    def finish(self, task: Task, product: Multiplied) -> tuple[DeviceState, float]:
        (state, dropped, rounding), unit = product, self._unit_now or math.inf  # a zero state stays zero exactly
        self.state = state._replace(exponent=state.exponent - self._shift) if self._shift else state
        capped = bool(task.max_bond) and dropped > task.tolerance + rounding
        self._budget.charge(dropped / unit, (rounding + self._inherited) / unit, capped, self._log_level)
        return self.state, dropped / unit * exp(self._log_level)

    def repeat(self, task: Task, until: int) -> Repeat | None:
        """For a task that is the same at every step up to ``until``, if its device can go on by itself."""
        first, level = self._budget.step + 1, self._log_level_of
        if until <= first or not (can_repeat(task) and 1e-100 < self._unit < 1e100):
            return None
        fall, steps = level(first + 1) - level(first) if level else 0.0, min(until - first + 1, MOST_REPEATS)
        if self._log_level + steps * fall < _LOG_FALL:
            return None
        return self._budget.repeat(steps, self._unit_now, math.exp(fall))

    def finish_repeated(self, task: Task, repeat: Repeat, done: Repeated) -> History:
        budget, (dropped, rounding, norms, totals, probed, bonds) = self._budget, done.trail
        counts = np.arange(len(norms))
        steps, log_levels = budget.step + 1 + counts, self._log_level + counts * math.log(repeat.fall)
        units, overhead = self._unit * np.exp(log_levels), rounding + self._defect * np.r_[task.state.norm, norms[:-1]]
        capped = bool(task.max_bond) and bool(((bonds == task.max_bond) & (dropped > 1.5 * repeat.share)).any())
        self.state, bounds = done.state, budget.charge_all(dropped / units, overhead / units, capped, log_levels)
        return History(steps, bonds, dropped / self._unit, bounds, totals, probed)

    def retreat(self, task: Task, error: DeviceMemoryError) -> Multiplied:
        """Take a step on the CPU that the GPU had no room for, if the device was left to us."""
        if not self._placement.free:
            raise error
        return apply_in_turn(*task._replace(state=task.state.moved(self._placement.retreat(self._budget.step + 1))))

    def __iter__(self) -> Iterator[tuple[DeviceState, float]]:
        while task := self.next_task():
            try:
                product = apply_in_turn(*task)
            except DeviceMemoryError as error:
                product = self.retreat(task, error)
            yield self.finish(task, product)


def in_lockstep(
    steppers: Sequence[Stepper], same_until: Callable[[int], int]
) -> Iterator[tuple[int, DeviceState, float | History]]:
    """Step many runs together. Yields the number of a run, its state, and its dropped norm or the steps that it took.

    ``same_until`` gives, for the number of a run, the last step up to which it repeats its next one unwatched.
    """
    running = list(range(len(steppers)))
    while tasks := {index: task for index in running if (task := steppers[index].next_task(len(running)))}:
        running = list(tasks)
        repeats = [steppers[index].repeat(task, same_until(index)) for index, task in tasks.items()]
        try:
            products = repeat_all(list(tasks.values()), repeats)
        except DeviceMemoryError as error:
            products = [steppers[index].retreat(task, error) for index, task in tasks.items()]
        for (index, task), repeat, done in zip(tasks.items(), repeats, products, strict=True):
            if isinstance(done, Multiplied):
                yield index, *steppers[index].finish(task, done)
            elif repeat:
                yield index, done.state, steppers[index].finish_repeated(task, repeat, done)
