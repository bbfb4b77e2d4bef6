"""How many steps a leap takes at once."""

import numpy as np

from qlbm_tn.methods.leap.slab import SHORTEST_SLAB, STAGES
from qlbm_tn.support.floats import Array

# A slab aims to use this part of what it is allowed, so that few have to be taken again.
_AIM = 0.25
# It does so if the last coefficient of its path is about this part of it.
_LAST_TERM = 0.01
# While a slab changes the field by this part of it, the solver's iterations rise faster than the length beyond so many.
_MOVING, _ITERATIONS = 0.02, 44
_FIRST_WAIT, _MOST_FACTOR = 8, 1024.0


class Pace:
    """The length of the next slab, which follows the ``load`` of the last: its error in time over what was allowed.

    Where even the ``shortest`` slab fails, single steps are taken, and twice as many after each further failure.
    """

    def __init__(self, length: int = SHORTEST_SLAB) -> None:
        self.length, self._single_steps, self._wait, self._failed = length, _FIRST_WAIT, _FIRST_WAIT, False

    def next_length(self, steps_left: int, shortest: int, longest: float) -> int:
        if self._single_steps or min(steps_left, longest) < shortest:
            return 1
        length = int(min(max(self.length, shortest), longest))
        if steps_left < max(1.15 * length, length + shortest) and not (self._failed and length < steps_left):
            return steps_left
        return max(min(length, (steps_left + 1) // 2), shortest)

    def fail(self, length: int, load: float, shortest: int) -> None:
        order = 3 if self._failed else STAGES - 2  # near an edge in time the error falls more slowly
        self.length, self._failed = int(length * min(max((_AIM / load) ** (1 / order), 0.1), 0.75)), True
        if length <= shortest:
            self._wait *= 2
            self._single_steps = self._wait

    def succeed(self, start: int, length: int, load: float, terms: Array, iterations: int) -> None:
        """``terms`` are the norms of the path's coefficients, each over what the slab was allowed."""
        if length == 1:
            self._single_steps = max(self._single_steps - 1, 0)
            return
        factor = min((_AIM / max(load, 1e-30)) ** (1 / (STAGES - 1)), 4.0)
        if load < _AIM / 10 and length < 4 * start:  # the time scale of an edge that diffuses grows with its age
            factor *= (1 + length / start) ** 0.75
        if load < _AIM / 4:  # so small an error is partly that of the solver, and the path itself says more
            safe = (_LAST_TERM / np.maximum(terms[1:], 1e-30)) ** (1 / np.arange(1, STAGES))
            factor = max(factor, min(float(safe.max()), _MOST_FACTOR))
        if terms[1] > _MOVING * terms[0]:
            factor = min(
                factor, max(_ITERATIONS / max(iterations, 1), 0.5) ** (0.5 if iterations > _ITERATIONS else 1.5)
            )
        self.length, self._failed = int(length * (min(factor, 1.2) if self._failed else factor)), False
