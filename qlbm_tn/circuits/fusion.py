"""Gates as MPOs on the sites that they span, and as few of those as will do.

A long run of gates on a few qubits is multiplied out. Where it is an adder or a comparator, the result has a small
bond, and the state never passes through the Fourier transforms inside. Gates that share their controls become one
operator.
"""

import collections
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends import get_backend
from qlbm_tn.backends.base import SpanOperator
from qlbm_tn.circuits.program import Unitary, phase_of, unpacked
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.tensor.chain import MPS, direct_sum, unscaled
from qlbm_tn.tensor.compress import compress, from_vector

Cores = dict[int, Array]  # by site, for the sites that an operator touches

_ONE, _NO_CHANNELS = np.eye(2, dtype=complex), np.ones(2, np.int64)
_NOISE, _WIDEST = 1e-14, 96
# A block on more qubits than the first is multiplied as a chain, and not as a matrix.
_MATRIX_QUBITS, _MOST_QUBITS = 7, 24
_BLOCK_GATES = 20


class Fan(NamedTuple):
    """Gates on single qubits under the same controls. A Fourier transform is one of these for each qubit."""

    controls: tuple[tuple[int, int], ...]
    gates: tuple[tuple[int, bytes], ...]


def _product(factors: Mapping[int, Array]) -> Cores:
    return {site: matrix[None, :, :, None] for site, matrix in factors.items()}


def _filled(cores: Cores, sites: Sequence[int]) -> list[Array]:
    """With the identity on those of ``sites`` that it does not touch."""
    found, bond = [], 1
    for site in sites:
        found.append(cores[site] if site in cores else _passing(bond))
        bond = found[-1].shape[3]
    return found


@functools.lru_cache(maxsize=32)
def _passing(bond: int) -> Array:
    return np.eye(bond)[:, None, None, :] * _ONE[:, :, None]


def _summed(terms: Sequence[Cores]) -> Cores:
    sites = sorted({site for term in terms for site in term})
    cores = [direct_sum(group) for group in zip(*(_filled(term, sites) for term in terms), strict=True)]
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=3, keepdims=True)
    return dict(zip(sites, cores, strict=True))


def _controlled(cores: Cores, controls: Sequence[tuple[int, int]]) -> Cores:
    """I + P (U - I), where P projects on the controls."""
    if not controls:
        return cores
    holding, (first, value) = {site: np.diag(_ONE[value]) for site, value in controls}, controls[0]
    if len(controls) == 1:
        terms = [_product({first: np.diag(_ONE[1 - value])}), cores]
    elif len(cores) == 1:
        terms = [{}, {site: core - _passing(1) for site, core in cores.items()}]
    else:
        terms = [{}, _product(holding | {first: -holding[first]}), cores]
    touched = sorted({*cores, *holding})
    terms[-1] = dict(zip(touched, _filled(terms[-1], touched), strict=True))
    terms[-1] |= {site: terms[-1][site] * held.diagonal()[:, None] for site, held in holding.items()}
    return _summed(terms)


def split_matrix(matrix: Array, sites: Sequence[int], noise: float = 0.0) -> tuple[Cores, float]:
    """Of a unitary whose least significant bit is on ``sites[0]``, with the error. ``noise`` is dropped from it."""
    count = len(sites)
    if count == 1:
        return _product({sites[0]: matrix}), 0.0
    order = [count - 1 - int(k) for k in np.argsort(sites)]
    vector = matrix.reshape([2] * (2 * count)).transpose([leg + side for leg in order for side in (0, count)]).ravel()
    state, error = from_vector(vector, [4] * count, noise + 8 * UNIT_ROUNDOFF)
    cores = [core.reshape(len(core), 2, 2, -1) for core in unscaled(state).cores]
    return dict(zip(sorted(sites), cores, strict=True)), error


def cores_of(gate: Unitary | Fan, sites: Sequence[int]) -> tuple[Cores, float]:
    """With their error. ``sites`` holds the site of each wire."""
    if isinstance(gate, Fan):
        cores, error = _product({sites[wire]: unpacked(matrix) for wire, matrix in gate.gates}), 0.0
    else:
        cores, error = split_matrix(unpacked(gate.matrix), [sites[wire] for wire in gate.targets])
    return _controlled(cores, [(sites[wire], value) for wire, value in gate.controls]), error


@functools.lru_cache(maxsize=64)
def _fan_operator(fan: Fan) -> SpanOperator:
    """By sites counted from its first, since a circuit has the same few gates all along the chain."""
    return spanning(*cores_of(fan, range(1 + max(site for site, _ in fan.controls + fan.gates))))


def operator_of(gate: Unitary | Fan, sites: Sequence[int]) -> SpanOperator:
    if isinstance(gate, Fan):
        first = min(sites[wire] for wire, _ in gate.controls + gate.gates)
        placed = Fan._make(tuple((sites[wire] - first, one) for wire, one in part) for part in gate)
        return _fan_operator(placed)._replace(first=first)
    if gate.controls or len(gate.targets) > 1:
        return spanning(*cores_of(gate, sites))
    values = np.frombuffer(gate.matrix, complex)  # the commonest gate needs no assembly
    return SpanOperator(sites[gate.targets[0]], [values.reshape(1, 2, 2, 1)], 0.0, values, _NO_CHANNELS)


def spanning(cores: Cores, error: float) -> SpanOperator:
    return SpanOperator.of(min(cores), _filled(cores, range(min(cores), max(cores) + 1)), error)


def multiplied(gates: Sequence[Unitary], wires: Sequence[int]) -> Array:
    """With ``wires[0]`` as its least significant bit."""
    count = len(wires)
    product, axis = np.eye(2**count, dtype=complex), {wire: count - 1 - k for k, wire in enumerate(wires)}
    tensor = product.reshape([2] * count + [-1])
    for controls, targets, matrix in gates:
        index: list[slice] = [slice(None)] * count
        for wire, value in controls:
            index[axis[wire]] = slice(value, value + 1)
        if (phase := phase_of(matrix)) is not None:
            index[axis[targets[0]]] = slice(1, 2)
            tensor[tuple(index)] *= phase
        else:
            part = np.moveaxis(tensor[tuple(index)], [axis[wire] for wire in reversed(targets)], range(len(targets)))
            part[...] = (unpacked(matrix) @ part.reshape(2 ** len(targets), -1)).reshape(part.shape)
    return product


def chained(operators: Iterable[SpanOperator], sites: Sequence[int]) -> tuple[Cores, float] | None:
    """Their product on ``sites``, with a bound on its error in the operator norm, or None if it grows too wide.

    They act on the even sites of a chain of Bell pairs, which is the identity over 2^(n/2) with its inputs on the odd
    sites. The error of that state, times 2^(n/2), is the Frobenius norm of the error, which bounds its operator norm.
    """
    pair = [np.eye(2)[None] / math.sqrt(2), np.eye(2)[:, :, None]]
    chain, error = get_backend("cpu").qubit_chain(pair * len(sites), 0), _NOISE
    for operator in operators:
        error += sum(chain.apply(operator, _NOISE, None)) + operator.error
        if chain.bond > _WIDEST:
            return None
    cores = chain.cores()
    joined = [math.sqrt(2) * np.tensordot(out, into, 1) for out, into in zip(cores[::2], cores[1::2], strict=True)]
    product, dropped = compress(MPS([core.reshape(len(core), 4, -1) for core in joined]), error)
    cores = [core.reshape(len(core), 2, 2, -1) for core in unscaled(product).cores]
    return dict(zip(sites, cores, strict=True)), error * 2 ** (len(sites) / 2) + dropped


def _runs(gates: Sequence[Unitary], most: int) -> Iterator[Sequence[Unitary]]:
    """Each touches up to ``most`` wires, unless it is one gate."""
    start = index = 0
    first_use: dict[int, int] = {}
    while index < len(gates):
        wires = gates[index].qubits
        if len(first_use.keys() | wires) > most and index > start:
            # The last few gates may be the beginning of what this one belongs to.
            begun = min((first_use[wire] for wire in wires if wire in first_use), default=index)
            index = begun if index - begun < (index - start) / 4 else index
            yield gates[start:index]
            start, first_use = index, {}
            continue
        for wire in wires:
            first_use.setdefault(wire, index)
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
            sharing = None not in (_rerooted(gate, shared), _rerooted(following, shared))
            if sharing and _rerooted(following, controls) is None:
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
        groups = itertools.groupby(_runs(gates, 2), lambda run: sum([len(gate.qubits) > 1 for gate in run]) > 1)
        for paired, runs in groups:
            if paired:
                yield from (spanning(*self._cores(run)) for run in runs)
            else:
                yield from map(self.single, fans([gate for run in runs for gate in run]))
