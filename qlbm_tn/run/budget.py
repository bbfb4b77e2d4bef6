"""Single steps under an error budget: what has been spent, what the next step may drop, and the loop that books it.

If step t magnifies an error by at most alpha_t and adds delta_t, the bound obeys e_t = alpha_t e_(t-1) + delta_t.
Step 0 is the loading of the state. All amounts here are relative to the reference norm.

Under decay the field shrinks, and so must what a step drops. A step then gives its amounts in units of a level that
falls with the field. The budget is shared out in those units, as if no step shrank an error, while the bound follows
the true recurrence.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from qlbm_tn.backends.base import Probe, Repeat
from qlbm_tn.backends.placement import Placement
from qlbm_tn.errors import DeviceMemoryError, UncertifiableError
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.records import History
from qlbm_tn.scheme.dynamics import StepFactors
from qlbm_tn.support.floats import ROUNDOFFS, Array, exp
from qlbm_tn.tensor.product import DeviceState, Multiplied, Repeated, Task, apply_in_turn, can_repeat, repeat_all

# A strict run goes on this far past a missed budget, so that a short one still hands back its final state.
GRACE_STEPS = 1000
AGAINST_GROWTH = "Use fewer steps, a larger epsilon, or a smoother, less compressive flow"

# A bound below this is carried as its logarithm.
_SMALL = 1e-250
# A tolerance lies many digits below its unit, and must still be a normal float.
_LEAST_LOG_UNIT = math.log(1e-284)
# The most steps of one launch, which the device cuts short if they are large. Nothing in them may underflow, so they
# end before the level has fallen by this factor.
MOST_REPEATS, _LOG_FALL = 128, math.log(1e-100)


def rounding_floor(steps: int, rounding_per_step: float) -> float:
    return (steps + 4) * rounding_per_step


def require_certifiable(epsilon: float, steps: int, rounding_per_step: float, dtype: str = "float64") -> None:
    if epsilon < (floor := rounding_floor(steps, rounding_per_step)):
        cause = f"rounding is allowed {floor:.1e} over {steps} steps on this grid. Use a larger epsilon or fewer steps."
        raise UncertifiableError(f"epsilon = {epsilon:g} is below what {dtype} can certify: {cause}", floor)


class Budget:
    """``log_growth`` is log alpha, one for all steps or one for each. ``reserve`` is kept back for read-out.

    With ``alternating``, an odd step saves half of its share, and the next one spends it. ``against_growth`` is the
    advice for a run whose errors grow too much.
    """

    def __init__(
        self,
        settings: Settings,
        steps: int,
        log_growth: float | Array,
        rounding_per_step: float,
        reserve: float = 0.0,
        alternating: bool = False,
        against_growth: str = AGAINST_GROWTH,
    ) -> None:
        epsilon = settings.epsilon
        require_certifiable(epsilon, steps, rounding_per_step, settings.dtype)
        self._strict, self.max_bond, self._remedy = settings.strict, settings.max_bond, against_growth
        self.epsilon, self.steps = epsilon, steps
        self.step = -1
        self.bound = 0.0
        self._spent, self._log_bound = 0.0, -math.inf  # in units of the level; and the bound, which may underflow
        self.missed_at: int | None = None
        self._target = (epsilon - reserve) * (1 - 1e-9)
        self._overhead, self._alternating = rounding_per_step, alternating
        self._capped_at: int | None = None
        self._loading = 0.0
        self._log_to_end: Callable[[int], float]
        self._log_of: Callable[[int], float]
        if isinstance(log_growth, np.ndarray):
            self._log_of, log_growth = log_growth.tolist().__getitem__, np.maximum(log_growth, 0.0)
            tails = np.append(np.cumsum(log_growth[::-1])[::-1], 0.0).tolist()
            self._log_to_end = tails.__getitem__
            total = sum(map(exp, tails))
        else:
            true, rate = log_growth, max(log_growth, 0.0)
            self._log_to_end, self._log_of = lambda step: rate * (steps - step), lambda _: true
            total = math.expm1(min(rate * (steps + 1), 700.0)) / math.expm1(min(rate, 699.0)) if rate else steps + 1
        # The part of the budget that rounding alone should take, once it is magnified to the end.
        self.for_rounding = rounding_per_step * total / epsilon
        self.hopeless = self.for_rounding > 1

    def tolerance(self) -> float:
        """What the next step may drop: an equal share of all that is left, less what rounding will take."""
        step = self.step + 1
        if self.missed_at is not None or self.hopeless:
            return self.epsilon / (self.steps + 1)
        share, swing = self._share(step)
        # Dropping much less than rounding adds would keep its noise, and the bonds would explode.
        return max((1 + swing) * (share - 2 * self._overhead), self._overhead / 8)

    def _share(self, step: int) -> tuple[float, float]:
        room = self._target - self._at_end(self._spent)
        swing = (-0.5 if step % 2 else 0.5) if self._alternating and 0 < step < self.steps else 0.0
        return room / (self.steps - step + 1) / exp(max(self._log_to_end(step), -700.0)), swing

    def repeat(self, steps: int, unit: float, fall: float) -> Repeat | None:
        """The rule of ``tolerance`` for a device, with its amounts times ``unit``. None once the budget is lost."""
        if self.missed_at is not None or self.hopeless:
            return None
        (share, swing), left = self._share(self.step + 1), self.steps - self.step
        # An alternating run's last step has no partner that could make up for what it spends.
        steps = min(steps, left - (swing != 0 and self.steps % 2 == 0))
        return Repeat(steps, share * unit, self._overhead * unit, left, swing, fall) if steps > 1 else None

    def _at_end(self, amount: float) -> float:
        return amount and amount * exp(self._log_to_end(max(self.step, 0)))

    def _book(self, log_growth: float, amount: float, log_level: float) -> None:
        self._spent = self._spent * exp(max(log_growth, 0.0)) + amount
        if log_level or self.bound < _SMALL:
            added = math.log(amount) + log_level if amount else -math.inf
            self._log_bound = float(np.logaddexp(self._log_bound + log_growth, added))
            self.bound = exp(self._log_bound) + 5e-324 * (self._log_bound > -math.inf)
        else:
            self.bound = self.bound * exp(log_growth) + amount
            self._log_bound = math.log(self.bound or 5e-324)

    def prepay(self, error: float) -> None:
        """Charge an error that is in the state before step 0."""
        self._book(0.0, error, 0.0)
        self._loading += error

    def resume(self, step: int, bound: float, log_level: float = 0.0) -> None:
        """Take over from a run that reached ``step`` with this bound."""
        self.step = step
        self._book(0.0, bound, 0.0)
        # What the earlier run spent beyond its share of a falling level is not taken from the later steps.
        self._spent = min(bound * exp(min(-log_level, 700.0)), max(bound, self._target * step / (self.steps + 1)))
        grown = self._at_end(bound)
        if step < self.steps and grown + rounding_floor(self.steps - step - 4, self._overhead) > self._target:
            raise UncertifiableError(
                f"epsilon = {self.epsilon:g} leaves nothing for {self.steps - step} more steps: the run has spent "
                f"{bound:.3g}, which may grow to {grown:.3g}. Resume it with a larger epsilon."
            )

    def charge(self, dropped: float, overhead: float, capped: bool = False, log_level: float = 0.0) -> None:
        """Book the next step, in units of exp(``log_level``). ``overhead`` is rounding and the operator's error."""
        self.step += 1
        if self.step:
            self._overhead = overhead
        self._book(self._log_of(self.step - 1) if self.step else 0.0, dropped + overhead, log_level)
        self._note(capped, self.step)

    def _note(self, capped: bool, step: int) -> None:
        if capped and self._capped_at is None:
            self._capped_at = step
        if self.missed_at is None and self._at_end(self.bound) > self.epsilon:
            self.missed_at = self.step

    def charge_all(self, dropped: Array, overhead: Array, capped: bool, log_levels: Array) -> Array:
        """As ``charge`` for several steps after step 0, over which nothing underflows. Returns each bound."""
        first, amounts = self.step + 1, dropped + overhead
        logs = np.fromiter(map(self._log_of, range(first - 1, first - 1 + len(amounts))), float, len(amounts))
        grown, unshrunk = np.exp(logs.cumsum()), np.exp(np.maximum(logs, 0.0).cumsum())
        bounds = grown * (self.bound + (amounts * np.exp(log_levels) / grown).cumsum())
        self._spent = float(unshrunk[-1] * (self._spent + (amounts / unshrunk).sum()))
        self.step, self._overhead, self.bound = self.step + len(amounts), float(overhead[-1]), float(bounds[-1])
        self._log_bound = math.log(self.bound or 5e-324)
        self._note(capped, first)
        return bounds

    def steps_left(self) -> Iterator[int]:
        """The steps still to take, each of which the caller must charge. A strict run stops soon after a miss."""
        while self.step < self.steps:
            missed_at = 0 if self.hopeless else self.missed_at
            if self._strict and missed_at is not None and self.step >= missed_at + GRACE_STEPS:
                return
            yield self.step + 1

    def shortfall(self) -> str:
        """Why epsilon was missed, and the remedy."""
        growth = self._log_to_end(0)
        if self._capped_at is not None and not self.hopeless:
            return f"max_bond = {self.max_bond} is too small from step {self._capped_at} on. Raise max_bond or epsilon"
        if growth > math.log(10):
            return f"the steps may magnify an error by a factor of 10^{growth / math.log(10):.1f}. {self._remedy}"
        if self._loading > self.epsilon / 4:
            cause = "because it is rough or its terms cancel. Raise epsilon or write it more simply"
            return f"loading the initial field costs {self._loading:.2e}, {cause}"
        return f"rounding and the error of the operator cost {self._overhead:.2e} a step. Raise epsilon"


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
