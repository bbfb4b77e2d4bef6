"""What a method hands to the driver: an estimate of its cost, and the states that it reaches."""

from collections.abc import Callable, Generator
from typing import NamedTuple

from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.run.readings import Reading


class Reached(NamedTuple):
    """A step that a method has reached. The first six members are its row of the history.

    Attributes:
        bond: the largest bond dimension, or 0 where no MPS was formed.
        snapshot: makes the solution at this step. The driver calls it only where that is wanted.
        rescue: the same on the host, for a run whose device has run out of memory.
        log10_probability: of the flagged branch, given the snapshot, if the method has a better way than from |g|.
        reading: that of the run's targets. Where a method leaves it out, the driver reads the snapshot.
        passed: whether the method has already gone on, so that there is no snapshot of this step.
    """

    step: int
    bond: int
    dropped: float
    bound: float
    mass: float
    norm: float
    snapshot: Callable[[], Snapshot]
    rescue: Callable[[], Snapshot] | None = None
    log10_probability: Callable[[Snapshot], float] | None = None
    reading: Reading | None = None
    passed: bool = False

    @staticmethod
    def of(snapshot: Snapshot, bond: int, dropped: float = 0.0) -> "Reached":
        """For a solution that has already been formed."""
        row = snapshot.step, bond, dropped, snapshot.population_bound, snapshot.mass, snapshot.phi.norm()
        return Reached(*row, lambda: snapshot)


States = Generator[Reached, None, None]


class Route(NamedTuple):
    """How a method would solve one problem. It holds nothing that a run changes, so it can be taken many times.

    Attributes:
        states: yields the states of one run in order, from its first step to the last that it reaches.
        seconds: a rough estimate of the time, if there is one.
        outgrows: why the run will not fit in max_memory, if it is not expected to.
        fits_at_first: whether it still gets some way in that case.
    """

    states: Callable[[Ledger], States]
    seconds: float | None = None
    outgrows: str | None = None
    fits_at_first: bool = True
