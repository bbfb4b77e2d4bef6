"""Points and fluxes of a smooth state: how rough its error can be, and the balance of mass that reads a flux.

A step without its decay is alpha times a contraction A. The roughness of an error e is the root of 2 e.(e - A e). It
bounds the part of e that is off equilibrium, and the differences of its phi between neighbours.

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
from qlbm_tn.growth.bounds import less_damped_growth
from qlbm_tn.growth.local_norms import contraction, outward_range, slowest_relaxation
from qlbm_tn.problem.probing import Patch, Side, closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula
from qlbm_tn.scheme.flow import coefficient_ranges, largest_ratio
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.kronecker import along_each

# Crouzeix and Palencia (2017): a polynomial of a matrix is at most this times its largest size on the numerical range.
_SPECTRAL = 1 + math.sqrt(2)
# A function that rises or falls is bounded between points that are this factor apart.
_RATIO = 1.1
# At a depth d from the face, psi rises from the end of a patch over d times one of these. A flow favours the longer.
_STRETCHES = 1, 4
_SPEED_BOXES = 8


class ErrorSizes(NamedTuple):
    """Bounds on the error before a step. Those that are not known are infinite.

    Attributes:
        norm: its norm in g.
        face: the 2-norm, over the nodes of any face, of the error in what is read to leave them.
        slope: the norm of what streaming changes in its equilibrium part.
        off: the norm of its part off equilibrium, after the collision.
        change: the norm of its change over the step, plus that of what decays of it.
    """

    norm: float
    face: float
    slope: float = math.inf
    off: float = math.inf
    change: float = math.inf

    def times(self, factor: float) -> "ErrorSizes":
        return ErrorSizes(*(size if size == math.inf else factor * size for size in self))


class Dissipation:
    """Of the step of a steady flow, where half of the damping of a collision holds its growth to alpha."""

    def __init__(self, problem: Problem, kappa: float, log_alpha: float) -> None:
        self.log_alpha, self._alpha, self._rest = log_alpha, math.exp(log_alpha), problem.lattice.rest_weight
        self._collision, self._kept = math.sqrt(1 - kappa), math.sqrt((1 - kappa) / (1 - kappa / 2))
        self._uneven = min(problem.extra_decay, 1.0)  # decay beyond its least rate changes A by this much at most
        self._damping = kappa / (2 - kappa)  # 1 - kept^2
        # What a residual off equilibrium, before a collision or after it, can add to e.r for a unit of roughness.
        self.before = 1 / math.sqrt(self._damping)
        self.after = self._alpha * self.before / math.sqrt(1 - kappa / 2)
        self._slope = math.hypot(1, (1 + self._kept) * self.before)
        (low, high), weights = coefficient_ranges(problem), problem.lattice.weights
        self._speed = float(np.linalg.norm(np.maximum(high - weights, weights - low) / np.sqrt(low)))

    @staticmethod
    def of(problem: Problem, assumed: bool = False) -> "Dissipation | None":
        """None where nothing is proved. A run whose bound is an estimate anyway may have ``assumed`` no growth."""
        kappa = contraction(problem)
        if assumed:
            plain = 1 - slowest_relaxation(problem) ** 2
            return Dissipation(problem, kappa if kappa > 0 else plain, 0.0)
        if kappa <= 0 or problem.scheme.copying_axes or not (growth := less_damped_growth(problem)) < 1:
            return None
        return Dissipation(problem, kappa, max(growth, 0.0))

    def sizes(self, known: ErrorSizes, residual: Sequence[float], decay: float) -> ErrorSizes:
        """Where e - B e has three parts of these norms: any, and off equilibrium before a collision and after it.

        The ``change`` that is ``known`` does not count decay yet.
        """
        (linear, before, after), log_step = residual, self.log_alpha - decay
        share = math.exp(min(-log_step, 600.0))
        half = (self.before * before + self.after * after) * share
        squares = 2 * known.norm * (linear * share + (self._uneven - math.expm1(min(-log_step, 0.0))) * known.norm)
        rough = min(half + math.hypot(half, math.sqrt(squares)), 2 * known.norm)
        slope = self._alpha * self._slope * rough + math.expm1(self.log_alpha) * known.norm
        change = known.change + (self._uneven - math.expm1(-decay)) * known.norm
        return known._replace(slope=slope, off=self._collision * self.before * rough, change=change)

    def distances(self, losses: Array) -> Array:
        """A bound on |1 - z|, for any z in the numerical range of A at which 1 - |z|^2 is at most a given loss."""
        losses = losses + 2 * self._uneven
        root, rest = np.sqrt(losses), math.sqrt(self._rest)
        crude = root * math.hypot(1, (1 + self._kept + 2 * rest) * self.before) / rest - math.expm1(-self.log_alpha)
        sector, flow = 0.5 + self._slope * self.before + self._kept / self._damping, self._speed * self._slope
        room = 1 - sector * crude - flow
        fine = np.where(room > 0, (sector * losses + flow * root) / np.maximum(room, 1e-300), 2.0)
        return np.minimum(np.minimum(crude, fine) + self._uneven, 2.0)

    def smoothing(self, steps: Array) -> Array:
        """For each n, a bound on the norm of (I - A) A^n."""
        losses = _RATIO ** -np.arange(math.log(100.0 * (steps.max() + 1), _RATIO))
        powers = np.exp(np.outer(steps / 2, np.log1p(-np.append(losses[1:], 0.0))))
        return np.minimum(_SPECTRAL * (self.distances(losses) * powers).max(axis=1), 2.0)


def point_bound(problem: Problem, sizes: ErrorSizes, nodes: Array) -> float:
    """On the error of phi at any node in the box that these ``nodes`` span, before the step or after it.

    It differs from its mean over a box by at most its gradient times the root of the resistance between the two.
    """
    if sizes.slope == math.inf or problem.obstacle:
        return math.inf
    rooms = [
        (length - 1) // 2 if low.law.wraps else int(min(own.min(), length - 1 - own.max()))
        for length, own, (low, _) in zip(problem.shape, nodes.T, problem.boundary, strict=True)
    ]
    high = float(coefficient_ranges(problem)[1][1:].max())
    gradient = math.sqrt(2 * high) * sizes.slope / (2 * problem.lattice.moving_weight)
    return float((_boxes(problem.shape, tuple(rooms)) @ [sizes.norm, gradient]).min()) + sizes.change


@functools.lru_cache(maxsize=1024)
def _boxes(shape: tuple[int, ...], rooms: tuple[int, ...]) -> Array:
    """For boxes of several sizes round a node: the norm of the weights of their mean, and the root of the resistance.

    A box is centred on each axis on which the node has room for that.
    """
    found = []
    for reach in (2**power for power in range(max(shape).bit_length())):
        sides = [min(2 * reach + 1, length) for length in shape]
        found.append((math.prod(sides) ** -0.5, math.sqrt(resistance(sides, [reach <= room for room in rooms]))))
    return np.array(found)


def resistance(sides: Sequence[int], centred: Sequence[bool]) -> float:
    """A bound on that from a node to the mean of a box: the time for which a random walk stays above its average."""
    from scipy.special import i0e

    times = np.append(0.0, 0.02 * _RATIO ** np.arange(math.log(10 * max(sides) ** 2, _RATIO)))
    returns = np.minimum(1 / np.array(sides)[:, None] + np.outer(2 - np.array(centred), i0e(2 * times)), 1.0)
    excess = np.prod(returns, axis=0) - 1 / math.prod(sides)
    return float(excess[:-1] @ np.diff(times) + excess[-1] * max(sides) ** 2 / 4)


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
            speeds = np.full(len(knots), span.speed + source.error)
            if isinstance(source, Formula) and normal in source.tree.axes:
                cuts = [np.unique(np.linspace(0, n, _SPEED_BOXES + 1).astype(np.int64)) for n in source.varying]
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
            on_faces = ([*sums[:axis], np.ones(1), *sums[axis + 1 :]] for axis, _ in self._faces)
            left = map(_norm, leftovers, on_faces)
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
