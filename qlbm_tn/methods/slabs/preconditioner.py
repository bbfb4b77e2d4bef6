"""Inverses of a slab's equation for phi in a uniform medium: a separable one, and a sparse one for waves."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from qlbm_tn.bases.axis import Waves
from qlbm_tn.methods.slabs.slab import Slab
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.kronecker import along, along_each

_WORST_CONDITION = 1e5
_BLOCK = 16
# A matrix is taken as symmetric if it is within this part of its diagonal of being so.
_NEARLY_SYMMETRIC = 0.05
# The most waves of the velocity along an axis, and the least radians by which they must turn a wave within a slab.
_MOST_BANDWIDTH, _LEAST_TURN = 4, 3.0


def _mean_flow(step: BasisStep, axis: int) -> Array:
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

    def __init__(self, step: BasisStep, gains: Sequence[Array]) -> None:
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
            spectrum = self._back_substitute(spectrum, inverses) if self._triangular else spectrum * inverses
            path = xp.ascontiguousarray(along(back, along_each(self._out_of[1], spectrum), 0).real)
            return along_each(self._out_of[0], path)

        return inverse

    def _back_substitute(self, spectrum: Array, inverses: Array) -> Array:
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


def pays(step: BasisStep, slab: Slab) -> bool:
    model, waves = step.model, [basis for basis in step.axes if isinstance(basis, Waves)]
    if model.varies or slab.size == 1:
        return False
    if step.xp is not np or len(waves) != len(step.axes) or len(waves) > 2 or not model.problem.steady:
        return False
    if not all(band and band.widest <= _MOST_BANDWIDTH for band in model.bandwidths):
        return False
    spans = zip(model.problem.velocity_ranges, waves, strict=True)
    return (
        slab.length * sum(np.pi * (span.high - span.low) * basis.reach / basis.length for span, basis in spans)
        > _LEAST_TURN
    )


def _sparse(matrix: Array) -> Any:
    return scipy.sparse.csr_array(matrix * (abs(matrix) > 1e-12 * abs(matrix).max()))


class SparseInverse:
    """``gains[axis]`` takes phi and u phi to the mass that a node gains along that axis."""

    def __init__(self, step: BasisStep, gains: Sequence[Array]) -> None:
        units = [np.eye(basis.size) for basis in step.axes]
        terms = []
        for axis, (gain, velocity) in enumerate(zip(gains, step.model.velocity, strict=True)):
            terms.append([gain[:, : len(gain)] if other == axis else unit for other, unit in enumerate(units)])
            for scale, lines in velocity.products:
                factors = [
                    basis.times(lines[k]).matrix if k in lines else units[k] for k, basis in enumerate(step.axes)
                ]
                factors[axis] = scale * gain[:, len(gain) :] @ _sparse(factors[axis])
                terms.append(factors)
        self._matrix: Any = sum(functools.reduce(scipy.sparse.kron, map(_sparse, factors)).tocsc() for factors in terms)
        self._decay = np.expm1(-step.model.decay)

    def on(self, slab: Slab) -> Callable[[Array], Array]:
        unit, options = scipy.sparse.eye_array(self._matrix.shape[0], format="csc"), {"SymmetricMode": True}
        factors = [
            scipy.sparse.linalg.splu(
                (shift - self._decay) * unit - self._matrix, "MMD_AT_PLUS_A", 0.01, options=options
            )
            for shift in slab.modes.shifts.astype(complex)
        ]

        def inverse(path: Array) -> Array:
            modes = slab.modes.forth @ path.reshape(len(path), -1)
            solved = np.array([own.solve(mode) for own, mode in zip(factors, modes, strict=True)])
            return np.ascontiguousarray((slab.modes.back @ solved).real).reshape(path.shape)

        return inverse
