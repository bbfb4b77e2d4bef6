"""Streaming on a grid with faces and obstacles, as exact MPOs.

A node pulls f_j from x - e_j. Where that lies beyond a face, the face's rule says what it gets instead.
"""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.problem.scheme import Scheme
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.compress import merge_repeats, simplify
from qlbm_tn.tensor.indicator import local
from qlbm_tn.tensor.layout import Arm, Layout


class Transport(NamedTuple):
    """Factors in the order that they apply. ``gain`` bounds the norm of any run of them up to the last."""

    factors: list[MPO]
    gain: float


def _projector(nodes: range, bits: int) -> Arm:
    if len(nodes) == 2**bits:
        return Arm(np.ones(1), [np.eye(2)[None, :, :, None]] * bits)
    start, cores = indicator.interval(nodes, bits)
    return Arm(start, [np.einsum("asb,st->astb", core, np.eye(2)) for core in cores])


def _jump(to: int, origin: int, bits: int, factor: float = 1.0) -> Arm:
    """``factor`` |to><origin|."""
    units = np.eye(2)
    cores = [np.outer(units[to >> k & 1], units[origin >> k & 1])[None, ..., None] for k in reversed(range(bits))]
    return Arm(np.array([factor]), cores)


def _moves(scheme: Scheme, axis: int, move: int, copies: bool) -> list[Arm]:
    """Terms that add up to the pull along one axis, leaving out what is reflected."""
    length = scheme.shape[axis]
    bits = (length - 1).bit_length()
    if not move:
        return [_projector(range(2**bits), bits)]
    face, edge, _ = scheme.upstream(axis, move)
    whole = length == 2**bits
    cyclic = whole and face.law.wraps
    start, cores = indicator.closed_arm(np.array([1.0, cyclic]), [indicator.adder_core()] * bits, np.eye(2)[1])
    if not whole:  # nothing may move between the grid and its padding
        inside = _projector(range(length - 1), bits)
        products = [np.einsum("aomb,cmid->acoibd", *pair) for pair in zip(cores, inside.cores, strict=True)]
        start, cores = np.kron(start, inside.start), [p.reshape(p.shape[0] * p.shape[1], 2, 2, -1) for p in products]
    terms = [Arm(start, cores if move > 0 else [core.swapaxes(1, 2) for core in cores])]
    if face.law.wraps and not cyclic:
        terms.append(_jump(edge.start, length - 1 - edge.start, bits))
    if face.law.copied and copies:
        terms.append(_jump(edge.start, edge.start, bits, face.law.copied))
    return terms


def _shared_arm(sums: Mapping[Hashable, Sequence[Arm]]) -> tuple[Arm, dict[Hashable, Array]]:
    """One arm without repeated channels for these sums of terms, and the vector that picks each from its channels."""
    joined = Arm.join([term for terms in sums.values() for term in terms])
    picks = np.repeat(np.eye(len(sums)), [len(terms) for terms in sums.values()], axis=0)
    cores = [*joined.cores, picks[:, :, None, None]]
    *merged, ends = merge_repeats(MPO([np.tensordot(joined.start, cores[0], 1)[None], *cores[1:]])).cores
    return Arm(np.ones(1), merged), dict(zip(sums, ends[:, :, 0, 0].T, strict=True))


def streaming(scheme: Scheme, directions: Sequence[Array] | Array | None = None, *, faces: bool = True) -> MPO:
    """Block i moves every value from x to x + e_i, under the rules of the faces.

    Other ``directions`` than the lattice's need a periodic grid. Without ``faces`` nothing is reflected or copied.
    """
    layout, moves = Layout(scheme.shape), scheme.lattice.directions if directions is None else directions
    # An entry of the centre: its row, its column, its value, and for each axis a move or the nodes that it keeps.
    entries: list[tuple[int, int, float, Sequence[Any]]] = [(k, k, 1.0, [*map(int, e)]) for k, e in enumerate(moves)]
    for direction, nodes, reflected, *_ in scheme.crossings() if faces else ():
        kept = [0 if len(part) == length else part for part, length in zip(nodes, scheme.shape, strict=True)]
        entries.append((direction, scheme.lattice.opposite[direction], reflected, kept))

    def terms(axis: int, part: int | range) -> list[Arm]:
        return [_projector(part, layout.bits[axis])] if isinstance(part, range) else _moves(scheme, axis, part, faces)

    used = [dict.fromkeys(parts[axis] for *_, parts in entries) for axis in range(len(scheme.shape))]
    shared = [_shared_arm({part: terms(axis, part) for part in parts}) for axis, parts in enumerate(used)]
    centre = np.zeros((*(arm.width for arm, _ in shared), len(moves), len(moves)))
    for row, column, value, parts in entries:
        vectors = [picks[part] for (_, picks), part in zip(shared, parts, strict=True)]
        centre[..., row, column] += value * functools.reduce(np.multiply.outer, vectors)
    return merge_repeats(MPO(layout.assemble([arm for arm, _ in shared], centre)))


def transport(scheme: Scheme, solids: Sequence[tuple[MPS, bool]] = ()) -> Transport:
    """It takes opposite populations to have the same weight wherever one turns into the other.

    A population also changes its sign where it turns round in a set of ``solids`` that is held. The first set that
    has a node decides.
    """
    count, layout = scheme.lattice.size, Layout(scheme.shape)
    gain = math.sqrt(2 ** min(scheme.copying_axes, 1 + bool(scheme.lattice.diagonal_weight)))
    moves = streaming(scheme)
    if not solids:
        return Transport([moves], gain)
    # What streams into an obstacle is turned round, kept in a second set of blocks, and streamed back out.
    kept, turned = np.eye(2 * count, count), np.eye(2 * count, count, -count)[:, scheme.lattice.opposite]
    masks: list[MPO] = []
    sorting: list[MPO] = []
    for solid, held in solids:
        before = np.eye(2 * count) if sorting else kept
        change = ((-turned if held else turned) - kept) @ kept.T @ before
        masks.append(local(layout, np.eye(count)) + indicator.as_diagonal(solid, layout, -np.eye(count)))
        sorting.append(local(layout, before) + indicator.as_diagonal(solid, layout, change))
    back = streaming(scheme, faces=False)
    second_set = np.einsum("aoib,ij->aojb", back.cores[layout.centre], np.eye(count, 2 * count, count))
    back = back.with_core(layout.centre, second_set)
    factors = [*masks, moves, *sorting, local(layout, kept.T) + back]
    return Transport([simplify(factor) for factor in factors], gain * (math.sqrt(2) if len(solids) == 1 else 2))
