"""The positions of a leap, as states for the driver."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from qlbm_tn.bases.axis import Axis
from qlbm_tn.growth.magnification import Magnification
from qlbm_tn.methods.slabs.account import Account
from qlbm_tn.methods.slabs.gauges import BasisGauges, SlabErrors
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.slab import Slab
from qlbm_tn.methods.slabs.start import keep_checkpoint
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.methods.slabs.terms import StateFields
from qlbm_tn.methods.slabs.trajectory import Position, Stretch
from qlbm_tn.quantities.balance import Dissipation
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.inputs import log10_success_probability
from qlbm_tn.run.ledger import Ledger, Reached, formed_state, log_level
from qlbm_tn.run.readings import Reading
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, to_host
from qlbm_tn.tensor.compress import Approximation
from qlbm_tn.tensor.kronecker import along_each, frobenius
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mosaic import PiecewiseHalving, joined

# The part of epsilon for turning a state into an MPS.
CONVERSION = 0.15


def as_mps(state: Array, axes: Sequence[Axis], model: Model, weights: Array, tolerance: float) -> Approximation:
    """The MPS of h, where f_i = weights[i] h_i, within about the absolute ``tolerance``."""
    phi, m, j = StateFields.of(to_host(state))
    sums = m + model.pair_weight * phi
    f = [model.problem.lattice.rest_weight * phi - m.sum(axis=0)]
    f += [(total + sign * current) / 2 for total, current in zip(sums, j, strict=True) for sign in (1, -1)]
    h = np.stack(f, axis=-1) / weights
    halvings = [PiecewiseHalving(basis.mosaic, basis.weighted(basis.mosaic.rule)) for basis in axes]
    found = joined(h, halvings, Layout(model.problem.shape), tolerance)
    noise = sum(basis.noise for basis in axes) + 8 * UNIT_ROUNDOFF / float(weights.min())
    return Approximation(found.state, found.error * (1 + 1e-9) + noise * frobenius(h))


class Reporter:
    """Errors are taken to grow by the factor of ``grows`` beyond what is booked."""

    def __init__(self, ledger: Ledger, model: Model, account: Account, grows: Magnification) -> None:
        self._ledger, self._model, self._account, self._factor = ledger, model, account, grows.factor
        self.last_formed, self._assumed = 0, bool(grows.caveat)
        self._dissipation = functools.lru_cache(maxsize=1)(self._dissipation_at)
        self._slab_errors: tuple[Stretch, SlabErrors] | None = None

    @functools.cached_property
    def _gauges(self) -> BasisGauges:
        return BasisGauges(self._ledger.inputs, self._model)

    def _dissipation_at(self, time: int) -> Dissipation | None:
        return Dissipation.of(self._model.problem.frozen(time), self._assumed)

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
        step = BasisStep(self._model, position.axes, np)
        excess = to_host(position.state) - step.at_equilibrium(to_host(position.state[0]), position.time)
        off_equilibrium = self._model.off_equilibrium([0.0, *map(frobenius, excess[1:])])
        if off_equilibrium**2 > inputs.settings.epsilon / 100 * norms[0] * min(norms[0], 1.0) or not norms[0]:
            return None
        size = (
            math.log10(norms[0]) + math.log10(inputs.reference_norm) + log_level(inputs, position.time) / math.log(10)
        )
        return lambda last: log10_success_probability(inputs, inputs.norms, last, size)

    def reading(self, previous: Position, stretch: Stretch, steps: int) -> Reading:
        """Of the step that ends so many ``steps`` into a stretch. The stretch before it ended at ``previous``."""
        inputs, slab, position = self._ledger.inputs, stretch.slab, stretch.at(steps)
        before = stretch.at(steps - 1) if slab.length > 1 else previous
        sizes, phi = self._gauges.plain_sizes(self._bound(before)), to_host(stretch.path[0])
        rise = np.zeros(before.state.shape[1:]), 0.0  # after a single step, fluxes are read at the faces
        if slab.length > 1:
            if not self._slab_errors or self._slab_errors[0] is not stretch:
                varies = not inputs.problem.steady
                self._slab_errors = stretch, SlabErrors(stretch, lambda time: self._dissipation(time * varies))
            sizes = self._slab_errors[1].sizes(steps, sizes, lambda earlier: self._bound(stretch.at(earlier)))
            rounding = slab.noise * slab.peak * float(np.linalg.norm(slab.difference, 2)) * frobenius(phi[1:])
            rise = np.tensordot(slab.after(steps - 1) @ slab.difference, phi, 1), rounding
        unit = math.exp(log_level(inputs, position.time)) * inputs.reference_norm
        keep = self._ledger.readings.wants_profiles(position.time)
        return self._gauges.reading((before, position), (sizes, self._bound(position)), rise, unit, keep)

    def formed(self, position: Position) -> Reached:
        keep_checkpoint(self._ledger, position, self._bound(position))
        self.last_formed = position.time
        return self._as_state(position)

    def passing(self, position: Position) -> Reached:
        """Its MPS is only formed if it is asked for."""
        inputs, phi = self._ledger.inputs, position.state[0]
        keep_checkpoint(self._ledger, position, self._bound(position))
        level = math.exp(log_level(inputs, position.time))
        stored = to_host(phi)
        if capacity := self._model.collision.capacity:
            stored = BasisStep(self._model, position.axes, np).times(capacity, stored[None], Slab(0, 1))[0]
        mass = along_each({axis: basis.one[None] for axis, basis in enumerate(position.axes)}, stored).item()
        mass *= inputs.problem.capacity_unit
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
