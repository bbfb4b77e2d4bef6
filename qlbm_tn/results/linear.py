"""What the linear system returns beyond its last step: the state at every time."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlbm_tn.results.populations import MpsPopulations
from qlbm_tn.results.result import Result
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.support.arrays import to_host
from qlbm_tn.support.floats import Array, exp
from qlbm_tn.support.memory import require_memory
from qlbm_tn.support.values import read_count, refusal
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.time_sites import TimeSites, log_inverse_row


def bound_at(details: dict[str, Any], log_growth: float, step: int) -> float:
    """The error bound of one step of the solution that ``details`` describes."""
    return details["residual"] * exp(log_inverse_row(log_growth, step)) + details["loading"] * exp(log_growth * step)


@dataclass(frozen=True, eq=False, repr=False)
class LinearSystemResult(Result):
    """The result of ``method="linear-system"``, which holds the state at every time.

    Its ``details`` hold the relative ``residual``, the ``sweeps`` of the solver and the ``history_error_bound``.
    """

    @property
    def history_state(self) -> MPS:
        """Psi: h at every time."""
        return self.tensors["history"]

    @property
    def final_copy_probability(self) -> float:
        """That measuring the time of the normalised Psi gives one of the steps + 1 copies of the final state."""
        return self.details["final_copy_probability"]

    @property
    def _time(self) -> TimeSites:
        return TimeSites(self.step, self.layout.centre + 1)

    def _checked(self, step: int) -> int:
        if read_count("step", step, 0) > self.step:
            raise refusal("step", step, f"the run ends at step {self.step}.")
        return read_count("step", step, 0)

    def at_step(self, step: int) -> Snapshot:
        """Read the solution at any step.

        Args:
            step: from 0 to the last.

        Returns:
            That solution, with its own bound.

        Raises:
            InputError: for a step beyond the run.
        """
        step = self._checked(step)
        assert isinstance(self.populations, MpsPopulations)
        populations = MpsPopulations(self._time.at(self.history_state, step), self.populations.flow)
        bound = bound_at(self.details, self.growth.log_step_norm, step)
        fields = self.problem, self.settings, step, populations, bound, self.reference_norm, self.estimates
        return Snapshot(*fields, read_out_bound=self.read_out_bound)

    def time_series(self, points: Any, steps: Iterable[int] | None = None) -> Array:
        """Follow phi at some nodes.

        Args:
            points: an (m, axes) array of nodes.
            steps: which to read. Left out, it is all of them.

        Returns:
            An array indexed ``[step, point]``.

        Raises:
            InputError: for a point or a step beyond the run.
        """
        digits = self.layout.digits(to_host(self.phi.nodes(points)))
        if steps is None:
            require_memory(8 * (self.step + 1) * (len(digits) + 1), "a series of every step", "Pass steps.")
        times = np.arange(self.step + 1) if steps is None else np.array([*map(self._checked, steps)], dtype=np.int64)
        phi = self.history_state.map_site(self.layout.centre, self.state_weights[None])
        return self._time.series(phi, digits, times)
