"""Numbers out of a field's MPS, without expanding it."""

import math
from collections.abc import Sequence

import numpy as np

from qlbm_tn.floats import Array, scale, split_scale
from qlbm_tn.tensor.layout import Arm, Layout
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.polynomials import Piece, piecewise_arm

_CHUNK = 2**15


def _advance(rows: Array, core: Array, digits: Array) -> Array:
    """Each row times the slice of ``core`` that its digit picks."""
    every = (rows @ core.reshape(len(core), -1)).reshape(len(rows), *core.shape[1:])
    return every[np.arange(len(rows)), digits]


def values_at(state: MPS, layout: Layout, nodes: Array) -> Array:
    """The values at an (m, d) array of nodes."""
    values = np.empty(len(nodes))
    for start in range(0, len(nodes), _CHUNK):
        digits = layout.digits(nodes[start : start + _CHUNK])
        rows = np.ones((len(digits), 1))
        for core, column in zip(state.cores, digits.T, strict=True):
            rows = _advance(rows, core, column)
        values[start : start + _CHUNK] = rows[:, 0]
    return scale(values, state.exponent)


def _arm_at(arm: Arm, coordinates: Array) -> Array:
    """An arm's open channels at each coordinate. Neighbours in the list share the work on their coarse bits."""
    rows, owner = arm.start[None], np.zeros(len(coordinates), dtype=np.int64)
    for level, core in enumerate(arm.cores):
        prefix = coordinates >> (len(arm.cores) - 1 - level)
        new = np.diff(prefix, prepend=-1) != 0
        rows = _advance(rows[owner[new]], core, prefix[new] & 1)
        owner = np.cumsum(new) - 1
    return rows[owner]


def window(state: MPS, layout: Layout, ranges: Sequence[range]) -> Array:
    """The values on the product of one range of coordinates for each axis."""
    arms, centre = layout.split(state)
    values = np.empty([len(nodes) for nodes in ranges])
    if not values.size:
        return values

    def at(axis: int, nodes: range) -> Array:
        return _arm_at(arms[axis], np.arange(len(nodes)) * (nodes.step if len(nodes) > 1 else 0) + nodes.start)

    long = int(np.argmax(values.shape))
    rest = np.moveaxis(centre[..., 0], long, 0)
    for axis in range(len(arms)):
        if axis != long:
            rest = np.tensordot(rest, at(axis, ranges[axis]), (1, 1))
    for start in range(0, len(ranges[long]), _CHUNK):
        block = np.tensordot(at(long, ranges[long][start : start + _CHUNK]), rest, 1)
        np.moveaxis(values, long, 0)[start : start + _CHUNK] = scale(block, state.exponent)
    return values


def coarsen(state: MPS, layout: Layout, levels: Sequence[int]) -> tuple[MPS, Layout]:
    """The averages over blocks of ``2**levels`` nodes, as a field on the grid of blocks."""
    arms, centre = layout.split(state)
    for axis, level in enumerate(levels):
        cores = list(arms[axis].cores)
        for _ in range(level):
            centre = np.moveaxis(np.tensordot(cores.pop().mean(axis=1), centre, (1, axis)), 0, axis)
        arms[axis] = Arm(arms[axis].start, cores)
    coarse = Layout(tuple(length >> level for length, level in zip(layout.shape, levels, strict=True)))
    return MPS(coarse.assemble(arms, centre), state.exponent), coarse


def support(state: MPS, layout: Layout, threshold: float) -> list[range]:
    """The coordinates, on each axis, outside which no block holds more than ``threshold`` of the norm."""
    ranges = []
    for axis, bits in enumerate(layout.bits):
        cores = layout.coarse_first(state, axis).right_orthonormal().cores
        floor = threshold * np.linalg.norm(cores[0])
        ends = []
        for outer in (0, 1):
            row, end = np.ones(1), 0
            for core in cores[:bits]:
                halves = np.tensordot(row, core, 1)
                norms = np.linalg.norm(halves, axis=1)
                digit = outer if norms[outer] >= min(floor, norms[1 - outer]) else 1 - outer
                row, end = halves[digit], 2 * end + digit
            ends.append(end)
        ranges.append(range(ends[0], ends[1] + 1))
    return ranges


def moment(state: MPS, layout: Layout, ranges: Sequence[range], origin: Array, powers: Sequence[int]) -> float:
    """The sum over a window of the field times the product of (x - origin)**power over the axes."""
    arms = []
    for nodes, bits, zero, power in zip(ranges, layout.bits, origin, powers, strict=True):
        pieces, start = [], nodes.start
        while start < nodes.stop:
            size = min(start & -start or 2**bits, 1 << (len(range(start, nodes.stop)).bit_length() - 1))
            offset = start + (size - 1) / 2 - zero
            terms = [math.comb(power, k) * offset ** (power - k) * (size / 2) ** k for k in range(power + 1)]
            pieces.append(Piece(start, size, np.array(terms)))
            start += size
        arms.append(piecewise_arm(pieces, bits)[0])
    return float(MPS(layout.assemble(arms, np.ones((1,) * (len(arms) + 1)))).dot(state))


def sample(state: MPS, shots: int, random: np.random.Generator) -> Array:
    """Site values, one row a shot, drawn with probability proportional to the squared amplitude."""
    cores = state.right_orthonormal().cores
    digits = np.empty((shots, len(cores)), dtype=np.int8)
    for start in range(0, shots, _CHUNK):
        rows = np.ones((min(_CHUNK, shots - start), 1))
        for site, core in enumerate(cores):
            branches = np.tensordot(rows, split_scale(core)[0], 1)
            weights = np.cumsum(np.sum(branches**2, axis=2), axis=1)
            drawn = (weights <= random.random((len(rows), 1)) * weights[:, -1:]).sum(axis=1)
            digits[start : start + _CHUNK, site] = drawn
            rows = branches[np.arange(len(rows)), drawn]
            rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return digits
