"""Which wire gets which site of the chain. A gate costs in proportion to the sites that it spans."""

import collections
from collections.abc import Sequence

import numpy as np

from qlbm_tn.circuits.program import Instruction, Unitary

# The order of the circuit's author stands unless another spans this much less.
_WORTH_CHANGING = 0.7
_MOST_WIRES = 2000


def site_order(instructions: Sequence[Instruction], count: int) -> list[int]:
    """The wire at each site: as they are numbered, or by Fiedler's vector of the graph of their gates."""
    uses = collections.Counter(one[:2] for one in instructions if type(one) is Unitary)
    groups = [([*targets, *(qubit for qubit, _ in controls)], times) for (controls, targets), times in uses.items()]
    groups = [(wires, times) for wires, times in groups if len(wires) > 1]

    def spanned(order: Sequence[int]) -> int:
        sites = np.argsort(order).tolist()
        return sum(times * (max(own := [sites[wire] for wire in wires]) - min(own)) for wires, times in groups)

    natural = list(range(count))
    least = sum(times * (len(wires) - 1) for wires, times in groups)
    if count > _MOST_WIRES or least >= _WORTH_CHANGING * spanned(natural):
        return natural
    weights = np.zeros((count, count))
    weights[natural[:-1], natural[1:]] = weights[natural[1:], natural[:-1]] = 1e-6  # joins wires that never meet
    for wires, times in groups:
        weights[np.ix_(wires, wires)] += times / len(wires)
    vector = np.linalg.eigh(np.diag(weights.sum(axis=1)) - weights)[1][:, 1]
    order = np.argsort(vector * np.sign(vector[-1] - vector[0] or 1.0), kind="stable").tolist()
    return order if spanned(order) < _WORTH_CHANGING * spanned(natural) else natural
