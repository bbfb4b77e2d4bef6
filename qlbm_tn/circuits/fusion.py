"""Fewer operators for the same gates.

A long run of gates on a few qubits is multiplied out. Where it is an adder or a comparator, the result has a small
bond, and the state never passes through the Fourier transforms inside. Gates that share their controls become one
operator.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from qlbm_tn.backends.base import SpanOperator
from qlbm_tn.circuits.operators import Cores, Fan, cores_of, spanning, split_matrix
from qlbm_tn.circuits.program import Unitary, unpacked
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array

_BLOCK_QUBITS, _BLOCK_GATES = 7, 20


@functools.lru_cache(maxsize=4096)
def _phase(matrix: bytes) -> complex | None:
    """That of diag(1, phase), whose qubit and controls can change places."""
    values = np.frombuffer(matrix, complex).tolist()
    return values[3] if values[:3] == [1, 0, 0] and len(values) == 4 else None


def _runs(gates: Sequence[Unitary], most: int) -> Iterator[Sequence[Unitary]]:
    """Each touches up to ``most`` wires, unless it is one gate."""
    start = index = 0
    first_use: dict[int, int] = {}
    while index < len(gates):
        wires = gates[index].qubits
        new = [wire for wire in wires if wire not in first_use]
        if new and len(first_use) + len(new) > most and index > start:
            # The last few gates may be the beginning of what this one belongs to.
            begun = min((first_use[wire] for wire in wires if wire in first_use), default=index)
            index = begun if index - begun < (index - start) / 4 else index
            yield gates[start:index]
            start, first_use = index, {}
            continue
        for wire in new:
            first_use[wire] = index
        index += 1
    if start < index:
        yield gates[start:]


def _multiplied(gates: Sequence[Unitary], wires: Sequence[int]) -> Array:
    """With ``wires[0]`` as its least significant bit."""
    count = len(wires)
    product, axis = np.eye(2**count, dtype=complex), {wire: count - 1 - k for k, wire in enumerate(wires)}
    tensor = product.reshape([2] * count + [-1])
    for controls, targets, matrix in gates:
        index: list[slice] = [slice(None)] * count
        for wire, value in controls:
            index[axis[wire]] = slice(value, value + 1)
        if (phase := _phase(matrix)) is not None:
            index[axis[targets[0]]] = slice(1, 2)
            tensor[tuple(index)] *= phase
        else:
            part = np.moveaxis(tensor[tuple(index)], [axis[wire] for wire in reversed(targets)], range(len(targets)))
            part[...] = (unpacked(matrix) @ part.reshape(2 ** len(targets), -1)).reshape(part.shape)
    return product


def _rerooted(gate: Unitary, controls: set[tuple[int, int]]) -> int | None:
    """The target that ``gate`` has if it is written with these controls."""
    own = set(gate.controls)
    if own == controls:
        return gate.targets[0]
    spare = (own | {(gate.targets[0], 1)}) - controls
    if _phase(gate.matrix) is None or len(own) != len(controls) or len(spare) != 1:
        return None
    wire, value = spare.pop()
    return wire if value else None


def fans(gates: Sequence[Unitary]) -> Iterator[Unitary | Fan]:
    index = 0
    while index < len(gates):
        gate, index = gates[index], index + 1
        if len(gate.targets) > 1 or not gate.controls:
            yield gate
            continue
        controls = set(gate.controls)
        if index < len(gates) and len((following := gates[index]).targets) == 1:
            shared = {*gate.controls, (gate.targets[0], 1)} & {*following.controls, (following.targets[0], 1)}
            if _rerooted(following, controls) is None and None not in (
                _rerooted(one, shared) for one in (gate, following)
            ):
                controls = shared
        members: dict[int, bytes] = {}
        index -= 1
        while index < len(gates) and len((gate := gates[index]).targets) == 1:
            if (wire := _rerooted(gate, controls)) is None or wire in members:
                break
            members[wire], index = gate.matrix, index + 1
        yield Fan(tuple(sorted(controls)), tuple(members.items()))


class Fuser:
    """It remembers what it has built, since circuits repeat themselves. ``sites`` holds the site of each wire."""

    def __init__(self, sites: Sequence[int]) -> None:
        self._sites = sites
        self._single = functools.lru_cache(maxsize=2**12)(lambda gate: spanning(*cores_of(gate, sites)))
        self._blocks = functools.lru_cache(maxsize=2**10)(self._block)

    def _cores(self, gates: Sequence[Unitary]) -> tuple[Cores, float]:
        wires, rounding = sorted({wire for gate in gates for wire in gate.qubits}), 6 * UNIT_ROUNDOFF * len(gates)
        noise = 4 * UNIT_ROUNDOFF * math.sqrt(len(gates))
        cores, error = split_matrix(_multiplied(gates, wires), [self._sites[wire] for wire in wires], noise)
        return cores, error + rounding

    def _block(self, gates: tuple[Unitary, ...]) -> SpanOperator | None:
        """None where one wide operator would cost more than many narrow ones."""
        cores, error = self._cores(gates)
        bond = max(map(len, cores.values()))
        return spanning(cores, error) if bond**2 <= sum(len(gate.qubits) > 1 for gate in gates) * 2 + 8 else None

    def operators(self, gates: Sequence[Unitary]) -> Iterator[SpanOperator]:
        loose: list[Unitary] = []
        for run in _runs(gates, _BLOCK_QUBITS):
            if len(run) >= _BLOCK_GATES and (block := self._blocks(tuple(run))):
                yield from self._narrow(loose)
                yield block
                loose = []
            else:
                loose += run
        yield from self._narrow(loose)

    def _narrow(self, gates: Sequence[Unitary]) -> Iterator[SpanOperator]:
        for paired, runs in itertools.groupby(
            _runs(gates, 2), lambda run: sum(len(gate.qubits) > 1 for gate in run) > 1
        ):
            if paired:
                yield from (spanning(*self._cores(run)) for run in runs)
            else:
                yield from map(self._single, fans([gate for run in runs for gate in run]))
