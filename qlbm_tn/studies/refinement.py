"""Comparisons with the analytic hill: as the grid is refined, and in the twelve settings of the paper's figures."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.loading.fields import load_field
from qlbm_tn.problem.entries import read_entries
from qlbm_tn.problem.outside import Setting
from qlbm_tn.problem.problem import MAX_AXIS, Problem, require_problem
from qlbm_tn.results.field import Field, MpsField
from qlbm_tn.simulation import plan, simulate
from qlbm_tn.support.floats import Array
from qlbm_tn.support.values import read_count, refusal
from qlbm_tn.tensor.layout import Layout


def gauss_hill(problem: Problem, step: int | None = None) -> Field:
    """Work out the paper's analytic solution: each hill moves by u t, and widens to sigma^2 + 2 D t.

    As in the paper, a hill does not come back round the edge, unless its entry has ``periodic = true``.

    Args:
        problem: Gaussians in uniform flow.
        step: the time. Left out, it is the last step.

    Returns:
        The solution of the differential equation at the nodes.

    Raises:
        InputError: for any other case.
    """
    time = problem.steps if step is None else read_count("step", step, 0)
    velocity = problem.uniform_velocity
    if not problem.periodic or problem.source or problem.decay:
        raise InputError("the analytic Gauss hill holds without boundaries, obstacles, sources and decay.")
    if velocity is None:
        raise InputError("velocity is not uniform: the analytic Gauss hill holds in uniform flow alone.")
    hills = []
    for source in problem.initial:
        hill = source.given
        if not isinstance(hill, dict) or hill["kind"] != "gaussian":
            raise InputError(f"{source.key} is not a gaussian: the analytic Gauss hill needs gaussian entries alone.")
        sigma = math.hypot(hill["sigma"], math.sqrt(2 * problem.diffusivity * time))
        center = [start + speed * time for start, speed in zip(hill["center"], velocity, strict=True)]
        amplitude = hill["amplitude"] * (hill["sigma"] / sigma) ** len(problem.shape)
        hills.append(hill | {"center": center, "sigma": sigma, "amplitude": amplitude})
    layout = Layout(problem.shape)
    return MpsField(load_field(read_entries("initial", hills, Setting(problem.shape)), layout, 1e-14).state, layout)


class Level(NamedTuple):
    """One grid of a refinement study.

    Attributes:
        shape: its nodes on each axis.
        steps: the steps that it took.
        method: the method that ran.
        error: the distance from the analytic solution, over the norm of that.
        error_bound: the solver's own bound, in the same unit.
    """

    shape: tuple[int, ...]
    steps: int
    method: str
    error: float
    error_bound: float

    @property
    def resolved(self) -> bool:
        """Whether the error is that of the LBM, and not that of the solver."""
        return self.error > 10 * self.error_bound


@dataclass(frozen=True)
class Convergence:
    """A case on ever finer grids, each compared with the analytic solution.

    Attributes:
        levels: one for each grid, from the coarsest.
    """

    levels: tuple[Level, ...]

    @property
    def order(self) -> float:
        """The least-squares slope of the resolved errors against the grid spacing. NaN with fewer than two."""
        points = [(-np.log(level.shape[0]), np.log(level.error)) for level in self.levels if level.resolved]
        return statistics.linear_regression(*zip(*points, strict=True)).slope if len(points) > 1 else np.nan


def _refined(problem: Problem, factor: int) -> Problem:
    hills = [
        hill | {"center": [factor * x for x in hill["center"]], "sigma": factor * hill["sigma"], "periodic": True}
        for hill in problem.to_dict()["initial"]
    ]
    shape, steps = [factor * length for length in problem.shape], factor**2 * problem.steps
    velocity, solver = [speed / factor for speed in problem.uniform_velocity or ()], {"device": problem.solver.device}
    return problem.replace(shape=shape, steps=steps, velocity=velocity, initial=hills, solver=solver)


def convergence(
    problem: Problem, levels: int = 6, epsilon: float = 1e-10, callback: Callable[[Level], Any] | None = None
) -> Convergence:
    """Refine a case again and again, with twice the nodes, half the velocity and four times the steps.

    Args:
        problem: Gaussians in uniform flow. Each is made periodic, as the grid is.
        levels: how many grids to run.
        epsilon: the solver's budget on each.
        callback: called with each ``Level`` once it is finished.

    Returns:
        The errors, and the order that fits them.

    Raises:
        InputError: for a case that has no analytic solution.
    """
    if not gauss_hill(require_problem(problem), 0).norm() or not problem.steps:
        raise InputError("the case has no field or no steps, so there is no error to measure.")
    last = min(read_count("levels", levels, 2), 64) - 1
    if max(problem.shape) << last > MAX_AXIS or problem.steps << 2 * last > 2**62:
        raise refusal("levels", levels, "the finest grid would pass 2^40 nodes an axis or 2^62 steps. Use fewer.")
    found = []
    for level in range(levels):
        refined = _refined(problem, 2**level)
        result, exact = simulate(refined, epsilon, "leap"), gauss_hill(refined)
        error, bound = result.distance(exact), result.error_bound * result.reference_norm
        found.append(Level(refined.shape, refined.steps, result.method, error / exact.norm(), bound / exact.norm()))
        if callback:
            callback(found[-1])
    return Convergence(tuple(found))


class Comparison(NamedTuple):
    """phi at the last step, three ways."""

    problem: Problem
    analytic: Array
    classical: Array
    quantum: Array
    error_bound: float
    success_probability: float


def settings(dimensions: int) -> list[Problem]:
    """The six Gauss hills of the paper's figure in one dimension, or in two."""
    length, sigma, durations = {1: (128, 15, (20, 40)), 2: (64, 5, (10, 30))}[dimensions]
    hill = {"kind": "gaussian", "center": [length / 2] * dimensions, "sigma": sigma, "amplitude": 0.3}
    runs = itertools.product((0.8, 1.0, 1.3), durations)
    return [Problem([length] * dimensions, tau, steps, [0.2] * dimensions, hill) for tau, steps in runs]


def compare(problem: Problem, epsilon: float = 1e-10) -> Comparison:
    quantum, classical = (simulate(problem, epsilon, method) for method in ("march", "dense"))
    fields = (gauss_hill(problem).to_numpy(), classical.phi.to_numpy(), quantum.phi.to_numpy())
    return Comparison(problem, *fields, quantum.error_bound, quantum.success_probability)


class EncodingRun(NamedTuple):
    """A dilated run. ``error`` is its distance from the dense LBM, in the units of ``error_bound``."""

    name: str
    steps: int
    log10_probability: float
    degree: int
    error: float
    error_bound: float


def compare_encodings(problem: Problem, epsilon: float | None = None) -> Iterator[EncodingRun]:
    """Each encoding after 1, 2, 4, ... steps, up to those of ``problem``."""
    ways = {"amplified": ("paper", "auto"), "paper": ("paper", "none"), "tight": ("tight", "none")}
    plan(problem, epsilon=epsilon, method="dilated", encoding="paper", amplification="auto")  # refuses at once
    for steps in sorted({*(2**k for k in range(problem.steps.bit_length())), problem.steps}):
        shorter = problem.replace(steps=steps, solver={"epsilon": problem.solver.epsilon})
        dense = simulate(shorter, method="dense")
        for name, (encoding, amplification) in ways.items():
            run = simulate(shorter, epsilon, "dilated", encoding=encoding, amplification=amplification)
            error = run.distance(dense) / (run.reference_norm or 1.0)
            degree = run.facts.degree or 1
            yield EncodingRun(name, steps, run.log10_success_probability, degree, error, run.error_bound)
