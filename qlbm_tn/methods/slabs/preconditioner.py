"""The equation for the phi of a slab in a uniform medium: its separable part inverted, and GMRES for the rest."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.linalg

from qlbm_tn.loading.expansion import Line
from qlbm_tn.methods.slabs.slab import Slab
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.kronecker import LinearMap, along, along_each, frobenius, gmres, like

_WORST_CONDITION = 1e5
_BLOCK = 10
# A matrix is taken as symmetric if it is within this part of its diagonal of being so. Within the second part, the
# difference is left to the next cycle.
_NEARLY_SYMMETRIC, _SYMMETRIC = 0.05, 1e-5


def _flow_terms(step: BasisStep, gains: Sequence[Array]) -> Iterator[tuple[int, dict[int, Array], Line | None]]:
    """What the flow adds to phi, as products of matrices by axis. Each has the axis of its component, and its time."""
    for axis, (gain, velocity) in enumerate(zip(gains, step.model.velocity, strict=True)):
        for scale, lines in velocity.products:
            factors = {k: basis.times(lines[k]).matrix for k, basis in enumerate(step.axes) if k in lines}
            carrying = scale * gain[:, len(gain) :]
            yield (
                axis,
                factors | {axis: carrying @ factors[axis] if axis in factors else carrying},
                lines.get(len(gains)),
            )


def _is_symmetric(matrix: Array, within: float) -> bool:
    scales = np.sqrt(abs(np.diag(matrix)))
    scales += np.sort(scales)[min(1, len(scales) - 1)] + 1e-100
    return bool((abs(matrix - matrix.T) <= within * np.outer(scales, scales)).all())


class Preconditioner:
    """``gains[axis]`` takes phi and u phi to the mass that a node gains along that axis.

    It inverts diffusion and the mean flow, which are a sum of terms of one axis each. Each axis is diagonalised. Where
    flow passes through faces the eigenvectors are useless, and one such axis is made triangular instead.
    """

    def __init__(self, step: BasisStep, gains: Sequence[Array]) -> None:
        self._step, self._xp, self._decay = step, step.xp, math.expm1(-step.model.decay)
        self._rates: list[Array] = []
        # For each axis of a path: an orthogonal change of basis, or else a complex one and its inverse.
        self._rotations: dict[int, Array] = {}
        self._into: dict[int, Array] = {}
        self._out_of: dict[int, Array] = {}
        self._triangular: tuple[int, Array, Array] | None = None
        means, others = [0 * gain[:, : len(gain)] for gain in gains], []
        for axis, factors, line in _flow_terms(step, gains):
            levels = {k: (own := step.axes[k]).one @ factors[k] @ own.one / own.length for k in factors.keys() - {axis}}
            level = 0.0 if line else math.prod(levels.values())
            means[axis] += level * factors[axis]
            if line or len(levels) > 1:
                others += [(factors, line), *[({axis: -level * factors[axis]}, None)] * bool(level)]
            elif levels:
                others.append((factors | {k: factors[k] - level * np.eye(len(factors[k])) for k in levels}, None))
        speeds = [sum(product.largest for product in part.products) for part in step.model.velocity]
        for axis in np.argsort(speeds)[::-1].tolist():
            diffusion = gains[axis][:, : len(gains[axis])]
            if (left := self._add_axis(axis, diffusion, diffusion + means[axis])) is not None:
                others.append(({axis: left}, None))
        self._others = others

    def _add_axis(self, axis: int, diffusion: Array, whole: Array) -> Array | None:
        """Returns the part of ``whole`` that is not inverted, if that matters."""
        place, symmetric, left = axis + 1, _is_symmetric(whole, _NEARLY_SYMMETRIC), None
        rates, vectors = (whole, whole) if symmetric else np.linalg.eig(whole)
        if not symmetric and np.linalg.cond(vectors) < _WORST_CONDITION:
            self._into[place], self._out_of[place] = map(self._xp.asarray, (np.linalg.inv(vectors), vectors))
        elif not symmetric and self._triangular is None:
            triangle, self._rotations[place] = scipy.linalg.schur(whole)
            self._triangular, rates = (place, self._xp.asarray(triangle), triangle), np.diag(triangle)
        else:
            matrix = whole if symmetric else diffusion
            rates, self._rotations[place] = np.linalg.eigh(matrix := (matrix + matrix.T) / 2)
            rates = np.minimum(rates, 0.0)
            left = None if symmetric and _is_symmetric(whole, _SYMMETRIC) else whole - matrix
        self._rates.append(rates.reshape(-1, *[1] * (len(self._step.axes) - place)))
        return left

    def _rotate(self, path: Array, back: bool = False) -> Array:
        placed = {k: self._step.placed(matrix) for k, matrix in self._rotations.items()}
        return along_each({k: matrix if back else matrix.T for k, matrix in placed.items()}, path)

    def _rotated_inverse(self, slab: Slab, dtype: str) -> LinearMap:
        xp, modes = self._xp, slab.modes
        gaps = xp.asarray(
            (modes.shifts.reshape(-1, *[1] * len(self._rates)) - self._decay - sum(self._rates)).astype(dtype)
        )
        forth, back = xp.asarray(modes.forth), xp.asarray(modes.back)
        divide = self._back_substitution(gaps) if self._triangular else functools.partial(xp.multiply, 1 / gaps)

        def inverse(path: Array) -> Array:
            spectrum = along_each(self._out_of, divide(along_each(self._into, along(forth, path, 0))))
            return xp.ascontiguousarray(along(back, spectrum, 0).real)

        return inverse

    def _back_substitution(self, gaps: Array) -> LinearMap:
        """For a real Schur form, whose diagonal has blocks of two rows with equal entries on it."""
        assert self._triangular is not None
        (axis, triangle, host), xp, real = self._triangular, self._xp, gaps.real.dtype
        shape, triangle = gaps.swapaxes(0, axis).shape, like(triangle, gaps)
        gaps, paired = xp.ascontiguousarray(gaps.swapaxes(0, axis)).reshape(len(host), -1), np.diag(host, -1) != 0
        starts = [0, *(np.flatnonzero(~paired) + 1).tolist(), len(host)]
        inverses = []  # of each block: the factors on its own rows, and on each row's partner
        for start, stop in itertools.pairwise(starts):
            across = (
                np.array([[host[start, stop - 1]], [host[stop - 1, start]]]) if stop > start + 1 else np.zeros((1, 1))
            )
            ratios = xp.asarray(across.astype(real)) / gaps[start]
            own = 1 / (gaps[start] * (1 - ratios[0] * ratios[-1]))
            inverses.append((start, stop, own, own * ratios if stop > start + 1 else None))

        def solve(spectrum: Array) -> Array:
            rows = xp.ascontiguousarray(spectrum.swapaxes(0, axis)).reshape(len(host), -1)
            parts = rows.view(real)
            for last in range(len(inverses), 0, -_BLOCK):
                group = inverses[max(last - _BLOCK, 0) : last]
                first, end = group[0][0], group[-1][1]
                parts[first:end] += triangle[first:end, end:] @ parts[end:]
                for start, stop, own, across in reversed(group):
                    parts[start:stop] += triangle[start:stop, stop:end] @ parts[stop:end]
                    block = rows[start:stop]
                    block[...] = own * block if across is None else own * block + across * block[::-1]
            return xp.ascontiguousarray(rows.reshape(shape).swapaxes(0, axis))

        return solve

    def on(self, slab: Slab) -> LinearMap:
        """The inverse for the phi of a path on ``slab``."""
        inverse = self._rotated_inverse(slab, "D")
        return lambda path: self._rotate(inverse(self._rotate(path)), back=True)

    @functools.cached_property
    def _rest_of_flow(self) -> list[tuple[dict[int, Array], Line | None]]:
        """The products that the inverse leaves out, between rotated paths."""

        def rotated(place: int, matrix: Array) -> Array:
            return self._xp.asarray(matrix if (own := self._rotations.get(place)) is None else own.T @ matrix @ own)

        return [({k + 1: rotated(k + 1, one) for k, one in own.items()}, line) for own, line in self._others]

    def solver(self, slab: Slab, dtype: str) -> Callable[[Array, float, int], tuple[Array, int]]:
        """For the whole equation, by a cycle of GMRES in ``dtype``. It takes a load, a reduction and a length.

        An iteration only has to apply the rest of the flow. Unlike diffusion, that has no terms that cancel, so single
        precision often does. The solution comes with the number of iterations.
        """
        unit = np.zeros(0, dtype)
        exact = self._rotated_inverse(slab, "D")
        rough = self._rotated_inverse(slab, "F") if dtype == "f" else exact
        rest = [
            own | ({0: self._xp.asarray(slab.times(line).matrix)} if line else {}) for own, line in self._rest_of_flow
        ]
        rest = [{k: like(matrix, unit) for k, matrix in own.items()} for own in rest]

        def solve(load: Array, reduction: float, length: int) -> tuple[Array, int]:
            count, size, load = itertools.count(), frobenius(load), self._rotate(load)

            def operator(vector: Array) -> Array:
                path, _ = rough(vector := vector.reshape(load.shape)), next(count)
                return functools.reduce(lambda total, own: total - along_each(own, path), rest, vector)

            if rest:
                target = (load / size).astype(dtype).ravel()
                load = np.float64(size) * gmres(operator, lambda one: one, target, reduction, length).reshape(
                    load.shape
                )
            return self._rotate(exact(load), back=True), next(count)

        return solve
