"""The product of a run of gates: as a matrix where they touch few qubits, and otherwise as an MPO."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from qlbm_tn.backends import get_backend
from qlbm_tn.backends.base import SpanOperator
from qlbm_tn.circuits.operators import Cores
from qlbm_tn.circuits.program import Unitary, phase_of, unpacked
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.compress import compress
from qlbm_tn.tensor.mps import MPS

_NOISE, _WIDEST = 1e-14, 96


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
    cores = [core.reshape(len(core), 2, 2, -1) for core in product.cores]
    cores[-1] = cores[-1] * 2.0**product.exponent
    return dict(zip(sites, cores, strict=True)), error * 2 ** (len(sites) / 2) + dropped
