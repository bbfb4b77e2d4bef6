"""The records of a run: its history step by step, and the facts that later proofs and decisions read."""

import dataclasses
from typing import Any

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


@dataclasses.dataclass
class Facts:
    """Each is None unless the run's method has it. A result's ``details`` repeat them for the user.

    Attributes:
        working_epsilon: the budget relative to the input, where epsilon is relative to something else.
        estimated_growth: the factor by which errors were taken to grow, without a proof.
        weighted_growth: the proved factor that the bound holds for its weighted norm.
        outgrew_memory: True if a leap stopped because its bases no longer fitted.
        alpha, ancillas, qubits, degree: of a dilated run's step, and of the polynomial that amplifies it.
        residual, loading, final_copy_probability: of the linear system.
    """

    working_epsilon: float | None = None
    estimated_growth: float | None = None
    weighted_growth: float | None = None
    outgrew_memory: bool | None = None
    alpha: float | None = None
    ancillas: int | None = None
    qubits: int | None = None
    degree: int | None = None
    residual: float | None = None
    loading: float | None = None
    final_copy_probability: float | None = None

    def known(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}
