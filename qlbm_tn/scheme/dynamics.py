"""The steps of any problem, as factors ready for a device."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.base import Backend
from qlbm_tn.loading.fields import load_coefficient
from qlbm_tn.loading.geometry import solid_pieces
from qlbm_tn.loading.sampling import with_scale_at_centre
from qlbm_tn.problem.problem import Problem
from qlbm_tn.scheme import unsteady
from qlbm_tn.scheme.flow import Flow, cheapest
from qlbm_tn.scheme.open_faces import Balancing, balancing, largest_ratio
from qlbm_tn.scheme.streaming import transport
from qlbm_tn.support.floats import UNIT_ROUNDOFF
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.compress import Approximation, orthonormalisation_allowance
from qlbm_tn.tensor.device_state import DeviceState
from qlbm_tn.tensor.nodewise import constant, local
from qlbm_tn.tensor.product import Adder, Multiplier, apply_in_turn, in_arms, multipliers
from qlbm_tn.tensor.simplify import merge_repeats, simplify


class StepFactors(NamedTuple):
    """Factors in the order that they apply, and the operator-norm error of the first."""

    factors: Sequence[Multiplier | Adder]
    defect: float
    sampled: tuple[str, ...] = ()  # the components of the velocity whose error is only an estimate


class Dynamics:
    """``flow`` is that of any one step, and ``tolerance`` the aim for the velocity at the others."""

    def __init__(self, problem: Problem, flow: Flow, tolerance: float, backend: Backend) -> None:
        self._problem, self._flow = problem, flow
        self._tolerance, self._backend = tolerance, backend
        self._moves, gain = transport(problem.scheme, solid_pieces(problem, flow.layout))
        self.gain = gain * largest_ratio(problem)

    @functools.cached_property
    def _streaming(self) -> list[Multiplier]:
        return multipliers([simplify(operator) for operator in self._moves])

    @functools.cached_property
    def _first_balancing(self) -> Balancing | None:
        return balancing(self._problem.frozen(0), self._tolerance)

    def _with_transport(self, collision: StepFactors, time: int) -> StepFactors:
        """The whole step that starts at ``time``."""
        problem, flow, scaling = self._problem, self._flow, self._first_balancing
        if scaling and time and not problem.steady:
            scaling = balancing(problem.frozen(time), self._tolerance)
        if not scaling:
            return collision._replace(factors=[*collision.factors, *self._streaming])
        collision_norm = 1 + 2 * float(np.linalg.norm(flow.high / flow.weights))
        factors = [*collision.factors, Multiplier(simplify(scaling.operator)), *self._streaming]
        return StepFactors(
            factors, collision.defect + collision_norm * scaling.error, collision.sampled + scaling.sampled
        )

    @property
    def transport_varies(self) -> bool:
        """Whether a balanced face passes on a part of a source that changes with time."""
        return bool(not self._problem.steady and self._first_balancing)

    def transported(self, given: Approximation, tolerance: float, time: int) -> Approximation:
        """An addition to h after the collision at ``time``, as one after the streaming."""
        factors, defect, _ = self._with_transport(StepFactors([], 0.0), time)
        moved = apply_in_turn(factors, DeviceState.load(self._backend, given.state), tolerance, None)
        error = given.error + (orthonormalisation_allowance(given.state) + defect) * given.state.norm()
        return Approximation(moved.state.to_mps(), self.gain * (error + moved.dropped + moved.rounding))

    def steps(self, first: int = 0, arms: bool = True) -> Iterator[StepFactors]:
        """Without the injection, from the step that starts at time ``first`` to the last.

        With ``arms``, the factors are cut in two where that pays.
        """
        problem, flow = self._problem, self._flow
        if problem.steady:
            collision, defect = flow.collision(problem), flow.collision_defect(problem)
            if len(self._moves) == 1 and not self._first_balancing:
                factors = cheapest(collision, self._moves[0])
                step = StepFactors(in_arms(factors, flow.layout.centre) if arms else multipliers(factors), defect)
            else:
                step = self._with_transport(StepFactors(multipliers([simplify(collision)]), defect), 0)
            return itertools.repeat(step, problem.steps - first)
        modes, times = unsteady.modes(problem), range(first, problem.steps)
        return map(self._with_transport, self._combined(modes, first) if modes else map(self._rebuilt, times), times)

    def _rebuilt(self, time: int) -> StepFactors:
        flow = Flow.load(self._problem.frozen(time), self._tolerance)
        collision = multipliers([simplify(flow.collision(self._problem))])
        return StepFactors(collision, flow.collision_defect(self._problem), flow.estimated)

    def _combined(self, modes: Sequence[unsteady.Mode], first: int) -> Iterator[StepFactors]:
        """The collision is linear in the velocity, so each mode's part is built once, and a step only mixes them."""
        problem, lattice, layout = self._problem, self._problem.lattice, self._flow.layout
        at_rest = dataclasses.replace(self._flow, equilibrium=constant(layout.sizes(), layout.centre, lattice.weights))
        parts = [at_rest.keeping(problem) + at_rest.relaxing(problem)]
        peaks = [float(np.abs(mode.factors).max()) or 1.0 for mode in modes]
        error, sampled = np.zeros(lattice.size), set()
        for mode, peak in zip(modes, peaks, strict=True):
            drift = constant(layout.sizes(), layout.centre, np.zeros(lattice.size))
            for source, slopes in zip(mode.velocity, peak * lattice.slopes.T, strict=True):
                field = load_coefficient(source, self._tolerance / (peak * len(modes)))
                component = with_scale_at_centre(field.state.to_host(), layout)
                if peak * field.size.largest >= lattice.speed_limit:
                    component = indicator.without_padding(component, layout)
                drift = drift + component.map_site(layout.centre, slopes[:, None])
                error += np.abs(slopes) * (
                    field.error.largest + (4 * UNIT_ROUNDOFF + mode.error / peak) * field.size.largest
                )
                sampled.update([source.key] * (not field.proved))
            parts.append(dataclasses.replace(self._flow, equilibrium=merge_repeats(drift)).relaxing(problem))
        size = len(parts) * lattice.size
        blocks = [local(layout, np.eye(size, lattice.size, -k * lattice.size)) @ part for k, part in enumerate(parts)]
        (stack,) = multipliers([simplify(functools.reduce(lambda a, b: merge_repeats(a + b), blocks))])
        defect = dataclasses.replace(self._flow, error=error).collision_defect(problem)
        for time in range(first, problem.steps):
            weights = np.array([1.0, *(mode.factors[time] / peak for mode, peak in zip(modes, peaks, strict=True))])
            yield StepFactors([stack.combined(layout.centre, weights)], defect, tuple(sorted(sampled)))
