"""The qubits of a problem, and what both encodings of its step share."""

from collections.abc import Sequence

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.problem.boundary import across, every_face
from qlbm_tn.problem.methods import METHODS
from qlbm_tn.problem.probing import closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula
from qlbm_tn.quantum.gates import Controls, Gate, Operation, Register, Shift, holding
from qlbm_tn.support.floats import Array


def without_circuit(problem: Problem) -> str:
    """What the case has that no circuit covers. It is empty if there is nothing."""
    faces = [face for face in every_face(problem.boundary) if not face.law.wraps]
    other = any(abs(face.law.reflected) != 1 or face.law.balanced or face.injects for face in faces)
    lacking = problem.scheme.beyond(METHODS["dilated"].features)
    return " or ".join(["a face that is not a wall and not held at zero"] * other + lacking)


def require_circuit(problem: Problem, call: str) -> None:
    """``call`` is what the user asked for."""
    if lacking := without_circuit(problem):
        raise InputError(
            f"{call} does not support {lacking}, for which there is no circuit. Circuits cover steady flows with "
            "decay, on axes that are powers of two, whose faces are periodic, walls, or held at zero."
        )


class Grid:
    """The system in the paper's order: the block, then x, then y. ``call`` is what a refusal names."""

    def __init__(self, problem: Problem, call: str = 'method "dilated"') -> None:
        require_circuit(problem, call)
        self.problem = problem
        self.block = tuple(range(problem.lattice.size.bit_length()))
        ends = np.cumsum([len(self.block), *(length.bit_length() - 1 for length in problem.shape)]).tolist()
        self.axes = tuple(tuple(range(ends[k], ends[k + 1])) for k in range(len(problem.shape)))
        self.qubits: int = ends[-1]

    @property
    def _turning_axes(self) -> set[int]:
        """Those with a wall at which a population turns into one with another a_i."""
        moves, moving = self.problem.lattice.directions, [bool(span.speed) for span in self.problem.velocity_ranges]
        return {axis for i, own in enumerate(moves) if any(own * moving) for axis in self.walls_ahead(i)}

    @property
    def uniform_velocity(self) -> tuple[float, ...] | None:
        """The velocity, if the matrix of a step is the same at every node."""
        return None if self._turning_axes else self.problem.uniform_velocity

    def reached(self, direction: int, nodes: Sequence[Array]) -> Array:
        """The a_i of the population that this one becomes by streaming."""
        problem = self.problem
        moves = zip(nodes, problem.lattice.directions[direction], problem.shape, strict=True)
        values = self.coefficient(direction, [(c + e) % n for c, e, n in moves])
        for axis, node in self.walls_ahead(direction).items():
            if axis in self._turning_axes:
                turned = self.coefficient(problem.lattice.opposite[direction], nodes)
                values = np.where(nodes[axis] == node, turned, values)
        return values

    def read_by(self, components: Sequence[int]) -> tuple[Register, ...]:
        """The registers of the axes along which these components of the velocity vary, and () for the others."""
        varying: set[int] = set()
        for k in components:
            source, span = self.problem.velocity[k], self.problem.velocity_ranges[k]
            if not span.uniform:
                varying |= source.tree.axes if isinstance(source, Formula) else set(range(len(self.axes)))
        varying |= {axis for axis in self._turning_axes if len(components) == len(self.axes)}
        return tuple(register if axis in varying else () for axis, register in enumerate(self.axes))

    def coefficient(self, direction: int, nodes: Sequence[Array]) -> Array:
        """a_i at these nodes."""
        lattice = self.problem.lattice
        moves = zip(self.problem.velocity, lattice.directions[direction], strict=True)
        values = lattice.coefficient(direction, [source.at(nodes) if move else 0.0 for source, move in moves])
        return np.broadcast_to(values, np.broadcast_shapes(*(axis.shape for axis in nodes)))

    def _shifts(self, block: int) -> list[Operation]:
        moves, chosen = zip(self.axes, self.problem.lattice.directions[block], strict=True), holding(self.block, block)
        return [Shift(axis, up=bool(move > 0), controls=chosen) for axis, move in moves if move and axis]

    def qubits_of(self, site: tuple[int, int] | None) -> Register:
        """Those on one of the sites of the grid's layout."""
        return self.block if site is None else (self.axes[site[0]][-1 - site[1]],)

    def walls_ahead(self, direction: int) -> dict[int, int]:
        """For each axis on which a direction runs into a wall, the node from which it does."""
        problem = self.problem
        moves = problem.lattice.directions[direction].tolist()
        return {k: (problem.shape[k] - 1) * side for k, side in closed_faces(problem) if moves[k] == 2 * side - 1}

    def _exchange(self, first: int, second: int, controls: Controls) -> list[Operation]:
        """Of two blocks, where the controls hold."""
        ours, theirs = holding(self.block, first), holding(self.block, second)
        (pivot, value), *others = (pair for pair in ours if pair not in theirs)
        alike = [Gate("x", qubit, controls=((pivot, 1 - value),)) for qubit, _ in others]
        rest = tuple(pair for pair in ours if pair[0] != pivot)
        return [*alike, Gate("x", pivot, controls=(*rest, *controls)), *alike]

    def _sign_changes(self, direction: int) -> list[Operation]:
        """Where a population is about to meet a face that is held at zero."""
        ahead, moves = self.walls_ahead(direction), self.problem.lattice.directions[direction]
        faces = {axis: self.problem.boundary[axis][int(moves[axis] > 0)] for axis in ahead}
        places = [holding(self.axes[axis], ahead[axis]) for axis, face in faces.items() if face.law.reflected < 0]
        if len(faces) > 1 and across([*faces.values()])[0] != (-1) ** len(places):  # a corner has a rule of its own
            places.append(tuple(pair for axis, node in ahead.items() for pair in holding(self.axes[axis], node)))
        *others, last = sorted(holding(self.block, direction), key=lambda pair: pair[1])
        return [Gate("z", last[0], controls=(*others, *place)) for place in places]

    def streaming(self) -> list[Operation]:
        """Block i moves along e_i, and the other blocks stay.

        Once the block opposite to i has moved, what it took through a wall lies beside what i is about to take
        through it. Exchanging the two there, and then moving i, turns both round.
        """
        found: list[Operation] = []
        for block in range(1, self.problem.lattice.size, 2):
            faces = [holding(self.axes[axis], node) for axis, node in self.walls_ahead(block).items()]
            # A corner lies on two faces, so it is exchanged a third time.
            places = [*faces, faces[0] + faces[1]] if len(faces) > 1 else faces
            turning = [gate for place in places for gate in self._exchange(block, block + 1, place)]
            forth, back = self._shifts(block), self._shifts(block + 1)
            found += [*self._sign_changes(block), *self._sign_changes(block + 1)]
            found += [*back, *turning, *forth] if turning else [*forth, *back]
        return found
