"""What the dilated method returns beyond the flagged branch."""

import functools
from dataclasses import dataclass

from qlbm_tn.errors import InputError
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.quantum.sites import DilatedSites
from qlbm_tn.results.result import Result
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.mps import MPS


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
        return DilatedSites(Grid(self.problem), self.details.get("ancillas", 0), self.problem.steps.bit_length())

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
