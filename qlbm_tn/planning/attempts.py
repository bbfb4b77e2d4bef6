"""Carrying a plan out: handing it over if its estimate was wrong, and trying again if its budget was.

The norm of the result is not known beforehand. So an attempt works to a budget relative to the input, and the next one
corrects that budget by the norm that was found.
"""

import contextlib
import dataclasses
import functools
import math
from typing import NamedTuple

from qlbm_tn.errors import InputError, UncertifiableError
from qlbm_tn.planning.choice import DAY, Choice, choose, duration, offers, prepare_method
from qlbm_tn.problem.methods import BRIEF, METHODS
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.field import MpsField
from qlbm_tn.results.result import Result
from qlbm_tn.run.driver import Checkpoints, Outcome, Recorder, drive
from qlbm_tn.run.inputs import Inputs, as_value
from qlbm_tn.run.ledger import Callback, Ledger

# The pace is measured over this many seconds. The better of two such windows counts, as one may hold a compilation.
_WINDOW = 0.1
# A rival has to promise this many times the speed.
_MARGIN = 2.0
# On a line a leap runs out of room long before the grid does. Even one that was asked for is then finished by a dense
# run, if that takes no longer than this.
_STAND_IN_SECONDS = 60.0
_MOST_ATTEMPTS = 4
# The relative bound of a point or a flux is up to some 100 times that of the field. The first budget is that much
# tighter if epsilon is to hold for them, and otherwise enough for their bounds to be within about ten epsilons.
_TIGHTER_FOR_POINTS = {"quantities": 100.0, "result": 10.0}


class Referee:
    """For one attempt. Once it has given a method up, ``verdict`` holds the next one and the reason."""

    def __init__(self, inputs: Inputs, method: str) -> None:
        self._inputs, self._steps = inputs, inputs.problem.steps
        self._measured: dict[str, float] = {}  # the seconds for a step of each method that has had its turn
        self._estimate = functools.cache(self._whole_run)
        self.begin(method)

    def begin(self, method: str) -> None:
        self._method, self._rate = method, 0.0
        self._mark: tuple[int, float] | None = None
        self.verdict: tuple[str, str] | None = None

    @functools.cached_property
    def _offers(self) -> dict[str, float]:
        return offers(self._inputs)[0]

    def _whole_run(self, name: str) -> float:
        with contextlib.suppress(InputError):
            route = prepare_method(name, self._inputs).route
            return math.inf if route.outgrows else route.seconds or 0.0
        return math.inf

    def _rest(self, name: str, step: int, most: float) -> float:
        """What it would need from ``step`` on. No effort goes into an estimate that cannot be below ``most``."""
        left = self._steps - step
        if name in self._measured:
            return self._measured[name] * left
        share = left / self._steps if METHODS[name].single_steps else 1.0
        return self._estimate(name) * share if self._offers[name] * share < most else math.inf

    def _rival(self, step: int, most: float, reliable: bool = False) -> str | None:
        """The quickest other method, if it needs less than ``most``. A ``reliable`` one has an even pace."""
        best = None
        for name in sorted(self._offers, key=self._offers.__getitem__):
            others = name != self._method and METHODS[name].even_pace >= reliable
            if others and (seconds := self._rest(name, step, most)) < most:
                best, most = name, seconds
        return best

    def gives_up(self, step: int, seconds: float) -> bool:
        """After the present method has taken ``seconds`` to reach ``step``."""
        self._mark = self._mark or (step, seconds)
        if seconds - self._mark[1] < _WINDOW or step == self._mark[0]:
            return False
        earlier, self._rate = self._rate, (seconds - self._mark[1]) / (step - self._mark[0])
        self._mark, rate = (step, seconds), min(earlier, self._rate)
        if leaps := not METHODS[self._method].single_steps:  # it gathers pace, so it may first lose a rival's time
            most = min(seconds, seconds * (self._steps - step) / step / _MARGIN) - BRIEF / 2
            rival, why = self._rival(step, most, reliable=True) if most > 0 else None, f"had taken {duration(seconds)}"
        else:
            rest = rate * (self._steps - step)
            rival = self._rival(step, (rest - BRIEF / 2) / _MARGIN) if rest > BRIEF else None
            why = f"would have needed {duration(rest)} more"
        if rival:
            self._measured[self._method] = math.inf if leaps else rate
            self.verdict = rival, f'at step {step}, "{self._method}" {why}'
        return bool(rival)

    def stopped_short(self, step: int, asked_for: bool) -> None:
        """The present method has outgrown its memory at ``step``."""
        self._measured[self._method] = math.inf
        rival = None
        if not asked_for:
            rival = self._rival(step, DAY)
        elif len(self._inputs.problem.shape) == 1:
            rival = self._rival(step, _STAND_IN_SECONDS, reliable=True)
        self.verdict = (rival, f'at step {step}, "{self._method}" outgrew max_memory') if rival else None


def first_inputs(problem: Problem, settings: Settings, earlier: Result | None = None) -> Inputs:
    if settings.relative_to == "input" or problem.steady_state:  # whose reference norm is that of the result
        return Inputs(problem, settings, earlier)
    with (trial := Inputs(problem, settings, earlier)).backend.guarded():
        working = settings.epsilon / 4 * _likely_gain(trial)
    if len(trial.targets.sums) < len(settings.quantities):
        working /= min(math.sqrt(math.prod(problem.shape)), _TIGHTER_FOR_POINTS[settings.relative_to])
    if earlier and earlier.facts.working_epsilon:
        working = earlier.facts.working_epsilon * settings.epsilon / earlier.settings.epsilon
    return Inputs(problem, settings, earlier, working)


def _likely_gain(inputs: Inputs) -> float:
    """A cautious guess of the final norm over the reference norm. What enters adds up until it leaves or decays."""
    problem = inputs.problem
    if not inputs.driven or inputs.settings.method == "dense" or inputs.rough_nodes or not inputs.reference_norm:
        return 1.0
    speeds = [span.speed for span in problem.velocity_ranges]
    lifetime, filled = min(problem.steps, 1 / (problem.decay or 1e-300)), 0.0
    built, crossing = 0.0, max(problem.shape) / (max(speeds) + math.sqrt(8 * problem.diffusivity / lifetime))
    for one, field in inputs.loaded_drives:
        size, active = one.peak * field.state.norm() * as_value(problem, one), min(len(one.during), lifetime)
        if one.place == "source" and size:
            spread = abs(MpsField(field.state, inputs.layout).sum()) / field.state.norm()
            width = max(spread, 1.0) ** (2 / len(speeds))
            travelled = max(speeds) * lifetime + math.sqrt(8 * problem.diffusivity * lifetime)
            built = math.hypot(built, size * min(active, crossing) / math.sqrt(1 + travelled / width))
        elif isinstance(one.place, tuple):
            (axis, side), reach = one.place, math.sqrt(problem.diffusivity * lifetime)
            depth, law = min(reach + speeds[axis] * lifetime / 2, problem.shape[axis]), problem.boundary[axis][side].law
            if law.conducts:  # the face's value builds up until the flow, diffusion or the face itself takes it away
                size /= 3 * (speeds[axis] + problem.diffusivity / min(reach, problem.shape[axis])) + law.conductance
            filled = math.hypot(filled, size * math.sqrt(depth / 2))
    left = inputs.norms.initial * math.exp(-problem.decay * problem.steps)
    return max(math.hypot(left, filled, built) / inputs.reference_norm, 1e-3)


class Attempts(NamedTuple):
    """What all the attempts at one plan share. ``checkpoints`` apply to those whose method can be resumed."""

    callback: Callback | None = None
    checkpoints: Checkpoints | None = None

    def chosen(self, inputs: Inputs) -> tuple[Inputs, Choice]:
        """A working budget that rounding would overrun is raised, as the result may still meet what was asked."""
        try:
            with inputs.backend.guarded():
                return inputs, choose(inputs)
        except UncertifiableError as error:
            return self.chosen(_with_larger_budget(inputs, error))

    def run(self, inputs: Inputs, choice: Choice, spent: float = 0.0) -> Outcome:
        """One attempt, after ``spent`` seconds. Under "auto", other methods may take it over."""
        referee = Referee(inputs, choice.method.name)
        free = inputs.settings.method == "auto" and inputs.settings.dtype == "float64"
        try:
            outcome, turns = self._turn(inputs, choice, spent, referee if free else None), []
        except UncertifiableError as error:
            return self.run(*self.chosen(_with_larger_budget(inputs, error)), spent)
        while (result := outcome.result).step < inputs.problem.steps:
            if not referee.verdict and result.facts.outgrew_memory:
                referee.stopped_short(result.step, asked_for=not free)
            if not referee.verdict:
                break
            name, why = referee.verdict
            turns.append({"step": result.step, "from": result.method, "to": name})
            outcome = self._take_over(inputs, result, name, f"{why}, so it was handed over", referee if free else None)
            outcome.result.details["handovers"] = turns
            referee.verdict = referee.verdict if free else None
        return outcome

    def _turn(self, inputs: Inputs, choice: Choice, spent: float, referee: Referee | None) -> Outcome:
        ledger = Ledger(inputs, self.callback)
        recorder = Recorder(ledger, choice.method, choice.reason, spent)
        if referee:
            referee.begin(choice.method.name)
        checkpoints = self.checkpoints if choice.method.resumable else None
        return drive(ledger, choice.route, recorder, checkpoints, referee.gives_up if referee else None)

    def _take_over(self, inputs: Inputs, result: Result, name: str, reason: str, referee: Referee | None) -> Outcome:
        """It starts again if it cannot go on within the budget, or would inherit a bound that is only an estimate."""
        if result.certified:
            with contextlib.suppress(InputError):
                following = inputs.continuing(result)
                choice = prepare_method(name, following)._replace(reason=reason)
                if choice.route.fits_at_first:
                    return self._turn(following, choice, 0.0, referee)
        return self._turn(inputs, prepare_method(name, inputs)._replace(reason=reason), result.seconds, referee)

    def improved(self, inputs: Inputs, outcome: Outcome) -> Outcome:
        """``outcome`` if it met its budget, and otherwise the best of further attempts from the start."""
        for _ in range(_MOST_ATTEMPTS - 1):
            working = outcome.result.facts.working_epsilon
            # A dense run drops nothing, so its bound does not follow its budget.
            if outcome.met or not working or not outcome.result.max_bond:
                break
            if (following := outcome.next_working_epsilon(working)) is None:
                break
            try:
                inputs, choice = self.chosen(Inputs(inputs.problem, inputs.asked, None, following))
                again = self.run(inputs, choice, outcome.result.seconds)
            except InputError:  # a tighter budget is out of reach, as when its modes do not fit
                break
            if again.result.step < outcome.result.step and inputs.asked.relative_to == "quantities":
                break
            if not again.met and again.bound > 0.7 * outcome.bound and following < working and again.bound < math.inf:
                return again if again.bound < outcome.bound else outcome
            outcome = again
        return outcome


def _with_larger_budget(inputs: Inputs, error: UncertifiableError) -> Inputs:
    """Inputs whose working budget the run can keep to. If there are none, ``error`` is raised."""
    if inputs.working_epsilon is None:
        raise error
    if not error.floor:  # an earlier run has spent it
        return Inputs(inputs.problem, inputs.asked, None, inputs.working_epsilon)
    if error.floor > inputs.asked.epsilon and not inputs.driven:
        raise UncertifiableError(str(error).replace(f"{inputs.working_epsilon:g}", f"{inputs.asked.epsilon:g}", 1))
    return dataclasses.replace(inputs, working_epsilon=2 * error.floor)
