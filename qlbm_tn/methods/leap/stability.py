"""What the proofs of a leap need to know of its step: how errors grow, how they are damped, and when they are gone."""

import math

import numpy as np

from qlbm_tn.methods.leap.account import Stability
from qlbm_tn.methods.leap.model import Model
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.scheme.growth import StepBounds, less_damped_growth
from qlbm_tn.scheme.local_norms import contraction
from qlbm_tn.scheme.open_faces import largest_ratio
from qlbm_tn.support.floats import exp

# Errors are only summed in squares while that lets them grow by no more than this times as much over the whole run.
_MOST_EXTRA_GROWTH = 30.0


def streaming_norm(model: Model) -> float:
    low, high = coefficient_ranges(model.problem)
    copies = 2 if model.problem.scheme.copying_axes else 1
    return largest_ratio(model.problem) * math.sqrt(copies * float(high[1:].max() / low[1:].min()))


def _gains(kappa: float, log_growth: float) -> tuple[float, float]:
    """The last residual before a collision is not damped, and the first one after a collision is streamed."""
    gain = math.sqrt(2 / kappa)
    return 1 + gain * math.sqrt(max(1 - kappa, 0.0)), gain * exp(max(log_growth, 0.0))


def _halving_by_decay(log_growth: float) -> float:
    return float(math.ceil(math.log(2) / -log_growth)) if log_growth < -1e-30 else math.inf


def proved_stability(model: Model, bounds: StepBounds) -> Stability:
    problem, kappa = model.problem, contraction(model.problem)
    growth = float(np.max(bounds.log_norms)) + (problem.decay - model.decay)
    if kappa > 0 and not problem.scheme.copying_axes:
        undecayed = max(less_damped_growth(problem), 0.0)
        damped = max(undecayed - model.decay, growth)
        if (max(damped, 0.0) - max(growth, 0.0)) * problem.steps <= math.log(_MOST_EXTRA_GROWTH):
            halving = min(_halving_by_decay(damped), _halving_by_faces(model, kappa, undecayed))
            return Stability(growth, damped, _gains(kappa, undecayed), halving, streaming_norm(model))
    return Stability(growth, growth, None, _halving_by_decay(growth), streaming_norm(model))


def weighted_stability(model: Model, log_growth: float) -> Stability:
    """From the growth of a step in a weighted norm, in which nothing is known of damping."""
    growth = log_growth + (model.problem.decay - model.decay)
    return Stability(growth, growth, None, math.inf, streaming_norm(model))


def estimated_stability(model: Model) -> Stability:
    """As if no step magnified an error. The caller multiplies the bound by the growth that it expects."""
    kappa = 1 - model.slowest_relaxation**2
    halving = min(_halving_by_decay(-model.decay), _halving_by_faces(model, kappa, 0.0))
    return Stability(-model.decay, -model.decay, _gains(kappa, 0.0), halving, streaming_norm(model))


def _halving_by_faces(model: Model, kappa: float, log_growth: float) -> float:
    """Any mass can be written as a flux out through a face that holds a value, and that bounds how long it stays."""
    problem = model.problem
    lengths = [
        length
        for length, pair in zip(problem.shape, problem.boundary, strict=True)
        if any(face.law.reflected == -1 and not face.law.balanced for face in pair)
    ]
    if not lengths:
        return math.inf
    as_flux = (2 * min(lengths) + 1) / 3 * model.per_pair + model.per_rest / 2
    as_flux = (as_flux + 1) * problem.capacity_gain - 1
    root = math.sqrt(2 / kappa) * (math.sqrt(max(1 - kappa, 0.0)) * (as_flux + 1) + as_flux)
    steps = float(math.ceil((2.6 * root) ** 2))
    left = exp(2 * max(log_growth, 0.0) * steps) * (root / math.sqrt(steps) + (as_flux + 1) / steps)
    return steps if left <= 0.5 else math.inf
