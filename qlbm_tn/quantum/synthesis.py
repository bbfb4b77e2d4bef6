"""What operations cost as CX and one-qubit gates, those of oracles included. docs/circuit-costs.md has the model."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.quantum.circuit import toffolis
from qlbm_tn.quantum.gates import ROTATIONS, TABLE_LIMIT, Gate, Operation, Oracle, givens_rotations, walsh_terms

# Stands for the work qubits, which all gates share.
_WORK = -1


class Cost(NamedTuple):
    """``t_gates`` leaves out those of the ``rotations``. A cost that is not ``exact`` is an upper bound."""

    gates: int = 0
    toffolis: int = 0
    oracle_calls: int = 0
    cx: int = 0
    depth: int = 0
    t_gates: int = 0
    rotations: int = 0
    work_qubits: int = 0
    exact: bool = True

    def all_t_gates(self, bits: float) -> int:
        """With each rotation right to so many ``bits``, which takes three T gates a bit (Ross and Selinger, 2016)."""
        return self.t_gates + self.rotations * math.ceil(3 * max(bits, 1.0))


def in_turn(parts: Iterable[tuple[int, Cost]]) -> Cost:
    """Of each part, so many times, one after another."""
    own = [(times, part) for times, part in parts if times]
    gates, toffolis, calls, cx, depth, t_gates, rotations = (sum(n * part[k] for n, part in own) for k in range(7))
    work, exact = max((part.work_qubits for _, part in own), default=0), all(part.exact for _, part in own)
    return Cost(gates, toffolis, calls, cx, depth, t_gates, rotations, work, exact)


def _flip(controls: int) -> tuple[int, int]:
    """The CX and the T gates of an X with these controls, from Toffolis with a relative phase (Maslov, 2016)."""
    return (controls, 0) if controls < 2 else (6 * controls - 6, 8 * controls - 9)


@functools.lru_cache(maxsize=2**12)
def _gate_cost(name: str, controls: int, angle: float | None = None) -> Cost:
    """An ``angle`` of None is any that is no multiple of pi / 4."""
    rotations, flipped = 0, controls
    if name not in ROTATIONS:
        cx, t_gates = _flip(controls)
        t_gates += 2 * (name == "h" and controls > 0)
    else:
        # Two half turns under one control, between two flips under the others (Barenco and others, 1995).
        flipped, rotations = controls + (name == "p" and controls > 0) - 1, 2 ** min(controls, 2)
        cx, t_gates = (2 * part for part in _flip(flipped)) if flipped > 0 else (0, 0)
        cx += rotations * (controls > 0)
        if angle is not None and (eighths := angle / rotations / (math.pi / 4)).is_integer():
            t_gates, rotations = t_gates + rotations * (int(eighths) % 2), 0
    depth = 1 if (name, controls) == ("x", 1) else 2 * cx + 1
    return Cost(1, toffolis(name, controls), 0, cx, depth, t_gates, rotations, max(flipped - 2, 0))


@functools.lru_cache(maxsize=64)
def _table_size(oracle: Oracle) -> tuple[int, int]:
    """Its rotations and its CNOTs. For a table that is too long to list, none of either is taken to vanish."""
    if (nodes := math.prod(oracle.shape)) > TABLE_LIMIT:
        return (math.comb(2 ** len(oracle.targets), 2) * nodes,) * 2
    masks = [walsh_terms(angles)[0] for angles, _, _ in givens_rotations(oracle)]
    flips = np.concatenate([np.r_[0, own] ^ np.r_[own, 0] for own in masks]).astype(np.uint32)
    return sum(map(len, masks)), int(np.unpackbits(flips.view(np.uint8)).sum())


def _oracle_cost(oracle: Oracle) -> Cost:
    rotations, flips = _table_size(oracle)
    each = _gate_cost("ry", len(oracle.controls) + len(oracle.targets) - 1)
    found = in_turn([(rotations, each), (flips, _gate_cost("x", 1))])
    return found._replace(oracle_calls=1, exact=math.prod(oracle.shape) <= TABLE_LIMIT)


def _parts(operations: Iterable[Operation]) -> Iterator[tuple[Sequence[int], Cost]]:
    for operation in operations:
        if isinstance(operation, Oracle):
            yield operation.touched, _oracle_cost(operation)
        else:
            yield from ((gate.touched, _cost_of(gate)) for gate in operation.elementary())


def _cost_of(gate: Gate) -> Cost:
    return _gate_cost(gate.name, len(gate.controls), gate.angle if (16 * gate.angle / math.pi).is_integer() else None)


def cost(operations: Iterable[Operation]) -> Cost:
    """A gate starts as soon as all its qubits are free, and holds them to its end."""
    parts, free_at = [], {_WORK: 0}
    for touched, part in _parts(operations):
        qubits = [*touched, *[_WORK] * bool(part.work_qubits)]
        free_at |= dict.fromkeys(qubits, max(free_at.get(qubit, 0) for qubit in qubits) + part.depth)
        parts.append((1, part))
    return in_turn(parts)._replace(depth=max(free_at.values()))
