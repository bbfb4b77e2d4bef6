"""The twelve settings of the paper's two figures."""

from typing import NamedTuple

from qlbm_tn.floats import Array
from qlbm_tn.methods.analytic import gauss_hill
from qlbm_tn.problem.problem import Problem
from qlbm_tn.simulation import simulate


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
    return [
        Problem([length] * dimensions, tau, steps, [0.2] * dimensions, hill)
        for tau in (0.8, 1.0, 1.3)
        for steps in durations
    ]


def compare(problem: Problem, epsilon: float = 1e-10) -> Comparison:
    quantum, classical = (simulate(problem, epsilon, method) for method in ("march", "dense"))
    fields = (gauss_hill(problem).to_numpy(), classical.phi.to_numpy(), quantum.phi.to_numpy())
    return Comparison(problem, *fields, quantum.error_bound, quantum.success_probability)
