"""method="dense": the classical LBM on plain arrays, for comparison."""

import contextlib
import functools
import math
from typing import cast

import numpy as np

from qlbm_tn.errors import Error
from qlbm_tn.floats import UNIT_ROUNDOFF, exp, norm, scale, split_scale, times_power_of_two
from qlbm_tn.lbm.loading import require_in_range
from qlbm_tn.memory import require_memory
from qlbm_tn.methods.budget import Budget
from qlbm_tn.methods.job import Job
from qlbm_tn.methods.populations import ArrayPopulations
from qlbm_tn.methods.result import Result, Snapshot
from qlbm_tn.problem.sources import mesh, tiles


def run(job: Job) -> Result:
    problem, settings = job.problem, job.settings
    lattice, shape = problem.lattice, problem.shape
    copies = (4 + len(settings.snapshots)) * lattice.size + 2 * len(shape) + 2
    require_memory(8 * copies * math.prod(shape), f'method "dense" on shape {shape}', 'Use method "march".')
    velocity = [source.compact(mesh([0] * len(shape), shape)) for source in problem.velocity]
    least = lattice.moving_weight - lattice.drift * max(float(np.abs(part).max()) for part in velocity)
    # Each population takes about eight roundings a step, on terms up to |omega| + |1 - omega| <= 3 times |g|.
    rounding = UNIT_ROUNDOFF * (24 + 2 / math.sqrt(least))
    growth = job.growth
    budget = Budget(settings.epsilon, problem.steps, growth.log_step_norm, rounding)

    phi = np.zeros(shape)
    for tile in tiles(shape):
        for source in problem.initial:
            phi[tile] += source.compact(tile)
    reference = norm(phi)
    require_in_range(reference)
    phi, exponent = split_scale(phi)
    charge = rounding if reference else 0.0
    budget.prepay(3 * charge)

    grid = job.backend.dense_lattice(phi, lattice.weights, [lattice.drift * part for part in velocity], problem.omega)

    def snapshot(step: int) -> Snapshot:
        if step != budget.step:
            raise Error(f"the dense method has moved past step {step}: call snapshot() inside the callback.")
        populations = ArrayPopulations(scale(grid.populations(), exponent), velocity)
        return Snapshot(problem, settings, step, populations, budget.bound, reference, ())

    with contextlib.closing(grid):
        for step in range(problem.steps + 1):
            mass, squares = grid.step() if step else (float(phi.sum()), norm(phi) ** 2)
            # The kernel does not measure |g|, so rounding is charged on the largest that it can be.
            budget.charge(0.0, charge and charge * exp(growth.log_step_norm * step))
            mass, size = (times_power_of_two(value, exponent) for value in (mass, math.sqrt(squares)))
            job.observer.record(step, 0, 0.0, budget.bound, mass, size, functools.partial(snapshot, step))
            if settings.strict and budget.give_up():
                break
        last = snapshot(budget.step)
    result = job.result(last, "dense", amplitude_norm=cast(ArrayPopulations, last.populations).amplitude_norm())
    return budget.settle(result, result.error_bound, settings.strict, None)
