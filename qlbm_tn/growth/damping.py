"""What the proofs of a leap need to know of its step: how errors grow, how they are damped, and when they are gone."""

import math
from typing import NamedTuple

import numpy as np

from qlbm_tn.growth.bounds import StepBounds, less_damped_growth
from qlbm_tn.growth.local_norms import contraction, slowest_relaxation
from qlbm_tn.problem.problem import Problem
from qlbm_tn.scheme.flow import coefficient_ranges, largest_ratio
from qlbm_tn.support.floats import exp

# Errors are only summed in squares while that lets them grow by no more than this times as much over the whole run.
_MOST_EXTRA_GROWTH = 30.0


class Stability(NamedTuple):
    """How a step treats an error.

    Attributes:
        log_growth: of any error, in a step.
        damped_log_growth: the same, where half of the damping of a collision is kept for the sums of squares.
        gains: what the roots of the sums of squares are multiplied by. None where errors cannot be summed that way.
        halving: a number of steps within which any error falls to half, if there is one.
        streaming_norm: a bound on the norm of streaming alone.
    """

    log_growth: float
    damped_log_growth: float
    gains: tuple[float, float] | None
    halving: float
    streaming_norm: float


def per_pair(problem: Problem) -> float:
    """Two opposite populations with a sum s and a difference j have at most this times |(s, j)| as their g."""
    return 1 / math.sqrt(2 * float(coefficient_ranges(problem)[0][1:].min()))


def per_rest(problem: Problem) -> float:
    """The same for the population at rest."""
    return 1 / math.sqrt(problem.lattice.rest_weight)


def streaming_norm(problem: Problem) -> float:
    low, high = coefficient_ranges(problem)
    copies = 2 if problem.scheme.copying_axes else 1
    return largest_ratio(problem) * math.sqrt(copies * float(high[1:].max() / low[1:].min()))


def _gains(kappa: float, log_growth: float) -> tuple[float, float]:
    """The last residual before a collision is not damped, and the first one after a collision is streamed."""
    gain = math.sqrt(2 / kappa)
    return 1 + gain * math.sqrt(max(1 - kappa, 0.0)), gain * exp(max(log_growth, 0.0))


def _halving_by_decay(log_growth: float) -> float:
    return float(math.ceil(math.log(2) / -log_growth)) if log_growth < -1e-30 else math.inf


def proved_stability(problem: Problem, decay: float, bounds: StepBounds) -> Stability:
    kappa = contraction(problem)
    growth = float(np.max(bounds.log_norms)) + (problem.decay - decay)
    if kappa > 0 and not problem.scheme.copying_axes:
        undecayed = max(less_damped_growth(problem), 0.0)
        damped = max(undecayed - decay, growth)
        if (max(damped, 0.0) - max(growth, 0.0)) * problem.steps <= math.log(_MOST_EXTRA_GROWTH):
            halving = min(_halving_by_decay(damped), _halving_by_faces(problem, kappa, undecayed))
            return Stability(growth, damped, _gains(kappa, undecayed), halving, streaming_norm(problem))
    return Stability(growth, growth, None, _halving_by_decay(growth), streaming_norm(problem))


def weighted_stability(problem: Problem, decay: float, log_growth: float) -> Stability:
    """From the growth of a step in a weighted norm, in which nothing is known of damping."""
    growth = log_growth + (problem.decay - decay)
    return Stability(growth, growth, None, math.inf, streaming_norm(problem))


def estimated_stability(problem: Problem, decay: float) -> Stability:
    """As if no step magnified an error. The caller multiplies the bound by the growth that it expects."""
    kappa = 1 - slowest_relaxation(problem) ** 2
    halving = min(_halving_by_decay(-decay), _halving_by_faces(problem, kappa, 0.0))
    return Stability(-decay, -decay, _gains(kappa, 0.0), halving, streaming_norm(problem))


def _halving_by_faces(problem: Problem, kappa: float, log_growth: float) -> float:
    """Any mass can be written as a flux out through a face that holds a value, and that bounds how long it stays."""
    lengths = [
        length
        for length, pair in zip(problem.shape, problem.boundary, strict=True)
        if any(face.law.reflected == -1 and not face.law.balanced for face in pair)
    ]
    if not lengths:
        return math.inf
    as_flux = (2 * min(lengths) + 1) / 3 * per_pair(problem) + per_rest(problem) / 2
    as_flux = (as_flux + 1) * problem.capacity_gain - 1
    root = math.sqrt(2 / kappa) * (math.sqrt(max(1 - kappa, 0.0)) * (as_flux + 1) + as_flux)
    steps = float(math.ceil((2.6 * root) ** 2))
    left = exp(2 * max(log_growth, 0.0) * steps) * (root / math.sqrt(steps) + (as_flux + 1) / steps)
    return steps if left <= 0.5 else math.inf
