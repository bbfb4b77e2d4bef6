"""A velocity that is given at some times, and is linear between them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.evaluation import Measured
from qlbm_tn.problem.sources import Samples, Source, mesh
from qlbm_tn.readers.wanted import Gridded, Wanted
from qlbm_tn.support.arrays import is_array, to_host
from qlbm_tn.support.floats import Array
from qlbm_tn.support.values import Finite, read, read_table, refusal

_SECONDS = {"": 1, "s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
_SECONDS |= {"d": 86400, "day": 86400}


def has_frames(given: Any) -> bool:
    return isinstance(given, dict) and "times" in given


def _require_times(key: str, times: Sequence[float], duration: float) -> None:
    if len(times) < 2 or times[0] != 0 or not all(a < b for a, b in itertools.pairwise(times)):
        raise refusal(f"{key}.times", list(times), "expected two or more that rise from 0.")
    if duration > times[-1] * (1 + 1e-9):
        raise InputError(f"the times of {key} end at {times[-1]:g}, and the run at {duration:g}. Make the run shorter.")


def read_frames(key: str, given: Mapping[str, Any], duration: float) -> tuple[Array, list[float]]:
    table = read_table(key, given, ["array", "times"], ["array", "times"])
    times = read(f"{key}.times", table["times"], list[Finite], "a list of numbers")
    _require_times(key, times, duration)
    if not is_array(table["array"]):
        raise refusal(f"{key}.array", table["array"], "expected a NumPy array, with a frame for each time.")
    return to_host(table["array"]), times


def times_of(found: Gridded, wanted: Wanted, physical: bool, duration: float) -> list[float]:
    """From the first on, in the case's units. Those are seconds if the file states a unit."""
    if len(found.times) < 2:
        raise InputError(f'{wanted.name} does not state two or more times, so leave out frame = "all".')
    unit = found.time_unit.strip().lower()
    if unit and not physical:
        raise InputError(f'{wanted.name} counts its times in {unit}, so the case needs "length" and "time".')
    if (seconds := _SECONDS.get(unit if len(unit) < 3 else unit.removesuffix("s"))) is None:
        raise InputError(f"{wanted.name} counts its times in {unit}. Use seconds, minutes, hours or days.")
    times = [seconds * (time - found.times[0]) for time in found.times]
    _require_times(wanted.name, times, duration)
    wanted.admit(wanted.shape, copies=len(times) * wanted.count * (wanted.resample != "smooth"))
    return times


class Frames(Source):
    """One component, from a table with ``times`` and an ``array`` that has one frame for each.

    As with a Python function, the float64 values that come out here are the velocity, so they have no error.
    """

    def __init__(self, key: str, shape: tuple[int, ...], steps: int, given: Mapping[str, Any]) -> None:
        array, times = read_frames(key, given, steps)
        self.values = Samples(key, (len(times), *shape), array).given
        super().__init__(key, (*shape, steps + 1), {"array": self.values, "times": times})
        self.times, self.low, self.high = np.array(times, float), float(self.values.min()), float(self.values.max())

    @property
    def scannable(self) -> bool:
        return True

    def at_time(self, shape: tuple[int, ...], step: int) -> Source:
        nodes = mesh([0] * len(shape), shape)
        return Samples(self.key, shape, self.at([*nodes, np.full([1] * len(shape), step)]))

    def _measured(self, coordinates: Sequence[Array], tolerance: float) -> Measured:
        *nodes, steps = coordinates
        before = np.clip(np.searchsorted(self.times, steps, "right") - 1, 0, len(self.times) - 2)
        share = (steps - self.times[before]) / (self.times[before + 1] - self.times[before])
        first, second = (self.values[(frame, *nodes)] for frame in (before, before + 1))
        return Measured(np.clip(first + share * (second - first), self.low, self.high), np.zeros(()))


def blended(formulas: Sequence[str], times: Sequence[float]) -> str:
    """The same for formulas. The last one stays after its time."""
    terms, ends = [], [-math.inf, *times, math.inf]
    for formula, before, time, after in zip(formulas, ends, times, ends[2:], strict=False):
        rising, falling = (f"(t-{end!r})/({time - end!r})" if math.isfinite(end) else "1" for end in (before, after))
        terms += [f"max(0,min({rising},{falling}))*({formula})"] * (formula != "0")
    return "+".join(terms) or "0"
