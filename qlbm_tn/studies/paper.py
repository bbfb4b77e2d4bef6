"""The twelve settings of the paper's two figures."""

from collections.abc import Iterator
from typing import NamedTuple

from qlbm_tn.problem.problem import Problem
from qlbm_tn.simulation import plan, simulate
from qlbm_tn.studies.analytic import gauss_hill
from qlbm_tn.support.floats import Array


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
