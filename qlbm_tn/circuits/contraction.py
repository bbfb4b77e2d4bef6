"""Amplitudes and local expectation values of a shallow circuit, by contracting its gates as one network."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qlbm_tn.circuits.fusion import cores_of, fans
from qlbm_tn.circuits.program import Unitary
from qlbm_tn.errors import InputError
from qlbm_tn.support.floats import Array, allowance
from qlbm_tn.tensor.chain import MPS

MOST_GATES = 5000
# The most values of a tensor on the way, and the most multiplications.
_MOST_SIZE, _MOST_COST = 2**26, 1e12
_TOO_DEEP = "is out of reach: the circuit is too wide for an MPS, and too deep to contract."


def _tensor(values: Array, legs: Sequence[str]) -> Any:
    """quimb is imported on first use, because that takes seconds."""
    import quimb.tensor as qtn

    return qtn.Tensor(values, legs).squeeze()


def _planned(tensors: Sequence[Any], trees: dict[Any, Any]) -> tuple[Any, Any]:
    """The simplified network, and its tree if that is within reach. ``trees`` remembers them."""
    import cotengra
    import quimb.tensor as qtn

    network = qtn.TensorNetwork(tensors).rank_simplify(output_inds=(), equalize_norms=False)
    key = tuple(tensor.inds for tensor in network)
    if key not in trees:
        search = cotengra.RandomGreedyOptimizer(max_repeats=32, seed=0, parallel=False)
        trees[key] = network.contraction_tree(search if len(key) > 2 else "greedy", output_inds=())
    tree = trees[key]
    return network, tree if tree.max_size() <= _MOST_SIZE and tree.contraction_cost() <= _MOST_COST else None


def _value(tensors: Sequence[Any], trees: dict[Any, Any], refusal: str) -> complex:
    network, tree = _planned(tensors, trees)
    if tree is None:
        raise InputError(refusal)
    return complex(network.contract(all, optimize=tree, output_inds=()))


def overlap_of(bra: tuple[MPS, Sequence[int]], ket: tuple[MPS, Sequence[int]]) -> complex:
    """Of two states, each with the qubit at each of its sites."""

    tensors = [
        _tensor(core.conj() if side == "bra" else core, (f"{side}{k}", f"q{qubit}", f"{side}{k + 1}"))
        for side, (state, qubits) in (("bra", bra), ("ket", ket))
        for k, (core, qubit) in enumerate(zip(state.to_host().cores, qubits, strict=True))
    ]
    refusal = "the overlap is out of reach: both states are wide, and their sites are in very different orders."
    return _value(tensors, {}, refusal) * 2.0 ** (bra[0].exponent + ket[0].exponent)


class GateNetwork:
    """The state that ``gates`` make of |0>, with an open leg on each of ``count`` wires."""

    def __init__(self, gates: Sequence[Unitary], count: int) -> None:
        self._gates, self._count = gates, count
        self._trees: dict[Any, Any] = {}

    def _ket(self, gates: Sequence[Unitary], wires: Sequence[int], side: str) -> tuple[list[Any], dict[int, str]]:
        """Tensors, and the last leg of each wire. The side "bra" is conjugated."""

        names = (f"{side}{k}" for k in itertools.count())
        legs = {wire: next(names) for wire in wires}
        tensors = [_tensor(np.eye(2, dtype=complex)[0], [leg]) for leg in legs.values()]
        for gate in fans(gates):
            bond = next(names)
            for wire, core in sorted(cores_of(gate, range(self._count))[0].items()):
                own = bond, next(names), legs[wire], next(names)
                legs[wire], bond = own[1], own[3]
                tensors.append(_tensor(core.conj() if side == "bra" else core, own))
        return tensors, legs

    def _closed(self, values: Sequence[int]) -> list[Any]:

        tensors, legs = self._ket(self._gates, range(self._count), "ket")
        return tensors + [_tensor(np.eye(2)[values[wire]], [leg]) for wire, leg in legs.items()]

    def rounding(self) -> float | None:
        """An estimate of the error of any value. None if an amplitude is out of reach."""
        tree = _planned(self._closed([0] * self._count), self._trees)[1]
        return None if tree is None else 8 * len(self._gates) * allowance(math.ceil(tree.max_size()))

    def amplitude(self, values: Sequence[int]) -> complex:
        """``values`` holds the bit of each wire."""
        return _value(self._closed(values), self._trees, f"an amplitude {_TOO_DEEP}")

    def expectation(self, matrices: Mapping[int, Array]) -> complex:
        """Only the gates in the past of these wires count."""

        cone, gates = set(matrices), []
        for gate in reversed(self._gates):
            if cone.intersection(gate.qubits):
                cone.update(gate.qubits)
                gates.append(gate)
        if not cone:
            return 1.0
        (kets, inner), (bras, outer) = (self._ket(gates[::-1], sorted(cone), side) for side in ("ket", "bra"))
        middle = [_tensor(matrices.get(wire, np.eye(2)), [outer[wire], inner[wire]]) for wire in sorted(cone)]
        return _value([*kets, *middle, *bras], self._trees, f"this expectation value {_TOO_DEEP}")
