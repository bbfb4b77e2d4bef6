"""The flux through a patch of a face, from the balance of the mass near it. docs/quantities.md has the proofs.

A test function psi weighs that balance. It is linear between knots on each axis. What psi leaves of the patch's own
weights on any face is read there directly, so every psi gives the same exact flux, and the best bound is taken.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.bases.axis import Axis
from qlbm_tn.expression import intervals
from qlbm_tn.growth.link_changes import outward_range
from qlbm_tn.problem.probing import Patch, Side, closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula
from qlbm_tn.quantities.roughness import ErrorSizes
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.scheme.open_faces import largest_ratio
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.kronecker import along_each

# At a depth d from the face, psi rises from the end of a patch over d times one of these. A flow favours the longer.
_STRETCHES = 1, 4
_SPEED_BOXES = 8


class ReadingErrors(NamedTuple):
    """2-norms of the errors in what a flux is worked out from: the mass that is lost, the currents, and any face."""

    mass: float = 0.0
    currents: float = 0.0
    face: float = 0.0

    def times(self, factor: float) -> "ReadingErrors":
        return ReadingErrors(*(factor * size for size in self))


class Weighing(NamedTuple):
    """A test function at the ``knots``, and for each closed face what it leaves of the patch's weights there."""

    knots: list[Array]
    psi: Array
    leftovers: list[Array]


def _hat_sums(knots: Array) -> Array:
    """The sum over the nodes of the function that is 1 at one knot and 0 at the others."""
    widths = np.diff(knots)
    return (np.append(widths, 1) + np.append(1, widths)) / 2


def _norm(values: Array, weights: Sequence[Array]) -> float:
    """By convexity, with ``_hat_sums`` as the weights this bounds the norm over all nodes."""
    return math.sqrt(float((math.prod(np.ix_(*weights)) * values**2).sum()))


class Balance:
    """The test functions of one problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._faces = problem, closed_faces(problem)
        self._costs = functools.lru_cache(maxsize=2048)(self._costs_of)
        self._speeds = functools.cache(self._speeds_near)

    @functools.cached_property
    def _crossings(self) -> dict[Side, float | None]:
        """For each closed face, the largest speed through it. None where an error moves no mass through it."""
        found: dict[Side, float | None] = {}
        for axis, side in self._faces:
            face, speed = self._problem.boundary[axis][side], max(map(abs, outward_range(self._problem, axis, side)))
            passes = face.absorbs or any(law.copied or (law.balanced and speed) for law in face.laws)
            found[axis, side] = speed if passes else None
        return found

    def _depths(self, face: Side) -> Array:
        last = self._problem.shape[face[0]] - 1
        return np.unique(np.minimum([0, *(2**power for power in range(last.bit_length() + 1))], last))

    def _ramps(self, patch: Patch, axis: int) -> tuple[Array, Array]:
        """Knots along the face, and their distances from the nearest end of the patch at which psi has to vanish."""
        (low, high), length = patch.region.edges[axis], self._problem.shape[axis]
        first, last, whole = math.floor(low), math.ceil(high) - 1, (low == 0, high == length)
        wraps = self._problem.boundary[axis][0].law.wraps
        free = [all(whole) if wraps else whole[side] and self._crossings[axis, side] is None for side in (0, 1)]
        moves = np.array([-1, 0, *(2**power for power in range((last - first).bit_length() + 1))])
        near = [end + sign * moves for end, sign, own in zip((first, last), (1, -1), free, strict=True) if not own]
        knots = np.unique(np.clip(np.concatenate([[0, length - 1], *near]), 0, length - 1))
        gaps = np.where(np.c_[free], np.inf, [knots - first, last - knots])
        return knots, np.maximum(gaps.min(axis=0), 0)

    def weighings(self, patch: Patch) -> Iterator[Weighing]:
        """The first has psi = 0, and so reads the patch directly."""
        assert patch.face is not None
        (normal, side), shape, depths = patch.face, self._problem.shape, self._depths(patch.face)
        across = (shape[normal] - 1 - depths[::-1], depths[::-1]) if side else (depths, depths)
        lines = [across if axis == normal else self._ramps(patch, axis) for axis in range(len(shape))]
        knots, gaps = [own for own, _ in lines], [*np.ix_(*(own for _, own in lines))]
        depth, weights = gaps.pop(normal), math.prod(np.ix_(*itertools.starmap(patch.region.shares, enumerate(knots))))
        choices = itertools.product(depths[:0:-2], _STRETCHES if gaps else _STRETCHES[:1])
        for width, stretch in [(0, 1), *choices]:
            psi = np.maximum(1 - depth / width, 0.0) if width else 0.0 * depth
            psi = math.prod((np.minimum(gap / np.maximum(stretch * depth, 1), 1.0) for gap in gaps), start=psi)
            own = [(weights * (face == patch.face) - psi).take([-face[1]], face[0]) for face in self._faces]
            yield Weighing(knots, psi, own)

    def _speeds_near(self, face: Side) -> Array:
        """(component, knot): bounds on the speeds between the neighbours of each knot across the face."""
        problem, (normal, side), depths = self._problem, face, self._depths(face)
        knots, found = problem.shape[normal] - 1 - depths[::-1] if side else depths, []
        for source, span in zip(problem.velocity, problem.velocity_ranges, strict=True):
            speeds = np.full(len(knots), max(-span.low, span.high) + source.error)
            if isinstance(source, Formula) and normal in source.tree.axes:
                cuts = [
                    np.unique(np.linspace(0, length, _SPEED_BOXES + 1).astype(np.int64)) for length in source.varying
                ]
                firsts, lasts = [own[:-1] for own in cuts], [own[1:] - 1 for own in cuts]
                firsts[normal], lasts[normal] = np.append(0, knots[:-1]), np.append(knots[1:], knots[-1])
                box = intervals.over_boxes(source.tree, np.ix_(*firsts), np.ix_(*lasts))
                sizes = np.broadcast_to(np.maximum(-box.low, box.high), [*map(len, firsts)])
                speeds = np.fmin(speeds, np.moveaxis(sizes, normal, 0).reshape(len(knots), -1).max(axis=1))
            found.append(speeds)
        return np.array(found)

    def _costs_of(self, patch: Patch) -> Array:
        """For each weighing, the norms of psi, its gradient, the flow along that, and its leftover on each face."""
        assert patch.face is not None
        normal, speeds, found = patch.face[0], self._speeds(patch.face), []
        for knots, psi, leftovers in self.weighings(patch):
            sums, slopes, carried = [*map(_hat_sums, knots)], [], 0.0
            for axis, own in enumerate(knots):
                weights, rises = [*sums[:axis], 1 / np.diff(own), *sums[axis + 1 :]], np.diff(psi, axis=axis)
                slopes.append(_norm(rises, weights))
                weights[normal] = weights[normal] * speeds[axis, : len(weights[normal])] ** 2
                carried += _norm(rises, weights)
            left = [
                _norm(values, [*sums[:axis], np.ones(1), *sums[axis + 1 :]])
                for (axis, _), values in zip(self._faces, leftovers, strict=True)
            ]
            found.append([_norm(psi, sums), math.hypot(*slopes), carried, *left])
        return np.array(found)

    def flux(
        self, patch: Patch, step: "StepTransport", sizes: ErrorSizes, errors: ReadingErrors
    ) -> tuple[float, float]:
        """What leaves through a patch in a step on bases, and its bound."""
        number, bound = self.best(patch, sizes, errors)
        return step.flux(self._faces, next(itertools.islice(self.weighings(patch), number, None))), bound

    def best(self, patch: Patch, sizes: ErrorSizes, errors: ReadingErrors) -> tuple[int, float]:
        """The number of the weighing whose bound is least, and that bound."""
        problem = self._problem
        if sizes.slope == math.inf or problem.lattice.diagonal_weight or any(one.extras for one in problem.obstacle):
            tight = patch.face and self._crossings[patch.face] is None and not problem.lattice.diagonal_weight
            return 0, patch.region.norm * (errors.face + (0.0 if tight else sizes.face))
        bounds = self.bounds(patch, sizes, errors)
        return int(bounds.argmin()), float(bounds.min())

    def bounds(self, patch: Patch, sizes: ErrorSizes, errors: ReadingErrors) -> Array:
        """That of each weighing."""
        problem = self._problem
        root = math.sqrt(float(coefficient_ranges(problem)[1][1:].max()))
        at_face = root * (sizes.slope + (1 + largest_ratio(problem)) * sizes.off)
        prices = [
            problem.capacity_gain * sizes.change + errors.mass,
            math.sqrt(2) * root * (sizes.off + sizes.slope / 2) + errors.currents,
            sizes.norm,
        ]
        for (axis, side), speed in self._crossings.items():
            copies = any(law.copied for law in problem.boundary[axis][side].laws)
            own = math.inf if speed is None or copies else at_face + speed * sizes.norm
            # Another face that nothing passes is read as exactly zero.
            tight = speed is None and not problem.boundary[axis][side].injects and (axis, side) != patch.face
            prices.append(0.0 if tight else errors.face + (0.0 if speed is None else min(own, sizes.face)))
        return self._costs(patch) @ prices * (1 + 1e-9)


def _moments(basis: Axis, knots: Array) -> Array:
    """(3, knot, function): the sums of the basis times each hat, its central difference, and half its second one."""
    points = basis.rule_with(knots, basis.terms)
    values, count = basis.weighted(points) * points.roots[:, None], len(knots)
    cells, widths = np.searchsorted(knots, points.anchors, "right") - 1, np.append(np.diff(knots), 1)
    places = (points.anchors - knots[cells] + points.offsets) / widths[cells]
    starts = np.searchsorted(cells, np.arange(count))
    plain, rising = np.add.reduceat(values, starts), np.add.reduceat(values * places[:, None], starts)
    hats = plain - rising + np.roll(rising, 1, axis=0)  # the last cell is the last node, where nothing rises
    slopes = np.diff(np.eye(count), axis=0).T / widths[:-1]
    second = -slopes @ np.diff(basis.at(knots, np.zeros(count)), axis=0) / 2
    return np.array([hats, slopes @ plain[:-1] - second, second])


class StepTransport(NamedTuple):
    """One step on the bases ``axes``, as far as fluxes need it.

    Attributes:
        fields: the mass that each node loses by streaming. Then, after the collision, the sum of the two populations
            of each axis, and their difference.
        leaving: what leaves through each closed face.
    """

    axes: Sequence[Axis]
    fields: Array
    leaving: Sequence[Array]

    def flux(self, faces: Sequence[Side], weighing: Weighing) -> float:
        moments, count = [*map(_known_moments, self.axes, map(tuple, weighing.knots))], len(self.axes)

        def total(values: Array, field: Array, changed: dict[int, Array]) -> float:
            matrices = {axis: own[0] for axis, own in enumerate(moments)} | changed
            return float((values * along_each(matrices, field)).sum())

        found = total(weighing.psi, self.fields[0], {})
        for axis, (_, central, second) in enumerate(moments):
            found += total(weighing.psi, self.fields[1 + axis], {axis: second})
            found += total(weighing.psi, self.fields[1 + count + axis], {axis: central})
        for (axis, _), leftover, field in zip(faces, weighing.leftovers, self.leaving, strict=True):
            found += total(leftover, field, {axis: np.ones((1, 1))})
        return found


@functools.lru_cache(maxsize=32)
def _known_moments(basis: Axis, knots: tuple[int, ...]) -> Array:
    return _moments(basis, np.array(knots))
