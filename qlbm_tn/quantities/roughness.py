"""How rough an error can be, and what that means for the value at a point. docs/quantities.md has the proofs.

A step without its decay is alpha times a contraction A. The roughness of an error e is the root of 2 e.(e - A e). It
bounds the part of e that is off equilibrium, and the differences of its phi between neighbours.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.growth.bounds import less_damped_growth
from qlbm_tn.growth.local_norms import contraction, slowest_relaxation
from qlbm_tn.problem.problem import Problem
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import Array

# Crouzeix and Palencia (2017): a polynomial of a matrix is at most this times its largest size on the numerical range.
_SPECTRAL = 1 + math.sqrt(2)
# A function that rises or falls is bounded between points that are this factor apart.
_RATIO = 1.1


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
    returns = [
        np.minimum(1 / side + (1 if middle else 2) * i0e(2 * times), 1.0)
        for side, middle in zip(sides, centred, strict=True)
    ]
    excess = np.prod(returns, axis=0) - 1 / math.prod(sides)
    return float(excess[:-1] @ np.diff(times) + excess[-1] * max(sides) ** 2 / 4)
