"""The m and j of one axis in terms of phi, by matrices along that axis that are assembled from the step's terms.

Where a coefficient varies across the axis, the lines along it are sorted into groups that share their matrices.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from qlbm_tn.bases.axis import Axis
from qlbm_tn.loading.expansion import Expansion, Line, Product
from qlbm_tn.methods.slabs.model import FaceTerm
from qlbm_tn.methods.slabs.slab import Slab
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.methods.slabs.terms import Coefficient
from qlbm_tn.support.floats import Array, to_host
from qlbm_tn.tensor.kronecker import along, along_each, halves, like

# Lines share their matrices if the logarithms of their diffusivities are this near, or if more groups would take more
# than so many multiplications to invert. Up to the first gap, they differ by rounding.
_SAME, _ALIKE, _MOST_WORK = 1e-7, 0.05, 1.5e9
# The blocks of the matrix of a collision, which takes (m, j - u phi, phi, u phi) to (s, J).
_ROWS, _COLUMNS = ("sums", "currents"), ("even", "excess", "phi", "carried")


class AxisMatrices(NamedTuple):
    """From (phi, u phi), or from the loads on (m, j), to the mass that a node gains, or to (m, j), by shift."""

    gain: Array
    gain_of_load: Array
    pair: Array
    pair_of_load: Array


def _streaming_matrix(basis: Axis, faces: Sequence[FaceTerm], excesses: Sequence[float]) -> Array:
    """From (s, J) after a collision to the changes of f+ + f- and of j, where each face has this excess."""
    size, matrix, jumps = basis.size, basis.differences.matrix, basis.jumps[0]
    across = np.hsplit(matrix[:, matrix.shape[1] - 2 * len(jumps) :], 2)
    second, first = matrix[:, :size] + across[0] @ jumps, matrix[:, size : 2 * size] + across[1] @ jumps
    streaming = np.block([[second, first], [first, second]])
    for face, end, excess in zip(faces, basis.ends, excesses, strict=False):
        shares = face.of_sum + face.reflected * excess / 2, face.of_current + face.outward * face.reflected * excess / 2
        streaming += np.outer(np.r_[end, -face.outward * end], np.r_[shares[0] * end, shares[1] * end])
    return streaming


@functools.lru_cache(maxsize=3)
def _collocation(basis: Axis) -> Array:
    """Orthonormal functions that are each concentrated at one place, since they diagonalise the coordinate."""
    return np.linalg.eigh(basis.times(Line(np.array([0, basis.length]), np.eye(2)[1:])).matrix)[1]


def _products(coefficient: Coefficient) -> list[Product]:
    return coefficient.products if isinstance(coefficient, Expansion) else [Product(coefficient, {})]


def _group_lines(signatures: Array, most: int) -> tuple[list[int], Array, float]:
    """Some of the rows, for each row the nearest of those, and the largest gap. The worst served is chosen next."""
    chosen, gaps = [len(signatures) // 2], []
    while True:
        gaps.append(abs(signatures - signatures[chosen[-1]]).max(axis=1))
        if (nearest := np.min(gaps, axis=0)).max() <= _ALIKE or len(chosen) >= most:
            return chosen, np.argmin(gaps, axis=0), float(nearest.max())
        chosen.append(int(nearest.argmax()))


class Elimination:
    """For paths that change at the rates ``shifts``. It leaves out the terms that couple axes.

    It is ``exact`` if each line has its own coefficients, and ``close`` if it has those of a line that is alike. At a
    balanced face, the excess is taken to act on an equilibrium, which the cycles of the solver correct.
    """

    def __init__(self, step: BasisStep, axis: int, shifts: Array) -> None:
        self._step, self._axis, model, xp = step, axis, step.model, step.xp
        self._terms = [term for term in model.terms if term.target.axis == axis and not term.couples_axes]
        faces = zip(model.faces[axis], model.problem.boundary[axis], strict=False)
        self._patches = [term.excess if term.excess and face.parts else 0.0 for term, face in faces]
        coefficients = [*(term.coefficient for term in self._terms), *self._patches]
        lines = [pair for one in coefficients for product in _products(one) for pair in product.lines.items()]
        self._varying = {k for k, _ in lines}
        self._smooth = {k for k, line in lines if k < len(step.axes) and not step.axes[k].is_exact_for(line)}
        most = int(_MOST_WORK / (2 * step.axes[axis].size) ** 3 / (1 if len(shifts) == 1 else 4 * len(shifts)))
        self._weights = [*map(self._line_weights, coefficients)]
        chosen, numbers, gap = _group_lines(self._signatures(coefficients), max(most, 4))
        self.close = gap <= _ALIKE and not model.couples_axes
        self.exact = self.close and gap <= _SAME and not self._smooth - {axis} and len(step.axes) not in self._varying
        collisions = self._collisions(chosen)
        self.matrices = [self._assemble(*pair, shifts) for pair in zip(chosen, collisions, strict=True)]
        sizes = [basis.size for k, basis in enumerate(step.axes) if k != axis]
        self._groups = np.broadcast_to(numbers.reshape(self._weights[0].shape[:-1]), sizes)
        self._members = [xp.asarray(np.flatnonzero(self._groups == number)) for number in range(len(chosen))]
        self._into = {k + 1: xp.asarray(_collocation(step.axes[k]).T.copy()) for k in self._smooth - {axis}}

    def _levels(self, product: Product, axis: int) -> Array:
        """The values of a product's factor along an axis: on each function, or at each place of the collocation."""
        basis = self._step.axes[axis]
        if axis not in product.lines:
            return np.ones(basis.size if axis in self._varying else 1)
        matrix = basis.times(product.lines[axis]).matrix
        return ((own := _collocation(basis)) * (matrix @ own)).sum(axis=0) if axis in self._smooth else np.diag(matrix)

    def _line_weights(self, coefficient: Coefficient) -> Array:
        """(the other axes, product): what each product's factor along this axis is multiplied by."""
        others, products = [k for k in range(len(self._step.axes)) if k != self._axis], _products(coefficient)
        levels = [np.ix_(*(self._levels(one, k) for k in others)) for one in products or [Product(0.0, {})]]
        scales = [one.scale for one in products] or [0.0]
        return np.stack([math.prod(own, start=scale) for own, scale in zip(levels, scales, strict=True)], axis=-1)

    def _signatures(self, coefficients: Sequence[Coefficient]) -> Array:
        """For each line, numbers whose differences are about the relative differences of its matrices."""
        columns = []
        for number, (coefficient, weights) in enumerate(zip(coefficients, self._weights, strict=True)):
            own = [self._levels(one, self._axis) for one in _products(coefficient) or [Product(0.0, {})]]
            values = weights.reshape(-1, len(own)) @ own
            is_rate = number < len(self._terms) and self._terms[number].source.name in _COLUMNS[:2]
            columns.append(2 * np.arctanh(values.clip(-1 + 1e-15, 1 - 1e-15)) if is_rate else 4 * values)
        return np.hstack(columns)

    def _collisions(self, chosen: list[int]) -> Iterator[Array]:
        """The matrix of the collision on each of these lines."""
        axis, basis = self._axis, self._step.axes[self._axis]
        same = np.eye(basis.size)
        stacks = [
            np.array([basis.times(own[axis]).matrix if axis in own else same for _, own in _products(term.coefficient)])
            for term in self._terms
        ]
        for line in chosen:
            blocks = np.zeros((len(_ROWS), basis.size, len(_COLUMNS), basis.size))
            for (target, _, source), weights, stack in zip(self._terms, self._weights, stacks, strict=False):
                own = weights.reshape(-1, weights.shape[-1])[line, : len(stack)]
                blocks[_ROWS.index(target.name), :, _COLUMNS.index(source.name)] += np.tensordot(own, stack, 1)
            blocks[:, :, 3] -= blocks[:, :, 1]  # so the second column acts on j
            yield blocks

    def _assemble(self, line: int, blocks: Array, shifts: Array) -> AxisMatrices:
        model, axis, basis, xp = self._step.model, self._axis, self._step.axes[self._axis], self._step.xp
        size, same, weights = basis.size, np.eye(basis.size), [w.reshape(-1, w.shape[-1])[line] for w in self._weights]
        kept, driven = halves(xp.asarray(blocks.reshape(2 * size, -1)), 1)
        excesses = [own.sum() for own in weights[len(self._terms) :]]
        streaming = xp.asarray(_streaming_matrix(basis, model.faces[axis], excesses))
        moved, driving = streaming @ kept, streaming @ driven
        driving[:, :size] += model.keep * model.pair_weight * streaming[:, :size]
        for face, end, patch in zip(model.faces[axis], basis.ends, self._patches, strict=False):
            if face.excess and not patch:
                entering = xp.asarray(np.outer(np.r_[end, -face.outward * end], end))
                driving[:, size:] -= model.keep * face.reflected * face.outward * entering
        forcing = xp.stack([driving + driven] * len(shifts)).astype(shifts.dtype)
        lags = math.expm1(-model.decay) - shifts
        forcing[:, :size, :size] += xp.asarray(model.pair_weight * np.multiply.outer(lags, same))
        inverse = functools.partial(scipy.linalg.inv, check_finite=False) if xp is np else xp.linalg.inv
        system = like(kept + moved, shifts)
        pair_of_load = xp.stack([inverse(xp.asarray(np.diag(np.full(2 * size, 1 + one))) - system) for one in shifts])
        gain_of_load = like(moved[:size], shifts) @ pair_of_load
        gain = like(driving[:size], shifts) + gain_of_load @ forcing
        gain[..., :size] -= xp.asarray(self._step.dampers.get(axis, 0.0))
        return AxisMatrices(gain, gain_of_load, pair_of_load @ forcing, pair_of_load)

    def gain_through(self, function: Sequence[int]) -> Array:
        """The gain of mass from phi, at the first shift, on the line through one function of the bases."""
        return to_host(self.matrices[self._groups[*function[: self._axis], *function[self._axis + 1 :]]].gain[0])

    def apply(self, name: str, fields: Sequence[Array], slab: Slab) -> Array:
        """One of the ``AxisMatrices`` on two fields of a path."""
        xp, place, matrices = self._step.xp, self._axis + 1, [getattr(own, name) for own in self.matrices]
        stack, by_mode = xp.concatenate(fields, place), len(matrices[0]) > 1
        stack = along(xp.asarray(slab.modes.forth), stack, 0) if by_mode else stack
        if len(matrices) > 1:
            stack = xp.moveaxis(along_each(self._into, stack), place, -1)
            rows = xp.ascontiguousarray(stack).reshape(len(stack), -1, stack.shape[-1])
            images = xp.empty((*rows.shape[:2], matrices[0].shape[1]), rows.dtype)
            for members, own in zip(self._members, matrices, strict=True):
                images[:, members] = rows[:, members] @ own.swapaxes(1, 2)
            stack = xp.ascontiguousarray(xp.moveaxis(images.reshape(*stack.shape[:-1], -1), -1, place))
            stack = along_each({k: matrix.T for k, matrix in self._into.items()}, stack)
        elif by_mode:
            stack = xp.stack([along(own, mode, self._axis) for own, mode in zip(matrices[0], stack, strict=True)])
        else:
            stack = along(matrices[0][0], stack, place)
        return xp.ascontiguousarray(along(xp.asarray(slab.modes.back), stack, 0).real) if by_mode else stack
