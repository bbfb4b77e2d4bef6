"""The record of a run, step by step."""

import dataclasses

from qlbm_tn.support.floats import Array


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """One entry for each step that a run stopped at, from step 0. In a march those are all of them.

    Attributes:
        step: the number of the step.
        bond: the largest bond dimension, or 0 where there was no MPS.
        dropped_norm: what the step dropped, over the reference norm.
        error_bound: the bound so far, over the reference norm.
        mass: the sum of phi.
        norm: the 2-norm of phi.
    """

    step: Array
    bond: Array
    dropped_norm: Array
    error_bound: Array
    mass: Array
    norm: Array

    def __len__(self) -> int:
        return len(self.bond)
