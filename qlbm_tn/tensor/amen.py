"""A linear system in tensor-train form, by the alternating minimal energy method (AMEn) of Dolgov and Savostyanov.

    left[a, k, a'] --- core[k, out, in, l] --- right[b, l, b']        acts on x[a', in, b']

All arrays may be NumPy's or CuPy's.

A sweep solves the system projected on each site in turn, truncates, and widens the bond with directions from a
low-rank sketch z of the residual. Only the true residual decides when to stop.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qlbm_tn.backends.linalg import qr, split_svd, triangle
from qlbm_tn.support.floats import FACTORISATION, Array, allowance, namespace, scale, times_power_of_two, to_host
from qlbm_tn.tensor.chain import MPO, MPS, Chain
from qlbm_tn.tensor.compress import compress
from qlbm_tn.tensor.gauge import gauge
from qlbm_tn.tensor.kronecker import frobenius, gmres

_DIRECT = 256
# At a bit of time, GMRES needs about as many iterations as there are blocks of time, and a restart loses them.
_FIRST_CYCLE, _RESTART = 18, 240
_CYCLES = 3
# Eigenvectors whose inverse has larger entries than this are not used.
_WORST_BASIS = 1e7

Preconditioner: TypeAlias = Callable[[Array], Array]  # of x as a matrix, ((a, in), b)
MOST_SWEEPS = 200
# The solve has stalled when this many sweeps have neither widened a bond nor lowered the residual by a fifth.
_PATIENCE = 6


class LocalOperator(NamedTuple):
    left: Array
    core: Array
    right: Array

    def mirrored(self) -> "LocalOperator":
        return LocalOperator(self.right, self.core.transpose(3, 1, 2, 0), self.left)

    def half(self, x: Array) -> Array:
        """With the right side left open: (a, out, l, b')."""
        rows, (channels, out, size, _) = len(self.left), self.core.shape
        joined = (self.left.reshape(-1, len(x)) @ x.reshape(len(x), -1)).reshape(rows, channels * size, -1)
        mixed = self.core.transpose(1, 3, 0, 2).reshape(-1, channels * size) @ joined
        return mixed.reshape(rows, out, -1, x.shape[2])

    def __call__(self, x: Array, /) -> Array:
        half = self.half(x)
        rows, out = half.shape[:2]
        return (half.reshape(rows * out, -1) @ self.right.reshape(len(self.right), -1).T).reshape(rows, out, -1)

    def _left_blocks(self) -> Array:
        """(l, (a, out), (a', in))."""
        blocks = namespace(self.core).tensordot(self.left, self.core, (1, 0)).transpose(4, 0, 2, 1, 3)
        return blocks.reshape(len(blocks), len(self.left) * self.core.shape[1], -1)

    def matrix(self) -> Array:
        whole = namespace(self.core).tensordot(self._left_blocks(), self.right, (0, 1)).transpose(0, 2, 1, 3)
        return whole.reshape(whole.shape[0] * whole.shape[1], -1)

    def _mean_right(self) -> tuple[Array, Array]:
        """Each right channel's mean diagonal entry, and what is left of the channel."""
        right = self.right.transpose(1, 0, 2)
        means = right.trace(0, 1, 2) / len(self.right)
        return means, right - means[:, None, None] * namespace(right).eye(len(self.right))

    def roughness(self) -> float:
        """The squared error of replacing each right channel by a multiple of the identity."""
        flat, spread = (part.reshape(len(part), -1) for part in (self._left_blocks(), self._mean_right()[1]))
        return float(((flat @ flat.conj().T) * (spread @ spread.conj().T)).sum().real)

    def one_sided(self) -> Preconditioner:
        """The inverse after that replacement."""
        inverse = _inverse(namespace(self.core).tensordot(self._mean_right()[0], self._left_blocks(), 1))
        return lambda flat: inverse @ flat

    def two_sided(self, x: Array) -> Preconditioner | None:
        """The inverse of M x I + I x N, which has each side of the operator with the other averaged over ``x``.

        On smooth vectors a shift is the identity plus a derivative, so this keeps the balance between derivatives
        on opposite sides, such as that of time and that of space.
        """
        xp, blocks, right = namespace(x), self._left_blocks(), self.right.transpose(1, 0, 2)
        flat = x.reshape(-1, x.shape[2]) / (xp.linalg.norm(x) + 1e-300)
        by_left, by_right = xp.tensordot(blocks, flat.conj() @ flat.T, 2), xp.tensordot(right, flat.conj().T @ flat, 2)
        sides = xp.tensordot(by_right, blocks, 1), xp.tensordot(by_left, right, 1)
        try:  # on the host, because not every CuPy can take eigenvalues of a matrix that is not Hermitian
            (a, u), (b, v) = (np.linalg.eig(to_host(side)) for side in sides)
            gaps = a[:, None] + b - complex(by_left @ by_right)
            pieces = [u, np.linalg.inv(u), v.T, np.linalg.inv(v).T, gaps.conj() / (np.abs(gaps) ** 2 + 1e-24)]
        except np.linalg.LinAlgError:
            return None
        if max(np.abs(pieces[1]).max(), np.abs(pieces[3]).max()) > _WORST_BASIS:
            return None
        u, u_inverse, v, v_inverse, factors = map(xp.asarray, pieces)

        def apply(flat: Array) -> Array:
            solved = u @ (u_inverse @ flat @ v_inverse * factors) @ v
            return solved if x.dtype.kind == "c" else xp.ascontiguousarray(solved.real)

        return apply


def solve_local(operator: LocalOperator, x: Array, residual: Array, tolerance: float) -> Array:
    """The correction of ``x`` that brings ``residual`` within ``tolerance``, or as near as a few cycles get."""
    xp = namespace(residual)
    if residual.size <= _DIRECT:
        return (_inverse(operator.matrix()) @ residual.ravel()).reshape(residual.shape)
    flipped = operator.mirrored().roughness() < operator.roughness()  # the site's index goes with the rougher side
    if flipped:
        operator = operator.mirrored()
        x, residual = (xp.ascontiguousarray(part.transpose(2, 1, 0)) for part in (x, residual))

    # Neither preconditioner suits every site, so each gets a cycle, and the one that did better goes on.
    makers = [functools.cache(operator.one_sided), functools.cache(lambda: operator.two_sided(x))]
    correction, size, rates = xp.zeros_like(residual), float(xp.linalg.norm(residual)), [0.0, 0.0]
    for cycle in range(_CYCLES):
        choice = int(np.argmin(rates))
        precondition = makers[choice]()
        if precondition is None:
            rates[choice] = np.inf
            continue

        def step(vector: Array, precondition: Preconditioner = precondition) -> Array:
            return precondition(vector.reshape(-1, x.shape[2])).reshape(x.shape)

        length = _RESTART if cycle else _FIRST_CYCLE
        change = gmres(operator.__call__, step, residual.ravel(), tolerance, length)
        left_over = residual - operator(change)
        new_size = float(xp.linalg.norm(left_over))
        rates[choice] = (new_size / size) ** (1 / length)
        if new_size < size:
            correction, residual, size = correction + change, left_over, new_size
        if size <= tolerance:
            break
    return correction.transpose(2, 1, 0) if flipped else correction


def _inverse(matrix: Array) -> Array:
    """A projection of a regular system may be singular. The identity then stands in, and later sweeps go on."""
    xp = namespace(matrix)
    try:
        inverse = xp.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return xp.eye(len(matrix))
    return inverse if float(xp.abs(inverse).max()) * float(xp.abs(matrix).max()) < 1e14 else xp.eye(len(matrix))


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
        return frobenius(operator(x - (basis[:, :rank] @ rest[:rank]).reshape(x.shape))) <= tolerance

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
        chains = self._operator, self._target, self._x
        turned = ([self._xp.ascontiguousarray(core.swapaxes(0, -1)) for core in reversed(cores)] for cores in chains)
        self._operator, self._target, self._x = turned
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
            ahead = self._by_z[site + 1]
            sketch, extra = (_residual(side, ahead, core, x, target) for side in (self._by_z[site], left))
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


def amen(operator: MPO, target: MPS, guess: MPS, tolerance: float, norm: float, max_bond: int | None = None) -> Solved:
    """Aim at the absolute residual ``tolerance``, where ``guess`` lives. A stalled solve returns its best state.

    ``norm`` only sets the first truncation.
    """
    xp, start, target = namespace(guess.cores[0]), guess.left_orthonormal(), target.left_orthonormal()
    kind = np.result_type(*(core.dtype for chain in (operator, target, start) for core in chain.cores))

    def plain(chain: Chain, exponent: int) -> list[Array]:
        cores = [xp.asarray(core, dtype=kind) for core in chain.cores]
        return [*cores[:-1], scale(cores[-1], exponent)]

    # The target is brought to a norm near 1, and the operator to one near 1.
    unit = math.frexp(norm)[1]
    shift = target.exponent - unit
    exponents = operator.exponent - unit, 0, start.exponent - shift
    sweeper = _Sweeper(*map(plain, (operator, target, start), exponents))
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
