"""method="march": the flagged branch of the dilated state as an MPS, step by step."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from qlbm_tn.backends import get_backend
from qlbm_tn.errors import PerformanceWarning, warn
from qlbm_tn.methods import magnification
from qlbm_tn.methods.magnification import Magnification
from qlbm_tn.methods.stability import GrowthWatch
from qlbm_tn.run.budget import Budget, require_certifiable
from qlbm_tn.run.inputs import USEFUL_GROWTH, Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.run.route import Reached, Route, States
from qlbm_tn.run.stepping import Stepper, typical_rounding
from qlbm_tn.scheme.dynamics import Step
from qlbm_tn.support.memory import machine_memory
from qlbm_tn.tensor.compress import Approximation, orthonormalisation_allowance
from qlbm_tn.tensor.product import Adder, DeviceState, Multiplier
from qlbm_tn.tensor.simplify import simplify

# Rough seconds a step: for the cube of the bond dimension, and for one node of the dense method.
_A_CUBED_BOND, _A_NODE = 4e-8, 5e-9
_WIDE, _VERY_WIDE = 48, 256


def rounding_per_step(inputs: Inputs) -> float:
    problem = inputs.problem
    sweeps = 1 + (not problem.uniform_velocity) + 3 * bool(problem.obstacle) + bool(inputs.driven)
    return typical_rounding(len(inputs.layout.sites), inputs.settings.dtype) * sweeps


def seconds(inputs: Inputs) -> float:
    """Estimate the time on one core. Bonds grow as a non-uniform flow winds the field up, and the cost with them."""
    problem = inputs.problem
    per_site = 8e-6
    if not problem.uniform_velocity:
        speed = max(span.high - span.low for span in problem.velocity_ranges)
        per_site = 25e-6 * min(1 + 4 * speed * problem.steps / max(problem.shape), 10) ** 2
    per_site *= 10 ** (bool(problem.obstacle) + (len(problem.shape) == 3))
    return (problem.steps - inputs.first_step) * len(inputs.layout.sites) * per_site


def prepare(inputs: Inputs) -> Route:
    return Route(_states, seconds(inputs))


def _states(ledger: Ledger) -> States:
    march = March(ledger)
    if ledger.inputs.earlier:
        yield march.reached(march.stepper.state, 0.0)
    for state, dropped in march.stepper:
        yield march.reached(state, dropped)


class March:
    """One march, from step 0 or from where an earlier run ended. Its ``stepper`` gives h at each step.

    It may spend a ``share`` of epsilon.
    """

    def __init__(self, ledger: Ledger, share: float = 1.0) -> None:
        self._ledger, inputs = ledger, ledger.inputs
        settings = dataclasses.replace(inputs.settings, epsilon=share * inputs.settings.epsilon)
        problem, rounding = inputs.problem, rounding_per_step(inputs)
        require_certifiable(settings.epsilon, problem.steps, rounding, settings.dtype)
        tolerance = 1e-3 * inputs.epsilon_at_start * inputs.norms.later / (problem.steps + 1)
        injection = inputs.dynamics.injection(inputs.source, tolerance) if inputs.norms.later else None
        start = self._start()
        most = min(USEFUL_GROWTH, settings.epsilon / (30 * rounding * (problem.steps + 4)))
        grows = magnification.proved(inputs, most)
        if grows is None and inputs.growth_may_be_estimated:
            shapes = [start.to_mps() if inputs.earlier else inputs.start.state]
            shapes += [injection.state] if injection else []
            grows = magnification.estimated(inputs, functools.partial(magnification.trial, inputs, shapes))
        grows = grows or Magnification(inputs.step_bounds.log_norms)
        self._watch = GrowthWatch(inputs, inputs.norms) if grows.caveat else None
        log_level = functools.partial(inputs.norms.log_level, problem.decay) if problem.decay else None
        grows.note(ledger)
        factor = grows.factor * inputs.dynamics.gain
        # At one steady tolerance, a uniform flow keeps the trails of its own truncations, and its bonds creep up.
        # Under a cap, what the larger steps spend could be missed by the others.
        alternating = inputs.flow.uniform and problem.periodic and not inputs.driven and not settings.max_bond
        self.budget = ledger.budget = Budget(
            settings, problem.steps, grows.log_growth, rounding * factor, inputs.reserve, alternating
        )
        unit, steps = inputs.reference_norm / factor, self._steps(injection, tolerance)
        if earlier := inputs.earlier:
            moved = earlier.populations.weighted()[0].error
            moved += 2 * orthonormalisation_allowance(earlier.state) * start.norm
            inherited = ledger.inherit(inputs.reference_norm) + (moved and moved / unit)
            self.budget.resume(earlier.step, inherited, log_level(earlier.step) if log_level else 0.0)
        else:
            steps = itertools.chain([Step([Multiplier(simplify(inputs.flow.start()))], inputs.flow.defect)], steps)
            self.budget.prepay(inputs.loading_error * factor)
        self._probe = inputs.layout.centre, inputs.flow.weights
        self.stepper = Stepper(start, steps, self.budget, unit, ledger.placement, self._probe, log_level)

    def _start(self) -> DeviceState:
        """The initial field, or the earlier run's h. The weights of h may change with the number of steps."""
        inputs, backend = self._ledger.inputs, self._ledger.placement.stepper
        if (earlier := inputs.earlier) is None:
            return DeviceState.load(backend, inputs.field.state)
        reweighted = np.diag(earlier.state_weights / inputs.flow.weights)
        return DeviceState.load(backend, earlier.state.map_site(inputs.layout.centre, reweighted))

    def _steps(self, injection: Approximation | None, tolerance: float) -> Iterator[Step]:
        inputs, added = self._ledger.inputs, injection and Adder(*injection)
        varies = inputs.dynamics.injection_varies
        for time, step in enumerate(inputs.dynamics.steps(inputs.first_step), inputs.first_step):
            if step.sampled:
                self._ledger.add_caveats(*(f"{key} was only sampled at some steps" for key in step.sampled))
            if varies and (injection := inputs.dynamics.injection(inputs.source, tolerance, time)):
                added = Adder(*injection)
            yield step._replace(factors=[*step.factors, added]) if added else step

    def reached(self, state: DeviceState, dropped: float) -> Reached:
        """What the stepper has just given, for the driver."""
        ledger, step, bound = self._ledger, self.budget.step, self.budget.bound
        mass, norm = state.observe(self._probe)
        if self._watch:
            self._watch.check(step, norm)
        if state.bond >= _WIDE and not state.backend.fused:
            _warn_of_width(ledger, state.bond, step)
        return Reached(
            step,
            state.bond,
            dropped,
            bound,
            mass,
            norm,
            lambda: ledger.snapshot(step, state.to_mps(), bound),
            lambda: ledger.snapshot(step, state.moved(get_backend("cpu")).to_mps(), bound),
        )


def _warn_of_width(ledger: Ledger, bond: int, step: int) -> None:
    """Once, when the rest of the run will be long and the MPS no longer pays."""
    problem, nodes = ledger.inputs.problem, math.prod(ledger.inputs.problem.shape)
    each = _A_CUBED_BOND * bond**3
    if "wide_from" in ledger.details or each * (problem.steps - step) <= 10:
        return
    fits = 40 * problem.lattice.size * nodes < machine_memory()
    loses = each > 10 * _A_NODE * nodes if fits else bond >= _VERY_WIDE
    if loses:
        ledger.details["wide_from"] = step
        remedy = 'method "dense" should be much faster' if fits else "a larger epsilon or smoother data would narrow it"
        message = (
            f"the bond dimension is {bond} at step {step} of {problem.steps}, and a step costs its cube: {remedy}."
        )
        warn(message, PerformanceWarning)
