"""A bound on the growth of errors in a norm that follows the flow. docs/error-bound.md has the proof.

The weights come from a level field under the scheme with the signs of its faces dropped. They are not trusted: the
norm of a step is checked at every node, and any positive weights would give a proof.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends import get_backend
from qlbm_tn.backends.base import MOST_RUNS, OPPOSITE_LINE, OWN_LINE, SOURCE_LINE
from qlbm_tn.dense.cells import Cells, find_links
from qlbm_tn.dense.grid import DenseGrid, stepping_seconds
from qlbm_tn.dense.terms import FlowTerms, KernelTerm
from qlbm_tn.loading.fields import held_values
from qlbm_tn.problem.problem import Problem
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import Array
from qlbm_tn.support.timings import TIMINGS

_NODES_AT_ONCE = 2**13
# The runs start with this part of the steps, and double until they have the other part.
_SHORTEST, _LONGEST = 1 / 16, 2
# Bursts are followed where a node would make squared errors grow by more than e to this power over the run.
_SLOW_GROWTH = 2.0
# That takes at least so many steps.
_FEWEST_STEPS = 200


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
        links = self._signed = find_links(problem.scheme, cells, held_values(problem))
        self.links, self.flow = links._replace(gains=abs(links.gains)), FlowTerms(problem, 0, np)
        self._fluid, lines = np.flatnonzero(cells.fluid), np.zeros((OPPOSITE_LINE + 1, cells.count))
        for term in self.flow.terms:
            cells.view(lines[term.line])[...] = term.values
        self._drift, self._mixing = lattice.slopes @ lines[: lattice.dimensions], lines[[OWN_LINE, OPPOSITE_LINE]]
        drift = self._drift[links.directions, links.owners] / lattice.weights[links.directions]
        self._gains = np.where(links.balanced, (1 + drift) / (1 - drift), 1.0) * abs(links.gains)
        self.equilibrium = lattice.weights[:, None] + self._drift
        self.velocity = lines[: lattice.dimensions, self._fluid]
        # Without its sign, a face with a value would act as a wall, and leave a steep layer where the flow enters.
        entering = lattice.weights[links.directions] * (1 + drift - abs(links.gains) * (1 - drift))
        self.inflow = np.maximum(entering, 0.0) * (links.gains < 1)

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

    def _grams(self, weights: Array) -> Iterator[tuple[Array, Array, float]]:
        """Some cells, their blocks of A^T A for the step A in this norm, and what an error of 1 in K could add to A."""
        cells, links = self.cells, self.links
        later = np.array([np.roll(row, -offset) for row, offset in zip(weights, cells.offsets, strict=True)])
        reached = self._gains**2 * weights[links.directions, links.owners]
        np.add.at(later, np.divmod(links.origins, cells.stride), reached)
        for chosen in self._chunks():
            roots, after = np.sqrt(weights[:, chosen]), np.sqrt(later[:, chosen])
            step = after[:, None] * self._collisions(chosen) / roots
            terms = float((np.linalg.norm(after, axis=0) * np.linalg.norm(1 / roots, axis=0)).max())
            yield chosen, np.einsum("oin,okn->ikn", step, step), terms

    def _with_doubt(self, weights: Array, norm: float, largest: float, terms: float, burst: float) -> WeightedGrowth:
        """From |A^t| <= burst norm^t, for a step whose own norm is ``largest``.

        The entries of a collision, and the gains of open faces, are only known to within ``doubt``.
        """
        least = float(coefficient_ranges(self._problem)[0].min())
        doubt = 1e-15 + 2 * sum(self.flow.velocity_errors) + 4 * self.flow.mixing_error
        norm += burst * (largest * (1e-13 + 2 * doubt / least) + terms * doubt)
        ratios = (self.equilibrium * weights)[:, self._fluid]
        spread = math.sqrt(float(ratios.max() / ratios.min())) * (1 + 1e-9 + doubt / least)
        return WeightedGrowth(math.log(norm), burst * spread)

    def growth(self, weights: Array, guess: Array) -> WeightedGrowth:
        """``weights`` are zero off the fluid. ``guess`` is a positive f that should nearly have the largest gain."""
        squared, terms = 1.0, 0.0
        for chosen, gram, own_terms in self._grams(weights):
            vector, terms = np.sqrt(weights[:, chosen]) * guess[:, chosen], max(terms, own_terms)
            gains = np.einsum("in,ikn,kn->n", vector, gram, vector) / (vector * vector).sum(axis=0)
            squared = max(squared, float(gains.max()) + 1e-13)
            if (doubtful := ~positive_definite(squared * np.eye(len(gram))[..., None] - gram)).any():
                squared = max(squared, float(np.linalg.eigvalsh(gram[..., doubtful].T).max()))
        return self._with_doubt(weights, math.sqrt(squared), math.sqrt(squared), terms, 1.0)

    def growth_with_bursts(self, weights: Array, seconds: float) -> WeightedGrowth | None:
        """Where a few nodes gain much in a step, but only on errors that soon pass. None if it would take too long."""
        from scipy import sparse

        from qlbm_tn.dense.matrices import StepMatrices

        problem, squared = self._problem, 1 + _SLOW_GROWTH / self._problem.steps
        _, grams, terms = zip(*self._grams(weights), strict=True)
        values, vectors = np.linalg.eigh(np.concatenate(grams, axis=2).T)
        nodes, which = np.nonzero(values > squared)
        size = weights[:, self._fluid].size
        most_steps = seconds / (TIMINGS.sparse_step + TIMINGS.sparse_entry * len(nodes) * size * len(weights))
        if not len(nodes) or most_steps < min(problem.steps, _FEWEST_STEPS):
            return None
        gaining = np.zeros((len(weights), len(self._fluid), len(nodes)))
        gaining[:, nodes, np.arange(len(nodes))] = vectors[nodes, :, which].T * np.sqrt(values[nodes, which] - squared)
        step = StepMatrices(problem, self.cells, self._signed, self.velocity)
        roots = weights[:, self._fluid].ravel() ** 0.5
        matrix = sparse.diags_array(roots) @ step.streaming @ step.collision @ sparse.diags_array(1 / roots)
        burst = _largest_burst(matrix.T.tocsr(), gaining.reshape(size, -1), problem.steps, most_steps, max(terms))
        if burst is None:
            return None
        return self._with_doubt(weights, math.sqrt(squared), math.sqrt(float(values.max())), max(terms), burst)


def _largest_burst(transposed: Any, gaining: Array, steps: int, most_steps: float, terms: float) -> float | None:
    """The root of 1 plus the sum of |E A^s|^2 over all the ``steps``, or more. ``gaining`` holds the rows of E."""
    total = 0.0
    for step in range(int(min(steps, most_steps)) + 1):
        squares = float(np.vdot(gaining, gaining))
        squared_burst = 4 * (1 + total)
        growth = math.sqrt(squared_burst * math.exp(_SLOW_GROWTH))
        # The rounding of these steps grows too, but by no more than is being proved.
        rounding = 1e-14 * terms * growth * math.sqrt(step * total)
        rest = (steps - step) * (growth * (math.sqrt(squares) + rounding)) ** 2
        if not total < 1e12:
            break
        if 1 + (math.sqrt(total) + math.sqrt(step) * rounding) ** 2 + rest <= squared_burst:
            return math.sqrt(squared_burst)
        total, gaining = total + squares, transposed @ gaining
    return None


def positive_definite(matrices: Array) -> Array:
    """For each of (row, column, node), whether elimination meets only positive pivots."""
    rest, sound = matrices, np.ones(matrices.shape[2], bool)
    while len(rest):
        sound &= rest[0, 0] > 0
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / np.where(sound, rest[0, 0], np.inf))
    return sound


def _summed_runs(problem: Problem, norm: WeightedNorm, transposed: bool) -> Iterator[Array]:
    """The sum of the first steps of a level field, for ever more steps."""
    terms = [*norm.flow.terms, KernelTerm(SOURCE_LINE, 1.0 * norm.cells.view(norm.cells.fluid))]
    if not transposed:
        factors = zip(map(float, itertools.count(1)), itertools.repeat(None))
        terms.append(KernelTerm(SOURCE_LINE, norm.inflow, factors, np.arange(len(norm.inflow))))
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


def _solved_runs(problem: Problem, norm: WeightedNorm, transposed: bool) -> Iterator[Array]:
    """As ``_summed_runs``, with weights that fall exponentially. Its time does not depend on the steps."""
    from qlbm_tn.dense.matrices import StepMatrices, shifted_inverse

    step = StepMatrices(problem, norm.cells, norm.links, norm.velocity)
    matrix, found = step.streaming @ step.collision, np.zeros((problem.lattice.size, norm.cells.count))
    for share in (1, 8):
        rate, load = 1 / (share * problem.steps + 16), np.repeat(problem.lattice.weights, step.nodes)
        load[step.link_rows] += norm.inflow / rate
        try:
            if transposed:  # as the transposed grid holds it: after a collision, in the place of its opposite
                solved = step.streaming.T @ shifted_inverse(matrix.T, rate)(np.ones(len(load)))
            else:
                solved = shifted_inverse(matrix, rate)(load)
        except RuntimeError:  # a singular matrix
            return
        found[:, norm.cells.fluid] = solved.reshape(len(found), -1)[problem.lattice.opposite if transposed else ...]
        yield found.copy()


def _solving_seconds(problem: Problem) -> float:
    """A rough estimate for a sparse factorisation, which fills in with the nodes of a cross-section."""
    size = problem.lattice.size * math.prod(problem.shape)
    filled = (size / max(problem.shape)) ** (len(problem.shape) - 1)
    return TIMINGS.sparse_solve + size * (TIMINGS.sparse_unknown + TIMINGS.sparse_fill * filled)


def weighting_seconds(problem: Problem) -> float:
    return min(stepping_seconds(problem), _solving_seconds(problem))


def weighted_growth(
    problem: Problem, enough: float, most: float = math.inf, seconds: float = 0
) -> WeightedGrowth | None:
    """For a steady flow: the first that is found to be within ``enough`` over the run, or else the best, if any.

    If that is above ``most``, up to ``seconds`` more are spent on following bursts.
    """
    norm, lattice, found = WeightedNorm(problem), problem.lattice, []
    fluid = norm.cells.fluid
    runs = _summed_runs if stepping_seconds(problem) < _solving_seconds(problem) else _solved_runs
    if not fluid.any():
        return WeightedGrowth(0.0, 1.0)
    # Only a face that copies can add mass, and otherwise the functional that counts it is the right one.
    backwards = runs(problem, norm, True) if problem.scheme.copying_axes else None
    weights = fluid / np.where(fluid, norm.equilibrium, 1.0)
    for masses in runs(problem, norm, False):
        values = np.ones_like(masses) * fluid
        if backwards:
            values = norm.before_collision(next(backwards, -values)[lattice.opposite]) + fluid
        if not min(masses[:, fluid].min(), values[:, fluid].min()) > 0:
            break
        found.append(norm.growth(weights := values / np.where(fluid, masses, 1.0), masses))
        # Longer runs make up for a field that is still piling up, but not for a node whose own collision gains.
        latest, stuck = found[-1], len(found) > 1 and found[-1].log_growth > 0.8 * found[-2].log_growth
        if stuck or latest.log_total(problem.steps) <= math.log(enough) or latest.log_growth * problem.steps < 0.5:
            break
    if problem.steps and all(growth.log_total(problem.steps) > math.log(most) for growth in found):
        # In a uniform flow, no node but those at a face gains in the plain norm.
        weights = fluid / np.where(fluid, norm.equilibrium, 1.0) if problem.uniform_velocity else weights
        found += filter(None, [norm.growth_with_bursts(weights, seconds)])
    return min(found, key=lambda growth: growth.log_total(problem.steps), default=None)
