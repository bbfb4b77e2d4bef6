"""Numbers out of a field's MPS, without expanding it."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qlbm_tn.backends import device_holder
from qlbm_tn.backends.linalg import triangle
from qlbm_tn.support.floats import Array, on_device, scale, split_scale
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.compress import add, compress, merge_repeats
from qlbm_tn.tensor.indicator import box, masked, shift
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mosaic import Piece, aligned_blocks, piecewise_arm

_CHUNK = 2**15


def rows_through(cores: Sequence[Array], digits: Array) -> Array:
    """For each row of ``digits``, the product of the slices that it picks from the first cores of a chain."""
    rows = np.ones((len(digits), 1))
    for core, column in zip(cores, digits.T, strict=True):
        every = (rows @ core.reshape(len(core), -1)).reshape(len(rows), *core.shape[1:])
        rows = every[np.arange(len(rows)), column]
    return rows


def left_factor(cores: Sequence[Array]) -> Array:
    """A triangular matrix that gives every vector on the bond after these first cores the norm that they give it."""
    factor = np.ones((1, 1))
    for core in cores:
        factor = triangle(np.tensordot(factor, core, 1).reshape(-1, core.shape[2]))
    return factor


def without_sites(state: MPS, slices: Mapping[int, Array]) -> MPS:
    """Each of these sites gives way to a matrix between its two bonds, such as a slice of its core."""
    cores, pending = [], state.xp.ones((1, 1))
    for site, core in enumerate(state.cores):
        if site in slices:
            pending = pending @ slices[site]
        else:
            cores.append(state.xp.tensordot(pending, core, 1))
            pending = state.xp.eye(core.shape[2])
    return MPS([*cores[:-1], cores[-1] @ pending], state.exponent)


def values_at(state: MPS, layout: Layout, nodes: Array) -> Array:
    """The values at an (m, d) array of nodes, on the device if the state or the nodes are."""
    for array in filter(on_device, (state.cores[0], nodes)):
        return scale(device_holder(array).values_at(state.cores, layout.sites, nodes), state.exponent)
    values = np.empty(len(nodes))
    for start in range(0, len(nodes), _CHUNK):
        digits = layout.digits(nodes[start : start + _CHUNK])
        values[start : start + _CHUNK] = rows_through(state.cores, digits)[:, 0]
    return scale(values, state.exponent)


def _limb_at(cores: Sequence[Array], bond: int, nodes: range, xp: Any) -> Array:
    """(node, coarse bond, fine bond). Neighbours share the work on their coarse bits."""
    coordinates = np.arange(len(nodes)) * (nodes.step if len(nodes) > 1 else 0) + nodes.start
    rows, owner = xp.eye(bond)[None], np.zeros(len(coordinates), dtype=np.int64)
    for level, core in enumerate(cores):
        prefix = coordinates >> (len(cores) - 1 - level)
        new = np.diff(prefix, prepend=-1) != 0
        every = (rows.reshape(-1, len(core)) @ core.reshape(len(core), -1)).reshape(len(rows), bond, *core.shape[1:])
        rows = every.swapaxes(1, 2)[xp.asarray(owner[new]), xp.asarray(prefix[new] & 1)]
        owner = np.cumsum(new) - 1
    return rows[xp.asarray(owner)]


def window(state: MPS, layout: Layout, ranges: Sequence[range]) -> Array:
    """The values on the product of one range of coordinates for each axis, where the state lives."""
    xp, limbs, centre = state.xp, layout.limbs(state), state.cores[layout.centre][:, 0]
    link, padded = state.bonds[len(state) - len(limbs[2])], [*ranges, *[range(1)] * (3 - len(ranges))]
    values = xp.empty([len(nodes) for nodes in padded])
    long = int(np.argmax(values.shape))
    chunk = max(1, _CHUNK // max(link, sorted(values.shape)[0]))

    @functools.lru_cache(maxsize=3)
    def at(axis: int, nodes: range) -> Array:
        return _limb_at(limbs[axis], link if axis == 1 else 1, nodes, xp)

    for start in range(0, values.shape[long] if values.size else 0, chunk):
        part = tuple(slice(start, start + chunk) if axis == long else slice(None) for axis in range(3))
        x, y, z = (at(axis, nodes[cut]) for axis, (nodes, cut) in enumerate(zip(padded, part, strict=True)))
        left = x[:, 0] @ centre
        if len(z) <= len(x):
            block = xp.tensordot(left, z[:, 0] @ y, (1, 2))
        else:
            block = xp.tensordot(left, y, (1, 2)) @ z[:, 0].T
        values[part] = scale(block, state.exponent)
    return values.reshape([len(nodes) for nodes in ranges])


def coarsen(state: MPS, layout: Layout, levels: Sequence[int]) -> tuple[MPS, Layout]:
    """The averages over blocks of ``2**levels`` nodes, as a field on the grid of blocks."""
    fine = [k for k, site in enumerate(layout.sites) if site and site[1] < levels[site[0]]]
    coarse = Layout(tuple(-(-length >> level) for length, level in zip(layout.shape, levels, strict=True)))
    averages, whole = without_sites(state, {k: state.cores[k].mean(axis=1) for k in fine}), [*map(range, coarse.shape)]
    for axis, (length, level) in enumerate(zip(layout.shape, levels, strict=True)):
        if held := length % 2**level:  # the last block has fewer nodes
            last = box(coarse, [nodes[-1:] if other == axis else nodes for other, nodes in enumerate(whole)])
            averages = averages + masked(averages, last, coarse) * (2**level / held - 1)
    return averages, coarse


def line_of_plane(state: MPS, layout: Layout, axis: int, node: int) -> MPS:
    """A state on two axes at one coordinate of ``axis``, as a state on the other axis alone."""
    bits = {k: site[1] for k, site in enumerate(layout.sites) if site and site[0] == axis}
    line = without_sites(state, {k: state.cores[k][:, node >> bit & 1] for k, bit in bits.items()})
    return layout.coarse_first(line, 1 - axis)


def rolled(state: MPS, layout: Layout, cuts: Sequence[int]) -> MPS:
    """The field on a grid that begins at the node ``cuts``, and wraps round."""
    for axis in np.flatnonzero(cuts).tolist():
        cut, length, parts = cuts[axis], layout.shape[axis], []
        for nodes, offset in ((range(cut, length), -cut), (range(cut), length - cut)):
            part = box(layout, [nodes if other == axis else range(n) for other, n in enumerate(layout.shape)])
            moved = shift(layout, [offset * (other == axis) for other in range(len(cuts))])
            parts.append(compress(merge_repeats(moved @ MPO.diagonal(part)) @ state, 0.0))
        state = add(parts, 0.0).state
    return state


def support(state: MPS, layout: Layout, threshold: float) -> list[range]:
    """The coordinates, on each axis, outside which no block holds more than ``threshold`` of the norm."""
    ranges = []
    for axis, (bits, length) in enumerate(zip(layout.bits, layout.shape, strict=True)):
        turned, first = layout.coarse_first(state.to_host(), axis), sum(layout.bits[axis + 1 :]) if axis else 0
        cores, ends = turned.right_orthonormal().cores, []
        outside, floor = left_factor(cores[:first]), threshold * np.linalg.norm(cores[0])
        for outer in (0, 1):
            rows, end = outside, 0
            for core in cores[first : first + bits]:
                halves = np.tensordot(rows, core, 1).swapaxes(0, 1)
                norms = np.linalg.norm(halves, axis=(1, 2))
                digit = outer if norms[outer] >= min(floor, norms[1 - outer]) else 1 - outer
                rows, end = halves[digit], 2 * end + digit
            ends.append(min(end, length - 1))
        ranges.append(range(ends[0], ends[1] + 1))
    return ranges


def moment(state: MPS, layout: Layout, ranges: Sequence[range], origin: Array, powers: Sequence[int]) -> float:
    """The sum over a window of the field times the product of (x - origin)**power over the axes."""
    arms = []
    for nodes, bits, zero, power in zip(ranges, layout.bits, origin, powers, strict=True):
        pieces = []
        for start, size in aligned_blocks(nodes.start, nodes.stop):
            offset = start + (size - 1) / 2 - zero
            terms = [math.comb(power, k) * offset ** (power - k) * (size / 2) ** k for k in range(power + 1)]
            pieces.append(Piece(start, size, np.array(terms)))
        arms.append(piecewise_arm(pieces, bits)[0])
    return float(MPS(layout.assemble(arms, np.ones((1,) * (len(arms) + 1)))).dot(state))


def sample(state: MPS, shots: int, random: np.random.Generator) -> Array:
    """Site values, one row a shot, drawn with probability proportional to the squared amplitude."""
    cores = state.to_host().right_orthonormal().cores
    digits = np.empty((shots, len(cores)), dtype=np.int8)
    for start in range(0, shots, _CHUNK):
        rows = np.ones((min(_CHUNK, shots - start), 1))
        for site, core in enumerate(cores):
            branches = np.tensordot(rows, split_scale(core)[0], 1)
            weights = np.cumsum(np.sum(np.abs(branches) ** 2, axis=2), axis=1)
            drawn = (weights <= random.random((len(rows), 1)) * weights[:, -1:]).sum(axis=1)
            digits[start : start + _CHUNK, site] = drawn
            rows = branches[np.arange(len(rows)), drawn]
            rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return digits
