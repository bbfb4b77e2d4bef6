"""The size of all that enters a run, to which its errors are relative."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from qlbm_tn.errors import InputError
from qlbm_tn.loading.fields import NORM_RANGE, require_in_range
from qlbm_tn.problem.drives import Drive
from qlbm_tn.problem.problem import Problem
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.scheme.open_faces import largest_ratio

# A level falls no faster than this, so that a state fits in a float before and after a step.
_FASTEST_DECAY = 600.0


def as_value(problem: Problem, drive: Drive) -> float:
    """What turns the field of a drive into the source, or the fixed value, that counts in the reference norm."""
    if drive.place == "source":
        return 1.0
    if drive.place == "obstacle":
        return 1 / (2 * problem.lattice.moving_weight)
    return abs(problem.boundary[drive.place[0]][drive.place[1]].law.injected) / 2


def gain(problem: Problem, drive: Drive) -> float:
    """A bound on what a field of norm 1 adds to |g|."""
    spread = math.sqrt(float((problem.lattice.weights / coefficient_ranges(problem)[0]).max()))
    return 2 * spread * as_value(problem, drive) * (largest_ratio(problem) if drive.place == "source" else 1.0)


@dataclass(frozen=True)
class InputNorms:
    """``inflow`` is what the source and the faces add to |g| in their largest step.

    A moving drive counts with its size at its ``typical_steps``. So these norms set units, and no bound rests on them.
    """

    initial: float
    reference: float
    inflow: float
    later: float  # the part of ``reference`` that enters after step 0

    @staticmethod
    def of(problem: Problem, initial: float, drives: Sequence[tuple[Drive, float]]) -> "InputNorms":
        """From the 2-norms of the initial field and of the field of each drive."""
        later = math.hypot(
            *(math.sqrt(len(one.during)) * one.peak * size * as_value(problem, one) for one, size in drives)
        )
        reference = math.hypot(initial, later)
        if not reference and any(one.may_move_mass for one, _ in drives):  # its size was only seen at some steps
            require_no_cancellation(math.inf, reference)
        require_in_range(reference, "initial, with any source and fixed value," if drives else "initial")
        return InputNorms(initial, reference, sum(one.peak * size * gain(problem, one) for one, size in drives), later)

    def most(self, step: int) -> float:
        """The most that |g| should be at ``step``, were there no growth."""
        return self.initial + step * self.inflow

    def log_level(self, decay: float, step: int) -> float:
        """The logarithm of what decay has left of the reference norm at ``step``. What enters later counts in full."""
        if not self.later:
            return -min(decay, _FASTEST_DECAY) * step
        left = math.hypot(self.initial * math.exp(-decay * step), self.later, NORM_RANGE[0])
        return min(math.log(left) - math.log(self.reference), 0.0)


def require_no_cancellation(loading_error: float, reference_norm: float) -> None:
    if loading_error > reference_norm:
        raise InputError(
            "initial or source cancels to within rounding, or lies inside obstacles, so no error is small beside "
            "it. Write it more simply."
        )
