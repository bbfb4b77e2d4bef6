"""How far a residual on the nodes can put a state from the steady one, proved node by node. See docs/steady.md.

The weights come from a field of residence times. They are not trusted: any positive weights would give a proof.
"""

import math

import numpy as np

from qlbm_tn.growth.weighted import positive_definite
from qlbm_tn.methods.steady.network import LinkNetwork, at
from qlbm_tn.support.floats import Array

_NODES_AT_ONCE = 2**11
# A node of the bulk should lose 1 in these units. It is only tested for this much.
_MOST_LOSS = 0.8
# The weight of the equations that a node's own populations obey, and the rounding of a node's matrix for each unit.
_PENALTY, _ROUNDING = 100.0, 3e-14


def inverse_norm(network: LinkNetwork, times: Array) -> float | None:
    """A bound on |(I - B)^-1| in the norm of g, or None if these weights give none. ``times`` is overwritten."""
    if not times.min() > 0:
        return None
    weights, links = np.reciprocal(times, out=times), network.links
    later = np.zeros_like(weights)
    for direction, behind in enumerate(network.upstream):
        streamed = weights[direction].copy()
        streamed[network.owners[links.directions == direction] if direction else network.grounds] = 0.0
        later[direction] = np.bincount(behind, streamed, network.count)
    np.add.at(later, network.origins, network.gains**2 * weights[links.directions, network.owners])

    loss, least, most = _MOST_LOSS, math.inf, 0.0
    for first in range(0, network.count, _NODES_AT_ONCE):
        nodes = slice(first, first + _NODES_AT_ONCE)
        a, roots = network.equilibrium(nodes), np.sqrt(weights[:, nodes])
        collisions, scales = _collisions(network, nodes, a) / roots, a * weights[:, nodes]
        step, same = np.sqrt(later[:, nodes])[:, None] * collisions, np.eye(len(a))[..., None]
        losses = same - np.einsum("oin,okn->ikn", step, step)
        slack = _ROUNDING * (1 + np.einsum("oin,oin->n", step, step))
        least, most = min(least, float(scales.min())), max(most, float(scales.max()))
        if (doubtful := np.flatnonzero(~positive_definite(losses - same * (loss * scales + slack)))).size:
            equations = _own_equations(network, first, collisions, roots)[..., doubtful]
            squares = _PENALTY * np.einsum("oin,okn->ikn", equations, equations)
            losses = losses[..., doubtful] + squares - same * (slack[doubtful] + _ROUNDING * np.trace(squares))
            while not positive_definite(losses - same * loss * scales[:, doubtful]).all():
                if (loss := loss / 2) < 1e-3:
                    return None
    return (2 / loss + math.sqrt(_PENALTY * most / loss)) / least


def _collisions(network: LinkNetwork, nodes: slice, a: Array) -> Array:
    """(out, in, node)."""
    same, turned = np.eye(len(a))[..., None], network.lattice.opposite
    excess = same - a[:, None]
    found = a[:, None] + at(network.even, nodes) * (excess + excess[turned]) / 2
    for (first, second), rate in network.odd.items():
        current = at(rate, nodes) * (excess[2 * second + 1] - excess[2 * second + 2]) / 2
        found[2 * first + 1] += current
        found[2 * first + 2] -= current
    found *= at(network.keep, nodes)
    found[0] += 1 - at(network.keep, nodes) - at(network.decayed, nodes)  # what decays of the capacity's store
    return found


def _own_equations(network: LinkNetwork, first: int, collisions: Array, roots: Array) -> Array:
    """(direction, in, node): for each population that comes from its own node, from an error to its residual."""
    (size, count), (directions, origins) = roots.shape, network.origins
    gains, sources = np.full((size, count), np.nan), np.zeros((size, count), int)
    gains[0] = ~np.isin(first + np.arange(count), network.grounds)
    chosen = np.arange(*np.searchsorted(network.owners, [first, first + count]))
    chosen = chosen[origins[chosen] == network.owners[chosen]]
    rows = network.links.directions[chosen], network.owners[chosen] - first
    gains[rows], sources[rows] = network.gains[chosen], directions[chosen]
    drawn = np.take_along_axis(collisions, sources[:, None], 0)
    return np.nan_to_num(np.eye(size)[..., None] - (gains * roots)[:, None] * drawn)
