"""What the bases of a leap take of max_memory, estimated before anything is allocated."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from qlbm_tn.bases.axis import Axis
from qlbm_tn.bases.choice import Limits, TooLargeError
from qlbm_tn.methods.leap.model import Model
from qlbm_tn.methods.leap.slab import STAGES
from qlbm_tn.methods.leap.solver import RESTARTS, STEADY_RESTARTS

# For each square of the size of an axis: its values at Gauss points, and the complex matrices of a short slab.
_AXIS_BYTES = 2400
# The copies of a path that the solver and the residual hold at once.
_PATHS = 8


def vectors_kept(model: Model, steady: bool = False) -> int:
    """By GMRES, counted in fields."""
    of_phi, of_all = STEADY_RESTARTS if steady else RESTARTS
    return of_all * (2 * len(model.faces) + 1) if model.varies else of_phi


class Memory(NamedTuple):
    """``reach`` is the highest frequency before waves give way to splines. GMRES keeps ``vectors`` of ``stages``."""

    gibibytes: float
    reach: int
    vectors: int = RESTARTS[0]
    stages: int = STAGES

    @property
    def limits(self) -> Limits:
        return Limits(int(math.sqrt(self.gibibytes * 2**30 / _AXIS_BYTES)), self.reach)

    def holds(self, sizes: Sequence[float]) -> bool:
        centre = 8 * self.stages * (self.vectors + _PATHS * (2 * len(sizes) + 1)) * math.prod(sizes)
        return centre + _AXIS_BYTES * sum(size * size for size in sizes) <= self.gibibytes * 2**30

    def require(self, axes: Sequence[Axis]) -> None:
        if not self.holds([basis.size for basis in axes]):
            raise TooLargeError
