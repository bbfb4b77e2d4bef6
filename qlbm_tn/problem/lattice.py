"""The velocity sets. Directions are numbered rest, +x, -x, +y, -y, +z, -z, and each is followed by its opposite."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlbm_tn.support.floats import Array, namespace

_DIAGONALS = [(1, 1), (-1, -1), (1, -1), (-1, 1)]


@dataclass(frozen=True)
class Lattice:
    """A set of directions in which populations move, with their weights.

    Attributes:
        name: such as "D2Q5".
        dimensions: the number of axes.
        rest_weight: the weight of the population at rest.
        moving_weight: that of a direction along an axis.
        sound_speed_squared: c_s^2.
        diagonal_weight: that of a diagonal direction, or 0 if there are none.
    """

    name: str
    dimensions: int
    rest_weight: float
    moving_weight: float
    sound_speed_squared: float
    diagonal_weight: float = 0.0

    @property
    def size(self) -> int:
        """The number of directions, q."""
        return 2 * self.dimensions + 1 + len(_DIAGONALS) * bool(self.diagonal_weight)

    @property
    def weights(self) -> Array:
        """The weight w_i of each direction."""
        along = [self.rest_weight] + [self.moving_weight] * (2 * self.dimensions)
        return np.array(along + [self.diagonal_weight] * (self.size - len(along)))

    @property
    def directions(self) -> Array:
        """e_i, as a (q, d) array of integers."""
        steps = np.kron(np.eye(self.dimensions, dtype=int), [[1], [-1]])
        return np.vstack([np.zeros(self.dimensions, dtype=int), steps, *[_DIAGONALS] * bool(self.diagonal_weight)])

    @property
    def opposite(self) -> Array:
        """For each direction, the number of the opposite one."""
        return np.array([0, *(i + 1 if i % 2 else i - 1 for i in range(1, self.size))])

    @property
    def drift(self) -> float:
        """The change of a_i, for a direction along an axis, for a unit of velocity along it."""
        return self.moving_weight / self.sound_speed_squared

    @property
    def slopes(self) -> Array:
        """(direction, axis): the change of a_i for a unit of each component."""
        return self.weights[:, None] / self.sound_speed_squared * self.directions

    @property
    def speed_limit(self) -> float:
        """Every a_i is positive, by more than rounding, while each e_i . u is below this in size."""
        return self.sound_speed_squared - 1e-9

    def coefficient(self, direction: int, velocity: Sequence[Array | float]) -> Array:
        """Work out a_i = w_i (1 + e_i . u / c_s^2).

        Args:
            direction: the number i.
            velocity: a number or an array for each axis.

        Returns:
            An array of the shape of the components that it depends on.
        """
        terms = (float(slope) * part for slope, part in zip(self.slopes[direction], velocity, strict=True) if slope)
        return namespace(*velocity).asarray(sum(terms, float(self.weights[direction])))

    def equilibrium(self, velocity: Sequence[Array | float]) -> Array:
        """Work out every a_i.

        Args:
            velocity: a number or an array for each axis.

        Returns:
            An array with the direction as a new first axis.
        """
        xp, shape = namespace(*velocity), np.broadcast_shapes(*(getattr(part, "shape", ()) for part in velocity))
        return xp.stack([xp.broadcast_to(self.coefficient(i, velocity), shape) for i in range(self.size)])


D1Q3 = Lattice("D1Q3", 1, 2 / 3, 1 / 6, 1 / 3)
D2Q5 = Lattice("D2Q5", 2, 1 / 3, 1 / 6, 1 / 3)
D2Q9 = Lattice("D2Q9", 2, 4 / 9, 1 / 9, 1 / 3, 1 / 36)
D3Q7 = Lattice("D3Q7", 3, 1 / 4, 1 / 8, 1 / 4)
# The lattice that a number of axes gives, unless the case names another.
LATTICES = {lattice.dimensions: lattice for lattice in (D1Q3, D2Q5, D3Q7)}
BY_NAME = {lattice.name: lattice for lattice in (D1Q3, D2Q5, D2Q9, D3Q7)}
