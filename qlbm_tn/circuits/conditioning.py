"""The error of a small circuit's state once many outcomes have been chosen. docs/error-bound.md derives it.

Each outcome scales the state up. It scales the error up as much only in the worst direction, which is seldom the same
twice. So the directions in which the error may lie are followed through the circuit, as one matrix.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.circuits.products import multiplied
from qlbm_tn.circuits.program import Measure, Program, Skip, Unitary
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array

MOST_QUBITS = 8


class Draw(NamedTuple):
    """An outcome, the norm of the part of the state that has it, and all the errors that were made before it."""

    value: int
    norm: float
    spent: float


def conditional_error(program: Program, draws: Sequence[Draw], spent: float) -> float:
    """A bound for the run that had these ``draws``, and has ``spent`` this much by its end. It has no noise."""
    wires = range(len(program.wires))
    states = np.arange(2 ** len(wires))
    spread, booked, record, skipped = np.zeros((len(states),) * 2, complex), 0.0, 0, 0
    gates: list[Unitary] = []
    remaining = iter(draws)
    for one in program.instructions:
        if skipped:
            skipped -= 1
        elif isinstance(one, Skip):
            skipped = 0 if one.unless(record) else one.length
        elif isinstance(one, Measure):
            draw, bit = next(remaining), 1 << one.qubit
            spread = _turned(spread, gates, wires) + (draw.spent - booked) * np.eye(len(states))
            # A reset moves the part that it keeps to where the qubit is 0.
            kept = states[(states & bit) == bit * draw.value]
            moved, chosen = kept & ~bit if one.bit is None else kept, np.zeros_like(spread)
            chosen[np.ix_(moved, moved)] = spread[np.ix_(kept, kept)] / draw.norm**2
            spread, booked, gates = chosen, draw.spent, []
            record = record if one.bit is None else record & ~(1 << one.bit) | draw.value << one.bit
            if not abs(spread).max() < 1e100:
                return 2.0
        elif isinstance(one, Unitary):
            gates.append(one)
    largest = float(np.linalg.eigvalsh(_turned(spread, [], wires))[-1])
    error = math.sqrt(booked * largest) * (1 + 1e-9) + spent - booked
    return min(error / max(1 - error / 2, 1e-300), 2.0)


def _turned(spread: Array, gates: Sequence[Unitary], wires: Sequence[int]) -> Array:
    """A matrix that lies above U spread U^H, with the rounding of that product."""
    product, size = multiplied(gates, wires), len(spread)
    widest = max((2 ** len(gate.targets) for gate in gates), default=0)
    rounding = 16 * UNIT_ROUNDOFF * size * (1 + widest * len(gates)) * float(spread.trace().real)
    return product @ spread @ product.conj().T + rounding * np.eye(size)
