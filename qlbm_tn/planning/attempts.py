"""Carrying a plan out. Unless epsilon is relative to the input, that may take more than one attempt.

The norm of the result is not known beforehand. So an attempt works to a budget relative to the input, and the next one
corrects that budget by the norm that was found.
"""

import contextlib
import dataclasses
import math
from typing import NamedTuple

from qlbm_tn.errors import InputError, UncertifiableError
from qlbm_tn.planning.choice import Choice, choose, prepared
from qlbm_tn.planning.handover import Referee
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.field import MpsField
from qlbm_tn.results.result import Result
from qlbm_tn.run.driver import Checkpoints, Outcome, Recorder, drive
from qlbm_tn.run.inputs import Inputs, as_value
from qlbm_tn.run.ledger import Callback, Ledger

_MOST_ATTEMPTS = 4
# The relative bound of a point or a flux is first taken to be up to this many times that of the field.
_LIKELY_LOSS = 100.0


def first_inputs(problem: Problem, settings: Settings, earlier: Result | None = None) -> Inputs:
    if settings.relative_to == "input" or problem.steady_state:  # whose reference norm is that of the result
        return Inputs(problem, settings, earlier)
    with (trial := Inputs(problem, settings, earlier)).backend.guarded():
        working = settings.epsilon / 4 * _likely_gain(trial)
    if settings.relative_to == "quantities" and len(trial.targets.sums) < len(settings.quantities):
        working /= min(math.sqrt(math.prod(problem.shape)), _LIKELY_LOSS)
    if earlier and earlier.facts.working_epsilon:
        working = earlier.facts.working_epsilon * settings.epsilon / earlier.settings.epsilon
    return Inputs(problem, settings, earlier, working)


def _likely_gain(inputs: Inputs) -> float:
    """A cautious guess of the final norm over the reference norm. What enters adds up until it leaves or decays."""
    problem = inputs.problem
    if not inputs.driven or inputs.settings.method == "dense" or inputs.rough_seconds or not inputs.reference_norm:
        return 1.0
    speeds = [max(-span.low, span.high) for span in problem.velocity_ranges]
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
    return max(
        math.hypot(inputs.norms.initial * math.exp(-problem.decay * problem.steps), filled, built)
        / inputs.reference_norm,
        1e-3,
    )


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
            return self.chosen(_raised(inputs, error))

    def run(self, inputs: Inputs, choice: Choice, spent: float = 0.0) -> Outcome:
        """One attempt, after ``spent`` seconds. Under "auto", other methods may take it over."""
        referee = Referee(inputs, choice.method.name)
        free = inputs.settings.method == "auto" and inputs.settings.dtype == "float64"
        try:
            outcome, turns = self._turn(inputs, choice, spent, referee if free else None), []
        except UncertifiableError as error:
            return self.run(*self.chosen(_raised(inputs, error)), spent)
        while (result := outcome.result).step < inputs.problem.steps:
            if not referee.verdict and result.facts.outgrew_memory:
                referee.stopped_short(result.step, asked_for=not free)
            if not referee.verdict:
                break
            name, why = referee.verdict
            turns.append({"step": result.step, "from": result.method, "to": name})
            outcome = self._taken_over(inputs, result, name, f"{why}, so it was handed over", referee if free else None)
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

    def _taken_over(self, inputs: Inputs, result: Result, name: str, reason: str, referee: Referee | None) -> Outcome:
        """It starts again if it cannot go on within the budget, or would inherit a bound that is only an estimate."""
        if result.certified:
            with contextlib.suppress(InputError):
                following = inputs.continuing(result)
                choice = prepared(name, following)._replace(reason=reason)
                if choice.route.fits_at_first:
                    return self._turn(following, choice, 0.0, referee)
        return self._turn(inputs, prepared(name, inputs)._replace(reason=reason), result.seconds, referee)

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


def _raised(inputs: Inputs, error: UncertifiableError) -> Inputs:
    """Inputs whose working budget the run can keep to. If there are none, ``error`` is raised."""
    if inputs.working_epsilon is None:
        raise error
    if not error.floor:  # an earlier run has spent it
        return Inputs(inputs.problem, inputs.asked, None, inputs.working_epsilon)
    if error.floor > inputs.asked.epsilon and not inputs.driven:
        raise UncertifiableError(str(error).replace(f"{inputs.working_epsilon:g}", f"{inputs.asked.epsilon:g}", 1))
    return dataclasses.replace(inputs, working_epsilon=2 * error.floor)
