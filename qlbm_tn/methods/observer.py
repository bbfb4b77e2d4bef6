"""What a run records at each step, and what it shows to the caller's callback."""

import array
import dataclasses
from collections.abc import Callable, Collection
from typing import Any, Generic, TypeVar

import numpy as np

from qlbm_tn.floats import Array
from qlbm_tn.problem.values import refusal

SnapshotT = TypeVar("SnapshotT")


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """One entry for each step, from step 0. ``dropped_norm`` and ``error_bound`` are relative to the reference norm."""

    bond: Array
    dropped_norm: Array
    error_bound: Array
    mass: Array
    norm: Array

    @property
    def step(self) -> Array:
        return np.arange(len(self))

    def __len__(self) -> int:
        return len(self.bond)


@dataclasses.dataclass(frozen=True)
class Progress(Generic[SnapshotT]):
    """The latest entry of the history. ``snapshot()`` gives the state itself."""

    step: int
    steps: int
    bond: int
    dropped_norm: float
    error_bound: float
    mass: float
    norm: float
    snapshot: Callable[[], SnapshotT] = dataclasses.field(repr=False)


class Observer(Generic[SnapshotT]):
    def __init__(
        self, steps: int, snapshots: Collection[int], callback: Callable[[Progress[SnapshotT]], Any] | None
    ) -> None:
        if callback is not None and not callable(callback):
            raise refusal("callback", callback, "expected a function of one argument.")
        self._steps, self._wanted, self._callback = steps, frozenset(snapshots), callback
        self._rows = array.array("d")
        self.snapshots: dict[int, SnapshotT] = {}

    def record(
        self,
        bond: int,
        dropped: float,
        bound: float,
        mass: float,
        norm: float,
        snapshot: Callable[[], SnapshotT],
    ) -> None:
        row = (bond, dropped, bound, mass, norm)
        step = len(self._rows) // len(row)
        self._rows.extend(row)
        if step in self._wanted:
            self.snapshots[step] = snapshot()
        if self._callback is not None:
            self._callback(Progress(step, self._steps, *row, snapshot))

    def history(self) -> History:
        bond, *others = np.array(self._rows).reshape(-1, len(dataclasses.fields(History))).T
        return History(bond.astype(np.int64), *others)
