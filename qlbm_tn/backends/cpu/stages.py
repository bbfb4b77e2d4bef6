"""An operator as the tables that the compiled sweeps read.

A stage is one core of an arm, or the true centre. Its far bond faces the end of the chain, and its near bond the
centre. The stages of the left arm come first, then those of the right arm, and then the centre.

The triangular factor at a bond is block diagonal wherever two sets of channels never meet in one row, as a shift's
carry and its absence do not. The channels of a block are put side by side.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.base import OperatorArm, TwoArms
from qlbm_tn.backends.linalg import connected_rows
from qlbm_tn.support.floats import Array

# The head of the table.
SITES, CENTRE, ALL_BLOCKS, MOST_GROUPS, HEAD = range(5)
# A stage. FAR and NEAR are places in the list of bonds. BLOCK is the number of its first block among all, and VALUES
# leads to the norm of its environment, which its values follow. SIZES, PAIRS and ENTRIES lead into the table.
SITE, FAR, NEAR, FAR_CHANNELS, NEAR_CHANNELS, IN, OUT, VALUES, BLOCK, BLOCKS, COUNT, OUTWARD = range(12)
SIZES, PAIRS, ENTRIES, STAGE = range(12, 16)
# A pair is one CHANNEL of a SOURCE block, and one in VALUE. Their product goes to the TARGET block, where each row of
# the source has SPREAD rows. The pair's entries begin at FIRST. The inward pairs precede the OUTWARD one.
TARGET, SOURCE, SPREAD, CHANNEL, VALUE, FIRST, PAIR = range(7)
# An entry is (source channel, row, in value, target channel). The COUNT inward entries precede the outward ones.
ENTRY = 4

_MOST_CACHED = 4096


class _Pattern(NamedTuple):
    """What follows from the zeros of one core."""

    order: Array  # of the far channels
    sizes: tuple[int, ...]  # of their blocks
    picks: Array  # the place in the core of each entry
    outward: int
    pairs: Array
    entries: Array


def _places(sizes: Sequence[int]) -> Array:
    """The block of each channel, and its place in that block."""
    blocks = np.repeat(np.arange(len(sizes)), sizes)
    return np.array([blocks, np.arange(len(blocks)) - np.cumsum([0, *sizes])[blocks]])


def _pattern(used: bytes, shape: tuple[int, ...], near_sizes: tuple[int, ...], reorder: bool) -> _Pattern:
    nonzero = np.frombuffer(used, bool).reshape(shape)
    feeds = np.logical_or.reduce(nonzero, axis=2)
    by_block = np.logical_or.reduceat(feeds, np.cumsum([0, *near_sizes[:-1]]), axis=2)
    labels = connected_rows(by_block.reshape(len(feeds), -1)) * reorder
    # Sorted by the last channel that feeds them, they keep the zeros of one triangular factor in the next matrix.
    order = np.lexsort([(feeds.any(axis=1) * np.arange(shape[3])).max(axis=1) * reorder, labels])
    sizes = tuple(count for count in np.bincount(labels).tolist() if count)
    fed = np.logical_or.reduceat(by_block[order], np.cumsum([0, *sizes[:-1]]), axis=0)  # (target, out, source)

    far, value, out, near = np.nonzero(nonzero[order].swapaxes(1, 2))
    (target, column), (source, channel) = _places(sizes)[:, far], _places(near_sizes)[:, near]
    same = np.zeros_like(far)
    inward = [same + len(sizes), same, same + shape[1], far, value, out, near]
    spread, row = fed.sum(axis=1)[target, source], fed.cumsum(axis=1)[target, out, source] - 1
    turned = np.lexsort([value, near, target])
    outward = np.array([target, source, spread, channel, value, row, column])[:, turned]
    terms, picks = np.hstack([inward, outward]).T, np.ravel_multi_index((order[far], out, value, near), shape)

    firsts = np.flatnonzero(np.diff(terms[:, :FIRST], axis=0, prepend=-1).any(axis=1))
    pairs = np.vstack([np.column_stack([terms[firsts, :FIRST], firsts]), [-1] * FIRST + [len(terms)]])
    entries = terms[:, [CHANNEL, FIRST, VALUE, FIRST + 1]]
    return _Pattern(order, sizes, np.r_[picks, picks[turned]], int((firsts < len(far)).sum()), pairs, entries)


_cached_pattern = functools.lru_cache(512)(_pattern)


def _pattern_of(core: Array, near_sizes: tuple[int, ...], reorder: bool = True) -> _Pattern:
    """Most sites share theirs, and an unsteady flow brings the same ones at every step."""
    find = _cached_pattern if core.size <= _MOST_CACHED else _pattern
    return find((core != 0).tobytes(), core.shape, near_sizes, reorder)


def _ordered(cores: Sequence[Array]) -> list[tuple[Array, _Pattern]]:
    """Each core, with its near channels in the order that the next one gave them."""
    found: list[tuple[Array, _Pattern]] = []
    for core in reversed(cores):
        core = core[..., found[-1][1].order] if found else core
        found.append((core, _pattern_of(core, found[-1][1].sizes if found else (1,))))
    return found[::-1]


class Stages:
    """``table`` and ``values`` are the two arrays that a kernel gets."""

    def __init__(self, operator: TwoArms) -> None:
        left, right = _ordered(operator.left.cores), _ordered(operator.right.cores)
        centre, sites = len(left) - 1, len(left) + len(right) - 1
        middle = operator.centre[left[-1][1].order][..., right[-1][1].order]
        stages = [*left, *right, (middle, _pattern_of(middle, (middle.shape[3],), reorder=False))]
        places = [(site, site, site + 1) for site in range(centre + 1)]
        places += [(site, site + 1, site) for site in range(sites - 1, centre - 1, -1)] + places[-1:]
        norms = [*operator.left.norms[: len(left)], *operator.right.norms[: len(right)]]
        # At the last site the centre is its own stand-in, whose rounding the pass along the left arm has charged.
        norms.append(0.0 if 0 < centre == sites - 1 else norms[centre] * norms[-1])
        rows: list[int] = []
        parts: list[Array] = []
        values: list[Array] = []
        start, first, block = HEAD + STAGE * len(stages), 0, 0
        for place, norm, (core, pattern) in zip(places, norms, stages, strict=True):
            far, out, size, near = core.shape
            rows += [*place, far, near, size, out, first, block, len(pattern.sizes), len(pattern.picks) // 2]
            rows.append(pattern.outward)
            for part in (np.array(pattern.sizes), pattern.pairs, pattern.entries):
                rows.append(start)
                parts.append(part.ravel())
                start += part.size
            values += [np.array([norm]), core.ravel()[pattern.picks]]
            first += 1 + len(pattern.picks)
            block += len(pattern.sizes) + (place[0] == centre)  # an arm starts from one more, the identity
        groups = max(max(len(core), core.shape[1] * core.shape[3]) for core, _ in stages)
        self.table = np.concatenate([np.array([sites, centre, block, groups, *rows]), *parts], dtype=np.int64)
        self.values = np.concatenate(values, dtype=np.float64)
        self.addresses = self.table.ctypes.data, self.values.ctypes.data


def one_arm(cores: Sequence[Array], left_norms: Array) -> TwoArms:
    """With the last site as the centre, which stands for itself."""
    nothing = OperatorArm([np.zeros((1, 1, cores[-1].shape[2], 1))], np.ones(1))
    return TwoArms(OperatorArm(cores, left_norms), cores[-1], nothing)
