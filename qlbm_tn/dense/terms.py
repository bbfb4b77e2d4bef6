"""The flow, the rates and the drives of a problem, as the terms that a dense grid adds up at each step."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends.base import OPPOSITE_LINE, OWN_LINE, SOURCE_LINE
from qlbm_tn.dense.cells import Cells, Links
from qlbm_tn.dense.medium import node_rates
from qlbm_tn.loading.arrays import summed, velocity_at
from qlbm_tn.problem.drives import Drive
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Source, mesh
from qlbm_tn.scheme import unsteady
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, norm, scale

# A velocity that does not separate is evaluated for as many steps at once as make this many values.
_VALUES_AT_ONCE = 2**18
MOST_MODES = 8

Changes = Iterator[tuple[float, Array | None]]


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
    nodes = mesh([0] * len(problem.shape), problem.shape)
    found = [source.measured(nodes, 8 * UNIT_ROUNDOFF) for source in problem.varying_diffusivity.mixing]
    terms = [
        KernelTerm(line, xp.asarray(values))
        for line, (values, _) in zip((OWN_LINE, OPPOSITE_LINE), found, strict=False)
    ]
    return terms, sum(float(errors.max()) + 8 * UNIT_ROUNDOFF for _, errors in found)


class FlowTerms:
    """From the step ``first`` on. The errors are the largest of any step that has been given so far."""

    def __init__(self, problem: Problem, first: int, xp: Any) -> None:
        self._problem, self._xp, self._nodes = problem, xp, mesh([0] * len(problem.shape), problem.shape)
        self.terms, self.velocity_errors = [], [0.0] * len(problem.shape)
        modes = None if problem.steady else unsteady.modes(problem)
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

    def _add_mode(self, mode: unsteady.Mode, first: int) -> None:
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
