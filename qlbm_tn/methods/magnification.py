"""How far a march may magnify its errors: by the proved growth factor or, where that is of no use, by a trial."""

import math
from typing import NamedTuple

from qlbm_tn.floats import Array
from qlbm_tn.lbm.flow import constant
from qlbm_tn.methods.job import Job
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.compress import compress
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.product import Multiplier, Resident, apply_in_turn
from qlbm_tn.tensor.simplify import simplify

_TRIAL_BOND, _TRIAL_TOLERANCE, _MARGIN = 16, 1e-4, 4.0


class Magnification(NamedTuple):
    """An error grows by exp(log_growth) a step, and by ``factor`` at most over any number of steps."""

    log_growth: float | Array
    factor: float = 1.0
    doubt: tuple[str, ...] = ()


def proved(job: Job, most: float) -> Magnification | None:
    """None where the scheme goes beyond the paper's, and its growth factor is unproved or above ``most``."""
    problem, (growth, by_step) = job.problem, job.growths
    if job.may_estimate and not (growth.proved and growth.log_step_norm * problem.steps <= math.log(max(most, 1.0))):
        return None
    return Magnification(growth.log_step_norm if by_step is None else by_step)


def estimated(job: Job, factor: float) -> Magnification:
    digits = job.growth.log_step_norm * job.problem.steps / math.log(10)
    known = f"the proved growth factor is 10^{digits:.0f}" if job.growth.proved else "no growth factor could be proved"
    return Magnification(0.0, factor, (f"{known}, so errors are taken to grow {factor:.3g} times at most",))


def trial(job: Job, shapes: list[MPS]) -> float:
    """March a constant field plus ``shapes`` coarsely, with nothing injected, and watch its norm.

    Errors grow where the flow piles mass up, which a positive field shows best, or where the scheme is unstable.
    """
    layout = job.layout
    level = indicator.without_padding(job.fluid or constant(layout.sizes(), layout.centre, job.flow.low[:1]), layout)
    state = Multiplier(simplify(job.flow.start())).apply(Resident.load(job.backend, level), 0.0).state
    total = state.to_mps() * (1 / (state.norm or 1.0))
    for shape in shapes:
        if size := shape.norm():
            total = total + shape * math.copysign(1 / size, total.dot(shape))
    state = Resident.load(job.backend, compress(total, _TRIAL_TOLERANCE).state)
    first = largest = state.norm
    for step in job.dynamics.steps():
        if not 1e-2 * first < state.norm < 1e30:
            break
        state = apply_in_turn(step.factors, state, _TRIAL_TOLERANCE * state.norm, _TRIAL_BOND).state
        largest = max(largest, state.norm)
    return _MARGIN * (largest / first if first else 1.0)
