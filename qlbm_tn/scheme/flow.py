"""The equilibrium coefficients a_i of a flow, their powers and ratios, and the collision that the march takes.

The march steps h_i = f_i / sqrt(low_i), where the constant low_i is at most a_i everywhere. That operator is an
exact MPO, and an error in h bounds the error in the paper's g_i = f_i / sqrt(a_i). In uniform flow h is g.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.base import Backend
from qlbm_tn.expression.tree import Node, total
from qlbm_tn.loading.bounded import BoundedField
from qlbm_tn.loading.fields import load_coefficient
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.scheme import Lattice, VaryingDiffusivity, omegas
from qlbm_tn.problem.sources import Formula, Function, Source
from qlbm_tn.problem.velocity import MOST_ERROR
from qlbm_tn.scheme.streaming import streaming
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.chain import MPO, MPS, unscaled
from qlbm_tn.tensor.compress import Approximation, merge_repeats, simplify
from qlbm_tn.tensor.indicator import constant, local, widened, without_padding
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.product import Multiplier, clenshaw

_MOST_DEGREE = 2000


class Rates(NamedTuple):
    """``kept`` acts on the excess over equilibrium, and is within ``error`` in the operator norm."""

    kept: MPO
    error: float
    proved: bool


@functools.lru_cache(maxsize=1)
def load_rates(diffusivity: VaryingDiffusivity, lattice: Lattice, tolerance: float) -> Rates:
    layout, same = Layout(diffusivity.field.shape), np.eye(lattice.size)
    fields = [load_coefficient(source, tolerance) for source in diffusivity.mixing]
    states = [without_padding(unscaled(field.state.to_host(), layout.centre), layout) for field in fields]
    parts = [*map(indicator.as_diagonal, states, [layout] * 2, (same, same[lattice.opposite]))]
    error = sum(field.error.largest + 8 * UNIT_ROUNDOFF for field in fields)
    return Rates(merge_repeats(sum(parts[1:], parts[0])), error, all(field.proved for field in fields))


def as_component(field: BoundedField, peak: float, lattice: Lattice) -> MPS:
    """Of a velocity that is ``peak`` times this field. It is cleared from the padding if it may be too fast there."""
    state = unscaled(field.state.to_host(), field.layout.centre)
    return without_padding(state, field.layout) if peak * field.size.largest >= lattice.speed_limit else state


def coefficient_ranges(problem: Problem) -> tuple[Array, Array]:
    """The bounds ``low`` and ``high`` on each a_i, over all nodes and steps."""
    lattice = problem.lattice
    ends = np.array([(span.low, span.high) for span in problem.velocity_ranges])
    room = lattice.speed_limit - np.abs(ends).max(axis=1).sum()
    for axis, span in enumerate(problem.velocity_ranges):
        if not span.proved:  # samples fall short of the extremes
            gaps = np.array([-1, 1]) * lattice.speed_limit - ends[axis]
            ends[axis] += 0.05 * (np.sign(gaps) * room if lattice.diagonal_weight else gaps)
        elif span.low < span.high:  # a scan sees the formula through float64
            ends[axis] += (-MOST_ERROR, MOST_ERROR)
    changes = lattice.slopes[..., None] * ends
    return lattice.weights + changes.min(axis=2).sum(axis=1), lattice.weights + changes.max(axis=2).sum(axis=1)


def coefficient_rounding(problem: Problem) -> Array:
    """A bound on the rounding of each a_i that the flow brings near zero, where its two terms cancel.

    The others are right to a few units in the last place, which the allowance of any step covers, and count as 0.
    """
    lattice = problem.lattice
    cancelled = coefficient_ranges(problem)[0] < lattice.weights / 4
    return 8 * UNIT_ROUNDOFF * lattice.weights * cancelled


@dataclass(frozen=True)
class Flow:
    lattice: Lattice
    layout: Layout
    equilibrium: MPS  # a_i(x), with i at the centre
    low: Array
    high: Array
    error: Array  # the largest error of each a_i in ``equilibrium``
    estimated: tuple[str, ...] = ()  # the keys of the components whose error is only an estimate
    load_rates: Callable[[], Rates] | None = None  # where the diffusivity varies

    @staticmethod
    def load(problem: Problem, tolerance: float) -> "Flow":
        """Of a steady problem, with each velocity component within about ``tolerance`` at every node."""
        lattice, layout = problem.lattice, Layout(problem.shape)
        low, high = coefficient_ranges(problem)
        if not problem.periodic or problem.magic:  # a population that turns into its opposite must keep its weight
            low = np.minimum(low, low[lattice.opposite])
        steady = [span.high if span.uniform else None for span in problem.velocity_ranges]
        equilibrium = constant(layout.sizes(), layout.centre, lattice.equilibrium([part or 0.0 for part in steady]))
        error, estimated = coefficient_rounding(problem), []
        for axis, (source, span) in enumerate(zip(problem.velocity, problem.velocity_ranges, strict=True)):
            if steady[axis] is not None:
                continue
            field = load_coefficient(source, tolerance)
            equilibrium += as_component(field, 1.0, lattice).map_site(layout.centre, lattice.slopes[:, axis, None])
            error += np.abs(lattice.slopes[:, axis]) * field.error.largest
            if not (field.proved and span.proved):
                estimated.append(source.key)
        varying = problem.varying_diffusivity
        rates = functools.partial(load_rates, varying, lattice, tolerance) if varying else None
        return Flow(lattice, layout, merge_repeats(equilibrium), low, high, error, tuple(estimated), rates)

    @property
    def rates(self) -> Rates | None:
        """Only a march needs them, so they are loaded when they are first asked for."""
        return self.load_rates() if self.load_rates else None

    @property
    def uniform(self) -> bool:
        return bool((self.low == self.high).all())

    @property
    def weights(self) -> Array:
        """f_i = weights[i] h_i."""
        return np.sqrt(self.low)

    @property
    def defect(self) -> float:
        """The operator-norm error of ``start``."""
        return float(np.linalg.norm(self.error / self.weights))

    def collision_defect(self, problem: Problem) -> float:
        defect = (1 - min(min(omegas(tau, problem.magic)) for tau in problem.taus)) * self.defect
        if self.rates:
            defect += self.rates.error * (1 + float(np.linalg.norm(self.high / self.weights)) + self.defect)
        return math.exp(-problem.decay) * defect

    def coefficients(self, matrix: Array) -> MPO:
        """The diagonal of a_i, where ``matrix[out, in, i]`` says which block of the operator takes which a_i."""
        centre = np.einsum("oki,aib->aokb", matrix, self.equilibrium.cores[self.layout.centre])
        return MPO.diagonal(self.equilibrium).with_core(self.layout.centre, centre)

    def start(self) -> MPO:
        """phi into the h of its equilibrium."""
        return self.coefficients(np.diag(1 / self.weights)[:, None, :])

    def relaxing(self, problem: Problem) -> MPO:
        """The part of a collision, with decay, that is linear in the a_i."""
        same = np.eye(self.lattice.size)
        lost = np.exp(-problem.decay) * (same if self.rates else same - problem.scheme.relaxation)
        relaxing = self.coefficients((lost / self.weights[:, None])[:, None, :] * self.weights[:, None])
        return merge_repeats((local(self.layout, same) - self.rates.kept) @ relaxing) if self.rates else relaxing

    def keeping(self, problem: Problem) -> MPO:
        """The rest of it."""
        if self.rates:
            return local(self.layout, np.exp(-problem.decay) * np.eye(self.lattice.size)) @ self.rates.kept
        return local(self.layout, np.exp(-problem.decay) * problem.scheme.relaxation)

    def collision(self, problem: Problem) -> MPO:
        return merge_repeats(self.keeping(problem) + self.relaxing(problem))

    def step(self, problem: Problem) -> list[MPO]:
        """One step of h on a periodic grid of powers of two, as factors in the order that they apply."""
        return cheapest(self.collision(problem), streaming(problem.scheme))


def cheapest(collision: MPO, moves: MPO) -> list[MPO]:
    """The two or their product: a sweep costs the cube of the operator's bond."""
    options = [[simplify(collision), simplify(moves)]]
    if collision.max_bond <= 3:
        options.append([simplify(moves @ collision)])
    return min(options, key=lambda factors: sum(20 + bond**3 for factor in factors for bond in factor.bonds))


class PowerSeries(NamedTuple):
    """a^power is within ``error`` of the sum of coefficients[k] T_k((a - middle) / half)."""

    middle: float
    half: float
    coefficients: Array
    error: float


def expand_power(low: float, high: float, power: float, tolerance: float) -> PowerSeries:
    """For ``|power| <= 1`` on an interval of positive numbers, to the absolute ``tolerance`` if possible.

    With z = cos(theta), a is a constant times |1 + r exp(i theta)|^2. The binomial series of that factor and of
    its conjugate multiply to the Chebyshev series, and none of their coefficients exceeds 1 in size.
    """
    middle = (low + high) / 2
    half = (high - low) / 2 + 1e-7 * low
    r = half / (middle + math.sqrt((middle - half) * (middle + half)))
    size = (middle / (1 + r * r)) ** power
    tail = 2 * size / ((1 - r) * (1 - r * r))
    degree = min(max(math.ceil(math.log(max(tolerance, 1e-17) / tail) / math.log(r)) - 1, 0), _MOST_DEGREE)
    count = min(math.ceil(-25 / math.log(r)), 50 * _MOST_DEGREE) + 1
    n = np.arange(count + degree - 1)
    binomial = np.cumprod(np.r_[1.0, (power - n) / (n + 1) * r])
    coefficients = 2 * size * np.correlate(binomial, binomial[:count])
    coefficients[0] /= 2
    rounding = 1e-15 * float(np.abs(coefficients).sum())
    return PowerSeries(middle, half, coefficients, tail * (r ** (degree + 1) + r ** (2 * count)) + rounding)


def rescale(state: MPS, flow: Flow, power: float, tolerance: float, backend: Backend) -> Approximation:
    """Multiply block i by (a_i / low_i)^power, within about the absolute ``tolerance``.

    The power -1/2 takes the marched h to the paper's g, and 1/2 takes it back.
    """
    norm = state.norm()
    if flow.uniform or norm == 0:
        return Approximation(state, 0.0)
    centre, weights = flow.layout.centre, flow.low**-power
    low = np.maximum(flow.low - flow.error, flow.low / 2)
    series = [
        expand_power(least, most, power, tolerance / (2 * norm * weight))
        for least, most, weight in zip(low, flow.high + flow.error, weights, strict=True)
    ]
    degree = max(len(one.coefficients) for one in series) - 1
    table = np.array([np.pad(one.coefficients, (0, degree + 1 - len(one.coefficients))) for one in series])
    table *= weights[:, None]
    error = norm * float(np.max(weights * ([one.error for one in series] + flow.error * low ** (power - 1) / 2)))

    middles = constant(flow.equilibrium.sizes, centre, -np.array([one.middle for one in series]))
    centred = without_padding(simplify(flow.equilibrium + middles), flow.layout)
    variable = Multiplier(MPO.diagonal(centred.map_site(centre, np.diag([1 / s.half for s in series]))))

    def term(k: int) -> tuple[MPS, float]:
        return state.map_site(centre, np.diag(table[:, k])), norm * float(np.abs(table[:, k]).max())

    summed = clenshaw(backend, [variable], term, degree, tolerance / 2)
    return Approximation(summed.state, summed.error + error)


class Balancing(NamedTuple):
    """The diagonal that scales the populations which are about to cross a balanced face, and its largest error."""

    operator: MPO
    error: float
    sampled: tuple[str, ...]


def largest_ratio(problem: Problem) -> float:
    """A bound on what any face multiplies a population by. It is 1 unless flow enters through a balanced face."""
    low, high = coefficient_ranges(problem)
    entering = [crossing.direction for crossing in problem.scheme.crossings() if crossing.balanced]
    return max([1.0, *(float(high[j] / low[problem.lattice.opposite[j]]) for j in entering)])


def ratio_less_one(problem: Problem, direction: int, fixed: dict[int, int]) -> tuple[Source, float]:
    """That ratio less 1, for ``direction``, where the axes in ``fixed`` are held at one node each.

    The source has the length 1 on those axes. It comes with the error that it inherits from the velocity.
    """
    lattice = problem.lattice
    used = [(int(e), part) for e, part in zip(lattice.directions[direction], problem.velocity, strict=True) if e]
    lengths = max((part.shape for _, part in used), key=len)
    shape, key = tuple(1 if axis in fixed else length for axis, length in enumerate(lengths)), used[0][1].key
    inverse_speed = round(1 / lattice.sound_speed_squared)

    def held(tree: Node) -> Node:
        for axis, node in fixed.items():
            tree = tree.fixed(axis, node)
        return tree

    trees = [held(part.tree) * (move * inverse_speed) for move, part in used if isinstance(part, Formula)]
    if len(trees) == len(used):
        return Formula(key, shape, None, total(trees) * 2 / (-total(trees) + 1)), 0.0

    def values(*coordinates: Array) -> Array:
        nodes = [(c + fixed.get(axis, 0)).astype(np.int64) for axis, c in enumerate(coordinates)]
        drift = sum(move * inverse_speed * part.at(nodes[: len(part.shape)]) for move, part in used)
        return np.asarray(2 * drift / (1 - drift))

    room = float(coefficient_ranges(problem)[0][lattice.opposite[direction]] / lattice.weights[direction])
    speed = sum(span.speed for span in problem.velocity_ranges)
    inherited = 8 * UNIT_ROUNDOFF * speed + sum(part.error for _, part in used)
    return Function(key, shape, values), 2 * inverse_speed * inherited / room**2


def balancing(problem: Problem, tolerance: float) -> Balancing | None:
    """For a steady problem. None if it has no balanced face."""
    scheme, count, layout = problem.scheme, problem.lattice.size, Layout(problem.shape)
    crossings = [crossing for crossing in scheme.crossings() if crossing.balanced and all(crossing.nodes)]
    if not crossings:
        return None
    operator, error, sampled = local(layout, np.eye(count)), 0.0, []
    for direction, nodes, *_ in crossings:
        fixed = {axis: part.start for axis, part in enumerate(nodes) if part.stop - part.start == 1}
        source, inherited = ratio_less_one(problem, direction, fixed)
        field = load_coefficient(source, tolerance)
        state = widened(unscaled(field.state.to_host(), field.layout.centre), field.layout, layout)
        block = np.diag(np.eye(count)[problem.lattice.opposite[direction]])
        change = indicator.as_diagonal(indicator.masked(state, indicator.box(layout, nodes), layout), layout, block)
        operator = merge_repeats(operator + change)
        error = max(error, field.error.largest + inherited + 4 * UNIT_ROUNDOFF * field.size.largest)
        sampled += [source.key] * (not field.proved)
    return Balancing(operator, error, tuple(dict.fromkeys(sampled)))
