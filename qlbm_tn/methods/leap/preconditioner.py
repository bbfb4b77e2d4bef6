"""The inverse of a slab's equation for diffusion and the mean flow alone, which is a sum of terms of one axis each.

Each axis is diagonalised. Where flow passes through faces the eigenvectors are useless, and one such axis is made
triangular instead.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from qlbm_tn.methods.leap.slab import Slab
from qlbm_tn.methods.leap.step import Step
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.kronecker import along, along_each

_WORST_CONDITION = 1e5
_BLOCK = 16
# A matrix is taken as symmetric if it is within this part of its diagonal of being so.
_NEARLY_SYMMETRIC = 0.05


def _mean_flow(step: Step, axis: int) -> Array:
    """The matrix of the steady part of a component, averaged over the other axes."""
    total = np.zeros((step.axes[axis].size,) * 2)
    for scale, lines in step.model.velocity[axis].products:
        if len(step.axes) in lines:
            continue
        for other in lines.keys() - {axis}:
            basis = step.axes[other]
            scale *= float(basis.one @ basis.times(lines[other]).matrix @ basis.one) / basis.length
        total += scale * (step.axes[axis].times(lines[axis]).matrix if axis in lines else np.eye(len(total)))
    return total


def _is_nearly_symmetric(matrix: Array) -> bool:
    scales = np.sqrt(abs(np.diag(matrix)))
    scales += np.sort(scales)[min(1, len(scales) - 1)] + 1e-100
    return bool((abs(matrix - matrix.T) <= _NEARLY_SYMMETRIC * np.outer(scales, scales)).all())


class Preconditioner:
    """``gains[axis]`` takes phi and u phi to the mass that a node gains along that axis."""

    def __init__(self, step: Step, gains: Sequence[Array]) -> None:
        self._xp, self._decay = step.xp, math.expm1(-step.model.decay)
        self._rates: list[Array] = []
        # The changes of basis for each axis of a path. The real ones come first, while the path is still real.
        self._into: tuple[dict[int, Array], dict[int, Array]] = ({}, {})
        self._out_of: tuple[dict[int, Array], dict[int, Array]] = ({}, {})
        self._triangular: tuple[int, Array] | None = None
        diffusions = [gain[:, : len(gain)] for gain in gains]
        flows = [gain[:, len(gain) :] @ _mean_flow(step, axis) for axis, gain in enumerate(gains)]
        speeds = [sum(product.largest for product in part.products) for part in step.model.velocity]
        for axis in np.argsort(speeds)[::-1].tolist():
            self._add(axis, diffusions[axis], diffusions[axis] + flows[axis], len(gains))

    def _add(self, axis: int, diffusion: Array, whole: Array, count: int) -> None:
        symmetric = _is_nearly_symmetric(whole)
        if not symmetric:
            rates, vectors = np.linalg.eig(whole)
            if np.linalg.cond(vectors) < _WORST_CONDITION:
                return self._keep(axis, count, rates, vectors, np.linalg.inv(vectors))
            if self._triangular is None:
                triangle, vectors = scipy.linalg.rsf2csf(*scipy.linalg.schur(whole))
                self._triangular = axis + 1, self._xp.asarray(triangle)
                return self._keep(axis, count, np.diag(triangle), vectors, vectors.conj().T)
        matrix = whole if symmetric else diffusion
        rates, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return self._keep(axis, count, np.minimum(rates, 0.0), vectors, vectors.T)

    def _keep(self, axis: int, count: int, rates: Array, vectors: Array, inverse: Array) -> None:
        self._rates.append(rates.reshape(-1, *[1] * (count - 1 - axis)))
        for kept, matrix in ((self._into, inverse), (self._out_of, vectors)):
            kept[int(np.iscomplexobj(vectors))][axis + 1] = self._xp.asarray(np.ascontiguousarray(matrix))

    def on(self, slab: Slab) -> Callable[[Array], Array]:
        """The inverse for the phi of a path on ``slab``."""
        xp, modes = self._xp, slab.modes
        shifts = modes.shifts.reshape(-1, *[1] * len(self._rates)) - self._decay
        inverses = xp.asarray(1 / (shifts - sum(self._rates)))
        forth, back = xp.asarray(modes.forth), xp.asarray(modes.back)

        def inverse(path: Array) -> Array:
            spectrum = along_each(self._into[1], along(forth, along_each(self._into[0], path), 0))
            spectrum = self._substituted(spectrum, inverses) if self._triangular else spectrum * inverses
            path = xp.ascontiguousarray(along(back, along_each(self._out_of[1], spectrum), 0).real)
            return along_each(self._out_of[0], path)

        return inverse

    def _substituted(self, spectrum: Array, inverses: Array) -> Array:
        assert self._triangular is not None
        axis, triangle = self._triangular
        shape = spectrum.swapaxes(0, axis).shape
        rows, scales = (
            self._xp.ascontiguousarray(part.swapaxes(0, axis)).reshape(shape[0], -1) for part in (spectrum, inverses)
        )
        for stop in range(len(rows), 0, -_BLOCK):
            start = max(stop - _BLOCK, 0)
            rows[start:stop] += triangle[start:stop, stop:] @ rows[stop:]
            for row in range(stop - 1, start - 1, -1):
                rows[row] = (rows[row] + triangle[row, row + 1 : stop] @ rows[row + 1 : stop]) * scales[row]
        return self._xp.ascontiguousarray(rows.reshape(shape).swapaxes(0, axis))
