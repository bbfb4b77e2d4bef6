"""The block encodings of the paper's section 4, gate by gate. docs/paper-corrections.md says where they differ."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.problem.problem import Problem
from qlbm_tn.quantum.encoding import BlockEncoding
from qlbm_tn.quantum.gates import Controls, Gate, Operation, Oracle, Shift, holding
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import Array


class Stated(NamedTuple):
    """What the paper gives for an encoding on D2Q5."""

    alpha: float
    ancillas: int


def require_paper_encoding(problem: Problem) -> None:
    if lacking := problem.scheme.beyond(()):
        raise InputError(f'encoding = "paper" does not support {" or ".join(lacking)}. Use encoding "tight".')
    if problem.tau <= 1:
        raise InputError(
            f'encoding = "paper" needs tau > 1, and tau = {problem.tau}: its W is singular at 1 and imaginary below. '
            'Use encoding "tight", which covers every tau > 1/2.'
        )


def _scaling_alphas(problem: Problem) -> tuple[float, float]:
    """Of W and of its inverse."""
    omega, least = problem.omega, float(coefficient_ranges(problem)[0].min())
    return math.sqrt(max(omega / least, 1 - omega)), 1 / math.sqrt(min(omega, 1 - omega))


def paper_alpha(problem: Problem) -> float:
    """Of B-hat, without building it."""
    count = problem.lattice.size
    return (count + 1) * (1 + math.sqrt(count - 1)) * math.sqrt(2) * math.prod(_scaling_alphas(problem))


def stated(problem: Problem) -> dict[str, Stated]:
    """By the names of ``paper_encodings``. The paper states nothing for other lattices."""
    if problem.lattice.name != "D2Q5":
        return {}
    n = sum(length.bit_length() - 1 for length in problem.shape)
    forward, backward = _scaling_alphas(problem)
    table = dict.fromkeys(["E", "L", "A_e^(1)", "P_e", *(f"E_{i}5" for i in range(5))], (1.0, 1))
    table |= {f"A_{i}": (1.0, n + 1) for i in range(5)} | {f"P_{i}": (1.0, 0) for i in range(5)}
    table |= {"A_e^(2)": (5.0, n + 5), "A_e": (6.0, n + 6), "D": (2.0, 1), "E_I": (3.0, 3)}
    table |= {"M_e": (18 * math.sqrt(2), n + 10), "W": (forward, n + 4), "W^-1": (backward, n + 4)}
    table["B-hat"] = (18 * math.sqrt(2) * forward * backward, 3 * n + 18)
    return {name: Stated(*pair) for name, pair in table.items()}


def ket_bra(row: int, column: int, qubits: int) -> BlockEncoding:
    """|row><column|."""
    system = tuple(range(qubits))
    flag = [Gate("x", qubits), Gate("x", qubits, controls=holding(system, column))]
    return BlockEncoding([*flag, *_flips(row ^ column, qubits)], qubits, 1)


def _flips(mask: int, qubits: int) -> list[Gate]:
    return [Gate("x", qubit) for qubit, bit in holding(range(qubits), mask) if bit]


def paper_encodings(grid: Grid) -> dict[str, BlockEncoding]:
    """By the paper's names. On D1Q3 the blocks number 4 where D2Q5 has 8, and phi is block 3."""
    problem = grid.problem
    require_paper_encoding(problem)
    count, omega, width = problem.lattice.size, problem.omega, len(grid.block)
    nodes = grid.qubits - width
    if not nodes:
        raise InputError('encoding = "paper" needs a grid of more than one node.')
    combine = BlockEncoding.linear_combination
    to_nodes = {qubit: qubit - width for qubit in range(width, grid.qubits + 1)}
    found = {"E": ket_bra(0, 0, width - 1)}

    def on_grid(encoding: BlockEncoding) -> BlockEncoding:
        return encoding.tensor(BlockEncoding.identity(nodes))

    found["L"] = BlockEncoding(found["E"].placed(1, width, ((0, 1),)), width, 1)
    found["A_e^(1)"] = on_grid(found["L"])
    for i, moves in enumerate(problem.lattice.directions):
        found[f"E_{i}{count}"] = ket_bra(i, count, width)
        found[f"A_{i}"] = BlockEncoding([_rotation(grid, f"A_{i}", i, lambda a: a).moved(to_nodes)], nodes, 1)
        shifts = [Shift(axis, up=bool(move > 0)) for axis, move in zip(grid.axes, moves, strict=True) if move]
        found[f"P_{i}"] = BlockEncoding([shift.moved(to_nodes) for shift in shifts], nodes)
    found["A_e^(2)"] = combine([1] * count, [found[f"E_{i}{count}"].tensor(found[f"A_{i}"]) for i in range(count)])
    found["A_e"] = combine([omega, 1 - omega], [found["A_e^(1)"], found["A_e^(2)"]], alpha=count + 1)
    found["P_e"] = BlockEncoding([*grid.streaming(), *found["A_e^(1)"].gates], grid.qubits, 1)

    hadamards = BlockEncoding([Gate("h", qubit) for qubit in range(width - 1)], width - 1)
    found["D"] = math.sqrt(count - 1) * (found["E"] @ hadamards)
    found["E_I"] = on_grid(ket_bra(0, 0, 1).tensor(found["D"]) + ket_bra(0, 1, 1).tensor(found["E"]))
    summed = on_grid(BlockEncoding(_flips(count, width), width)) @ found["E_I"]
    stacked = combine([1, 1], [BlockEncoding.identity(grid.qubits), summed], alpha=math.sqrt(2) * summed.alpha)
    found["M_e"] = stacked @ found["P_e"] @ found["A_e"]

    for name, power, alpha in zip(("W", "W^-1"), (0.5, -0.5), _scaling_alphas(problem), strict=True):
        found[name] = _scaling(grid, name, power, alpha)
    found["B-hat"] = found["W"] @ found["M_e"] @ found["W^-1"]
    return found


def _rotation(
    grid: Grid, name: str, direction: int, entry: Callable[[Array], Array], controls: Controls = ()
) -> Operation:
    """Turn the first ancilla, so that it stays |0> with the amplitude ``entry(a_i)``."""

    def matrices(nodes: Sequence[Array]) -> Array:
        cos = np.minimum(entry(grid.coefficient(direction, nodes)), 1.0)
        sin = np.sqrt((1 - cos) * (1 + cos))
        return np.stack([cos, -sin, sin, cos], axis=-1).reshape(*cos.shape, 2, 2)

    components = np.flatnonzero(grid.problem.lattice.directions[direction]).tolist()
    oracle = Oracle(name, grid.read_by(components), (grid.qubits,), matrices)
    if any(oracle.axes):
        return oracle.controlled(controls)
    return Gate("ry", grid.qubits, 2 * math.acos(oracle.table().flat[0]), controls=controls)


def _scaling(grid: Grid, name: str, power: float, alpha: float) -> BlockEncoding:
    """The diagonal of (omega / a_i)^power, then (1 - omega)^power for phi, then zeros."""
    count, omega = grid.problem.lattice.size, grid.problem.omega
    when = functools.partial(holding, grid.block)
    gates = [_rotation(grid, name, i, lambda a: (omega / a) ** power / alpha, when(i)) for i in range(count)]
    gates.append(Gate("ry", grid.qubits, 2 * math.acos(min((1 - omega) ** power / alpha, 1.0)), controls=when(count)))
    gates += [Gate("x", grid.qubits, controls=when(block)) for block in range(count + 1, 2 ** len(grid.block))]
    return BlockEncoding(gates, grid.qubits, 1, alpha)
