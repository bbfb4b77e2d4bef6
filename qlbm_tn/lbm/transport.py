"""Streaming on a grid with faces and obstacles, as exact MPOs, and what sources and fixed values add to a step.

A node pulls f_j from x - e_j. Across a periodic face that wraps round, and across an outflow face it stays on the
last node. Across a wall or a fixed value it is the node's own opposite population, with a minus sign for a value.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qlbm_tn.floats import Array
from qlbm_tn.lbm.flow import local
from qlbm_tn.problem.boundary import Face
from qlbm_tn.problem.problem import Problem
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.layout import Arm, Layout
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.simplify import merge_repeats, simplify


class Transport(NamedTuple):
    """Factors in the order that they apply. ``gain`` bounds the norm of any run of them up to the last."""

    factors: list[MPO]
    gain: float


class Crossing(NamedTuple):
    """The nodes at which one direction is pulled across the same reflecting faces."""

    direction: int
    nodes: list[range]
    value: float | None  # the mean of those faces' fixed values, if any has one


def upstream_face(problem: Problem, axis: int, move: int) -> tuple[Face, range, range]:
    """The face that a population moving along ``axis`` comes from, the nodes at it, and the other nodes."""
    length = problem.shape[axis]
    if move > 0:
        return problem.boundary[axis][0], range(1), range(1, length)
    return problem.boundary[axis][1], range(length - 1, length), range(length - 1)


def crossings(problem: Problem) -> Iterator[Crossing]:
    for direction, moves in enumerate(problem.lattice.directions):
        upstream = {axis: upstream_face(problem, axis, move) for axis, move in enumerate(moves) if move}
        axes = [axis for axis, (face, _, _) in upstream.items() if face.reflects]
        for crossed in (some for size in range(len(axes)) for some in itertools.combinations(axes, size + 1)):
            nodes = [*map(range, problem.shape)]
            for axis in axes:
                nodes[axis] = upstream[axis][1] if axis in crossed else upstream[axis][2]
            values = [upstream[axis][0].value for axis in crossed if upstream[axis][0].rule == "value"]
            yield Crossing(direction, nodes, sum(values) / len(values) if values else None)


def _projector(nodes: range, bits: int) -> Arm:
    start, cores = indicator.interval(nodes, bits)
    return Arm(start, [np.einsum("asb,st->astb", core, np.eye(2)) for core in cores])


def _jump(to: int, origin: int, bits: int) -> Arm:
    """|to><origin|."""
    units = np.eye(2)
    return Arm(
        np.ones(1), [np.outer(units[to >> k & 1], units[origin >> k & 1])[None, ..., None] for k in range(bits)][::-1]
    )


def _moves(problem: Problem, axis: int, move: int, ghosts: bool) -> list[Arm]:
    """Terms that add up to the pull along one axis, leaving out what is reflected."""
    length = problem.shape[axis]
    bits = (length - 1).bit_length()
    if not move:
        return [_projector(range(2**bits), bits)]
    face, edge, _ = upstream_face(problem, axis, move)
    whole = length == 2**bits
    cyclic = whole and face.rule == "periodic"
    start, cores = indicator.closed_arm(np.array([1.0, cyclic]), [indicator.adder_core()] * bits, np.eye(2)[1])
    if not whole:  # nothing may move between the grid and its padding
        inside = _projector(range(length - 1), bits)
        products = [np.einsum("aomb,cmid->acoibd", *pair) for pair in zip(cores, inside.cores, strict=True)]
        start, cores = np.kron(start, inside.start), [p.reshape(p.shape[0] * p.shape[1], 2, 2, -1) for p in products]
    terms = [Arm(start, cores if move > 0 else [core.swapaxes(1, 2) for core in cores])]
    if face.rule == "periodic" and not cyclic:
        terms.append(_jump(edge.start, length - 1 - edge.start, bits))
    if face.rule == "outflow" and ghosts:
        terms.append(_jump(edge.start, edge.start, bits))
    return terms


def _streaming(problem: Problem, layout: Layout, faces: bool) -> MPO:
    """With the rules of the ``faces``, or with no more than what moves from node to node."""
    lattice = problem.lattice

    def term(arms: list[list[Arm]], row: int, column: int, sign: float) -> MPO:
        centre = np.zeros((*map(len, arms), lattice.size, lattice.size))
        centre[..., row, column] = sign
        return merge_repeats(MPO(layout.assemble([Arm.join(terms) for terms in arms], centre)))

    terms = [
        term([_moves(problem, axis, move, faces) for axis, move in enumerate(moves)], direction, direction, 1.0)
        for direction, moves in enumerate(lattice.directions)
    ]
    for direction, nodes, value in crossings(problem) if faces else ():
        ranges = [
            range(2**b) if len(part) == n else part for part, n, b in zip(nodes, layout.shape, layout.bits, strict=True)
        ]
        arms = [[_projector(part, bits)] for part, bits in zip(ranges, layout.bits, strict=True)]
        terms.append(term(arms, direction, lattice.opposite[direction], 1.0 if value is None else -1.0))
    return functools.reduce(lambda a, b: merge_repeats(a + b), terms)


def transport(problem: Problem, layout: Layout, fluid: MPS | None) -> Transport:
    """It takes opposite populations to have the same weight wherever one turns into the other."""
    count = problem.lattice.size
    outflows = sum(any(face.rule == "outflow" for face in pair) for pair in problem.boundary)
    gain = math.sqrt(2 ** min(outflows, 1 + bool(problem.lattice.diagonal_weight)))  # ghosts copy a population
    moves = _streaming(problem, layout, True)
    if fluid is None:
        return Transport([moves], gain)
    # What streams into an obstacle is turned round, kept in a second set of blocks, and streamed back out.
    kept, turned = np.eye(2 * count, count), np.eye(2 * count, count, -count)[:, problem.lattice.opposite]
    sorting = indicator.as_diagonal(fluid, layout, kept - turned) + local(layout, turned)
    back = _streaming(problem, layout, False)
    back = back.with_core(
        layout.centre, np.einsum("aoib,ij->aojb", back.cores[layout.centre], np.eye(count, 2 * count, count))
    )
    joining = local(layout, kept.T) + back
    factors = [indicator.as_diagonal(fluid, layout, np.eye(count)), moves, sorting, joining]
    return Transport([simplify(factor) for factor in factors], gain * math.sqrt(2))


def fixed_values(problem: Problem, layout: Layout, weights: Array) -> list[MPS]:
    """Terms that add up to 2 w_j v / weights[j] at the faces with a value."""
    amounts = np.diag(2 * problem.lattice.weights / weights)
    return [
        indicator.box(layout, nodes).map_site(layout.centre, amounts[:, direction, None]) * value
        for direction, nodes, value in crossings(problem)
        if value and all(nodes)
    ]


def face_norms(problem: Problem) -> list[float]:
    """For each face, its value times the root of its number of nodes."""
    nodes = math.prod(problem.shape)
    return [
        abs(face.value) * math.sqrt(nodes // n)
        for pair, n in zip(problem.boundary, problem.shape, strict=True)
        for face in pair
    ]
