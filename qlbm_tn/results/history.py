"""The record of a run, step by step."""

import dataclasses

from qlbm_tn.support.floats import Array


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """One entry for each step that a run stopped at, from step 0: in a march, all of them.

    ``dropped_norm`` and ``error_bound`` are relative to the reference norm. ``bond`` is 0 where there was no MPS.
    """

    step: Array
    bond: Array
    dropped_norm: Array
    error_bound: Array
    mass: Array
    norm: Array

    def __len__(self) -> int:
        return len(self.bond)
