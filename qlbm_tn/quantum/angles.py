"""The angles of a smooth flow, as short sums of waves. docs/circuit-costs.md derives the construction.

Two opposite populations share their weight in the ratio 1 + v to 1 - v, where v = e . u / c_s^2. Their amplitudes are
an even split that is turned by the angle -arcsin(v). The fit of that angle is not trusted: ``misfit`` proves its error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from qlbm_tn.backends.linalg import svd
from qlbm_tn.errors import InputError
from qlbm_tn.expression.evaluation import Measured
from qlbm_tn.expression.tree import call, total
from qlbm_tn.loading.expansion import interpolant
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula, Source
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, allowance
from qlbm_tn.tensor.kronecker import along, along_each, unfolded

# The most samples of an angle, in all and on one axis, and the most waves of all the angles together.
_MOST_SAMPLES, _MOST_ON_AN_AXIS, _MOST_WAVES = 2**22, 2**10, 2**12
# No fit is asked to come closer than this part of the angle, which is near the noise of a least-squares solve.
_CLOSEST = 1e-12


def too_rough(reason: str) -> InputError:
    return InputError(
        f'the velocity is too rough for encoding "smooth": {reason}. On a periodic axis it must also join up smoothly '
        'across the faces. Raise epsilon, or use encoding "tight" on a small grid.'
    )


class _Angle(Source):
    """That of a pair in a flow that is not given by formulas, from its parts of v."""

    def __init__(self, parts: Sequence[tuple[float, Source]], shape: tuple[int, ...], steepest: float) -> None:
        super().__init__("velocity", shape, None)
        self._parts, self._steepest = parts, steepest

    def _measured(self, coordinates: Sequence[Array], tolerance: float) -> Measured:
        found = [(factor, source.measured(coordinates, tolerance)) for factor, source in self._parts]
        angle = -np.arcsin(sum(factor * one.values for factor, one in found))
        errors = sum(abs(factor) * (one.errors + 4 * UNIT_ROUNDOFF * abs(one.values)) for factor, one in found)
        return Measured(angle, np.asarray(2 * self._steepest * errors))


def _exact_angles(problem: Problem) -> list[Source]:
    """One for each pair of opposite directions."""
    lattice, found = problem.lattice, list[Source]()
    for moves in lattice.directions[1::2].tolist():
        axes = [axis for axis, move in enumerate(moves) if move]
        parts = [(moves[axis] * round(1 / lattice.sound_speed_squared), problem.velocity[axis]) for axis in axes]
        trees = [source.tree * factor for factor, source in parts if isinstance(source, Formula)]
        if len(trees) == len(parts):
            found.append(Formula("velocity", problem.shape, None, call("asin", total(trees)) * -1))
        else:
            speed = sum(problem.velocity_ranges[axis].speed for axis in axes)
            found.append(_Angle(parts, problem.shape, (1 - (speed / lattice.sound_speed_squared) ** 2) ** -0.5))
    return found


def _fit_axis(lines: Array, nodes: Array, period: int, most: int, parities: Sequence[int], aim: float) -> Array | None:
    """The matrix from samples to the coefficients of the fewest waves, -K to K, that fit these columns.

    A parity of 1 or -1 keeps to the waves that are even or odd about the faces, and 0 takes all. Those are nearly
    dependent on half of their period, so the solve is damped, which keeps the coefficients small.
    """
    damping, reach = aim / float(abs(lines).max() or 1.0) / 4, 0
    while True:
        for parity in parities:
            # A fit with a parity leaves many of its waves at zero, so it may reach twice as far.
            own = reach if parity or len(parities) == 1 or reach == most else reach // 2
            turns = np.arange(-own, own + 1)
            waves = np.exp(2j * np.pi * np.outer(nodes + 0.5, turns) / period)
            u, s, vh = svd((waves + parity * waves.conj()) / math.sqrt(len(nodes)))
            kept = s**2 / (s**2 + damping**2)
            if abs(u @ (kept[:, None] * (u.conj().T @ lines)) - lines).max() <= aim:
                solve = (vh.conj().T * (s / (s**2 + damping**2))) @ u.conj().T / math.sqrt(len(nodes))
                return np.exp(1j * np.pi * turns / period)[:, None] * (solve + parity * solve[::-1])
        if reach >= most:
            return None
        reach = min(reach + 1 + reach // 6, most)


def _fit(angle: Source, periods: Sequence[int], tolerance: float) -> Array | None:
    """The coefficients of its waves, in a box whose middle is the constant."""
    shape, count = angle.varying if isinstance(angle, Formula) else angle.shape, 64
    while count <= _MOST_ON_AN_AXIS and math.prod(min(count, length) for length in shape) <= _MOST_SAMPLES:
        places = (chebyshev.chebpts2(count) + 1) / 2
        nodes = [np.unique(np.round(places * (n - 1))).astype(np.int64) if n > count else np.arange(n) for n in shape]
        values, fits = angle.at(np.ix_(*nodes)), {}
        aim = max(tolerance / (2 * len(shape)), _CLOSEST * float(abs(values).max()))
        for axis, (own, period) in enumerate(zip(nodes, periods, strict=True)):
            most = period // 2 if len(own) == shape[axis] else len(own) // 5
            parities = (0,) if period == angle.shape[axis] else (1, -1, 0)
            if (fit := _fit_axis(unfolded(values, axis), own, period, most, parities, aim)) is None:
                break
            fits[axis] = fit
        else:
            return along_each(fits, values)
        count *= 2
    return None


def centred(box: Array, reach: Sequence[int]) -> Array:
    """The coefficients on the last axes of ``box``, padded or cropped to the waves -K to K for each K in ``reach``."""
    gaps = [k - side // 2 for k, side in zip(reach, box.shape[-len(reach) :], strict=True)]
    padded = np.pad(box, [(0, 0)] * (box.ndim - len(reach)) + [(max(gap, 0),) * 2 for gap in gaps])
    index: tuple[slice, ...] = tuple(slice(-gap, gap) if gap < 0 else slice(None) for gap in gaps)
    return padded[(slice(None),) * (box.ndim - len(reach)) + index]


@dataclass(frozen=True, eq=False)
class Angles:
    """The angle of a pair at x is the sum of box[pair, k] exp(2 pi i k . x / periods), with k = 0 in the middle."""

    box: Array
    periods: tuple[int, ...]

    @staticmethod
    def of(problem: Problem, tolerance: float) -> "Angles":
        """Within about ``tolerance``. Between faces, the waves have twice the period."""
        periods = tuple(n * (2 - low.law.wraps) for n, (low, _) in zip(problem.shape, problem.boundary, strict=True))
        exact = _exact_angles(problem)
        if len(fits := [fit for one in exact if (fit := _fit(one, periods, tolerance)) is not None]) == len(exact):
            box = np.array([centred(fit, np.max([one.shape for one in fits], axis=0) // 2) for fit in fits])
            axes = tuple(range(1, box.ndim))
            box = (box + np.flip(box, axes).conj()) / 2
            sizes = np.sort(abs(box).max(axis=0).ravel())
            small = np.searchsorted(np.cumsum(sizes), max(tolerance / 2, _CLOSEST * sizes[-1]), "right")
            box *= abs(box).max(axis=0) >= np.append(sizes, math.inf)[small]
            turns = np.argwhere(box.any(axis=0)) - np.array(box.shape[1:]) // 2
            if len(turns) <= 2 * _MOST_WAVES:
                return Angles(centred(box, abs(turns).max(axis=0, initial=0)), periods)
        raise too_rough(f"no {_MOST_WAVES:,} waves fit it to {tolerance:.1g}")

    @property
    def turns(self) -> list[Array]:
        """For each axis, the k of each place in the box."""
        return [np.arange(side) - side // 2 for side in self.box.shape[1:]]

    def _waves(self, axis: int, places: Array) -> Array:
        return np.exp(2j * np.pi * np.outer(places / self.periods[axis], self.turns[axis]))

    def on_mesh(self, lines: Sequence[Array]) -> Array:
        """(pair, x, y, z), at these nodes of each axis."""
        return along_each({1 + axis: self._waves(axis, line) for axis, line in enumerate(lines)}, self.box).real

    @property
    def rounding(self) -> float:
        """Of any value that is worked out from the box."""
        return 8 * UNIT_ROUNDOFF * sum(self.box.shape) * float(abs(self.box).sum())

    def _polynomial(self, axis: int, length: int, least: int) -> Array:
        """(degree, k): the waves as Chebyshev series on the axis. Beyond these terms, each has less than 1e-16."""
        terms = max(least, 40 + math.ceil(1.36 * math.pi * self.turns[axis][-1] * length / self.periods[axis]))
        points = chebyshev.chebpts1(terms)
        weights = np.where(np.arange(terms), 2.0, 1.0)[:, None] / terms
        return weights * chebyshev.chebvander(points, terms - 1).T @ self._waves(axis, (length * (points + 1) - 1) / 2)

    def misfit(self, problem: Problem) -> float:
        """A bound on the error of any angle at any node. It is infinite where the velocity can only be sampled."""
        worst = 0.0
        for box, exact in zip(self.box, _exact_angles(problem), strict=True):
            if (known := interpolant(exact)) is None or not known.proved:
                return math.inf
            theirs, series, rounding = known.coefficients, [], self.rounding
            for axis, length in enumerate(problem.shape):
                if axis in known.series or theirs.shape[axis] < length:  # a constant is a series too
                    box = along(self._polynomial(axis, length, theirs.shape[axis]), box, axis)
                    series.append(axis)
                    rounding += box.shape[axis] * allowance(box.shape[axis]) * float(abs(self.box).sum())
                else:
                    box = along(self._waves(axis, np.arange(length)), box, axis)
            gap = box.real - np.pad(theirs, [(0, a - b) for a, b in zip(box.shape, theirs.shape, strict=True)])
            worst = max(worst, float(abs(gap).sum(axis=tuple(series)).max()) + known.error + rounding)
        return worst

    def largest_change(self, problem: Problem) -> float:
        """A bound on the change of an angle along its link. A face turns a population round, and so its angle."""
        found = 0.0
        for box, moves in zip(self.box, problem.lattice.directions[1::2], strict=True):
            along_axes = (2 * np.pi * k * e / n for k, e, n in zip(self.turns, moves, self.periods, strict=True))
            phases = sum(np.ix_(*along_axes))
            found = max(found, float(abs(box * phases).sum()))
            for axis in np.flatnonzero(moves * np.not_equal(self.periods, problem.shape)).tolist():
                on_faces = along(self._waves(axis, np.array([0, problem.shape[axis] - 1])), box, axis)
                found = max(found, 2 * float(abs(unfolded(on_faces, axis)).sum(axis=1).max()))
        return found + 2 * self.rounding
