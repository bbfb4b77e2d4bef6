"""method="dense": the classical LBM on plain arrays, for comparison."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qlbm_tn.backends.base import DenseStep
from qlbm_tn.errors import Error
from qlbm_tn.loading.fields import require_in_range
from qlbm_tn.methods import magnification
from qlbm_tn.methods.magnification import Magnification
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.scheme import Feature, Scheme
from qlbm_tn.problem.sources import Samples, Source, mesh, tiles
from qlbm_tn.results.populations import ArrayPopulations
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.budget import Budget
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.run.norms import InputNorms
from qlbm_tn.run.probability import log10_success_probability
from qlbm_tn.run.route import Reached, Route, States
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, exp, norm, scale, times_power_of_two
from qlbm_tn.support.memory import require_memory


def _summed(entries: Sequence[Source], shape: tuple[int, ...], xp: Any) -> Array:
    total = xp.zeros(shape)
    for entry in entries:
        if isinstance(entry, Samples):
            total += xp.asarray(entry.given) if xp is not np else entry.at(mesh([0] * len(shape), shape))
            continue
        for tile in tiles(shape):
            total[tuple(slice(axis.min(), axis.max() + 1) for axis in tile)] += xp.asarray(entry.compact(tile))
    return total


def _velocity(problem: Problem, step: int, xp: Any) -> list[Array]:
    nodes = mesh([0] * len(problem.shape), problem.shape)
    sources = problem.frozen(step).velocity
    return [source.compact(nodes) if xp is np else xp.asarray(source.resident(nodes)) for source in sources]


def _dense_step(scheme: Scheme, solid: Array | None, source: Array | None, exponent: int) -> DenseStep:
    """For populations in units of ``2**exponent``."""
    lattice, laws = scheme.lattice, [[face.law for face in pair] for pair in scheme.boundary]
    terms = [
        [(face.law.reflected + face.law.copied, face.law.injected * math.ldexp(face.value, -exponent)) for face in pair]
        for pair in scheme.boundary
    ]
    return DenseStep(
        scheme.shape,
        lattice.directions,
        lattice.weights,
        lattice.slopes,
        scheme.mixing,
        math.exp(-scheme.decay),
        np.array([[law.rank for law in pair] for pair in laws]),
        np.array(terms),
        solid,
        None if source is None else scale(source, -exponent),
        bare=not scheme.beyond({Feature.UNSTEADY, Feature.ANY_LENGTH}),
    )


def prepare(inputs: Inputs) -> Route:
    return Route(_states)


def _open_budget(ledger: Ledger) -> tuple[Budget, Magnification, float]:
    """Also how errors grow, and the rounding of a step, as magnified, relative to |g|."""
    inputs, problem = ledger.inputs, ledger.inputs.problem
    least = float(coefficient_ranges(problem)[0].min())
    # Each population takes about eight roundings a step, on terms up to |omega| + |1 - omega| <= 3 times |g|.
    rounding = UNIT_ROUNDOFF * (24 + 2 / math.sqrt(least)) * (2 if problem.extensions else 1)
    most = inputs.settings.epsilon / (4 * rounding * (problem.steps + 4) ** (1 + inputs.driven / 2))
    grows = magnification.proved(inputs, most)
    # Without a proof: where no population turns negative, mass is conserved, and it cannot pile up beyond one node.
    grows = grows or magnification.estimated(inputs, math.sqrt(math.prod(problem.shape) / least))
    grows.note(ledger)
    ledger.budget = Budget(inputs.settings, problem.steps, grows.log_growth, rounding * grows.factor)
    return ledger.budget, grows, rounding * grows.factor


def _states(ledger: Ledger) -> States:
    inputs = ledger.inputs
    problem, earlier, lattice, shape = inputs.problem, inputs.earlier, inputs.scheme.lattice, inputs.scheme.shape
    backend = ledger.placement.for_dense(math.prod(shape))
    xp = backend.xp
    needed = 8 * math.prod(shape) * ((4 + len(inputs.settings.snapshots)) * lattice.size + 2 * len(shape) + 4)
    require_memory(needed, f'method "dense" on shape {shape}', 'Use method "march".', backend.memory)
    budget, grows, rounding = _open_budget(ledger)

    solid = functools.reduce(xp.logical_or, (_summed([e], shape, xp) > 0 for e in problem.obstacle), xp.zeros((), bool))
    source = _summed(problem.source, shape, xp) * ~solid if problem.source else None
    velocity = _velocity(problem, inputs.first_step, xp)
    if earlier:
        assert isinstance(earlier.populations, ArrayPopulations)
        f = earlier.populations.values
        mass, size = earlier.mass, earlier.phi.norm()
    else:
        phi = _summed(problem.initial, shape, xp) * ~solid
        require_in_range(size := norm(phi))
        f, mass = lattice.equilibrium(velocity) * phi, float(phi.sum())
        del phi
    initial = size if inputs.earlier_initial_norm is None else inputs.earlier_initial_norm
    norms = InputNorms.of(problem, initial, 0.0 if source is None else norm(source))
    reference = norms.reference
    exponent, charge = math.frexp(reference)[1], rounding / reference if reference else 0.0
    dense_step = _dense_step(inputs.scheme, solid if problem.obstacle else None, source, exponent)
    grid = backend.dense_lattice(dense_step, scale(f, -exponent), velocity)
    del f

    def snapshot(step: int) -> Snapshot:
        if step != budget.step:
            raise Error(f"the dense method has moved past step {step}: call snapshot() inside the callback.")
        populations = ArrayPopulations(scale(grid.populations(), exponent), velocity, lattice)
        return ledger.snapshot_of(step, populations, budget.bound, reference)

    def probability(last: Snapshot) -> float:
        assert isinstance(last.populations, ArrayPopulations)
        return log10_success_probability(inputs, norms, last, last.populations.amplitude_norm())

    def reached(step: int) -> Reached:
        return Reached(step, 0, 0.0, budget.bound, mass, size, functools.partial(snapshot, step), None, probability)

    if earlier:
        budget.resume(earlier.step, ledger.inherit(reference) + 2 * charge * norms.most(earlier.step))
    else:
        budget.charge(0.0, 4 * charge * norms.initial)
    growth, steady = np.cumsum(grows.log_growth), problem.steady
    with contextlib.closing(grid):
        yield reached(budget.step)
        for step in budget.steps_left():
            if not steady:
                velocity = _velocity(problem, step, xp)
            mass, squares = grid.step(None if steady else velocity)
            mass, size = times_power_of_two(mass, exponent), times_power_of_two(math.sqrt(squares), exponent)
            # The kernel does not measure |g|, so rounding is charged on the largest that it can be.
            largest = norms.most(step) * exp(growth[0] * step if len(growth) == 1 else growth[step - 1])
            budget.charge(0.0, charge and charge * (max(size, reference) if grows.caveat else largest))
            yield reached(step)
