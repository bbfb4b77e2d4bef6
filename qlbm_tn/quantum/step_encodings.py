"""The tight and the smooth encoding of a step of g. Each has one ancilla.

The tight one has the bound on the step's norm as its alpha.
The step is a permutation times a small matrix at each node, and that matrix over alpha has a unitary dilation.

Rz(t) Ry(a) Rz(-t) turns about an axis that goes round with t = k . x + phase, and Rz(t) takes one controlled gate for
each bit of x. The axes of t and of -t add up to cos(t) Y, so a product formula for those two gives one wave.

The smooth one has alpha 1, and gates in proportion to the bits of the grid.
It is the tight encoding without the factors sqrt(a_i(x) / a_i(x + e_i)) of streaming, so only the collision depends on
the node. docs/circuit-costs.md derives it.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.growth.bounds import Growth
from qlbm_tn.problem.problem import Problem
from qlbm_tn.quantum.angles import Angles, centred, too_rough
from qlbm_tn.quantum.encoding import BlockEncoding, dilation
from qlbm_tn.quantum.gates import Gate, Operation, Oracle, Register, Shift, holding, inverse, multiplexed, prepare
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.quantum.wiring import WaveOracle, WaveSum
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, allowance

# The factors of a product formula: the sign of t, and the part of the wave's height by which it turns.
Factors = tuple[tuple[int, float], ...]
_ORDERS = 1, 2, 4, 6
# The most factors of all the waves of a flow. With them, a step on 2^20 x 2^20 has about a million gates.
_MOST_TURNS = 10_000
# The parts of epsilon that the fit of the angles and their product formulas may take, over a whole run.
_FOR_FIT, _FOR_FORMULAS = 0.1, 0.05


def tight_encoding(grid: Grid, growth: Growth) -> BlockEncoding:
    alpha, velocity, keep = math.exp(growth.log_step_norm), grid.uniform_velocity, math.exp(-grid.problem.decay)
    collision = uniform_collision(grid, velocity) if velocity else [_oracle(grid, keep / alpha)]
    return BlockEncoding([*collision, *grid.streaming()], grid.qubits, 1, alpha)


def uniform_collision(grid: Grid, velocity: Sequence[float]) -> list[Operation]:
    return collision_gates(grid, prepare(np.sqrt(grid.problem.lattice.equilibrium(velocity)), grid.block))


def collision_gates(grid: Grid, equilibrium: Sequence[Operation]) -> list[Operation]:
    """[[C, S], [S, -C]], given the gates that take the block 0 to equilibrium.

    It reflects the ancilla, and turns it by the arccosine of what is kept: omega, or 1 along equilibrium, less decay.
    """
    problem, ancilla, block = grid.problem, grid.qubits, grid.block
    kept, angle = (2 * math.acos(math.exp(-problem.decay) * share) for share in (1.0, problem.omega))
    turns = [Gate("ry", ancilla, angle), Gate("ry", ancilla, kept - angle, controls=holding(block, 0))]
    unused = range(problem.lattice.size, 2 ** len(block))  # these blocks hold no population, and are encoded as zero
    zeros = [Gate("ry", ancilla, math.pi - angle, controls=holding(block, k)) for k in unused]
    return [*inverse(equilibrium), Gate("z", ancilla), *turns, *equilibrium, *zeros]


def _oracle(grid: Grid, factor: float) -> Operation:
    problem = grid.problem
    count, side = problem.lattice.size, 2 ** len(grid.block)

    def matrices(nodes: Sequence[Array]) -> Array:
        here, there = (np.stack([of(i, nodes) for i in range(count)], -1) for of in (grid.coefficient, grid.reached))
        root = np.sqrt(here)
        collision = problem.omega * np.eye(count) + (1 - problem.omega) * root[..., None] * root[..., None, :]
        whole = np.broadcast_to(np.roll(np.eye(2 * side), side, 0), (*root.shape[:-1], 2 * side, 2 * side)).copy()
        used = np.r_[:count, side : side + count]
        whole[..., used[:, None], used] = dilation(np.sqrt(here / there)[..., None] * collision * factor)
        return whole

    return Oracle("collision", grid.read_by(range(len(problem.shape))), (grid.qubits, *grid.block), matrices)


def _merged(factors: Sequence[tuple[int, float]]) -> Factors:
    return tuple((sign, sum(part for _, part in run)) for sign, run in itertools.groupby(factors, lambda one: one[0]))


@functools.cache
def _formula(order: int) -> Factors:
    """Lie's, Strang's, and Suzuki's in five stages."""
    if order <= 2:
        return ((1, 0.5), (-1, 0.5)) if order == 1 else ((1, 0.25), (-1, 0.5), (1, 0.25))
    outer = 1 / (4 - 4 ** (1 / (order - 1)))
    stages = outer, outer, 1 - 4 * outer, outer, outer
    return _merged([(sign, stage * part) for stage in stages for sign, part in _formula(order - 2)])


def formula_error(factors: Factors, heights: Array) -> float:
    """A bound on its distance from Ry(height cos t), for each of these heights and any t.

    That distance is within 1e-16 of a trigonometric polynomial of this degree, which four points a degree see to
    within a factor of sqrt(2).
    """
    degree = 40 + math.ceil(1.36 * float(heights.max()) * sum(abs(part) for _, part in factors))
    circle = np.exp(2j * np.pi * np.arange(4 * degree) / (4 * degree))[:, None]
    top, bottom = np.ones_like(circle), np.zeros_like(circle)
    for sign, part in factors:
        cos, sin = np.cos(part * heights / 2), np.sin(part * heights / 2) * circle**sign
        top, bottom = cos * top - sin.conj() * bottom, sin * top + cos * bottom
    half = heights * circle.real / 2
    sampled = float(np.hypot(abs(top - np.cos(half)), abs(bottom - np.sin(half))).max())
    return math.sqrt(2) * (sampled + 4 * UNIT_ROUNDOFF * len(factors))


def _shortest_formula(heights: Array, tolerance: float) -> tuple[Factors, float]:
    """With its error, which is infinite if all are too long. Each order is repeated as often as the tolerance needs."""
    found: list[tuple[Factors, float]] = []
    for order in _ORDERS:
        once, repeats = _formula(order), 1
        shortest = min((len(factors) for factors, _ in found), default=_MOST_TURNS)
        while repeats * (len(once) - 1) < shortest:
            error = repeats * formula_error(once, heights / repeats)
            if error <= max(tolerance, 16 * UNIT_ROUNDOFF * len(once) * repeats):
                found.append((_merged([(sign, part / repeats) for sign, part in once] * repeats), error))
                break
            repeats = max(repeats + 1, math.floor(repeats * (error / tolerance) ** (1 / order)))
    return min(found, key=lambda one: len(one[0]), default=((), math.inf))


class Turn(NamedTuple):
    """Ry by ``angles[pair]``, about the axis that ``turns`` and ``phases[pair]`` give."""

    turns: Array
    phases: Array
    angles: Array


def turns_of(angles: Angles, tolerance: float) -> tuple[list[Turn], float]:
    """With a bound on the distance of their product from the turn by the ``angles``. It aims at ``tolerance``."""
    coefficients = angles.box.reshape(len(angles.box), -1).T
    turns = np.stack(np.meshgrid(*angles.turns, indexing="ij"), axis=-1).reshape(len(coefficients), -1)
    middle = len(turns) // 2  # the waves before it are the conjugates of those after it
    waves = [place for place in range(middle + 1, len(turns)) if coefficients[place].any()]
    found, total = [Turn(turns[middle], np.zeros(len(angles.box)), coefficients[middle].real)], 0.0
    for place in waves:
        heights, phases = 2 * abs(coefficients[place]), np.angle(coefficients[place])
        factors, error = _shortest_formula(heights, tolerance / len(waves))
        found += [Turn(sign * turns[place], sign * phases, part * heights) for sign, part in factors]
        total += error
        if len(found) > _MOST_TURNS or not factors:
            raise too_rough(f"its waves take more than {_MOST_TURNS:,} rotations")
    return found, total


def turning_gates(
    turns: Sequence[Turn], periods: Sequence[int], axes: Sequence[Register], block: Register
) -> Iterator[Gate]:
    """The last qubit of ``block`` is turned, and its others hold the number of a pair, from 1.

    A phase gradient may also change the sign of a whole node.
    """
    selector, target = block[:-1], block[-1]

    def by_pair(name: str, angles: Array) -> Iterator[Gate]:
        return multiplexed(name, np.pad(angles, (1, 2 ** len(selector) - 1 - len(angles))), selector, target)

    for turn, following in itertools.pairwise([*turns, turns[0]]):  # the first is about Y itself
        yield from by_pair("ry", turn.angles)
        yield from by_pair("rz", turn.phases - following.phases)
        for register, period, step in zip(axes, periods, (turn.turns - following.turns).tolist(), strict=True):
            for bit, qubit in enumerate(reversed(register)):
                if part := ((step << bit) + period // 2) % period - period // 2:
                    yield Gate("rz", target, 2 * math.pi * part / period, controls=((qubit, 1),))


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
        shares = [(share, math.sqrt(1 - share**2)) for share in (keep, keep * self._problem.omega, 0.0)]
        kept, damped, lost = (np.array([[cos, sin], [sin, -cos]]) for cos, sin in shares)
        used = np.diag(np.arange(side) < count) * 1.0
        found = np.multiply.outer(np.kron(damped, used) + np.kron(lost, np.eye(side) - used), constant)
        padded = np.pad(projectors, [(0, side - count)] * 2 + [(0, 0)] * (projectors.ndim - 2))
        varying = np.einsum("ab,ij...->aibj...", kept - damped, padded)
        return found + varying.reshape(2 * side, 2 * side, *padded.shape[2:])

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
