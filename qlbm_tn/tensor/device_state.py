"""A state that stays on its device from one product to the next."""

import math
from typing import Any, NamedTuple

from qlbm_tn.backends.base import Backend, Probe
from qlbm_tn.backends.linalg import move_centre
from qlbm_tn.errors import InputError
from qlbm_tn.support.floats import norm, times_power_of_two
from qlbm_tn.tensor.mps import MPS


class DeviceState(NamedTuple):
    """An orthonormal state on a device: ``handle * 2**exponent``."""

    backend: Backend
    handle: Any
    exponent: int
    mantissa: float  # the norm of ``handle``
    bond: int
    seen: tuple[float, float] | None = None  # what the probe of its step found
    centre: int | None = None  # the site that its cores are orthonormal towards, if that is not the last

    @staticmethod
    def load(backend: Backend, state: MPS) -> "DeviceState":
        canonical = state.left_orthonormal()
        if not math.isfinite(mantissa := norm(canonical.cores[-1])):
            raise InputError("the state holds NaN or infinity: every entry must be finite.")
        return DeviceState(
            backend, backend.load_state(canonical.cores), canonical.exponent, mantissa, canonical.max_bond
        )

    @property
    def norm(self) -> float:
        return times_power_of_two(self.mantissa, self.exponent)

    def to_mps(self) -> MPS:
        """With its cores still on the device."""
        return MPS(self.backend.cores(self.handle), self.exponent)

    def moved(self, backend: Backend) -> "DeviceState":
        if backend is self.backend:
            return self
        return self._replace(backend=backend, handle=backend.load_state(self.backend.cores(self.handle)))

    def centred(self, centre: int | None) -> tuple["DeviceState", float]:
        """The same state with another ``centre``, and the allowance for rounding on the way there."""
        if centre == self.centre:
            return self, 0.0
        cores = self.backend.cores(self.handle)
        here, there = (len(cores) - 1 if site is None else site for site in (self.centre, centre))
        with self.backend.guarded():
            rounding = move_centre(cores, here, there)
        moved = self._replace(handle=self.backend.load_state(cores), bond=max(map(len, cores)), centre=centre)
        return moved, rounding * self.norm

    def observe(self, probe: Probe) -> tuple[float, float]:
        """See ``Backend.observe``."""
        state = self if self.centre is None or probe[0] <= self.centre else self.centred(None)[0]
        total, size = self.seen or self.backend.observe(state.handle, *probe)
        return times_power_of_two(total, self.exponent), times_power_of_two(size, self.exponent)
