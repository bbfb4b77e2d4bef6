"""The tight encoding of a step of g: one ancilla, and alpha equal to the bound on the step's norm.

The step is a permutation times a small matrix at each node, and that matrix over alpha has a unitary dilation.
"""

import math
from collections.abc import Sequence

import numpy as np

from qlbm_tn.growth.bounds import Growth
from qlbm_tn.quantum.encoding import BlockEncoding, dilation
from qlbm_tn.quantum.gates import Gate, Operation, holding, inverse, prepare
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.support.floats import Array


def tight_encoding(grid: Grid, growth: Growth) -> BlockEncoding:
    alpha, velocity = math.exp(growth.log_step_norm), grid.uniform_velocity
    collision = (
        uniform_collision(grid, velocity) if velocity else [_oracle(grid, math.exp(-grid.problem.decay) / alpha)]
    )
    return BlockEncoding([*collision, *grid.streaming()], grid.qubits, 1, alpha)


def uniform_collision(grid: Grid, velocity: Sequence[float]) -> list[Operation]:
    return collision_gates(grid, prepare(np.sqrt(grid.problem.lattice.equilibrium(velocity)), grid.block))


def collision_gates(grid: Grid, equilibrium: Sequence[Operation]) -> list[Operation]:
    """[[C, S], [S, -C]], given the gates that take the block 0 to equilibrium.

    It reflects the ancilla, and turns it by the arccosine of what is kept: omega, or 1 along equilibrium, less decay.
    """
    problem, ancilla, block = grid.problem, grid.qubits, grid.block
    kept, angle = (2 * math.acos(math.exp(-problem.decay) * share) for share in (1.0, problem.omega))
    return [
        *inverse(equilibrium),
        Gate("z", ancilla),
        Gate("ry", ancilla, angle),
        Gate("ry", ancilla, kept - angle, controls=holding(block, 0)),
        *equilibrium,
        # The blocks that hold no population are encoded as zero.
        *(
            Gate("ry", ancilla, math.pi - angle, controls=holding(block, k))
            for k in range(problem.lattice.size, 2 ** len(block))
        ),
    ]


def _oracle(grid: Grid, factor: float) -> Operation:
    problem = grid.problem
    count, side = problem.lattice.size, 2 ** len(grid.block)

    def matrices(nodes: Sequence[Array]) -> Array:
        here, there = (
            np.stack([of(i, nodes) for i in range(count)], axis=-1) for of in (grid.coefficient, grid.reached)
        )
        root = np.sqrt(here)
        collision = problem.omega * np.eye(count) + (1 - problem.omega) * root[..., None] * root[..., None, :]
        whole = np.broadcast_to(np.roll(np.eye(2 * side), side, 0), (*root.shape[:-1], 2 * side, 2 * side)).copy()
        used = np.r_[:count, side : side + count]
        whole[..., used[:, None], used] = dilation(np.sqrt(here / there)[..., None] * collision * factor)
        return whole

    return grid.oracle("collision", range(len(problem.shape)), (grid.qubits, *grid.block), matrices)
