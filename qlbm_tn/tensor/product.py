"""An operator times a state, compressed on a device, with a bound on the error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends.base import Backend
from qlbm_tn.floats import times_power_of_two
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
        mantissa = float(np.linalg.norm(canonical.cores[-1]))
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


def apply_in_turn(factors: Sequence["Multiplier"], state: Resident, tolerance: float, max_bond: int | None) -> Product:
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
        gauged = gauge(operator)
        self.norm_bound = gauged.norm_bound
        self._fixed = None if gauged.is_loose() else self._load(gauged)

    def _load(self, gauged: Gauged) -> tuple[Any, int]:
        return self._backend.load_operator(gauged.operator.cores, gauged.left_norms), gauged.operator.exponent

    def apply(self, state: Resident, tolerance: float, max_bond: int | None = None) -> Product:
        """Multiply, dropping at most the absolute ``tolerance`` unless ``max_bond`` binds."""
        backend = self._backend
        handle, exponent = self._fixed or self._load(gauge(self.operator, backend.cores(state.handle)))
        exponent += state.exponent
        limit = min(times_power_of_two(tolerance, -exponent), 1e6)
        done = backend.sweep(handle, state.handle, limit, max_bond)
        return Product(
            Resident(backend, done.state, exponent + done.exponent, done.norm, done.bond),
            times_power_of_two(done.dropped, exponent),
            times_power_of_two(done.rounding, exponent),
        )
