"""Gates as MPOs on the sites that they span."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.base import SpanOperator
from qlbm_tn.circuits.program import Unitary, unpacked
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.tensor.chain import direct_sum
from qlbm_tn.tensor.compress import from_vector

Cores = dict[int, Array]  # by site, for the sites that an operator touches

_ONE, _NO_CHANNELS = np.eye(2, dtype=complex), np.ones(2, np.int64)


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
    terms[-1] = {
        site: np.einsum("aoib,i->aoib", core, holding[site].diagonal()) if site in holding else core
        for site, core in zip(touched, _filled(terms[-1], touched), strict=True)
    }
    return _summed(terms)


def split_matrix(matrix: Array, sites: Sequence[int], noise: float = 0.0) -> tuple[Cores, float]:
    """Of a unitary whose least significant bit is on ``sites[0]``, with the error. ``noise`` is dropped from it."""
    count = len(sites)
    if count == 1:
        return _product({sites[0]: matrix}), 0.0
    order = [count - 1 - int(k) for k in np.argsort(sites)]
    vector = matrix.reshape([2] * (2 * count)).transpose([leg + side for leg in order for side in (0, count)]).ravel()
    state, error = from_vector(vector, [4] * count, noise + 8 * UNIT_ROUNDOFF)
    cores = [core.reshape(len(core), 2, 2, -1) for core in state.cores]
    cores[-1] = cores[-1] * 2.0**state.exponent
    return dict(zip(sorted(sites), cores, strict=True)), error


def cores_of(gate: Unitary | Fan, sites: Sequence[int]) -> tuple[Cores, float]:
    """With their error. ``sites`` holds the site of each wire."""
    if isinstance(gate, Fan):
        cores, error = _product({sites[wire]: unpacked(matrix) for wire, matrix in gate.gates}), 0.0
    else:
        cores, error = split_matrix(unpacked(gate.matrix), [sites[wire] for wire in gate.targets])
    return _controlled(cores, [(sites[wire], value) for wire, value in gate.controls]), error


def operator_of(gate: Unitary | Fan, sites: Sequence[int]) -> SpanOperator:
    if isinstance(gate, Fan) or gate.controls or len(gate.targets) > 1:
        return spanning(*cores_of(gate, sites))
    values = np.frombuffer(gate.matrix, complex)  # the commonest gate needs no assembly
    return SpanOperator(sites[gate.targets[0]], [values.reshape(1, 2, 2, 1)], 0.0, values, _NO_CHANNELS)


def spanning(cores: Cores, error: float) -> SpanOperator:
    return SpanOperator.of(min(cores), _filled(cores, range(min(cores), max(cores) + 1)), error)
