"""A bound on the growth of errors in a norm that follows the flow. docs/error-bound.md has the proof.

The weights come from runs of the scheme with the signs of its faces dropped. They are not trusted: the norm of a step
is checked at every node, and any positive weights would give a proof.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends import get_backend
from qlbm_tn.backends.base import MOST_RUNS, OPPOSITE_LINE, OWN_LINE, SOURCE_LINE
from qlbm_tn.problem.problem import Problem
from qlbm_tn.scheme.dense.cells import Cells, find_links
from qlbm_tn.scheme.dense.grid import DenseGrid
from qlbm_tn.scheme.dense.terms import FlowTerms, Term
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import Array

_NODES_AT_ONCE = 2**13
# The runs start with this part of the steps, and double until they have the other part.
_SHORTEST, _LONGEST = 1 / 16, 2


class WeightedGrowth(NamedTuple):
    """Over any t steps without decay, an error in g grows by at most ``factor * exp(t * log_growth)``."""

    log_growth: float
    factor: float

    def log_total(self, steps: int) -> float:
        return math.log(self.factor) + max(self.log_growth, 0.0) * steps


class WeightedNorm:
    """The step of a steady problem in the norm whose square is the sum of ``weights`` times f_i^2."""

    def __init__(self, problem: Problem) -> None:
        self._problem, lattice = problem, problem.lattice
        self.cells = cells = Cells(problem)
        links = find_links(problem.scheme, cells)
        self.links, self.flow = links._replace(gains=abs(links.gains)), FlowTerms(problem, 0, np)
        self._fluid, lines = np.flatnonzero(cells.fluid), np.zeros((OPPOSITE_LINE + 1, cells.count))
        for term in self.flow.terms:
            cells.view(lines[term.line])[...] = term.values
        self._drift, self._mixing = lattice.slopes @ lines[: lattice.dimensions], lines[[OWN_LINE, OPPOSITE_LINE]]
        drift = self._drift[links.directions, links.owners] / lattice.weights[links.directions]
        self._gains = np.where(links.balanced, (1 + drift) / (1 - drift), 1.0) * links.gains

    def _collisions(self, chosen: Array) -> Array:
        """(out, in, node)."""
        lattice, (own, opposite) = self._problem.lattice, self._mixing[:, chosen]
        same = np.eye(lattice.size)[..., None]
        relaxed = (1 - own - opposite) * lattice.weights[:, None] + (1 - own + opposite) * self._drift[:, chosen]
        return own * same + opposite * same[lattice.opposite] + relaxed[:, None]

    def _chunks(self) -> Iterator[Array]:
        return (self._fluid[k : k + _NODES_AT_ONCE] for k in range(0, len(self._fluid), _NODES_AT_ONCE))

    def on_cells(self, populations: Array) -> Array:
        flat = np.zeros((len(populations), self.cells.count))
        for row, values in zip(flat, populations, strict=True):
            self.cells.view(row)[...] = values
        return flat

    def before_collision(self, functional: Array) -> Array:
        """A functional of the populations after a collision, as one of those before it."""
        found = np.zeros_like(functional)
        for chosen in self._chunks():
            found[:, chosen] = np.einsum("oin,on->in", self._collisions(chosen), functional[:, chosen])
        return found

    def growth(self, weights: Array, guess: Array) -> WeightedGrowth:
        """``weights`` are zero off the fluid. ``guess`` is a positive f that should nearly have the largest gain."""
        cells, links, problem = self.cells, self.links, self._problem
        later = np.array([np.roll(row, -offset) for row, offset in zip(weights, cells.offsets, strict=True)])
        reached = self._gains**2 * weights[links.directions, links.owners]
        np.add.at(later, np.divmod(links.origins, cells.stride), reached)
        squared, terms = 1.0, 0.0
        for chosen in self._chunks():
            roots, after = np.sqrt(weights[:, chosen]), np.sqrt(later[:, chosen])
            step = after[:, None] * self._collisions(chosen) / roots
            gram, vector = np.einsum("oin,okn->ikn", step, step), roots * guess[:, chosen]
            squared = max(squared, float((np.einsum("ikn,kn->in", gram, vector) / vector).max()) + 1e-13)
            if (doubtful := ~_positive_definite(squared * np.eye(len(gram))[..., None] - gram)).any():
                squared = max(squared, float(np.linalg.eigvalsh(gram[..., doubtful].T).max()))
            terms = max(terms, float((np.linalg.norm(after, axis=0) * np.linalg.norm(1 / roots, axis=0)).max()))
        # The entries of a collision, and the gains of open faces, are only known to within ``doubt``.
        least = float(coefficient_ranges(problem)[0].min())
        doubt = 1e-15 + 2 * sum(self.flow.velocity_errors) + 4 * self.flow.mixing_error
        norm = math.sqrt(squared) * (1 + 1e-13 + 2 * doubt / least) + terms * doubt
        ratios = ((problem.lattice.weights[:, None] + self._drift) * weights)[:, self._fluid]
        return WeightedGrowth(
            math.log(norm), math.sqrt(float(ratios.max() / ratios.min())) * (1 + 1e-9 + doubt / least)
        )


def _positive_definite(matrices: Array) -> Array:
    """For each of (row, column, node), whether elimination meets only positive pivots."""
    rest, sound = matrices, np.ones(matrices.shape[2], bool)
    while len(rest):
        sound &= rest[0, 0] > 0
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / np.where(sound, rest[0, 0], np.inf))
    return sound


def _summed_runs(problem: Problem, norm: WeightedNorm, transposed: bool) -> Iterator[Array]:
    """The sum of the first steps of a level field, for ever more steps."""
    terms = [*norm.flow.terms, Term(SOURCE_LINE, 1.0 * norm.cells.view(norm.cells.fluid))]
    zeros, count, done = np.zeros(problem.lattice.size), math.ceil(_SHORTEST * problem.steps) + 16, 0
    grid = DenseGrid(get_backend("cpu"), problem, norm.cells, norm.links, terms, zeros, transposed=transposed)
    with contextlib.closing(grid):
        while done < _LONGEST * problem.steps + 64:
            for step in range(done, count):
                if step % (MOST_RUNS - 1) == 0 and not grid.sums().max(initial=0.0) < 1e100:
                    return
                grid.step()
            yield norm.on_cells(grid.populations())
            done, count = count, 2 * count


def weighted_growth(problem: Problem, enough: float) -> WeightedGrowth | None:
    """For a steady flow: the first that is found to be within ``enough`` over the run, or else the best, if any."""
    norm, lattice, found = WeightedNorm(problem), problem.lattice, []
    fluid = norm.cells.fluid
    if not fluid.any():
        return WeightedGrowth(0.0, 1.0)
    # Only a face that copies can add mass, and otherwise the functional that counts it is the right one.
    backwards = _summed_runs(problem, norm, True) if problem.scheme.copying_axes else None
    for masses in _summed_runs(problem, norm, False):
        values = np.ones_like(masses) * fluid
        if backwards:
            values = norm.before_collision(next(backwards, -values)[lattice.opposite]) + fluid
        if not min(masses[:, fluid].min(), values[:, fluid].min()) > 0:
            break
        found.append(norm.growth(values / np.where(fluid, masses, 1.0), masses))
        # Longer runs make up for a field that is still piling up, but not for a node whose own collision gains.
        latest, stuck = found[-1], len(found) > 1 and found[-1].log_growth > 0.8 * found[-2].log_growth
        if stuck or latest.log_total(problem.steps) <= math.log(enough) or latest.log_growth * problem.steps < 0.5:
            break
    return min(found, key=lambda growth: growth.log_total(problem.steps), default=None)
