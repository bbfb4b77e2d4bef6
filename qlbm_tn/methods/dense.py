"""method="dense": the classical LBM on plain arrays, for comparison."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from qlbm_tn.errors import Error
from qlbm_tn.loading.arrays import solid_nodes, summed, velocity_at
from qlbm_tn.loading.fields import NORM_RANGE, require_in_range
from qlbm_tn.methods import magnification
from qlbm_tn.methods.magnification import Magnification
from qlbm_tn.methods.stability import GrowthWatch, piling_limit
from qlbm_tn.problem.scheme import EVERY_LATTICE, Feature
from qlbm_tn.problem.sources import Source
from qlbm_tn.results.populations import ArrayPopulations, compression_allowance
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.budget import Budget, require_certifiable
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.run.norms import InputNorms, require_no_cancellation
from qlbm_tn.run.probability import log10_success_probability
from qlbm_tn.run.route import Reached, Route, States
from qlbm_tn.scheme.dense_step import dense_step
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.scheme.open_faces import largest_ratio
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, exp, norm, scale, times_power_of_two
from qlbm_tn.support.memory import require_memory


def prepare(inputs: Inputs) -> Route:
    return Route(lambda ledger: _DenseRun(ledger).states())


class _DenseRun:
    """The grid holds f in units of ``mantissa * 2**exponent``.

    Where nothing enters, decay only shrinks that unit, so the field never underflows on the grid.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, inputs = ledger, ledger.inputs
        problem, shape, earlier = inputs.problem, inputs.problem.shape, inputs.earlier
        backend = ledger.placement.for_dense(math.prod(shape))
        xp = self._xp = backend.xp
        arrays = (4 + len(inputs.settings.snapshots)) * problem.lattice.size + 2 * len(shape) + 4
        require_memory(
            8 * math.prod(shape) * arrays, f'method "dense" on shape {shape}', 'Use method "march".', backend.memory
        )

        solid, tolerance = solid_nodes(problem, xp), min(inputs.epsilon_at_start / 50, 1e-8)

        def loaded(entries: Sequence[Source], aim: float) -> tuple[Array, float]:
            values, error = summed(entries, shape, xp, aim)
            return values if solid is None else values * ~solid, error

        source, source_error = (None, 0.0)
        if problem.source and problem.steps:
            source, source_error = loaded(problem.source, tolerance / math.sqrt(problem.steps))
        self._velocity, self._velocity_errors = velocity_at(problem, inputs.first_step, xp)
        if earlier:
            assert isinstance(earlier.populations, ArrayPopulations)
            f, error, self._mass, self._size = earlier.populations.values, 0.0, earlier.mass, earlier.phi.norm()
        else:
            phi, error = loaded(problem.initial, tolerance)
            self._mass, self._size = float(phi.sum()), norm(phi)
            require_in_range(self._size)
            f = problem.lattice.equilibrium(self._velocity) * phi
            del phi
        initial = self._size if inputs.earlier_initial_norm is None else inputs.earlier_initial_norm
        self._norms = InputNorms.of(problem, initial, 0.0 if source is None else norm(source))
        reference = self._norms.reference
        require_no_cancellation(error + source_error, reference)
        self._loading_error = error and error / reference

        scheme, self._mantissa, self._exponent = inputs.scheme, 1.0, math.frexp(reference)[1]
        self._outer_decay = 0.0 if self._norms.later else problem.decay
        if self._outer_decay:
            scheme = dataclasses.replace(scheme, decay=0.0, features=scheme.features - {Feature.DECAY})
        low, high = coefficient_ranges(problem)
        # A balanced face divides by an a_i, and may then multiply every error of the step.
        balanced = any(face.law.balanced for pair in scheme.boundary for face in pair)
        self._face_gain = 2 * largest_ratio(problem) ** 2 if balanced else 1.0
        self._compression = compression_allowance(shape, low, high)
        self._least, self._sensitivity = float(low.min()), np.linalg.norm(problem.lattice.slopes.T / low**0.5, axis=1)
        # A source enters g with the weights w_i / sqrt(a_i), and a face may then copy it.
        self._source_error = (
            source_error and 2 * self._face_gain * norm(problem.lattice.weights / low**0.5) * source_error / reference
        )
        self._grows = self._open_budget()
        step = dense_step(scheme, solid, source, self._exponent)
        self._grid = backend.dense_lattice(step, scale(f, -self._exponent), self._velocity)

    def _rounding(self) -> float:
        """The error of a step, relative to |g|."""
        # Each population takes about eight roundings a step, on terms up to |omega| + |1 - omega| <= 3 times |g|.
        arithmetic = (
            UNIT_ROUNDOFF
            * (24 + 2 / math.sqrt(self._least))
            * (2 if self._ledger.inputs.scheme.beyond(EVERY_LATTICE) else 1)
        )
        velocity = 4 * float(self._sensitivity @ self._velocity_errors)
        return (arithmetic + velocity) * self._face_gain

    def _open_budget(self) -> Magnification:
        ledger, inputs = self._ledger, self._ledger.inputs
        problem, rounding = inputs.problem, self._rounding()
        most = inputs.settings.epsilon / (4 * rounding * (problem.steps + 4) ** (1 + inputs.driven / 2))
        grows = magnification.proved(inputs, most)
        if grows is None:
            require_certifiable(inputs.settings.epsilon, problem.steps, rounding)
            grows = magnification.estimated(inputs, lambda: piling_limit(problem))
        grows.note(ledger)
        self._budget = ledger.budget = Budget(inputs.settings, problem.steps, grows.log_growth, rounding * grows.factor)
        return grows

    def states(self) -> States:
        inputs, budget, grows, norms = self._ledger.inputs, self._budget, self._grows, self._norms
        problem, reference = inputs.problem, norms.reference or math.inf
        rounding, steady = self._rounding() * grows.factor, problem.steady
        # The kernel does not measure |g|, so rounding is charged on the largest that it can be.
        if earlier := inputs.earlier:
            assert isinstance(earlier.populations, ArrayPopulations)
            inherited = self._ledger.inherit(norms.reference)
            largest = earlier.populations.amplitude_norm() / reference + inherited
            budget.resume(earlier.step, inherited + 2 * rounding * largest)
        else:
            largest = norms.initial / reference + self._loading_error
            budget.charge(0.0, 4 * rounding * largest + self._loading_error * grows.factor)
        self._ledger.array_read_out = self._compression * largest * grows.factor
        log_largest, inflow = math.log(largest) if largest else -math.inf, norms.inflow / reference
        watch, log_growths = GrowthWatch(inputs, norms), np.broadcast_to(grows.log_growth, problem.steps)
        with contextlib.closing(self._grid):
            yield self._reached()
            for step in budget.steps_left():
                if not steady:
                    self._velocity, errors = velocity_at(problem, step, self._xp)
                    if errors != self._velocity_errors:
                        self._velocity_errors = [*map(max, errors, self._velocity_errors)]
                        rounding = self._rounding() * grows.factor
                self._advance(None if steady else self._velocity)
                log_growth = float(log_growths[step - 1])
                if grows.caveat:
                    watch.check(step, self._size)
                    log_largest = math.log(max(self._size / reference, 1.0))
                elif inflow:
                    log_largest = math.log(exp(log_largest + log_growth) + inflow * exp(max(log_growth, 0.0)))
                else:
                    log_largest += log_growth
                self._ledger.array_read_out = self._compression * exp(log_largest) * grows.factor
                if self._source_error or log_largest >= 0 or not largest + inflow:
                    budget.charge(0.0, rounding * exp(log_largest) + self._source_error * grows.factor)
                else:
                    budget.charge(0.0, rounding, log_level=log_largest)
                yield self._reached()

    def _advance(self, velocity: Sequence[Array] | None) -> None:
        mass, squares = self._grid.step(velocity)
        if self._outer_decay:
            self._mantissa, shift = math.frexp(self._mantissa * math.exp(-self._outer_decay))
            self._exponent += shift
        self._mass = times_power_of_two(self._mantissa * mass, self._exponent)
        self._size = times_power_of_two(self._mantissa * math.sqrt(squares), self._exponent)

    def _reached(self) -> Reached:
        step = self._budget.step
        snapshot = functools.partial(self._snapshot, step)
        return Reached(step, 0, 0.0, self._budget.bound, self._mass, self._size, snapshot, None, self._probability)

    def _snapshot(self, step: int) -> Snapshot:
        if step != self._budget.step:
            raise Error(f"the dense method has moved past step {step}: call snapshot() inside the callback.")
        values = self._grid.populations()
        values *= self._mantissa
        populations = ArrayPopulations(
            scale(values, self._exponent), self._velocity, self._ledger.inputs.problem.lattice
        )
        return self._ledger.snapshot_of(step, populations, self._budget.bound, self._norms.reference)

    def _probability(self, last: Snapshot) -> float:
        assert isinstance(last.populations, ArrayPopulations)
        size, log10_unit = last.populations.amplitude_norm(), 0.0
        if size < NORM_RANGE[0] and self._mantissa:  # decay has taken it out of the range of a float
            size = dataclasses.replace(last.populations, values=self._grid.populations()).amplitude_norm()
            log10_unit = math.log10(self._mantissa) + self._exponent * math.log10(2)
        log10_size = math.log10(size) + log10_unit if size else -math.inf
        return log10_success_probability(self._ledger.inputs, self._norms, last, log10_size)
