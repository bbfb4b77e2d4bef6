"""The steady state on the nodes of a grid, with any obstacles, data and diffusivity."""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab

from qlbm_tn.dense.cells import Cells, find_links
from qlbm_tn.dense.grid import DenseGrid
from qlbm_tn.dense.terms import DriveArrays, FlowTerms
from qlbm_tn.errors import InputError
from qlbm_tn.growth.local_norms import contraction, slowest_relaxation
from qlbm_tn.loading.fields import held_values, summed, velocity_at
from qlbm_tn.methods.dense import Gauges, StepError
from qlbm_tn.methods.slabs.preconditioner import coarse_inverse
from qlbm_tn.methods.steady import common
from qlbm_tn.methods.steady.network import LinkNetwork, at, inverse_norm
from qlbm_tn.problem.entries import solid_array
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.scheme import Feature
from qlbm_tn.quantities.balance import Balance, Dissipation, ErrorSizes, ReadingErrors, point_bound
from qlbm_tn.quantities.face_fluxes import flux_gain
from qlbm_tn.results.quantities import LastStep
from qlbm_tn.results.snapshot import ArrayPopulations
from qlbm_tn.run.inputs import InputNorms, Inputs, gain
from qlbm_tn.run.ledger import Ledger, Reached, Reading, States
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.display import activity
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, norm, scale, to_host
from qlbm_tn.support.memory import machine_memory
from qlbm_tn.support.timings import TIMINGS
from qlbm_tn.tensor.kronecker import gmres

# Bytes for each cell of the grid and, by the number of axes, for each fluid node, beside their populations.
_A_CELL, _A_NODE = 40, (400, 300, 450)
# The copies of the populations that a solve holds at once, and the least and the most that GMRES adds.
_COPIES, _FEWEST_VECTORS, _MOST_VECTORS = 3, 8, 30
_MOST_CYCLES, _MOST_COARSE_ITERATIONS = 40, 200
# A step that takes this share of its change damps the waves of two nodes, which BGK near tau = 1/2 keeps.
_DAMPING, _FEWEST_STEPS, _MOST_STEPS = 0.6, 4, 30
# After a cycle that leaves more than this part of the residual, there are more such steps, up to this many.
_SLOW, _STEPS_IF_SLOW = 0.05, 500
# The level under the residence times is these many times the flux through a face, in turn.
_OFFSETS = 10.0, 300.0, 1e4
# Where nothing is proved, the norm of the inverse is taken as this many times the longest residence.
_MARGIN = 10.0


def _is_exact(problem: Problem) -> bool:
    quarter = problem.magic == 0.25 or (not problem.magic and problem.taus == (1.0, 1.0))
    return quarter and not problem.scheme.has(Feature.TENSOR) and not problem.scheme.copying_axes


def _bytes_allowed(inputs: Inputs) -> float:
    return min(inputs.settings.max_memory * 2**30, 0.75 * machine_memory())


def _least_bytes(problem: Problem, fluid: int) -> int:
    cells, size = math.prod(length + 1 for length in problem.shape), problem.lattice.size
    copies = _COPIES + (0 if _is_exact(problem) else 4 + _FEWEST_VECTORS)
    return cells * (16 * size + _A_CELL) + fluid * (_A_NODE[len(problem.shape) - 1] + 8 * size * copies)


def _fluid_nodes(inputs: Inputs) -> int:
    """The obstacles are only looked at if the grid alone would fit."""
    problem, nodes = inputs.problem, math.prod(inputs.problem.shape)
    if not problem.obstacle or _least_bytes(problem, 0) > _bytes_allowed(inputs):
        return nodes
    return nodes - int(solid_array(problem.obstacle, problem.shape).sum())


def why_too_large(inputs: Inputs) -> str | None:
    if (needed := _least_bytes(inputs.problem, _fluid_nodes(inputs))) <= _bytes_allowed(inputs):
        return None
    return (
        f"its nodes need about {needed / 2**30:.3g} GiB, with max_memory = {inputs.settings.max_memory:g} and "
        f"{machine_memory() / 2**30:.3g} GiB for this process"
    )


def gmres_length(inputs: Inputs, fluid: int) -> int:
    spare = (_bytes_allowed(inputs) - _least_bytes(inputs.problem, fluid)) / (8 * inputs.problem.lattice.size * fluid)
    return int(min(_FEWEST_VECTORS + max(spare, 0), _MOST_VECTORS))


def seconds_on_nodes(inputs: Inputs) -> float:
    each = TIMINGS.steady_exact if _is_exact(inputs.problem) else TIMINGS.steady_iterated
    return TIMINGS.steady_nodes + _fluid_nodes(inputs) * each


class NodeSolve:
    """One solve. Populations are in units of ``2**exponent``, on the host, and the steps are taken on the device."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, inputs = ledger, ledger.inputs
        problem = self._problem = inputs.problem
        backend = ledger.placement.for_dense(math.prod(problem.shape))
        xp, cells = self._xp, self._cells = backend.xp, Cells(problem)
        if not cells.fluid.any():
            raise InputError("the obstacles cover every node, so there is no field to solve for.")
        links, flow = find_links(problem.scheme, cells, held_values(problem)), FlowTerms(problem, 0, np)
        self._network = network = LinkNetwork(problem, cells, links, flow)
        self._drives = [DriveArrays(drive, cells, links, xp, inputs.drive_accuracy) for drive in inputs.drives]
        self._initial, self._initial_error = self._initial_masses()
        size = InputNorms.of(problem, norm(self._initial), [(one.drive, one.norm) for one in self._drives]).reference
        self._exponent, self._driven = math.frexp(size)[1], 0.0
        switch = iter(lambda: (self._driven, None), None)
        terms = [term._replace(values=xp.asarray(term.values)) if np.ndim(term.values) else term for term in flow.terms]
        terms += [one.term(0, 1, self._exponent)._replace(changes=switch) for one in self._drives]
        zeros = np.zeros(problem.lattice.size)
        self._grid = DenseGrid(backend, problem, cells, links, terms, zeros, network.least_keep)
        self._places, self._grounds = xp.asarray(network.places), xp.asarray(network.grounds)
        self._step_error = StepError(problem)
        self._rounding = self._step_error(flow.velocity_errors, flow.mixing_error)
        self._low, self._read_out = coefficient_ranges(problem)[0], self._step_error.of_read_out(flow.velocity_errors)
        slowest = min(slowest_relaxation(problem), 0.99)
        self._iterations, self._damped_steps = 0, min(max(round(2 / (1 - slowest)), _FEWEST_STEPS), _MOST_STEPS)

    def _initial_masses(self) -> tuple[Array, float]:
        """Those of the parts that keep theirs, and the 2-norm of the error of the field that they are summed from."""
        network, problem = self._network, self._problem
        if not (network.sealed.any() and problem.initial):
            return np.zeros(len(network.sealed)), 0.0
        phi, error = summed(problem.initial, problem.shape, np, self._ledger.inputs.drive_accuracy)
        phi = phi[self._cells.view(self._cells.fluid)] * network.sealed[network.parts]
        return network.by_part(phi * network.capacity), error + UNIT_ROUNDOFF * network.count * norm(phi)

    def _stepped(self, f: Array, driven: bool = False) -> Array:
        """On the device."""
        self._driven = float(driven)
        after = self._grid.step_from(f, self._places)
        after[0][self._grounds] = 0.0
        return after

    def _residual(self, f: Array, driven: bool, loads: Callable[[Array], None] | None = None) -> Array:
        residual = to_host(self._stepped(self._xp.asarray(f), driven))
        residual -= f
        if loads:
            loads(residual)
        return residual

    def _size(self, f: Array) -> float:
        """A bound on its norm in g."""
        return math.hypot(*(float(np.linalg.norm(row)) / math.sqrt(low) for row, low in zip(f, self._low, strict=True)))

    @functools.cached_property
    def _coarse(self) -> tuple[LinearOperator, Callable[[Array], Array]]:
        with activity("factorising the equation on the nodes"):
            matrix = self._network.matrix()
            return matrix, coarse_inverse(matrix, len(self._problem.shape))

    def _precondition(self, loads: Array) -> Array:
        """The equation on the nodes, and then some damped steps for what it cannot see."""
        network, xp = self._network, self._xp
        self._iterations += 1
        loads = loads.reshape(len(self._low), -1)
        f, loads = xp.asarray(network.lift(self._coarse[1](network.load(loads)), loads)), xp.asarray(loads)
        for _ in range(self._damped_steps):
            change = self._stepped(f)
            change += loads - f
            change *= _DAMPING
            f += change
        return to_host(f)

    def _correction(self, residual: Array, reduction: float) -> Array:
        network, (matrix, inverse) = self._network, self._coarse
        if not network.exact:
            aim, length = max(reduction, 1e-7) * norm(residual), gmres_length(self._ledger.inputs, network.count)
            return gmres(lambda f: -self._residual(f, False), self._precondition, residual.ravel(), aim, length)

        def cycle(load: Array) -> Array:
            self._iterations += 1
            return inverse(load)

        load = network.load(residual)
        size, cycles = norm(load) or 1.0, LinearOperator(matrix.shape, cycle, dtype=float)
        phi = bicgstab(matrix, load / size, rtol=max(reduction, 1e-9), M=cycles, maxiter=_MOST_COARSE_ITERATIONS)[0]
        return network.lift(size * phi, residual)

    def _solve(
        self, f: Array, driven: bool, loads: Callable[[Array], None] | None, excess: Callable[[Array, Array], float]
    ) -> Array:
        """Improve ``f`` until the ``excess`` of it and its residual is within 1, or rounding stops that."""
        size, expected = math.inf, math.inf
        for _ in range(_MOST_CYCLES):
            residual = self._residual(f, driven, loads)
            before, size = size, self._size(residual)
            if (over := excess(f, residual)) <= 1 or size <= self._rounding / 4 * self._size(f):
                break
            if not size < max(expected, _SLOW * before):
                if self._network.exact or self._damped_steps >= _STEPS_IF_SLOW:
                    if not size < 0.9 * before:
                        break
                else:
                    self._damped_steps *= 4
            expected = size / over
            f += self._correction(residual, 0.3 / over)
            del residual
        return f

    def _inverse_norm(self) -> float:
        """From the time for which mass stays in the grid, on top of a level field that keeps the weights smooth."""
        network, weights, decayed = self._network, self._problem.lattice.weights, self._network.decayed
        taking = (network.gains < 1) & ~network.links.balanced & ~network.copies
        directions, owners = network.links.directions[taking], network.owners[taking]
        taken, nodes = (1 - network.gains[taking]) * weights[directions], network.by_part(np.ones(network.count))
        surface = np.bincount(network.parts[owners], taken / 2, len(nodes)) + weights[0] * network.sealed
        surface += network.by_part(decayed + np.zeros(network.count))
        for offset in _OFFSETS:
            levels = offset / max(contraction(self._problem), 0.05) * nodes / np.where(surface, surface, np.inf)
            levels = levels[network.parts]

            def loads(residual: Array, levels: Array = levels) -> None:
                for row, weight in zip(residual, weights, strict=True):
                    row += weight * (1 + decayed * levels)
                residual[directions, owners] += taken * at(network.keep, owners) * levels[owners]
                residual[0, network.grounds] += weights[0] * levels[network.grounds]

            def excess(_: Array, residual: Array) -> float:
                return float((np.maximum(residual.max(axis=1), -residual.min(axis=1)) / weights).max()) / 0.05

            with activity("finding the residence times"):
                times = self._solve(network.equilibrium(slice(None)) * levels, False, loads, excess)
            longest = float(abs(times.sum(axis=0)).max())
            if not longest * self._rounding < 1:
                cause = "the field all but never leaves the grid, so float64 cannot tell its steady state."
                raise InputError(f"{cause} Let more of it out through a face, add decay, or use a coarser grid.")
            with activity("proving the bound"):
                found = inverse_norm(network, times)
            if found and found * self._rounding < 0.5:  # the operator that was checked is itself rounded
                return found / (1 - found * self._rounding)
        self._ledger.add_caveats("no bound on how far a residual moves the steady state could be proved")
        return _MARGIN * longest

    def _error(self, f: Array, residual: Array, driven: bool) -> float:
        """A bound on the exact residual."""
        loading = sum(
            gain(self._problem, one.drive) * (self._rounding * one.largest + self._step_error.face_gain * one.error)
            for one in self._drives
        )
        return self._size(residual) + self._rounding * self._size(f) + driven * math.ldexp(loading, -self._exponent)

    def _require_balance(self) -> None:
        network = self._network
        self._driven = 1.0
        entering = to_host(self._grid.step_from(self._xp.zeros((len(self._low), network.count)), self._places))
        gained, moved = network.by_part(entering.sum(axis=0)), network.by_part(abs(entering).sum(axis=0))
        shares = network.sealed * gained / np.where(moved, moved, 1.0)
        if abs(shares[worst := abs(shares).argmax()]) > common.BALANCED:
            raise common.unbalanced(shares[worst], network.name_of(int(worst)))

    def _with_masses(self, f: Array, inverse: float, excess: Callable[[Array, Array], float]) -> tuple[Array, float]:
        """Add to each sealed part as much of its own steady state as gives it its mass. Returns the error too."""
        network, weights = self._network, self._problem.lattice.weights

        def masses_of(populations: Array) -> Array:
            return network.by_part(populations.sum(axis=0) * network.capacity)

        def fed(amounts: Array | float) -> Callable[[Array], None]:
            return lambda residual: np.add.at(residual[0], network.grounds, amounts)

        shape = network.equilibrium(slice(None)) * (network.sealed[network.parts] / weights[0])
        shape = self._solve(shape, False, fed(1.0), excess)
        doubt = inverse * self._error(shape, self._residual(shape, False, fed(1.0)), False)
        roots, masses = np.sqrt(network.by_part(np.ones(network.count) * network.capacity**2)), masses_of(shape)
        sizes = np.sqrt(network.by_part((1 / self._low) @ shape**2))
        # How far a part's own steady state is from level. An error in its mass is spread in that shape.
        uneven = ((sizes + doubt) / np.maximum(masses / roots - doubt, 1e-100))[network.sealed].max()
        wanted = scale(self._initial, -self._exponent)
        amounts = (wanted - masses_of(f)) / np.where(network.sealed, masses, np.inf)
        shape *= amounts[network.parts]
        f += shape
        del shape
        error = inverse * self._error(f, self._residual(f, True, fed(amounts[network.sealed])), True)
        missed = norm(network.sealed * (masses_of(f) - wanted) / roots)
        missed += math.ldexp(self._initial_error, -self._exponent) + UNIT_ROUNDOFF * network.count * self._size(f)
        return f, error + float(uneven) * (error + missed)

    def _found(self) -> tuple[Array, float, Reading]:
        """The state, a bound on its error in the norm of g, and what is read of it."""
        network, goal = self._network, common.Goal(self._ledger, 1.0)
        if sealed := network.sealed.any():
            self._require_balance()
        inverse = self._inverse_norm()

        def excess(f: Array, residual: Array) -> float:
            relative = inverse * (size := self._size(residual)) / (norm(f.sum(axis=0)) or 1e-300 * size or 1.0)
            common.report(self._ledger, relative)
            return min(relative / goal.epsilon * (30 if sealed else 2), 1e100)

        f, earlier = np.zeros((len(self._low), network.count)), math.inf
        with activity("solving for the steady state"):
            while True:
                f = self._solve(np.zeros_like(f) if sealed else f, True, None, excess)
                f, error = self._with_masses(f, inverse, excess) if sealed else (f, 0.0)
                residual = math.inf if sealed else self._error(f, self._residual(f, True), True)
                error, size, aim = error if sealed else inverse * residual, norm(f.sum(axis=0)), goal.epsilon
                read = functools.cache(functools.partial(self._reading, size, error, residual))
                if goal.reached(error, size, read) or goal.epsilon == aim or not error < earlier / 2:
                    return f, error, read()
                earlier = error

    @functools.cached_property
    def _gauges(self) -> tuple[Gauges, Dissipation | None]:
        """A flow that meets an obstacle gains in every norm that is the same at all nodes."""
        problem, inputs = self._problem, self._ledger.inputs
        plain = not (problem.obstacle and any(span.low or span.high for span in problem.velocity_ranges))
        gauges = Gauges(inputs, self._cells, self._network.links, self._xp)
        return gauges, Dissipation.of(problem.until_settled()) if plain and inputs.targets.size else None

    def _reading(self, size: float, error: float, residual: float) -> Reading:
        """From the step that gave the last ``residual``. It has moved the state by less than its error."""
        problem, targets, unit = self._problem, self._ledger.inputs.targets, math.ldexp(1.0, self._exponent)
        (gauges, dissipation), buffer = self._gauges, self._grid.buffer
        face, moved = flux_gain(problem) * 7 * error, min(residual, error)
        bounds = gauges.bounds(size, error + moved, face)
        sizes = ErrorSizes(error, 0.0)
        errors = ReadingErrors(face=face)
        if dissipation and residual < math.inf and not problem.lattice.diagonal_weight:
            # The step that stores in the capacity has the same residual, which is no larger in its norm.
            known = ErrorSizes(problem.capacity_gain * error, face, change=residual)
            sizes = dissipation.sizes(known, (residual, 0.0, 0.0), problem.decay)
            errors, balance = ReadingErrors(face=2 * residual), Balance(problem)
            better = [point_bound(problem, sizes, nodes) for nodes in targets.stencils.nodes]
            better += [math.inf] * len(targets.sums)
            better += [balance.best(patch, sizes, errors)[1] if patch.face else math.inf for patch in targets.patches]
            bounds = np.minimum(bounds, better)
        lines = [line * unit for line in gauges.profiles(buffer)] if self._ledger.readings.wants_profiles(1) else []
        last = LastStep(sizes.times(unit), errors.times(unit), lines) if lines else None
        return Reading(unit * to_host(gauges.read(buffer)), unit * bounds, unit * (error + moved), last)

    def states(self) -> States:
        ledger, problem, xp = self._ledger, self._problem, self._xp
        with contextlib.closing(self._grid):
            f, error, reading = self._found()
            error, size_of_g = (math.ldexp(amount, self._exponent) for amount in (error, self._size(f)))
        del self._grid
        for name in ("_coarse", "_gauges"):
            vars(self).pop(name, None)
        values, fluid = np.zeros((len(f), *problem.shape)), self._cells.view(self._cells.fluid)
        for row, own in zip(values, f, strict=True):
            row[fluid] = scale(own, self._exponent)
        del f
        phi = values.sum(axis=0)
        reference = common.reference_norm(size := norm(phi), error)
        ledger.details |= {"route": "nodes", "iterations": self._iterations}
        ledger.array_read_out = self._read_out * size_of_g / (reference or math.inf)
        ledger.shortfall = common.ROUNDING_COSTS_MORE
        populations = ArrayPopulations(xp.asarray(values), velocity_at(problem, 0, xp)[0], problem.lattice)
        snapshot = ledger.snapshot_of(1, populations, error and error / reference, reference)
        row = 1, 0, 0.0, snapshot.population_bound, snapshot.mass, size
        yield Reached(*row, lambda: snapshot, None, lambda _: math.nan, reading)
