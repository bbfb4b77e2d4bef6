"""Preconditioners for the phi of a slab: a separable one for a uniform medium, and a five-point one for any other.

The second knows the whole flow and medium. Its unknowns are the values at one point for each function, and its loads
are their duals. In a medium of boxes at rest, ``Regions`` mends what it leaves.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from qlbm_tn.bases.axis import Axis
from qlbm_tn.bases.splines import Pieces
from qlbm_tn.dense.matrices import multigrid
from qlbm_tn.loading.expansion import Expansion, Line
from qlbm_tn.methods.slabs.elimination import Elimination
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.slab import Slab
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.methods.slabs.terms import MASS, PHI, Coefficient
from qlbm_tn.methods.steady.common import undetermined
from qlbm_tn.support.floats import Array, namespace, to_host
from qlbm_tn.tensor.kronecker import LinearMap, along, along_each, frobenius, gmres, like

_WORST_CONDITION = 1e5
_BLOCK = 10
# A link conducts at least this part of what it carries. Central differences alone lose hold of a spline's short waves.
_UPWIND = 0.4
# A matrix is taken as symmetric if it is within this part of its diagonal of being so. Within the second part, the
# difference is left to the next cycle.
_NEARLY_SYMMETRIC, _SYMMETRIC = 0.05, 1e-5
# For one, two and three axes: up to this many unknowns, a sparse factorisation is quicker than multigrid.
_MOST_FACTORISED = math.inf, 60_000, 8_000


def _flow_terms(step: BasisStep, gains: Sequence[Array]) -> Iterator[tuple[int, dict[int, Array], Line | None]]:
    """What the flow adds to phi, as products of matrices by axis. Each has the axis of its component, and its time."""
    for axis, (gain, velocity) in enumerate(zip(gains, step.model.velocity, strict=True)):
        for scale, lines in velocity.products:
            factors = {k: basis.times(lines[k]).matrix for k, basis in enumerate(step.axes) if k in lines}
            carrying = scale * gain[:, len(gain) :]
            factors[axis] = carrying @ factors[axis] if axis in factors else carrying
            yield axis, factors, lines.get(len(gains))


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
        shifts = modes.shifts.reshape(-1, *[1] * len(self._rates))
        gaps = xp.asarray((shifts - self._decay - sum(self._rates)).astype(dtype))
        forth, back = xp.asarray(modes.forth), xp.asarray(modes.back)
        inverses = None if self._triangular else 1 / gaps
        divide = self._back_substitution(gaps) if inverses is None else lambda spectrum: spectrum * inverses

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
            across = np.array([[host[start, stop - 1]], [host[stop - 1, start]]]) * (stop > start + 1)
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
    def _rest(self) -> list[tuple[dict[int, Array], Line | None]]:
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
        rest = [own | {0: self._xp.asarray(slab.times(line).matrix)} if line else own for own, line in self._rest]
        rest = [{k: like(matrix, unit) for k, matrix in own.items()} for own in rest]

        def solve(load: Array, reduction: float, length: int) -> tuple[Array, int]:
            count, size, load = itertools.count(), frobenius(load), self._rotate(load)

            def operator(vector: Array) -> Array:
                path, _ = rough(vector := vector.reshape(load.shape)), next(count)
                return functools.reduce(lambda total, own: total - along_each(own, path), rest, vector)

            if rest:
                target = (load / size).astype(dtype).ravel()
                found = gmres(operator, lambda one: one, target, reduction, length)
                load = np.float64(size) * found.reshape(load.shape)
            return self._rotate(exact(load), back=True), next(count)

        return solve


def values_at(coefficient: Coefficient | None, places: Sequence[Array], axes: Sequence[Axis]) -> Array:
    """At the nodes nearest to a mesh of places. What depends on time is taken at step 0."""
    nodes = [np.rint(own).astype(np.int64) % basis.length for own, basis in zip(places, axes, strict=True)]
    total = np.zeros([*map(len, nodes)])
    if not isinstance(coefficient, Expansion):
        return total + (coefficient or 0.0)
    for scale, lines in coefficient.products:
        factors = [lines[k].at(own, 0.0 * own) if k in lines else np.ones(len(own)) for k, own in enumerate(nodes)]
        total += scale * math.prod(np.ix_(*factors))
    return total


def _leaving(model: Model, axis: int, side: int, outward: Array, omega: Array, excess: Array) -> Array:
    """What a face takes of phi on its node, less what the flow alone would carry there."""
    problem, law = model.problem, model.problem.boundary[axis][side].law
    out, into = (problem.lattice.moving_weight + sign * problem.lattice.drift * outward for sign in (1, -1))
    gain = into / out if law.balanced or law.copied else law.reflected * (1 + excess)
    return (1 - gain) * (out + omega * into) / (1 + gain * omega) - outward


def _diffusivities(model: Model, points: Sequence[Array], axes: Sequence[Axis], mended: bool) -> Array:
    """(x, y, z, axis, axis): the tensor that the collision stands for."""
    rates = np.zeros((*map(len, points), len(axes), len(axes)))
    kept = model.keep - values_at(model.collision.lost, points, axes)
    for (first, second), rate in model.collision.odd.items():
        rates[..., first, second] = values_at(rate, points, axes) / np.maximum(kept, 1e-3)
    same = np.eye(len(axes))
    taus = np.linalg.inv(same - rates) if len(model.collision.odd) > len(axes) else same / (1 - rates)
    tensor = model.problem.lattice.sound_speed_squared * (taus - same / 2)
    if mended or not model.problem.medium:
        return tensor
    # The shortest waves of a spline have no current, and diffuse by the weight w in any material. The geometric mean of
    # the two diffusivities is off by the root of the contrast at most, where the true one is off by all of it.
    splines = [bool(basis.differences.leak) / 4 for basis in axes]
    scales = (model.problem.lattice.moving_weight / np.einsum("...ii->...i", tensor)) ** splines
    return tensor * scales[..., None] * scales[..., None, :]


def _matrix(model: Model, axes: Sequence[Axis], mended: bool) -> tuple[Any, Array, Array]:
    """With the volume of each point, and its capacity."""
    points = [basis.points for basis in axes]
    gaps = [np.diff(own, append=own[0] + basis.length) for own, basis in zip(points, axes, strict=True)]
    widths = [(own + np.roll(own, 1)) / 2 for own in gaps]
    volumes = math.prod(np.ix_(*widths)) * np.ones([*map(len, points)])
    capacity = values_at(model.collision.capacity or 1.0, points, axes)
    tensor = _diffusivities(model, points, axes, mended)
    lost = values_at(model.collision.lost, points, axes) - math.expm1(-model.decay)
    numbers, diagonal = np.arange(volumes.size).reshape(volumes.shape), lost * capacity * volumes
    rows, columns, entries = [numbers], [numbers], []
    for axis, basis in enumerate(axes):

        def speeds(places: Array, axis: int = axis) -> Array:
            return values_at(model.velocity[axis], [*points[:axis], places, *points[axis + 1 :]], axes)

        def lined(values: Array, axis: int = axis) -> Array:
            return values.reshape(-1, *[1] * (len(axes) - 1 - axis))

        areas, linked = volumes / lined(widths[axis]), lined(basis.wraps | (np.arange(basis.size) < basis.size - 1))
        carried, own = areas * linked * speeds(points[axis] + gaps[axis] / 2) / 2, tensor[..., axis, axis]
        mean = 2 / (1 / own + 1 / np.roll(own, -1, axis))
        for piece in getattr(basis, "functions", ()) if mended else ():  # the jump at an interface is a shortest wave
            mean.swapaxes(0, axis)[piece.stop - 1] += model.problem.lattice.moving_weight
        conducted = np.maximum(areas * linked * mean / lined(gaps[axis]), _UPWIND * abs(carried))
        ahead = np.roll(numbers, -1, axis)
        rows, columns = [*rows, numbers, ahead], [*columns, ahead, numbers]
        entries += [carried - conducted, -carried - conducted]
        # The divergence is that of the true flow, since that of its samples would be a false source.
        inner = np.clip(points[axis], 1, basis.length - 2)
        diagonal += volumes * (speeds(inner + 1) - speeds(inner - 1)) / 2 * (basis.length > 2)
        diagonal += conducted - carried + np.roll(conducted + carried, 1, axis)
        omega = 1 - 1 / (0.5 + own / model.problem.lattice.sound_speed_squared)
        for side, term in enumerate(model.faces[axis]):
            face, outward = (slice(None),) * axis + (-side,), (2 * side - 1) * speeds(points[axis])
            excess = values_at(term.excess, points, axes)
            diagonal[face] += areas[face] * _leaving(model, axis, side, outward[face], omega[face], excess[face])
    places = np.ravel(rows), np.ravel(columns)
    matrix = sparse.csr_array((np.ravel([diagonal, *entries]), places), shape=(volumes.size,) * 2)
    for first, second in (pair for pair in model.collision.odd if pair[0] != pair[1]):
        slopes = [_central_slopes(axes, gaps, axis) for axis in (first, second)]
        matrix = matrix + slopes[0].T @ sparse.diags_array((volumes * tensor[..., first, second]).ravel()) @ slopes[1]
    return matrix.tocsr(), volumes, capacity


def _central_slopes(axes: Sequence[Axis], gaps: Sequence[Array], axis: int) -> Any:
    basis, same = axes[axis], np.eye(axes[axis].size)
    rises = np.roll(same, 1, axis=1) - same
    rises[-1] *= basis.wraps
    line = (rises + np.roll(rises, 1, axis=0)) / (gaps[axis] + np.roll(gaps[axis], 1))[:, None]
    factors = [sparse.csr_array(line) if k == axis else sparse.eye_array(own.size) for k, own in enumerate(axes)]
    return functools.reduce(sparse.kron, factors)


def _factorise(matrix: Any) -> Callable[[Array], Array]:
    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True}).solve
    except RuntimeError:
        raise undetermined() from None


def coarse_inverse(matrix: Any, axes: int, graded: bool = False) -> Callable[[Array], Array]:
    """For a matrix of diffusion and flow between neighbours: its inverse, or one cycle of multigrid.

    Multigrid is poor on the points of a medium, which are ``graded`` towards each interface.
    """
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    swept = (matrix.data > 0) & (matrix.indices != rows)  # beyond a cell Peclet number of 2
    if matrix.shape[0] <= _MOST_FACTORISED[axes - 1] or (axes == 2 and (swept.any() or graded)):
        return _factorise(matrix)
    if swept.any():  # multigrid needs the diffusion that upwinding would add
        extra = sparse.csr_array((matrix.data[swept], (rows[swept], matrix.indices[swept])), shape=matrix.shape)
        matrix = matrix - extra - extra.T + sparse.diags_array((extra + extra.T).sum(axis=1))
    del rows, swept
    return multigrid(matrix, axes).matvec


@functools.lru_cache(maxsize=3)
def _from_values(basis: Axis) -> Array:
    anchors = np.floor(basis.points).astype(np.int64)
    values = basis.at(anchors, basis.points - anchors)
    scales = 1 / np.linalg.norm(values, axis=1)
    return np.linalg.inv(values * scales[:, None]) * scales


def coarse_solver(model: Model, axes: Sequence[Axis], slab: Slab, mended: bool = False) -> LinearMap:
    """For the phi of a path, whose shortest waves may be ``mended`` afterwards.

    Where no factorisation is affordable, one real shift stands for those of a slab.
    """
    (matrix, volumes, capacity), shifts = _matrix(model, axes, mended), slab.modes.shifts
    by_mode = slab.size > 1 and (len(axes) < 3 or volumes.size <= _MOST_FACTORISED[2])
    stored = sparse.diags_array((volumes * capacity).ravel())
    if by_mode:
        inverses = [_factorise(matrix + shift * stored) for shift in shifts]
    else:
        inverses = [coarse_inverse((matrix + abs(shifts).mean() * stored).tocsr(), len(axes), model.varies)] * slab.size
    back = {axis + 1: _from_values(basis) for axis, basis in enumerate(axes)}
    forth = {axis: np.ascontiguousarray(matrix.T) for axis, matrix in back.items()}

    def solve(loads: Array) -> Array:
        duals = along_each(forth, to_host(loads)) * capacity
        duals = along(slab.modes.forth, duals, 0) if by_mode else duals
        solved = [inverse(own.ravel()) for inverse, own in zip(inverses, duals, strict=True)]
        values = np.reshape(solved, duals.shape)
        values = np.ascontiguousarray(along(slab.modes.back, values, 0).real) if by_mode else values
        return namespace(loads).asarray(along_each(back, values))

    return solve


def has_regions(step: BasisStep) -> bool:
    """Whether nothing flows, and the medium is level between its interfaces."""
    model, cut = step.model, {k: basis for k, basis in enumerate(step.axes) if isinstance(basis, Pieces)}
    coefficients = [model.collision.response, *(term.coefficient for term in model.terms)]
    products = [product for one in coefficients if isinstance(one, Expansion) for product in one.products]
    level = all(k in cut and cut[k].is_exact_for(line) for one in products for k, line in one.lines.items())
    return bool(cut) and level and not (model.couples_axes or any(part.products for part in model.velocity))


class Regions:
    """The equation within each box between interfaces, which is separable, solved with the other boxes held at 0."""

    def __init__(self, step: BasisStep, settled: Sequence[Elimination]) -> None:
        self._xp, still, gains = step.xp, Slab(0, 1), np.zeros((1, *(basis.size for basis in step.axes)))
        self._boxes: list[tuple[tuple[slice, ...], dict[int, Array]]] = []
        for box in itertools.product(*(getattr(basis, "functions", [slice(0, basis.size)]) for basis in step.axes)):
            blocks = [one.gain_through([own.start for own in box])[box[k], box[k]] for k, one in enumerate(settled)]
            rates, vectors = zip(*(np.linalg.eigh((block + block.T) / 2) for block in blocks), strict=True)
            gains[0, *box] = sum(np.ix_(*(np.minimum(own, 0.0) for own in rates)))
            self._boxes.append((box, dict(enumerate(map(step.xp.asarray, vectors), 1))))
        self._rates = step.times(step.model.collision.response or 1.0, step.xp.asarray(gains), still)
        self._rates += step.summed(MASS, {PHI: step.xp.ones(gains.shape)}, still) + math.expm1(-step.model.decay)

    def _rotate(self, path: Array, back: bool = False) -> Array:
        rotated = self._xp.zeros_like(path)
        for box, vectors in self._boxes:
            matrices = {place: own if back else own.T for place, own in vectors.items()}
            rotated[:, *box] = along_each(matrices, self._xp.ascontiguousarray(path[:, *box]))
        return rotated

    def on(self, slab: Slab) -> LinearMap:
        """The inverse for the phi of a path on ``slab``."""
        shifts, forth, back = map(self._xp.asarray, (slab.modes.shifts, slab.modes.forth, slab.modes.back))
        inverses = 1 / (shifts.reshape(-1, *[1] * (self._rates.ndim - 1)) - self._rates)
        return lambda path: self._rotate(along(back, inverses * along(forth, self._rotate(path), 0), 0).real, back=True)
