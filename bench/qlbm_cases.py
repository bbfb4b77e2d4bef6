"""The circuits of the qlbm package, which needs Python 3.12."""

from typing import Any

from qlbm.components import CQLBM, CollisionlessInitialConditions, GridMeasurement
from qlbm.lattice import CollisionlessLattice


def lattice(side: int) -> Any:
    """A square grid with four velocities an axis, and one obstacle."""
    low, high = side // 2 + 1, 3 * side // 4
    obstacle = {"shape": "cuboid", "x": [low, high], "y": [side // 8, high - side // 2], "boundary": "specular"}
    return CollisionlessLattice(
        {"lattice": {"dim": {"x": side, "y": side}, "velocities": {"x": 4, "y": 4}}, "geometry": [obstacle]}
    )


def whole_circuit(side: int, steps: int) -> Any:
    grid = lattice(side)
    circuit, step = GridMeasurement(grid).circuit.copy_empty_like(), CQLBM(grid).circuit
    for part in (CollisionlessInitialConditions(grid).circuit, *[step] * steps, GridMeasurement(grid).circuit):
        circuit.compose(part, inplace=True)
    return circuit
