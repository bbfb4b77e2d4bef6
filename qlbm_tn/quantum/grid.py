"""The qubits of a problem, and what both encodings of its step share."""

from collections.abc import Callable, Sequence

import numpy as np

from qlbm_tn.problem.methods import METHODS
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula
from qlbm_tn.quantum.gates import Operation, Oracle, Register, Shift, holding
from qlbm_tn.support.floats import Array


class Grid:
    """The system in the paper's order: the block, then x, then y."""

    def __init__(self, problem: Problem) -> None:
        problem.scheme.require_within(METHODS["dilated"].features, "dilated")
        self.problem = problem
        self.block = tuple(range(problem.lattice.size.bit_length()))
        ends = np.cumsum([len(self.block), *(length.bit_length() - 1 for length in problem.shape)]).tolist()
        self.axes = tuple(tuple(range(ends[k], ends[k + 1])) for k in range(len(problem.shape)))
        self.qubits: int = ends[-1]

    def read_by(self, components: Sequence[int]) -> tuple[Register, ...]:
        """The registers of the axes along which these components of the velocity vary, and () for the others."""
        varying: set[int] = set()
        for k in components:
            source, span = self.problem.velocity[k], self.problem.velocity_ranges[k]
            if not span.uniform:
                varying |= source.tree.axes if isinstance(source, Formula) else set(range(len(self.axes)))
        return tuple(register if axis in varying else () for axis, register in enumerate(self.axes))

    def coefficient(self, direction: int, nodes: Sequence[Array]) -> Array:
        """a_i at these nodes."""
        lattice = self.problem.lattice
        moves = zip(self.problem.velocity, lattice.directions[direction], strict=True)
        values = lattice.coefficient(direction, [source.at(nodes) if move else 0.0 for source, move in moves])
        return np.broadcast_to(values, np.broadcast_shapes(*(axis.shape for axis in nodes)))

    def streaming(self) -> list[Operation]:
        """Block i moves along e_i. The other blocks stay."""
        return [
            Shift(register, up=bool(move > 0), controls=holding(self.block, block))
            for block, moves in enumerate(self.problem.lattice.directions)
            for register, move in zip(self.axes, moves, strict=True)
            if move and register
        ]

    def oracle(
        self, name: str, components: Sequence[int], targets: Register, matrices: Callable[[Sequence[Array]], Array]
    ) -> Oracle:
        return Oracle(name, self.read_by(components), targets, matrices)
