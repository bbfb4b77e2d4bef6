"""A linear system projected on one site of a state, and its solution by preconditioned GMRES.

    left[a, k, a'] --- core[k, out, in, l] --- right[b, l, b']        acts on x[a', in, b']

All arrays may be NumPy's or CuPy's.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from qlbm_tn.support.arrays import namespace, to_host
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.krylov import gmres

_DIRECT = 256
# At a bit of time, GMRES needs about as many iterations as there are blocks of time, and a restart loses them.
_FIRST_CYCLE, _RESTART = 18, 240
_CYCLES = 3
# Eigenvectors whose inverse has larger entries than this are not used.
_WORST_BASIS = 1e7

Preconditioner: TypeAlias = Callable[[Array], Array]  # of x as a matrix, ((a, in), b)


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
