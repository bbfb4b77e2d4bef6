"""The positions of a leap, as states for the driver."""

import functools
import math
from collections.abc import Callable

import numpy as np

from qlbm_tn.methods.leap import gauges, resuming
from qlbm_tn.methods.leap.account import Account
from qlbm_tn.methods.leap.fields import as_mps
from qlbm_tn.methods.leap.forming import formed_state, log_level
from qlbm_tn.methods.leap.model import Model
from qlbm_tn.methods.leap.step import Step
from qlbm_tn.methods.leap.trajectory import Position
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.run.probability import log10_success_probability
from qlbm_tn.run.readings import Reading
from qlbm_tn.run.route import Reached
from qlbm_tn.support.arrays import to_host
from qlbm_tn.tensor.kronecker import along_each, frobenius

# The part of epsilon for turning a state into an MPS.
CONVERSION = 0.15


class Reporter:
    """Errors are taken to grow by ``factor`` beyond what is booked."""

    def __init__(self, ledger: Ledger, model: Model, account: Account, factor: float) -> None:
        self._ledger, self._model, self._account, self._factor = ledger, model, account, factor
        self.last_formed = 0

    def _bound(self, position: Position) -> float:
        return self._factor * self._account.bound(position.spent)

    def _as_state(self, position: Position) -> Reached:
        inputs = self._ledger.inputs
        tolerance = CONVERSION * inputs.settings.epsilon
        state, dropped = as_mps(position.state, position.axes, self._model, inputs.flow.weights, tolerance)
        formed = formed_state(self._ledger, position.time, state, self._bound(position) + dropped, dropped)
        return formed._replace(log10_probability=self._probability(position))

    def _probability(self, position: Position) -> Callable[[Snapshot], float] | None:
        """Where the state is so near equilibrium that |g| is |phi|, the amplitudes need not be formed."""
        inputs, norms = self._ledger.inputs, [*map(frobenius, position.state)]
        step = Step(self._model, position.axes, np)
        excess = to_host(position.state) - step.at_equilibrium(to_host(position.state[0]), position.time)
        off_equilibrium = self._model.off_equilibrium([0.0, *map(frobenius, excess[1:])])
        if off_equilibrium**2 > inputs.settings.epsilon / 100 * norms[0] * min(norms[0], 1.0) or not norms[0]:
            return None
        size = (
            math.log10(norms[0]) + math.log10(inputs.reference_norm) + log_level(inputs, position.time) / math.log(10)
        )
        return lambda last: log10_success_probability(inputs, inputs.norms, last, size)

    def reading(self, before: Position, position: Position) -> Reading:
        """From two positions that are a step apart."""
        inputs = self._ledger.inputs
        earlier, unit = (math.exp(log_level(inputs, one.time)) * inputs.reference_norm for one in (before, position))
        phi, rounding = gauges.probed(position, inputs.stencils)
        by_node = self._ledger.readings.wants_profiles(position.time)
        fluxes, bounds, lines = gauges.fluxes(self._model, before, self._bound(before), by_node)
        bound, profiles = unit * (self._bound(position) + rounding), tuple(line * unit for line in lines)
        return Reading(unit * phi, bound, unit * fluxes, earlier * bounds, profiles)

    def formed(self, position: Position) -> Reached:
        resuming.keep(self._ledger, position, self._bound(position))
        self.last_formed = position.time
        return self._as_state(position)

    def passing(self, position: Position) -> Reached:
        """Its MPS is only formed if it is asked for."""
        inputs, phi = self._ledger.inputs, position.state[0]
        resuming.keep(self._ledger, position, self._bound(position))
        level = math.exp(log_level(inputs, position.time))
        mass = along_each({axis: basis.one[None] for axis, basis in enumerate(position.axes)}, to_host(phi)).item()
        mass, size = (level * inputs.reference_norm * amount for amount in (mass, frobenius(phi)))
        formed = functools.cache(lambda: self._as_state(position).snapshot())
        return Reached(
            position.time,
            0,
            0.0,
            level * self._bound(position),
            mass,
            size,
            formed,
            formed,
            self._probability(position),
        )
