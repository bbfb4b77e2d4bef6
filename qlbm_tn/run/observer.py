"""What a run records at each step, and what it shows to the caller's callback."""

import array
import dataclasses
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from qlbm_tn.errors import Error
from qlbm_tn.results.records import History
from qlbm_tn.support.values import refusal

SnapshotT = TypeVar("SnapshotT")


@dataclasses.dataclass(frozen=True)
class Progress(Generic[SnapshotT]):
    """The latest entry of a run's history, as a callback gets it.

    Attributes:
        step: the step that was reached.
        steps: those of the whole run.
        bond: the largest bond dimension, or 0 where there is no MPS.
        dropped_norm: what the step dropped, over the reference norm.
        error_bound: the bound so far.
        mass: the sum of phi.
        norm: the 2-norm of phi.
        snapshot: a function that returns the state itself. Call it before the callback returns.
        fraction: on the way to a steady state, the part of the work that is done. Such an entry has the step 0 and only
            a bound, and stays out of the history.
    """

    step: int
    steps: int
    bond: int
    dropped_norm: float
    error_bound: float
    mass: float
    norm: float
    snapshot: Callable[[], SnapshotT] = dataclasses.field(repr=False)
    fraction: float | None = None


def require_callback(callback: object) -> None:
    if callback is not None and not callable(callback):
        raise refusal("callback", callback, "expected a function of one argument.")


class Observer(Generic[SnapshotT]):
    def __init__(
        self, steps: int, snapshots: Collection[int], callback: Callable[[Progress[SnapshotT]], Any] | None
    ) -> None:
        require_callback(callback)
        self._steps, self._wanted = steps, frozenset(snapshots)
        self._callback = callback
        self._counts, self._amounts = array.array("q"), array.array("d")
        self.snapshots: dict[int, SnapshotT] = {}

    @property
    def needs_every_state(self) -> bool:
        """Whether the callback might ask for a snapshot. One that never does can say so."""
        return self._callback is not None and getattr(self._callback, "takes_snapshots", True)

    def record(
        self,
        step: int,
        bond: int,
        dropped: float,
        bound: float,
        mass: float,
        norm: float,
        snapshot: Callable[[], SnapshotT],
    ) -> None:
        row = (dropped, bound, mass, norm)
        self._counts.extend((step, bond))
        self._amounts.extend(row)
        if step in self._wanted:
            self.snapshots[step] = snapshot()
        if self._callback:
            self._callback(Progress(step, self._steps, bond, *row, snapshot))

    def announce(self, bound: float, fraction: float) -> None:
        """Tell the callback how far a steady solve has come."""

        def no_state() -> SnapshotT:
            raise Error("a steady solve has no state to show before its last entry, whose fraction is None.")

        if self._callback:
            self._callback(Progress(0, self._steps, 0, 0.0, bound, math.nan, math.nan, no_state, fraction))

    def carry_on(self, history: History, snapshots: Mapping[int, SnapshotT], scale: float) -> None:
        """Start from an earlier run's record. ``scale`` is its reference norm over the present one."""
        scaled = {"dropped_norm": scale * history.dropped_norm, "error_bound": scale * history.error_bound}
        self.extend(dataclasses.replace(history, **scaled))
        self.snapshots.update(snapshots)

    def extend(self, history: History) -> None:
        """Add steps that have passed."""
        amounts = history.dropped_norm, history.error_bound, history.mass, history.norm
        self._counts.frombytes(np.array([history.step, history.bond], np.int64).T.tobytes())
        self._amounts.frombytes(np.array(amounts, np.float64).T.tobytes())

    def history(self) -> History:
        return History(*np.array(self._counts).reshape(-1, 2).T, *np.array(self._amounts).reshape(-1, 4).T)
