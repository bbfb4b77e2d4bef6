"""Cores to and from quimb, which is imported on first use because its import takes seconds."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from qlbm_tn.errors import InputError
from qlbm_tn.support.floats import Array, scale

# Powers of two up to this go into the last core. Larger ones become quimb's own decimal exponent.
_FOLDED = 400


def to_quimb(cores: Sequence[Array], exponent: int) -> Any:
    import quimb.tensor as qtn

    arrays = [core.copy() for core in cores]
    folded = abs(exponent) <= _FOLDED
    if folded:
        arrays[-1] = scale(arrays[-1], exponent)
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    kind, legs = (qtn.MatrixProductState, "lpr") if cores[0].ndim == 3 else (qtn.MatrixProductOperator, "ludr")
    network = kind(arrays, shape=legs)
    if not folded:
        network.exponent = exponent * math.log10(2)
    return network


def from_quimb(network: Any, *, operator: bool) -> tuple[list[Array], int]:
    import quimb.tensor as qtn

    expected = qtn.MatrixProductOperator if operator else qtn.MatrixProductState
    if not isinstance(network, expected):
        ours = "MPO" if operator else "MPS"
        raise InputError(f"expected an {ours} or quimb's {expected.__name__}, got {type(network).__name__}.")
    if network.cyclic or network.num_tensors != network.L:
        raise InputError("the quimb network must be an open chain with one tensor a site. Contract or compress it.")
    tensors = [network[site] for site in range(network.L)]
    shared = [[index for index in a.inds if index in b.inds] for a, b in itertools.pairwise(tensors)]
    cores = []
    for site, (tensor, left, right) in enumerate(zip(tensors, [[], *shared], [*shared, []], strict=True)):
        legs = [network.upper_ind(site), network.lower_ind(site)] if operator else [network.site_ind(site)]
        if set(tensor.inds) != {*left, *legs, *right}:
            raise InputError(f"site {site} of the quimb network has legs {tensor.inds} outside the chain.")
        array = tensor.transpose(*left, *legs, *right).data.copy()
        rows = math.prod(array.shape[: len(left)])
        cores.append(array.reshape(rows, *(tensor.ind_size(leg) for leg in legs), -1))
    bits = float(network.exponent) * math.log2(10)
    exponent = round(bits)
    cores[-1] = cores[-1] * 2.0 ** (bits - exponent)
    return cores, exponent
