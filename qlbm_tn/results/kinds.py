"""The results of the two quantum methods, which hold more than the last step."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.quantum.wiring import DilatedSites
from qlbm_tn.results.records import Facts
from qlbm_tn.results.result import Result
from qlbm_tn.results.snapshot import MpsPopulations, Snapshot
from qlbm_tn.support.floats import Array, exp, to_host
from qlbm_tn.support.memory import require_memory
from qlbm_tn.support.values import read_count, refusal
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.time_sites import TimeSites, log_inverse_row


@dataclass(frozen=True, eq=False, repr=False)
class DilatedResult(Result):
    """The result of ``method="dilated"``, which also holds the whole quantum state.

    Its ``details`` say which encoding and amplification ran, and hold the ``state_error_bound`` of the whole state.
    """

    @property
    def dilated_state(self) -> MPS:
        """Counter, ancillas and system together, of norm 1."""
        if "dilated" not in self.tensors:
            raise InputError(
                "only the flagged branch was followed: the paper's encoding keeps its whole state on a few nodes, "
                'and without amplification. Use encoding "tight".'
            )
        return self.tensors["dilated"]

    @functools.cached_property
    def sites(self) -> DilatedSites:
        """The order of the sites of ``dilated_state``."""
        return DilatedSites(Grid(self.problem), self.facts.ancillas or 0, self.problem.steps.bit_length())

    @property
    def total_norm(self) -> float:
        """The 2-norm of ``dilated_state``, which is 1 but for its error."""
        return self.dilated_state.norm()

    def counter_distribution(self) -> Array:
        """The probability of each value of the counter. That of 0 is the success probability."""
        distribution = self.sites.counter_distribution(self.dilated_state)
        distribution[0] = self.reference_norm and self.success_probability  # however faint it is
        return distribution

    def statevector(self) -> Array:
        """The whole state, in the order of the exported circuit: counter, ancillas, block, x, y."""
        return self.sites.statevector(self.dilated_state)


def bound_at(facts: Facts, log_growth: float, step: int) -> float:
    """The error bound of one step of the solution that ``facts`` describe."""
    assert facts.residual is not None and facts.loading is not None
    return facts.residual * exp(log_inverse_row(log_growth, step)) + facts.loading * exp(log_growth * step)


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
        return self.facts.final_copy_probability or 0.0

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
        bound = bound_at(self.facts, self.growth.log_step_norm, step)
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


RESULT_TYPES: dict[str, type[Result]] = {kind.__name__: kind for kind in (Result, DilatedResult, LinearSystemResult)}
