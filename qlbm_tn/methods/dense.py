"""method="dense": the classical LBM on plain arrays, for comparison."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qlbm_tn.backends.base import Scheme
from qlbm_tn.errors import Error
from qlbm_tn.floats import UNIT_ROUNDOFF, Array, exp, norm, scale, times_power_of_two
from qlbm_tn.lbm.flow import coefficient_ranges
from qlbm_tn.lbm.loading import require_in_range
from qlbm_tn.memory import require_memory
from qlbm_tn.methods import magnification
from qlbm_tn.methods.budget import Budget
from qlbm_tn.methods.job import Job
from qlbm_tn.methods.populations import ArrayPopulations
from qlbm_tn.methods.result import Result, Snapshot
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Samples, Source, mesh, tiles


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


def _scheme(problem: Problem, solid: Array | None, source: Array | None, exponent: int) -> Scheme:
    lattice = problem.lattice
    return Scheme(
        problem.shape,
        lattice.directions,
        lattice.weights,
        lattice.slopes,
        (problem.omega, problem.even_omega),
        math.exp(-problem.decay),
        tuple(tuple((face.rule, math.ldexp(face.value, -exponent)) for face in pair) for pair in problem.boundary),
        solid,
        None if source is None else scale(source, -exponent),
    )


def run(job: Job) -> Result:
    problem, settings, earlier = job.problem, job.settings, job.earlier
    lattice, shape = problem.lattice, problem.shape
    backend = job.placement.for_dense(math.prod(shape))
    xp = backend.xp
    needed = 8 * math.prod(shape) * ((4 + len(settings.snapshots)) * lattice.size + 2 * len(shape) + 4)
    require_memory(needed, f'method "dense" on shape {shape}', 'Use method "march".', backend.memory)
    least = float(coefficient_ranges(problem)[0].min())
    # Each population takes about eight roundings a step, on terms up to |omega| + |1 - omega| <= 3 times |g|.
    rounding = UNIT_ROUNDOFF * (24 + 2 / math.sqrt(least)) * (2 if problem.extensions else 1)
    grows = magnification.proved(job, settings.epsilon / (4 * rounding * (problem.steps + 4) ** (1 + job.driven / 2)))
    # Without a proof: where no population turns negative, mass is conserved, and it cannot pile up beyond one node.
    grows = grows or magnification.estimated(job, math.sqrt(math.prod(shape) / least))
    job.doubt(*grows.doubt)
    job.details |= {"estimated_growth": grows.factor} if grows.doubt else {}
    budget = Budget(settings.epsilon, problem.steps, grows.log_growth, rounding * grows.factor)

    solid = functools.reduce(xp.logical_or, (_summed([e], shape, xp) > 0 for e in problem.obstacle), xp.zeros((), bool))
    source = _summed(problem.source, shape, xp) * ~solid if problem.source else None
    job.source_norm, velocity = (
        0.0 if source is None else norm(source),
        _velocity(problem, earlier.step if earlier else 0, xp),
    )
    if earlier:
        assert isinstance(earlier.populations, ArrayPopulations)
        f = earlier.populations.values
    else:
        phi = _summed(problem.initial, shape, xp) * ~solid
        job.initial_norm = norm(phi)
        require_in_range(job.initial_norm)
        f = lattice.equilibrium(velocity) * phi
    reference = job.reference_norm
    exponent = math.frexp(reference)[1]
    scheme = _scheme(problem, solid if problem.obstacle else None, source, exponent)
    grid = backend.dense_lattice(scheme, scale(f, -exponent), velocity)
    charge = rounding * grows.factor / reference if reference else 0.0

    def snapshot(step: int) -> Snapshot:
        if step != budget.step:
            raise Error(f"the dense method has moved past step {step}: call snapshot() inside the callback.")
        populations = ArrayPopulations(scale(grid.populations(), exponent), velocity, lattice)
        return Snapshot(problem, settings, step, populations, budget.bound, reference, job.doubts)

    if earlier:
        budget.resume(earlier.step, job.inherited_bound + 2 * charge * job.most_norm(earlier.step))
    else:
        budget.charge(0.0, 4 * charge * job.initial_norm)
        job.observer.record(0, 0, 0.0, budget.bound, float(phi.sum()), job.initial_norm, functools.partial(snapshot, 0))
    del f
    inflow, growth = job.most_norm(1) - job.most_norm(0), np.cumsum(grows.log_growth)
    with contextlib.closing(grid):
        for step in range(budget.step + 1, problem.steps + 1):
            if not problem.steady:
                velocity = _velocity(problem, step, xp)
            mass, squares = grid.step(None if problem.steady else velocity)
            mass, size = (times_power_of_two(value, exponent) for value in (mass, math.sqrt(squares)))
            # The kernel does not measure |g|, so rounding is charged on the largest that it can be.
            largest = (job.initial_norm + step * inflow) * exp(
                growth[0] * step if len(growth) == 1 else growth[step - 1]
            )
            budget.charge(0.0, charge and charge * (max(size, reference) if grows.doubt else largest))
            job.observer.record(step, 0, 0.0, budget.bound, mass, size, functools.partial(snapshot, step))
            if settings.strict and budget.give_up():
                break
        last = snapshot(budget.step)
    result = job.result(last, "dense")
    return budget.settle(result, result.error_bound, settings.strict, None)
