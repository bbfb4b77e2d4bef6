"""The velocity sets. Directions are numbered rest, +x, -x, +y, -y."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlbm_tn.floats import Array


@dataclass(frozen=True)
class Lattice:
    name: str
    dimensions: int
    rest_weight: float
    moving_weight: float
    sound_speed_squared: float

    @property
    def size(self) -> int:
        """The number of directions, q."""
        return 2 * self.dimensions + 1

    @property
    def weights(self) -> Array:
        return np.array([self.rest_weight] + [self.moving_weight] * (2 * self.dimensions))

    @property
    def directions(self) -> Array:
        """e_i, as a (q, d) array of integers."""
        steps = np.kron(np.eye(self.dimensions, dtype=int), [[1], [-1]])
        return np.vstack([np.zeros(self.dimensions, dtype=int), steps])

    @property
    def drift(self) -> float:
        """The change of a_i for a unit of velocity along e_i."""
        return self.moving_weight / self.sound_speed_squared

    @property
    def speed_limit(self) -> float:
        """Every a_i is positive, by more than rounding, while each velocity component is below this in size."""
        return self.sound_speed_squared - 1e-9

    def equilibrium(self, velocity: Sequence[Array | float]) -> Array:
        """a_i = w_i (1 + e_i . u / c_s^2), with the direction as a new first axis."""
        parts = np.broadcast_arrays(*velocity)
        moving = [self.moving_weight + sign * self.drift * part for part in parts for sign in (1, -1)]
        return np.stack([np.full(parts[0].shape, self.rest_weight), *moving])


D1Q3 = Lattice("D1Q3", 1, 2 / 3, 1 / 6, 1 / 3)
D2Q5 = Lattice("D2Q5", 2, 1 / 3, 1 / 6, 1 / 3)
LATTICES = {lattice.dimensions: lattice for lattice in (D1Q3, D2Q5)}
