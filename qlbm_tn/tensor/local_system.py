"""A linear system projected on one site of a state, and its solution by preconditioned GMRES.

    left[a, k, a'] --- core[k, out, in, l] --- right[b, l, b']        acts on x[a', in, b']

All arrays may be NumPy's or CuPy's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlbm_tn.arrays import namespace, to_host
from qlbm_tn.floats import Array

_DIRECT = 256
_RESTART = 60
_CYCLES = 3
# The small least-squares problem is solved on the host, once for this many iterations.
_BETWEEN_READS = 6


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

    def __call__(self, x: Array) -> Array:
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

    def averaged(self) -> tuple[Array, float]:
        """The matrix on (a, out) with each right channel replaced by its mean diagonal, and the squared misfit."""
        xp, blocks, right = namespace(self.core), self._left_blocks(), self.right.transpose(1, 0, 2)
        means = right.trace(0, 1, 2) / len(self.right)
        spread = (right - means[:, None, None] * xp.eye(len(self.right))).reshape(len(right), -1)
        flat = blocks.reshape(len(blocks), -1)
        misfit = ((flat @ flat.conj().T) * (spread @ spread.conj().T)).sum().real
        return xp.tensordot(means, blocks, 1), float(misfit)


def solve_local(operator: LocalOperator, residual: Array, tolerance: float) -> Array:
    """The correction that brings ``residual`` within ``tolerance``, or as near as a few cycles get."""
    xp = namespace(residual)
    if residual.size <= _DIRECT:
        return (_inverse(operator.matrix()) @ residual.ravel()).reshape(residual.shape)
    # On its smooth side a shift is nearly the identity, so the other side holds what makes the system stiff.
    (block, misfit), (other, other_misfit) = operator.averaged(), operator.mirrored().averaged()
    flipped = other_misfit < misfit
    if flipped:
        operator, block, residual = operator.mirrored(), other, xp.ascontiguousarray(residual.transpose(2, 1, 0))
    inverse, shape = _inverse(block), residual.shape

    def precondition(vector: Array) -> Array:
        return (inverse @ vector.reshape(len(inverse), -1)).reshape(shape)

    correction = precondition(_gmres(lambda v: operator(precondition(v)).ravel(), residual.ravel(), tolerance))
    return correction.transpose(2, 1, 0) if flipped else correction


def _inverse(matrix: Array) -> Array:
    """A projection of a regular system may be singular. The identity then stands in, and later sweeps go on."""
    xp = namespace(matrix)
    try:
        inverse = xp.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return xp.eye(len(matrix))
    return inverse if float(xp.abs(inverse).max()) * float(xp.abs(matrix).max()) < 1e14 else xp.eye(len(matrix))


def _gmres(apply: Callable[[Array], Array], target: Array, tolerance: float) -> Array:
    """Restarted. SciPy's runs a Python loop over the basis for each vector, and CuPy's cannot stop within a cycle."""
    xp = namespace(target)
    solution, residual = xp.zeros_like(target), target
    basis = xp.empty((_RESTART + 1, len(target)), target.dtype)
    for _ in range(_CYCLES):
        size = float(xp.linalg.norm(residual))
        if size <= tolerance:
            break
        basis[0] = residual / size
        hessenberg = xp.zeros((_RESTART + 1, _RESTART), target.dtype)
        for count in range(1, _RESTART + 1):
            vector, known = apply(basis[count - 1]), basis[:count]
            for _ in range(2):
                along = (known @ vector.conj()).conj()
                vector = vector - along @ known
                hessenberg[:count, count - 1] += along
            hessenberg[count, count - 1] = length = xp.linalg.norm(vector)
            basis[count] = vector / (length + 1e-300)
            if count % _BETWEEN_READS == 0:
                small, first = to_host(hessenberg[: count + 1, :count]), size * np.eye(1, count + 1)[0]
                weights = np.linalg.lstsq(small, first, rcond=1e-14)[0]
                if np.linalg.norm(small @ weights - first) <= tolerance:
                    break
        solution = solution + xp.asarray(weights) @ known
        residual = target - apply(solution)
    return solution
