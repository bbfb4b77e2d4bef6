"""A step that a leap has reached."""

from collections.abc import Callable
from typing import NamedTuple

from qlbm_tn.methods.job import Job
from qlbm_tn.methods.result import Snapshot
from qlbm_tn.tensor.compress import orthonormalisation_allowance
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.product import Multiplier, Resident


class Landing(NamedTuple):
    """The arguments of ``Observer.record``, and then |g| if it is known. ``bond`` is 0 where no MPS was formed."""

    step: int
    bond: int
    dropped: float
    bound: float
    mass: float
    norm: float
    snapshot: Callable[[], Snapshot]
    amplitude_norm: float | None = None


def exact_landing(job: Job, step: int, state: MPS, bound: float) -> Landing:
    """From the MPS of h over the reference norm, which is cut down to ``max_bond`` here."""
    dropped, cap = 0.0, job.settings.max_bond
    if cap and state.max_bond > cap:
        identity = Multiplier(MPO.identity(state.sizes))
        capped, dropped, rounding = identity.apply(Resident.load(job.backend, state), 0.0, cap)
        bound += dropped + rounding + orthonormalisation_allowance(state)
        state = capped.to_mps()
    snapshot = job.snapshot(step, state * job.reference_norm, bound)
    return Landing(step, state.max_bond, dropped, bound, snapshot.mass, snapshot.phi.norm(), lambda: snapshot)
