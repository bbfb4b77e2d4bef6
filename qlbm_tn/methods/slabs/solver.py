"""The path of a slab. The m and j of each axis are eliminated with matrices of that axis, and GMRES solves for phi.

Where that elimination is only approximate, it preconditions GMRES on all the fields instead. Nothing here has to be
exact, since the residual of the path is measured afterwards.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.growth.local_norms import slowest_relaxation
from qlbm_tn.methods.slabs.elimination import Elimination
from qlbm_tn.methods.slabs.preconditioner import Preconditioner, Regions, coarse_solver, has_regions
from qlbm_tn.methods.slabs.slab import Slab, Standstill
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.methods.slabs.terms import MASS, PHI, StateFields, currents, sums
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.tensor.kronecker import LinearMap, along, frobenius, gmres, halves

# The length of a cycle of GMRES in a slab, and in a steady state, whose vectors are a tenth of the size. Each is given
# for phi alone and for all the fields.
RESTARTS, STEADY_RESTARTS = (42, 30), (150, 120)
_MOST_CYCLES = 16
# Where the elimination is close, so many iterations on all the fields each reduce the equation for phi by this factor.
_OUTER, _INNER = 10, 0.03
# The reduction that one cycle can reach with a single pass of Gram-Schmidt.
_DEEPEST = 1e-7
# The same in single precision, the length of such a pass, and how many may follow each other.
_DEEPEST_SINGLE, _SINGLE_PASS, _MOST_PASSES = 3e-5, 30, 5
# Single precision pays from so many unknowns. In a longer slab than this, the rates would leave its range.
_SINGLE_FROM, _LONGEST_SINGLE = 70_000, 1e14
# Where m and j are taken to follow phi at once, a cycle leaves about this times the slab's fastest rate.
_LAG = 0.01
# While a slab's fastest rate is below this part of that at which m and j relax, they are taken to follow phi at once.
# The second is for an elimination that only preconditions.
_SLOW = 0.1, 0.3


class SolvedPath(NamedTuple):
    path: Array
    inside: Array  # its residual within the bases
    jump: Array  # from the state before to its start
    iterations: int = 0


class SlabSolver:
    """Finds the paths of slabs on the bases of one ``BasisStep``."""

    def __init__(self, step: BasisStep) -> None:
        self._step, self.iterations = step, 0
        self._linear = BasisStep(step.model.undriven, step.axes, step.xp, step.damping)
        self._prepared: tuple[Slab, list[Elimination], LinearMap] | None = None

    @functools.cached_property
    def _settled(self) -> list[Elimination]:
        return [Elimination(self._step, axis, np.zeros(1)) for axis in range(len(self._step.axes))]

    @functools.cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(self._step, [own.gain_through([0] * len(self._settled)) for own in self._settled])

    @functools.cached_property
    def _regions(self) -> Regions | None:
        applies = has_regions(self._step) and all(own.exact for own in self._settled)
        return Regions(self._step, self._settled) if applies else None

    def _by_regions(self, slab: Slab, coarse: LinearMap, local: LinearMap, load: Array) -> Array:
        found = coarse(load)
        for _ in range(2):  # after one round, the boxes on both sides of an interface have each closed its jump
            found = found + local(load - self._phi_operator(slab, found))
        return found

    def _prepare(self, slab: Slab) -> tuple[list[Elimination], LinearMap]:
        """The eliminations for a slab, and an approximate inverse of its equation for phi."""
        if self._prepared is None or self._prepared[0] is not slab:
            self._prepared, step, model, shifts = None, self._step, self._step.model, slab.modes.shifts
            slowest, eliminations = slowest_relaxation(model.problem), self._settled
            if not model.varies and min(np.diff(basis.breaks).min() for basis in step.axes) > 2:
                slowest = max(model.problem.omega, model.problem.even_omega, 0.0)  # no wave of two nodes turns signs
            if slab.size > 1 and abs(shifts).max() > _SLOW[not all(own.exact for own in eliminations)] * (1 - slowest):
                # In so short a slab the rates span few digits, so that single precision will do for a uniform medium.
                own = shifts if model.varies else shifts.astype("F")
                eliminations = [Elimination(step, axis, own) for axis in range(len(step.axes))]
            if self._regions:
                coarse = coarse_solver(model, step.axes, slab, mended=True)
                inverse: LinearMap = functools.partial(self._by_regions, slab, coarse, self._regions.on(slab))
            elif model.varies or slab.size == 1:
                inverse = coarse_solver(model, step.axes, slab)
            else:
                inverse = self._preconditioner.on(slab)
            self._prepared = slab, eliminations, inverse
        return self._prepared[1:]

    def solve(self, slab: Slab, start: Array, aim: float, guess: Array | None = None) -> SolvedPath:
        """From the state ``start``. What is left unsolved should add no more than ``aim`` to the bound."""
        step, xp = self._step, self._step.xp
        level = guess is None and step.model.steady
        if guess is None:
            guess = xp.zeros((len(start), slab.size, *start.shape[1:]))
            guess[:, 0] = start
        difference, first = xp.asarray(slab.difference), xp.asarray(slab.first)
        path, best, least, self.iterations = guess, None, math.inf, 0
        aim, weights = max(aim, 30 * UNIT_ROUNDOFF * frobenius(start)), (slab.length, 4 * math.sqrt(slab.length))
        for _ in range(_MOST_CYCLES):
            jump = along(first[None], path, 1) - start[:, None]
            if level and path is guess:  # only its first polynomial has a residual
                inside = xp.zeros_like(path)
                inside[:, :1] = -step.increment(path[:, :1], Standstill(2, 0.0, slab.start))
            else:
                inside = along(difference, path, 1) - step.increment(path, slab)
            solved = SolvedPath(path, inside, jump[:, 0])
            unsolved = solved.inside + along(first[:, None] / slab.length, jump, 1)
            cost = weights[0] * frobenius(unsolved[0]) + weights[1] * frobenius(unsolved[1:])
            stalled = not cost < least / 2
            if best is None or cost < least:
                best, least = solved, cost
            if stalled or cost <= max(aim, frobenius(jump) / 4):
                break
            reduction = min(max(aim / cost / 2, _DEEPEST), 0.1)
            path = path - self.correction(slab, unsolved, weights, reduction, aim)
        assert best is not None
        self._prepared = None
        return best._replace(iterations=self.iterations)

    def correction(
        self, slab: Slab, load: Array, weights: tuple[Array | float, float], reduction: float, aim: float = 0.0
    ) -> Array:
        """The change of a path that takes all but a part ``reduction`` of ``load`` off its residual, by one cycle.

        That is in the norm with these ``weights``, on the equation for phi and on the others. The equation for phi
        alone stops at half of an ``aim`` instead, if there is one.
        """
        eliminations, inverse = self._prepare(slab)
        restarts, exact = RESTARTS if slab.size > 1 else STEADY_RESTARTS, all(own.exact for own in eliminations)

        def solve_for_phi(target: Array) -> Array:
            if aim and eliminations is self._settled and not self._step.model.varies:
                return self._solve_in_passes(slab, target, aim / 2 / slab.length)
            own = min(max(aim / 2 / (frobenius(weights[0] * target) or 1.0), _DEEPEST), 0.1) if aim else reduction
            operator = functools.partial(self._phi_operator, slab)
            return self._cycle(operator, inverse, target, weights[0], own if exact else _INNER, restarts[0])

        if exact:
            return self._eliminate(slab, solve_for_phi, load)
        scales, close = self._step.xp.full(load.shape, weights[1]), all(own.close for own in eliminations)
        scales[0], operator = weights[0], functools.partial(self._operator, slab)
        precondition = functools.partial(self._eliminate, slab, solve_for_phi if close else inverse)
        return self._cycle(operator, precondition, load, scales, reduction, _OUTER if close else restarts[1], close)

    def _solve_in_passes(self, slab: Slab, target: Array, tolerance: float) -> Array:
        """The phi whose equation is within ``tolerance``, in a uniform medium whose m and j follow phi at once.

        Passes are in single precision until one stalls, as it may where there is hardly any diffusion.
        """
        solver, found, left = functools.cache(functools.partial(self._preconditioner.solver, slab)), 0 * target, target
        size, single = frobenius(target), target.size > _SINGLE_FROM and slab.length < _LONGEST_SINGLE
        tolerance = min(max(tolerance, _LAG * float(abs(slab.modes.shifts).max()) * size), 0.3 * size)
        for _ in range(_MOST_PASSES if size else 0):
            dtype, deepest, length = ("f", _DEEPEST_SINGLE, _SINGLE_PASS) if single else ("d", _DEEPEST, RESTARTS[0])
            change, count = solver(dtype)(left, reduction := max(tolerance / size, deepest), length)
            found, self.iterations, before = found + change, self.iterations + count, size
            if reduction > deepest and count < length:
                break
            size = frobenius(left := target - self._phi_operator(slab, found))
            if size <= 1.5 * tolerance or not (single or size < before / 2):
                break
            single &= count < length and size < before / 100
        return found

    def _cycle(
        self,
        operator: LinearMap,
        inverse: LinearMap,
        target: Array,
        scales: Array | float,
        reduction: float,
        length: int,
        flexible: bool = False,
    ) -> Array:
        def counted(vector: Array) -> Array:
            self.iterations += 1
            return scales * operator(vector)

        def precondition(vector: Array) -> Array:
            return inverse(vector.reshape(target.shape) / scales)

        size = frobenius(weighted := scales * target)
        return gmres(counted, precondition, weighted.ravel(), reduction * size, length, flexible) if size else target

    def _operator(self, slab: Slab, path: Array) -> Array:
        return along(self._step.xp.asarray(slab.matrix), path, 1) - self._linear.increment(path, slab)

    def _drivers(self, slab: Slab, phi: Array) -> list[tuple[Array, Array]]:
        return [(phi, self._step.times(part, phi, slab)) for part in self._step.model.velocity]

    def _mass_gain(self, slab: Slab, name: str, pairs: Sequence[Sequence[Array]]) -> Array:
        """What phi gains along all axes, by the matrices of this name."""
        step, response = self._step, self._step.model.collision.response
        first, *others = (own.apply(name, pair, slab) for own, pair in zip(self._prepare(slab)[0], pairs, strict=True))
        gained = sum(others, first)
        return step.times(response, gained, slab) if response else gained

    def _phi_operator(self, slab: Slab, phi: Array) -> Array:
        """The equation for phi, with m and j eliminated."""
        step = self._step
        in_time = step.xp.asarray(slab.matrix - math.expm1(-step.model.decay) * np.eye(slab.size))
        image = along(in_time, phi, 0) - self._mass_gain(slab, "gain", self._drivers(slab, phi))
        return image - step.summed(MASS, {PHI: phi}, slab) if step.model.terms_of(MASS) else image

    def _eliminate(self, slab: Slab, solve_for_phi: LinearMap, load: Array) -> Array:
        """The path with this load, by block elimination."""
        step, model, fields = self._step, self._step.model, StateFields.of(load)
        # With a multiple of the equation for phi added, the equation for each m holds only its own axis.
        loads = [(m + model.pair_weight * fields.phi, j) for m, j in zip(*fields[1:], strict=True)]
        found, settled = step.xp.zeros_like(load), self._prepare(slab)[0] is self._settled
        if model.couples_axes:
            self._add_pairs(slab, found, "pair_of_load", loads)
            target = fields.phi - self._operator(slab, found := self._couple_axes(slab, found))[0]
        else:
            count = slab.size if not settled or load[:, 1:].any() else 1  # the first load is often level in time
            target = fields.phi.copy()
            target[:count] += self._mass_gain(slab, "gain_of_load", [(m[:count], j[:count]) for m, j in loads])
        driven = step.xp.zeros_like(load)
        driven[0] = solve_for_phi(target)
        self._add_pairs(slab, driven, "pair", self._drivers(slab, driven[0]))
        if model.couples_axes:
            return found + self._couple_axes(slab, driven)
        # That multiple holds the change of phi in time, which the settled matrices leave out.
        lags = settled and slab.size > 1
        lag = model.pair_weight * along(step.xp.asarray(slab.matrix), driven[0], 0) if lags else 0.0
        self._add_pairs(slab, driven, "pair_of_load", [(m - lag, j) for m, j in loads])
        return driven

    def _add_pairs(self, slab: Slab, path: Array, name: str, pairs: Sequence[Sequence[Array]]) -> None:
        fields = StateFields.of(path)
        for axis, (own, pair) in enumerate(zip(self._prepare(slab)[0], pairs, strict=True)):
            m, j = halves(own.apply(name, pair, slab), axis + 1)
            fields.evens[axis] += m
            fields.currents[axis] += j

    def _couple_axes(self, slab: Slab, path: Array) -> Array:
        """A path with the answer of m and j to the terms that couple axes, by two sweeps of Gauss-Seidel."""
        step, alone, path = self._step, StateFields.of(path), path.copy()
        for axis, own in [*enumerate(self._prepare(slab)[0])] * 2:
            sources, fields = step.sources(path, slab), StateFields.of(path)
            loads = [step.summed(target(axis), sources, slab, coupling=True) for target in (sums, currents)]
            m, j = halves(own.apply("pair_of_load", loads, slab), axis + 1)
            fields.evens[axis], fields.currents[axis] = alone.evens[axis] + m, alone.currents[axis] + j
        return path
