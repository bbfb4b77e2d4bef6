"""A linear system in tensor-train form, by the alternating minimal energy method (AMEn) of Dolgov and Savostyanov.

A sweep solves the system projected on each site in turn, truncates, and widens the bond with directions from a
low-rank sketch z of the residual. Only the true residual decides when to stop.
"""

import bisect
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends.linalg import qr, split_svd, triangle
from qlbm_tn.support.arrays import namespace
from qlbm_tn.support.floats import FACTORISATION, Array, allowance, scale, times_power_of_two
from qlbm_tn.tensor.compress import compress
from qlbm_tn.tensor.gauge import gauge
from qlbm_tn.tensor.local_system import LocalOperator, solve_local
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS

MOST_SWEEPS = 200
# The solve has stalled when this many sweeps have neither widened a bond nor lowered the residual by a fifth.
_PATIENCE = 6


class Solved(NamedTuple):
    """What ``solve`` returns.

    Attributes:
        state: the solution.
        residual: a bound on ``|operator @ state - target|``, rounding included.
        sweeps: how many the solver took.
    """

    state: MPS
    residual: float
    sweeps: int


class _Side(NamedTuple):
    """The projections of the operator and of the target on one side of a bond, by x or by z."""

    operator: Array  # (own bond, channel, bond of x)
    target: Array  # (own bond, bond of the target)

    def extended(self, own: Array, core: Array, x: Array, target: Array) -> "_Side":
        xp = namespace(own)
        half = LocalOperator(self.operator, core, core).half(x)
        pair = (0, 1), (0, 1)
        return _Side(xp.tensordot(own.conj(), half, pair), xp.tensordot(own.conj(), self.open(target), pair))

    def open(self, target: Array) -> Array:
        return namespace(target).tensordot(self.target, target, 1)


def _residual(left: _Side, right: _Side, core: Array, x: Array, target: Array) -> Array:
    return left.open(target) @ right.target.T - LocalOperator(left.operator, core, right.operator)(x)


def _truncated(operator: LocalOperator, x: Array, tolerance: float, max_bond: int | None) -> tuple[Array, Array]:
    """By what the dropped part adds to the residual. A smooth part may be large, and still add little."""
    basis, rest, _ = split_svd(x.reshape(-1, x.shape[2]), tolerance / 2, max_bond)

    def harmless(rank: int) -> bool:
        return (
            float(namespace(x).linalg.norm(operator(x - (basis[:, :rank] @ rest[:rank]).reshape(x.shape)))) <= tolerance
        )

    rank = bisect.bisect_left(range(len(rest)), True, lo=1, key=harmless)
    return basis[:, :rank], rest[:rank]


class _Sweeper:
    """Sweeps always go right. After each, every list is mirrored."""

    def __init__(self, operator: list[Array], target: list[Array], guess: list[Array]) -> None:
        self._xp = xp = namespace(guess[0])
        self._operator, self._target, self._x = operator, target, guess
        self._random = np.random.default_rng(0)
        self._mirrored = False
        end = _Side(xp.ones((1, 1, 1)), xp.ones((1, 1)))
        self._by_x, self._by_z = [end] * (len(guess) + 1), [end] * (len(guess) + 1)
        for site in range(len(guess) - 1):
            sketch = xp.zeros((len(self._by_z[site].target), guess[site].shape[1], 0))
            self._move_on(site, guess[site], sketch)
        self._mirror()

    def _mirror(self) -> None:
        self._operator, self._target, self._x = (
            [self._xp.ascontiguousarray(core.swapaxes(0, -1)) for core in reversed(cores)]
            for cores in (self._operator, self._target, self._x)
        )
        self._by_x, self._by_z, self._mirrored = self._by_x[::-1], self._by_z[::-1], not self._mirrored

    def _move_on(self, site: int, own: Array, sketch: Array) -> None:
        """Fix the orthonormal ``own`` as this site of x, and a basis from ``sketch`` as that of z."""
        xp, flat = self._xp, sketch.reshape(sketch.shape[0] * sketch.shape[1], -1)
        width = max(6, own.shape[2] // 8)
        if flat.shape[1] > width:
            flat = split_svd(flat, 0.0, width)[0]
        noise = xp.asarray(self._random.standard_normal((len(flat), width - flat.shape[1])))
        z = qr(xp.concatenate([flat, noise], axis=1))[0].reshape(*sketch.shape[:2], -1)
        self._x[site] = own
        for sides, basis in ((self._by_x, own), (self._by_z, z)):
            sides[site + 1] = sides[site].extended(basis, self._operator[site], own, self._target[site])

    def sweep(self, tolerance: float, max_bond: int | None) -> tuple[float, int]:
        """Returns the largest projected residual that it met, and the sum of the bonds before they were widened."""
        xp, worst, kept = self._xp, 0.0, 0
        for site, (core, target) in enumerate(zip(self._operator, self._target, strict=True)):
            x, left, right = self._x[site], self._by_x[site], self._by_x[site + 1]
            residual = _residual(left, right, core, x, target)
            size = float(xp.linalg.norm(residual))
            worst = max(worst, size)
            local = LocalOperator(left.operator, core, right.operator)
            if size > tolerance:
                x = x + solve_local(local, x, residual, max(tolerance / 2, size / 100))
            if site == len(self._x) - 1:
                self._x[site] = x
                break
            basis, rest = _truncated(local, x, tolerance, max_bond)
            x, kept = (basis @ rest).reshape(x.shape), kept + len(rest)
            sketch, extra = (
                _residual(side, self._by_z[site + 1], core, x, target) for side in (self._by_z[site], left)
            )
            wider = qr(xp.concatenate([basis, extra.reshape(len(basis), -1)], axis=1))[0]
            self._x[site + 1] = xp.tensordot(wider.conj().T @ x.reshape(len(basis), -1), self._x[site + 1], 1)
            self._move_on(site, wider.reshape(*x.shape[:2], -1), sketch)
        self._mirror()
        return worst, kept

    def state(self) -> MPS:
        state = MPS(self._x)
        return state.mirrored() if self._mirrored else state


def true_residual(operator: MPO, state: MPS, target: MPS) -> float:
    """A bound on ``|operator @ state - target|``, from triangular factors: no square of a large term is subtracted."""
    state, target = state.left_orthonormal(), target.left_orthonormal()
    xp = namespace(state.cores[0])
    gauged = gauge(operator)
    if gauged.is_loose():
        gauged = gauge(operator, state.to_host().cores)
    shift = gauged.operator.exponent + state.exponent
    product: Any = xp.ones((1, 1, 1))  # (row, channel, bond of the state)
    given, rounding = xp.ones((1, 1)) * -times_power_of_two(1.0, target.exponent - shift), 0.0
    for site in range(len(state) - 1, -1, -1):
        core, x, f = (xp.asarray(chain.cores[site]).swapaxes(0, -1) for chain in (gauged.operator, state, target))
        half = LocalOperator(product, core, core).half(x)
        rows = half.shape[0] * half.shape[1]
        parts = [half.reshape(rows, -1), xp.tensordot(given, f, 1).reshape(rows, -1)]
        sizes = [float(xp.linalg.norm(part)) for part in (*parts, product)]
        terms = float(gauged.left_norms[site]) * max(sizes[0], sizes[2]) + sizes[1]
        rounding += FACTORISATION * allowance(rows) * terms
        if site:
            factor = triangle(xp.concatenate(parts, axis=1))
            product, given = factor[:, : -f.shape[2]].reshape(-1, *half.shape[2:]), factor[:, -f.shape[2] :]
    return times_power_of_two(float(xp.linalg.norm(parts[0] + parts[1])) + 2 * rounding, shift)


def amen(
    operator: MPO,
    target: MPS,
    guess: MPS,
    tolerance: float,
    operator_norm: float,
    max_bond: int | None = None,
) -> Solved:
    """Aim at the absolute residual ``tolerance``, where ``guess`` lives. A stalled solve returns its best state.

    ``operator_norm`` only sets the first truncation.
    """
    xp, start, target = namespace(guess.cores[0]), guess.left_orthonormal(), target.left_orthonormal()
    kind = np.result_type(*(core.dtype for chain in (operator, target, start) for core in chain.cores))

    def plain(chain: MPS | MPO, exponent: int) -> list[Array]:
        cores = [xp.asarray(core, dtype=kind) for core in chain.cores]
        return [*cores[:-1], scale(cores[-1], exponent)]

    # The target is brought to a norm near 1, and the operator to one near 1.
    unit = math.frexp(operator_norm)[1]
    shift = target.exponent - unit
    sweeper = _Sweeper(
        plain(operator, operator.exponent - unit), plain(target, 0), plain(start, start.exponent - shift)
    )
    aim = times_power_of_two(tolerance, -target.exponent)
    cut, best, record, idle = aim / (2 * math.sqrt(len(start))), None, (math.inf, 0), 0
    for sweeps in itertools.count(1):
        # While the residual is large, fine truncation would only keep the noise of a wrong state.
        projected, bonds = sweeper.sweep(max(cut, min(record[0], 1.0) * 1e-2), max_bond)
        progress = projected < 0.8 * record[0] or bonds > record[1]
        record, idle = (min(projected, record[0]), max(bonds, record[1])), 0 if progress else idle + 1
        last = idle >= _PATIENCE or sweeps == MOST_SWEEPS
        if projected <= 2 * aim or last:
            state = sweeper.state()
            state = compress(state, cut / (state.norm() or 1.0), max_bond=max_bond).state
            state = MPS(state.cores, state.exponent + shift)
            found = Solved(state, true_residual(operator, state, target), sweeps)
            best = found if best is None or found.residual < best.residual else best._replace(sweeps=sweeps)
            if best.residual <= tolerance or last:
                break
            if projected <= aim:
                cut = max(cut / 2, 1e-15 * times_power_of_two(state.norm(), -shift))
    assert best is not None
    return best
