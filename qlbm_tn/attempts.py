"""Carrying a plan out. Where epsilon is relative to the result, that may take more than one attempt.

The norm of the result is not known beforehand. So an attempt works to a budget relative to the input, and the next one
corrects that budget by the norm that was found.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from qlbm_tn.errors import InputError, UncertifiableError
from qlbm_tn.planning import Choice, choose
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.field import MpsField
from qlbm_tn.results.result import Result
from qlbm_tn.run.checkpoint import Checkpoints
from qlbm_tn.run.driver import Recorder, drive
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Callback, Ledger
from qlbm_tn.run.outcome import Outcome

_MOST_ATTEMPTS = 4


def first_inputs(problem: Problem, settings: Settings, earlier: Result | None = None) -> Inputs:
    if settings.relative_to == "input":
        return Inputs(problem, settings, earlier)
    working = settings.epsilon / 4 * _likely_gain(Inputs(problem, settings, earlier))
    if earlier and "working_epsilon" in earlier.details:
        working = earlier.details["working_epsilon"] * settings.epsilon / earlier.settings.epsilon
    return Inputs(problem, settings, earlier, working)


def _likely_gain(inputs: Inputs) -> float:
    """A cautious guess of the final norm over the reference norm. What enters adds up until it leaves or decays."""
    problem = inputs.problem
    if not inputs.driven or inputs.settings.method == "dense" or not inputs.reference_norm:
        return 1.0
    speeds = [max(-span.low, span.high) for span in problem.velocity_ranges]
    lifetime, filled = min(problem.steps, 1 / (problem.decay or 1e-300)), 0.0
    for length, speed, norms in zip(problem.shape, speeds, np.reshape(problem.scheme.face_norms, (-1, 2)), strict=True):
        depth = min(math.sqrt(problem.diffusivity * lifetime) + speed * lifetime / 2, length)
        filled = math.hypot(filled, math.hypot(*norms) * math.sqrt(depth / 2))
    built = 0.0
    if size := inputs.source.state.norm():
        width = max(abs(MpsField(inputs.source.state, inputs.layout).sum()) / size, 1.0) ** (2 / len(speeds))
        travelled = max(speeds) * lifetime + math.sqrt(8 * problem.diffusivity * lifetime)
        built = size * min(lifetime, lifetime * max(problem.shape) / travelled) / math.sqrt(1 + travelled / width)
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
        """One attempt, after ``spent`` seconds."""
        ledger = Ledger(inputs, self.callback)
        recorder = Recorder(ledger, choice.method, choice.reason, spent)
        try:
            return drive(ledger, choice.route, recorder, self.checkpoints if choice.method.resumable else None)
        except UncertifiableError as error:
            return self.run(*self.chosen(_raised(inputs, error)), spent)

    def improved(self, inputs: Inputs, outcome: Outcome) -> Outcome:
        """``outcome`` if it met its budget, and otherwise the best of further attempts from the start."""
        for _ in range(_MOST_ATTEMPTS - 1):
            working = outcome.result.details.get("working_epsilon")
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
