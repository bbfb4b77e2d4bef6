"""What a dense grid applies at each step: the terms of the flow and the drives, and the collision of a medium."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends.base import MOST_RUNS, OPPOSITE_LINE, OWN_LINE, SOURCE_LINE, DenseStep
from qlbm_tn.dense.cells import Cells, Links
from qlbm_tn.loading.fields import summed, velocity_at
from qlbm_tn.problem.drives import Drive
from qlbm_tn.problem.medium import Medium, Rule
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Source, all_nodes, mesh
from qlbm_tn.scheme import dynamics
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, norm, scale

# A velocity that does not separate is evaluated for as many steps at once as make this many values.
_VALUES_AT_ONCE = 2**18
MOST_MODES = 8

Changes = Iterator[tuple[float, Array | None]]


class NodeRates(NamedTuple):
    """The rules of a ``Medium`` at its nodes, as arrays that broadcast to the grid, and the sum of their errors."""

    even: Array
    odd: dict[tuple[int, int], Array]  # by the two axes, in either order
    kept: Array
    capacity: Array
    error: float


@functools.lru_cache(maxsize=1)
def node_rates(medium: Medium) -> NodeRates:
    nodes, errors = all_nodes(medium.shape), [32 * UNIT_ROUNDOFF]

    def at_nodes(key: str, rule: Rule) -> Array:
        values, own = medium.field(key, rule, beside=1.0).measured(nodes, 8 * UNIT_ROUNDOFF)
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
        step = self._step
        own = (factor * self._cells.view(step.fields[k]) for k, factor in enumerate(factors) if step.lines[k] == line)
        return sum(own, float(step.constants[line]))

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

        velocity = [self._line(axis, factors) for axis in range(lattice.dimensions)]
        source = self._line(SOURCE_LINE, factors)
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


class KernelTerm(NamedTuple):
    """A part of a line of the kernel or, given ``links``, of what those links gain.

    ``changes`` gives, for each step, a factor and perhaps new values.
    """

    line: int
    values: Array | float
    changes: Changes | None = None
    links: Array | None = None


def mixing_terms(problem: Problem, xp: Any) -> tuple[list[KernelTerm], float]:
    """What a collision keeps of a population's own excess and of its opposite's, and the error of those."""
    if problem.medium and not problem.medium.is_scalar:  # its kernel holds them
        return [], node_rates(problem.medium).error
    if not problem.varying_diffusivity:
        return [*map(KernelTerm, (OWN_LINE, OPPOSITE_LINE), problem.scheme.mixing)], 0.0
    nodes = all_nodes(problem.shape)
    found = [source.measured(nodes, 8 * UNIT_ROUNDOFF) for source in problem.varying_diffusivity.mixing]
    terms = [*map(KernelTerm, (OWN_LINE, OPPOSITE_LINE), (xp.asarray(values) for values, _ in found))]
    return terms, sum(float(errors.max()) + 8 * UNIT_ROUNDOFF for _, errors in found)


class FlowTerms:
    """From the step ``first`` on. The errors are the largest of any step that has been given so far."""

    def __init__(self, problem: Problem, first: int, xp: Any) -> None:
        self._problem, self._xp, self._nodes = problem, xp, all_nodes(problem.shape)
        self.terms, self.velocity_errors = [], [0.0] * len(problem.shape)
        modes = None if problem.steady else dynamics.flow_modes(problem)
        if modes and len(modes) <= MOST_MODES:
            for mode in modes:
                self._add_mode(mode, first)
        else:
            parts, self.velocity_errors = velocity_at(problem, first, xp)
            for axis, (source, part) in enumerate(zip(problem.velocity, parts, strict=True)):
                changes = None if source.shape == problem.shape else self._evaluated(axis, source, first)
                self.terms.append(KernelTerm(axis, part if changes or part.size > 1 else part.item(), changes))
        mixing, self.mixing_error = mixing_terms(problem, xp)
        self.terms += mixing

    def _add_mode(self, mode: dynamics.Mode, first: int) -> None:
        peak = float(abs(mode.factors).max())
        for axis, source in enumerate(mode.velocity):
            values, errors = source.measured(self._nodes, 8 * UNIT_ROUNDOFF)
            size = float(abs(values).max())
            self.velocity_errors[axis] += peak * float(errors.max()) + (mode.error + 4 * UNIT_ROUNDOFF * peak) * size
            if size:
                changes = zip(map(float, mode.factors[first:]), itertools.repeat(None))
                self.terms.append(KernelTerm(axis, self._xp.asarray(values), changes))

    def _evaluated(self, axis: int, source: Source, first: int) -> Changes:
        shape, steps = self._problem.shape, self._problem.steps
        count = max(_VALUES_AT_ONCE // math.prod(shape), 1)
        for start in range(first, steps + 1, count):
            times, *nodes = mesh([start, *[0] * len(shape)], [min(count, steps + 1 - start), *shape])
            values, errors = source.measured([*nodes, times])
            self.velocity_errors[axis] = max(self.velocity_errors[axis], float(errors.max()))
            values = self._xp.asarray(values)
            yield from ((1.0, values[k % len(values)]) for k in range(len(times)))


class DriveArrays:
    """One drive. ``norm`` is its typical size.

    ``largest`` and ``error`` bound the 2-norms of its field and of that field's error, at any step given so far.
    """

    def __init__(self, drive: Drive, cells: Cells, links: Links, xp: Any, tolerance: float) -> None:
        self.drive, self._xp, self._tolerance = drive, xp, tolerance
        self._links: Array | None = None
        if drive.place == "source":
            self._shares = xp.asarray(cells.view(cells.fluid))
        else:
            shares = links.held if drive.place == "obstacle" else links.injected[drive.place]
            self._links = np.flatnonzero(shares)
            self._shares = shares[self._links]
            self._nodes = tuple(cells.nodes(links.owners[self._links]) % np.array(drive.shape)[:, None])
        loaded = (self._loaded(step) for step in drive.typical_steps())
        self._values, self.norm, self._own_error = max(loaded, key=lambda one: one[1])
        self.largest, self.error = drive.peak * self.norm, drive.peak * self._own_error

    def _loaded(self, step: int) -> tuple[Array, float, float]:
        """What it adds, and the norms of its field and of that field's error."""
        drive, xp = self.drive, self._xp
        if drive.place == "obstacle":
            return xp.asarray(self._shares), norm(self._shares), 0.0
        if drive.place == "source":
            values, error = summed(drive.at(step), drive.shape, xp, self._tolerance)
            values = values * self._shares
            return values, norm(values), error
        values, error = summed(drive.at(step), drive.shape, np, self._tolerance)
        return xp.asarray(values[self._nodes] * self._shares), norm(values), error

    def term(self, first: int, steps: int, exponent: int) -> KernelTerm:
        """In units of ``2**exponent``."""
        changes = None if self.drive.constant(steps) else self._changes(first, exponent)
        return KernelTerm(SOURCE_LINE, scale(self._values, -exponent), changes, self._links)

    def _changes(self, first: int, exponent: int) -> Changes:
        moving = self.drive.moving
        for step, (factor, doubt) in enumerate(self.drive.factors(first), first):
            values, size, error = self._loaded(step) if factor and moving else (None, self.norm, self._own_error)
            self.largest = max(self.largest, abs(factor) * size)
            self.error = max(self.error, abs(factor) * error + doubt * (size + error))
            yield factor, None if values is None else scale(values, -exponent)
