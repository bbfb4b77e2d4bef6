"""The step of a grid whose collision is more than a tau for each node, as operations on the arrays of any device."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends.base import MOST_RUNS, SOURCE_LINE, DenseStep
from qlbm_tn.dense.cells import Cells
from qlbm_tn.problem.medium import Medium, Rule
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import mesh
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array


class NodeRates(NamedTuple):
    """The rules of a ``Medium`` at its nodes, as arrays that broadcast to the grid, and the sum of their errors."""

    even: Array
    odd: dict[tuple[int, int], Array]  # by the two axes, in either order
    kept: Array
    capacity: Array
    error: float


@functools.lru_cache(maxsize=1)
def node_rates(medium: Medium) -> NodeRates:
    nodes, errors = mesh([0] * len(medium.shape), medium.shape), [32 * UNIT_ROUNDOFF]

    def at_nodes(key: str, rule: Rule) -> Array:
        values, own = medium.field(key, rule).measured(nodes, 8 * UNIT_ROUNDOFF)
        errors.append(2 * float((own / np.maximum(abs(values), 1.0)).max()))
        return values

    odd = medium.by_pairs(lambda rule: at_nodes("diffusivity", rule))
    even, kept = at_nodes("diffusivity", medium.even), at_nodes("decay", medium.kept)
    return NodeRates(even, odd, kept, at_nodes("capacity", lambda parts, _: parts["capacity"]), sum(errors))


class MediumKernel:
    """See ``DenseKernel``. Its first sum is that of the capacity times phi.

    The resting population that is pulled is phi less the moving ones, so it leaves out what the capacity stores. For a
    steady state nothing is stored at all, and the capacity only multiplies what decays.
    """

    def __init__(self, xp: Any, step: DenseStep, problem: Problem, cells: Cells) -> None:
        assert problem.medium is not None and not step.transposed
        self._xp, self._step, self._lattice, rates = xp, step, problem.lattice, node_rates(problem.medium)
        self.buffers = xp.zeros(step.buffer_size), xp.zeros(step.buffer_size)
        self._cells, self._links = cells, (xp.asarray(step.targets), xp.asarray(step.origins))
        self._fluid = xp.asarray(cells.view(cells.fluid) * 1.0)
        self._even, self._capacity = xp.asarray(rates.even), xp.asarray(rates.capacity)
        self._odd = {pair: xp.asarray(values) for pair, values in rates.odd.items()}
        self._kept = xp.asarray(step.keep * rates.kept) * self._fluid
        self._storing = None if problem.steady_state or not problem.medium.has_capacity else self._capacity
        self._remaining = self._kept * self._capacity + (1 - self._capacity) * self._fluid * problem.steady_state
        self._sums, self._runs = xp.zeros((MOST_RUNS, 3)), 0

    def _line(self, line: int, factors: Sequence[float]) -> Any:
        own = (
            factor * self._cells.view(self._step.fields[k])
            for k, factor in enumerate(factors)
            if self._step.lines[k] == line
        )
        return sum(own, float(self._step.constants[line]))

    def run(self, old: int, factors: Sequence[float], linked: bool) -> None:
        step, cells, lattice, (before, after) = self._step, self._cells, self._lattice, self.buffers[:: 1 - 2 * old]
        if linked and len(step.targets):
            before[self._links[0]] += step.gains * before[self._links[1]] + step.amounts
        f = [cells.pulled(before, direction) for direction in range(lattice.size)]
        moving = sum(f[2:], f[1])
        phi = (f[0] + moving) * self._fluid
        if linked and self._storing is not None:
            phi /= self._storing
            f[0][...] = (phi - moving) * self._fluid
        weighted = sum(own * own / float(least) for own, least in zip(f, step.least, strict=True))
        for column, values in enumerate((self._capacity * phi, phi * phi, weighted * self._fluid)):
            self._sums[self._runs, column] = values.sum()
        self._runs += 1

        velocity, source = (
            [self._line(axis, factors) for axis in range(lattice.dimensions)],
            self._line(SOURCE_LINE, factors),
        )
        pairs = range(1, lattice.size, 2)
        drifts = [
            sum(2 * float(slope) * part for slope, part in zip(step.slopes[i], velocity, strict=True) if slope) * phi
            for i in pairs
        ]
        excess = [f[i] - f[i + 1] - drift for i, drift in zip(pairs, drifts, strict=True)]
        after[...] = 0.0
        rest = self._remaining * phi + float(step.weights[0]) * source
        for axis, i in enumerate(pairs):
            level = 2 * float(step.weights[i]) * phi
            sums = self._kept * (level + self._even * (f[i] + f[i + 1] - level))
            kept = [self._odd[axis, k] * one for k, one in enumerate(excess) if (axis, k) in self._odd]
            currents = self._kept * sum(kept or [self._odd[0, 0] * excess[axis]], drifts[axis])
            rest -= sums
            sums += 2 * float(step.weights[i]) * source
            cells.view(after, i * cells.stride)[...] = (sums + currents) / 2
            cells.view(after, (i + 1) * cells.stride)[...] = (sums - currents) / 2
        cells.view(after)[...] = rest

    def sums(self) -> Array:
        runs, self._runs = self._runs, 0
        return np.array(self._sums[:runs].tolist()).reshape(runs, 3)

    def close(self) -> None:
        """It holds no threads."""
