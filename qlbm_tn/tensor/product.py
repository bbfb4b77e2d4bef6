"""An operator times a state, compressed on a device, with a bound on the error."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends.base import Backend
from qlbm_tn.errors import InputError
from qlbm_tn.floats import Array, norm, times_power_of_two
from qlbm_tn.tensor.compress import orthonormalisation_allowance
from qlbm_tn.tensor.gauge import Gauged, gauge
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS


class Resident(NamedTuple):
    """A left-orthonormal state on a device: ``handle * 2**exponent``."""

    backend: Backend
    handle: Any
    exponent: int
    mantissa: float  # the norm of ``handle``
    bond: int

    @staticmethod
    def load(backend: Backend, state: MPS) -> "Resident":
        canonical = state.left_orthonormal()
        mantissa = norm(canonical.cores[-1])
        if not math.isfinite(mantissa):
            raise InputError("the state holds NaN or infinity: every entry must be finite.")
        handle = backend.load_state(canonical.cores)
        return Resident(backend, handle, canonical.exponent, mantissa, canonical.max_bond)

    @property
    def norm(self) -> float:
        return times_power_of_two(self.mantissa, self.exponent)

    def to_mps(self) -> MPS:
        return MPS(self.backend.cores(self.handle), self.exponent)


class Product(NamedTuple):
    """``|operator @ input - state| <= dropped + rounding``."""

    state: Resident
    dropped: float
    rounding: float


def apply_in_turn(
    factors: Sequence["Multiplier | Adder"], state: Resident, tolerance: float, max_bond: int | None
) -> Product:
    """Apply each of ``factors``, sharing ``tolerance``. The errors add, so all but the first must have norm 1."""
    dropped = rounding = 0.0
    for index, factor in enumerate(factors):
        share = max(tolerance - dropped, tolerance / len(factors)) / (len(factors) - index)
        state, lost, rounded = factor.apply(state, share, max_bond)
        dropped, rounding = dropped + lost, rounding + rounded
    return Product(state, dropped, rounding)


class Multiplier:
    """An operator made ready for many products on one device."""

    def __init__(self, backend: Backend, operator: MPO) -> None:
        self.operator = operator
        self._backend = backend
        self._gauged = gauged = gauge(operator)
        self.norm_bound = gauged.norm_bound
        self._fixed = None if gauged.is_loose() else self._load(gauged)

    def _load(self, gauged: Gauged) -> tuple[Any, int]:
        return self._backend.load_operator(gauged.operator.cores, gauged.left_norms), gauged.operator.exponent

    def apply(self, state: Resident, tolerance: float, max_bond: int | None = None) -> Product:
        """Multiply, dropping at most the absolute ``tolerance`` unless ``max_bond`` binds."""
        backend = self._backend
        handle, exponent = self._fixed or self._load(gauge(self.operator, state.to_mps().to_host().cores))
        exponent += state.exponent
        limit = min(times_power_of_two(tolerance, -exponent), 1e6)
        done = backend.sweep(handle, state.handle, limit, max_bond)
        return Product(
            Resident(backend, done.state, exponent + done.exponent, done.norm, done.bond),
            times_power_of_two(done.dropped, exponent),
            times_power_of_two(done.rounding, exponent) if state.mantissa else 0.0,
        )

    def combined(self, site: int, weights: Array) -> "Multiplier":
        """This operator stacks others along the out leg of ``site``. Their sum, with ``weights`` of size at most 1."""

        def summed(operator: MPO) -> MPO:
            core = operator.cores[site]
            return operator.with_core(
                site, np.tensordot(weights, core.reshape(len(core), len(weights), -1, *core.shape[2:]), (0, 1))
            )

        new = copy.copy(self)
        new.operator = summed(self.operator)
        if self._fixed:
            reach = np.where(np.arange(len(self._gauged.left_norms)) > site, math.sqrt(len(weights)), 1.0)
            new._fixed = new._load(Gauged(summed(self._gauged.operator), self._gauged.left_norms * reach))
        return new


class Adder:
    """A state to add, which is itself within ``error``."""

    def __init__(self, backend: Backend, state: MPS, error: float) -> None:
        self._own = Resident.load(backend, state)
        self._state, self._error = self._own.to_mps(), error + orthonormalisation_allowance(state) * self._own.norm
        self._identity = Multiplier(backend, MPO.identity(state.sizes))

    def apply(self, state: Resident, tolerance: float, max_bond: int | None = None) -> Product:
        """Two orthonormal states side by side have left environments of norm sqrt(2) at most, so no QR is needed."""
        total = state.to_mps() + self._state if state.mantissa else self._state
        stacked = Resident(state.backend, state.backend.load_state(total.cores), total.exponent, 1.0, total.max_bond)
        summed, dropped, rounding = self._identity.apply(stacked, tolerance / math.sqrt(2), max_bond)
        return Product(summed, math.sqrt(2) * dropped, math.sqrt(2) * rounding + self._error)
