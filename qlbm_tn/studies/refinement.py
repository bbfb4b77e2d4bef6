"""A convergence study: the LBM against the analytic hill, as the grid is refined under diffusive scaling."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.problem.problem import MAX_AXIS, Problem, require_problem
from qlbm_tn.simulation import simulate
from qlbm_tn.studies.analytic import gauss_hill
from qlbm_tn.support.values import read_count, refusal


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
    case: dict[str, Any] = problem.to_dict()
    hills = [
        hill | {"center": [factor * x for x in hill["center"]], "sigma": factor * hill["sigma"], "periodic": True}
        for hill in case["initial"]
    ]
    return problem.replace(
        shape=[factor * length for length in problem.shape],
        steps=factor**2 * problem.steps,
        velocity=[speed / factor for speed in problem.uniform_velocity or ()],
        initial=hills,
        solver={"device": problem.solver.device},
    )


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
