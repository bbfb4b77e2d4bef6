"""The size of all that enters a run, to which its errors are relative."""

import math
from dataclasses import dataclass

from qlbm_tn.loading.fields import require_in_range
from qlbm_tn.problem.problem import Problem
from qlbm_tn.scheme.flow import coefficient_ranges


@dataclass(frozen=True)
class InputNorms:
    """``inflow`` bounds what the source and the faces add to |g| in one step."""

    initial: float
    reference: float
    inflow: float

    @staticmethod
    def of(problem: Problem, initial: float, source: float) -> "InputNorms":
        """From the 2-norms of the initial field and of the source."""
        faces = problem.scheme.face_norms
        reference = math.hypot(initial, math.sqrt(problem.steps) * math.hypot(source, *faces))
        require_in_range(reference, "initial, with any source and fixed value," if source or any(faces) else "initial")
        spread = math.sqrt(float((problem.lattice.weights / coefficient_ranges(problem)[0]).max()))
        return InputNorms(initial, reference, 2 * spread * (source + sum(faces)))

    def most(self, step: int) -> float:
        """A bound on |g| at ``step``, were there no growth."""
        return self.initial + step * self.inflow
