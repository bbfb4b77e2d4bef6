"""The smooth encoding of a step of g: one ancilla, alpha 1, and gates in proportion to the bits of the grid.

It is the tight encoding without the factors sqrt(a_i(x) / a_i(x + e_i)) of streaming, so only the collision depends on
the node. docs/circuit-costs.md derives it.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from qlbm_tn.problem.problem import Problem
from qlbm_tn.quantum.angles import Angles, centred
from qlbm_tn.quantum.encoding import BlockEncoding
from qlbm_tn.quantum.gates import Operation, Shift, prepare
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.quantum.tabulation import WaveOracle, WaveSum
from qlbm_tn.quantum.tight import collision_gates, uniform_collision
from qlbm_tn.quantum.turning import turning_gates, turns_of
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, allowance

# The parts of epsilon that the fit of the angles and their product formulas may take, over a whole run.
_FOR_FIT, _FOR_FORMULAS = 0.1, 0.05


class SmoothStep:
    """The step of a run that may err by ``epsilon``, as gates, and as one oracle that stands for those gates."""

    def __init__(self, grid: Grid, epsilon: float) -> None:
        self._grid, self._problem, each = grid, grid.problem, epsilon / max(grid.problem.steps, 1)
        self._angles = Angles.of(grid.problem, _FOR_FIT * each)
        self._turns, self._formula_error = turns_of(self._angles, _FOR_FORMULAS * each)

    @functools.cached_property
    def _collision(self) -> list[Operation]:
        grid, lattice = self._grid, self._problem.lattice
        if velocity := self._problem.uniform_velocity:
            return uniform_collision(grid, velocity)
        # With the blocks numbered from 1, two opposite ones differ in their last qubit alone.
        even = prepare(np.sqrt(np.r_[0.0, lattice.weights]), grid.block)
        turning = turning_gates(self._turns, self._angles.periods, grid.axes, grid.block)
        return collision_gates(grid, [*even, *turning, Shift(grid.block, up=False)])

    @property
    def gates(self) -> list[Operation]:
        return [*self._collision, *self._grid.streaming()]

    @property
    def _gate_error(self) -> float:
        """How far the gates of a collision are from the turn by the fitted angles."""
        return 2 * self._formula_error + 4 * UNIT_ROUNDOFF * len(self._collision) + self._angles.rounding

    @functools.cached_property
    def lumped(self) -> BlockEncoding:
        """The same unitary, in the form from which MPOs are made. They charge the distance between the two."""
        grid, collision = self._grid, self._collision
        if not self._problem.uniform_velocity:
            axes = tuple(axis if len(k) > 1 else () for axis, k in zip(grid.axes, self._angles.turns, strict=True))
            series = WaveSum(self._waves, self._angles.periods, self._gate_error)
            collision = [WaveOracle("collision", axes, (grid.qubits, *grid.block), self._matrices, waves=series)]
        return BlockEncoding([*collision, *grid.streaming()], grid.qubits, 1)

    def encoding(self) -> BlockEncoding:
        """With its distance from the exact step. For a flow that is only sampled, that is the sum of their norms."""
        problem = self._problem
        misfit = 0.0 if problem.uniform_velocity else self._angles.misfit(problem)
        change = self._angles.largest_change(problem) + 2 * misfit
        streaming = change * float((problem.lattice.weights / coefficient_ranges(problem)[0]).max()) / 2
        precision = min(streaming + misfit + self._gate_error, 1 + _largest_factor(problem))
        return BlockEncoding(self.gates, self._grid.qubits, 1, 1.0, precision, _composed=lambda: self.lumped.mpo)

    def _unitaries(self, projectors: Array, constant: Array | float) -> Array:
        """[out, in, ...] from the projector on equilibrium, [i, j, ...]. The rest is multiplied by ``constant``."""
        count, side, keep = len(projectors), 2 ** len(self._grid.block), math.exp(-self._problem.decay)
        kept, damped, lost = (
            np.array([[share, math.sqrt(1 - share**2)], [math.sqrt(1 - share**2), -share]])
            for share in (keep, keep * self._problem.omega, 0.0)
        )
        used = np.diag(np.arange(side) < count) * 1.0
        found = np.multiply.outer(np.kron(damped, used) + np.kron(lost, np.eye(side) - used), constant)
        padded = np.pad(projectors, [(0, side - count)] * 2 + [(0, 0)] * (projectors.ndim - 2))
        return found + np.einsum("ab,ij...->aibj...", kept - damped, padded).reshape(
            2 * side, 2 * side, *padded.shape[2:]
        )

    def _roots(self, cosines: Array, sines: Array, one: Array) -> Array:
        """sqrt(a_i), from the cosine and the sine of half of each angle."""
        pairs = np.stack([cosines - sines, cosines + sines], axis=1).reshape(-1, *one.shape)
        return np.einsum("i,i...->i...", np.sqrt(self._problem.lattice.weights), np.concatenate([one[None], pairs]))

    def _matrices(self, nodes: Sequence[Array]) -> Array:
        halves = self._angles.on_mesh([axis.ravel() for axis in nodes]) / 2
        roots = self._roots(np.cos(halves), np.sin(halves), one := np.ones(halves.shape[1:]))
        return np.moveaxis(self._unitaries(roots[:, None] * roots, one), (0, 1), (-2, -1))

    def _waves(self, tolerance: float) -> tuple[Array, float]:
        """The Fourier series of the matrices, and a bound on its error at any node."""
        dimensions = len(self._angles.periods)
        turned, error = _exponential(0.5j * self._angles.box, tolerance / 16)
        opposite = np.flip(turned, tuple(range(1, turned.ndim))).conj()
        roots = self._roots((turned + opposite) / 2, (turned - opposite) / 2j, _one(turned.shape[1:]))
        products, rounding = _product(roots[:, None], roots[None], dimensions)
        projectors, dropped = _trimmed(products, dimensions, tolerance / 4)
        error = 2 * (error * (2 + error) + rounding + dropped)  # two reflections differ by 2 at most
        return self._unitaries(projectors, _one(projectors.shape[2:])), error


def _largest_factor(problem: Problem) -> float:
    low, high = coefficient_ranges(problem)
    return math.sqrt(float((np.maximum(high, high[problem.lattice.opposite]) / low).max()))


def _one(shape: Sequence[int]) -> Array:
    return centred(np.ones([1] * len(shape)), [side // 2 for side in shape])


def _sizes(series: Array, dimensions: int) -> Array:
    """The 2-norm of each wave's coefficients. Their sum bounds the series at any node."""
    return np.linalg.norm(series.reshape(-1, *series.shape[-dimensions:]), axis=0)


def _product(first: Array, second: Array, dimensions: int) -> tuple[Array, float]:
    """Of two Fourier series, with a bound on its rounding at any node."""
    axes = tuple(range(-dimensions, 0))
    sides = [first.shape[axis] + second.shape[axis] - 1 for axis in axes]
    found = np.fft.ifftn(np.fft.fftn(first, sides, axes) * np.fft.fftn(second, sides, axes), axes=axes)
    size = float(_sizes(first, dimensions).sum() * _sizes(second, dimensions).sum())
    return found, 4 * allowance(math.prod(sides).bit_length()) * math.sqrt(math.prod(sides)) * size


def _trimmed(series: Array, dimensions: int, tolerance: float) -> tuple[Array, float]:
    """Without its shortest waves, and a bound on what those add up to."""
    sizes, reach, dropped = _sizes(series, dimensions), [], 0.0
    for axis, side in enumerate(sizes.shape):
        line = sizes.swapaxes(0, axis).reshape(side, -1).sum(axis=1)
        tails = np.cumsum(np.r_[0.0, (line + line[::-1])[: side // 2]])
        cut = int(np.searchsorted(tails, max(tolerance / dimensions, 64 * UNIT_ROUNDOFF * line.sum()), "right")) - 1
        reach.append(side // 2 - cut)
        dropped += float(tails[cut])
    return centred(series, reach), dropped


def _exponential(series: Array, tolerance: float) -> tuple[Array, float]:
    """Of each of some Fourier series, by Taylor's, with a bound on the error at any node."""
    dimensions = series.ndim - 1
    size, terms = float(_sizes(series, dimensions).sum()), [np.ones((len(series), *[1] * dimensions), complex)]
    last_size, last_error, error = 1.0, 0.0, 0.0
    while len(terms) <= 2 * size or last_size > max(tolerance / 4, UNIT_ROUNDOFF):
        product, rounding = _product(terms[-1], series / len(terms), dimensions)
        term, dropped = _trimmed(product, dimensions, tolerance / 16 / math.exp(size))
        last_error = last_error * size / len(terms) + rounding + dropped
        last_size, error = float(_sizes(term, dimensions).sum()), error + last_error
        terms.append(term)
    reach = np.max([term.shape[1:] for term in terms], axis=0) // 2
    # Each later term is at most half of the one before.
    return np.sum([centred(term, reach) for term in terms], axis=0), error + last_size + last_error
