"""Fewer operators for the same gates.

A long run of gates on a few qubits is multiplied out. Where it is an adder or a comparator, the result has a small
bond, and the state never passes through the Fourier transforms inside. Gates that share their controls become one
operator.
"""

import collections
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

from qlbm_tn.backends.base import SpanOperator
from qlbm_tn.circuits.operators import Cores, Fan, operator_of, spanning, split_matrix
from qlbm_tn.circuits.products import chained, multiplied
from qlbm_tn.circuits.program import Unitary, phase_of
from qlbm_tn.support.floats import UNIT_ROUNDOFF

# A block on more qubits than the first is multiplied as a chain, and not as a matrix.
_MATRIX_QUBITS, _MOST_QUBITS = 7, 24
_BLOCK_GATES = 20


def _runs(gates: Sequence[Unitary], most: int) -> Iterator[Sequence[Unitary]]:
    """Each touches up to ``most`` wires, unless it is one gate."""
    start = index = 0
    first_use: dict[int, int] = {}
    while index < len(gates):
        wires = gates[index].qubits
        new = [wire for wire in wires if wire not in first_use]
        if len(first_use) + len(new) > most and index > start:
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


def _block_qubits(gates: Sequence[Unitary]) -> int:
    """The fewest that hold the arithmetic of the circuit. An adder on n qubits has about n^2 gates."""
    sample = gates[:4000]
    for most in range(_MATRIX_QUBITS, _MOST_QUBITS + 1, 2):
        if sum(len(run) for run in _runs(sample, most) if len(run) >= 0.7 * most**2) > 0.7 * len(sample):
            return most
    return _MATRIX_QUBITS


def _rerooted(gate: Unitary, controls: set[tuple[int, int]]) -> int | None:
    """The target that ``gate`` has if it is written with these controls."""
    own = set(gate.controls)
    if own == controls:
        return gate.targets[0]
    spare = (own | {(gate.targets[0], 1)}) - controls
    if phase_of(gate.matrix) is None or len(own) != len(controls) or len(spare) != 1:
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
        self.single = functools.lru_cache(maxsize=2**12)(lambda gate: operator_of(gate, sites))
        self._blocks = functools.lru_cache(maxsize=2**10)(self._block)

    def _cores(self, gates: Sequence[Unitary]) -> tuple[Cores, float]:
        wires, rounding = sorted({wire for gate in gates for wire in gate.qubits}), 6 * UNIT_ROUNDOFF * len(gates)
        noise = 4 * UNIT_ROUNDOFF * math.sqrt(len(gates))
        cores, error = split_matrix(multiplied(gates, wires), [self._sites[wire] for wire in wires], noise)
        return cores, error + rounding

    def _block(self, gates: tuple[Unitary, ...]) -> SpanOperator | None:
        """None where one wide operator would cost more than many narrow ones."""
        wires = sorted({wire for gate in gates for wire in gate.qubits}, key=self._sites.__getitem__)
        if len(wires) <= _MATRIX_QUBITS:
            found: tuple[Cores, float] | None = self._cores(gates)
        else:
            own = Fuser([2 * wires.index(wire) if wire in wires else 0 for wire in range(len(self._sites))])
            found = chained(own._narrow(gates), [self._sites[wire] for wire in wires])
        if found is None:
            return None
        bond = max(map(len, found[0].values()))
        return spanning(*found) if bond**2 <= sum(len(gate.qubits) > 1 for gate in gates) * 2 + 8 else None

    def operators(self, gates: Sequence[Unitary], allowance: float) -> Iterator[SpanOperator]:
        """A block may be wrong by ``allowance`` for each of its gates."""
        most = _block_qubits(gates) if len(gates) >= 25 * _BLOCK_GATES else _MATRIX_QUBITS
        runs = [*map(tuple, _runs(gates, most))]
        loose: list[Unitary] = []
        # A chain costs more than its gates cost on most states, so it has to serve several times.
        uses = collections.Counter(runs) if most > _MATRIX_QUBITS else None
        for run in runs:
            worthwhile = len(run) >= _BLOCK_GATES and (uses is None or uses[run] > 1)
            if worthwhile and (block := self._blocks(run)) and block.error <= allowance * len(run):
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
                yield from map(self.single, fans([gate for run in runs for gate in run]))
