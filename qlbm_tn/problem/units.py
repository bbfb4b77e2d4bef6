"""A case in physical units, turned into lattice units.

Node i is the cell whose middle lies at (i + 1/2) dx, so the faces of the grid are at 0 and at ``length``.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.parser import parse, substitute
from qlbm_tn.problem.boundary import face_rules, read_transfer
from qlbm_tn.problem.diffusivity import read_field, value_range
from qlbm_tn.problem.entries import read_entries
from qlbm_tn.problem.frames import has_frames, read_frames
from qlbm_tn.problem.lattice import Lattice
from qlbm_tn.problem.outside import Setting, gridded
from qlbm_tn.problem.shapes import solid_array
from qlbm_tn.problem.sources import standing_for
from qlbm_tn.problem.velocity import read_velocity, rough_speed, split_velocity
from qlbm_tn.support.arrays import is_array
from qlbm_tn.support.values import Finite, Positive, is_number, plain, read, read_count, read_point, refusal

# Left to itself, the time step keeps tau and the speed in lattice units below these.
_TAU, _SPEED = 0.8, 0.1
# Under TRT a steady state does not depend on tau, and this one is the quickest to solve for.
_STEADY_TAU = 1.0


class Units(NamedTuple):
    """What turns nodes and steps into physical units.

    Attributes:
        dx: the size of a cell.
        dt: the duration of a step.
    """

    dx: float = 1.0
    dt: float = 1.0


def lattice_names(lengths: Sequence[float]) -> dict[str, str]:
    """What the coordinates and the lengths of a physical case stand for, in nodes."""
    axes = list(zip("xyz", lengths, strict=False))
    places = {axis: f"(({axis}+0.5)*{length!r}/N{axis})" for axis, length in axes}
    return places | {f"l{axis}": repr(length) for axis, length in axes}


class _Scales:
    def __init__(self, shape: tuple[int, ...], lengths: list[float], time: float, steps: int) -> None:
        self._shape, self._lengths, self._time, self._steps = shape, lengths, time, steps
        self.dx, self.dt = lengths[0] / shape[0], time / steps

    def expression(self, key: str, text: str, factor: float, timed: bool = False) -> str:
        names = {"t": f"(t*{self._time!r}/{self._steps})"} if timed else {}
        names |= lattice_names(self._lengths)
        parse(key, text, self._shape, timed, self._lengths)  # so that an error quotes the user's own text
        lattice = substitute(text, names)
        return lattice if factor == 1 else f"{factor!r}*({lattice})"

    def field(self, key: str, given: Any, factor: float, timed: bool = False) -> Any:
        if isinstance(given, str):
            return self.expression(key, given, factor, timed)
        if callable(given):
            return self._function(given, factor)
        if has_frames(given):
            array, times = read_frames(key, given, self._time)
            return {"array": self.field(key, array, factor), "times": [time / self.dt for time in times]}
        return factor * (given if is_array(given) and given.ndim else read(key, given, Finite, "a finite number"))

    def _function(self, function: Callable[..., Any], factor: float) -> Callable[..., Any]:
        count = len(self._shape)

        def on_lattice(*nodes: Any) -> Any:
            places = [(node + 0.5) * self.dx for node in nodes[:count]]
            return factor * np.asarray(function(*places, *(step * self.dt for step in nodes[count:])))

        return standing_for(function, on_lattice, count)

    def face(self, key: str, rule: str, numbers: Mapping[str, Any]) -> Any:
        speed, found = self.dt / self.dx, {}
        for name, given in numbers.items():
            if name == "transfer":
                found[name] = speed * read_transfer(key, given)
            else:
                found[name] = self.amount(f"{key}.{name}", given, speed if name == "flux" else 1.0, timed=True)
        return found or rule

    def amount(self, key: str, given: Any, factor: float, timed: bool = False) -> Any:
        """As ``field``, where text that is one number stays a number."""
        if isinstance(given, str) and is_number(given):
            given = read(key, given, Finite, "a finite number")
        return self.field(key, given, factor, timed)

    def entry(self, key: str, given: Any, factor: float) -> Any:
        if not isinstance(given, Mapping):
            return self.field(key, given, factor) if is_array(given) or callable(given) else given
        if given["kind"] == "point":  # its amplitude is an amount, which one cell holds
            factor /= self.dx ** len(self._shape)
        entry = dict(given)
        for name, value in given.items():
            if name in ("amplitude", "array"):
                entry[name] = self.field(key, value, factor)
            elif name in ("start", "stop"):
                entry[name] = math.ceil(min(value / self.dt * (1 - 1e-14), 2**62))
            elif name in ("center", "lo", "hi"):
                entry[name] = [place / self.dx - 0.5 for place in value]
            elif name in ("sigma", "radius"):
                entry[name] = value / self.dx
            elif name == "expression":
                entry[name] = self.expression(f"{key}.expression", value, 1.0, timed=True)
        return entry


def _read_lengths(length: Any, shape: tuple[int, ...]) -> list[float]:
    if not isinstance(plain(length), list | tuple):
        first = read("length", length, Positive, "a finite number above 0, or one for each axis")
        return [first, *(first * count / shape[0] for count in shape[1:])]
    lengths = read_point("length", length, len(shape))
    spacings = [size / count for size, count in zip(lengths, shape, strict=True)]
    if min(spacings) <= 0 or max(spacings) > min(spacings) * (1 + 1e-9):
        raise refusal(
            "length",
            length,
            f"cells must be square, so the lengths must be positive and as {list(shape)} is. For a file with other "
            "cells, choose a shape in the ratio of the lengths, and set resample = true.",
        )
    return lengths


def read_decay(given: Any) -> float:
    if (rate := read("decay", 0.0 if given is None else given, Finite, "a finite number")) < 0:
        raise refusal("decay", given, "expected a rate of 0 or more.")
    return float(rate)


def slowing(speed: float) -> float:
    """How many times a ``speed`` in nodes a step is above that which a time step of our own keeps to."""
    return speed / _SPEED


def to_lattice_units(case: dict[str, Any], setting: Setting, lattice: Lattice) -> dict[str, Any]:
    """``case`` holds every key, with None for those that were left out."""
    steady, shape = case["steady"], setting.shape
    for key in ("length", "diffusivity") if steady else ("length", "time", "diffusivity"):
        if case[key] is None:
            raise InputError(f'a case in physical units needs "length", "time" and "diffusivity", and has no "{key}".')
    if case["units"] is not None or (case["steps"] is not None and case["tau"] is not None):
        raise InputError('a case in physical units may set its time step by "steps" or by "tau", and by nothing more.')
    lengths = _read_lengths(case["length"], shape)
    time = 1.0 if steady else read("time", case["time"], Positive, "a finite number above 0")
    diffusivity = case["diffusivity"]
    trial = _Scales(shape, lengths, time, 64)
    setting = setting._replace(steps=64, lengths=lengths, time=time)
    obstacles = [trial.entry(one.key, one.entry, 1.0) for one in read_entries("obstacle", case["obstacle"], setting)]
    if obstacles:
        setting = setting._replace(
            solid=functools.cache(lambda: solid_array(read_entries("obstacle", obstacles, Setting(shape)), shape))
        )
    diffusivity = gridded("diffusivity", diffusivity, setting, "diffusivity")
    if varying := read_field(trial.amount("diffusivity", diffusivity, 1.0), setting):
        largest = value_range(varying)[1]
    else:
        largest = read("diffusivity", diffusivity, Positive, "a finite number above 0")
    parts = split_velocity(case["velocity"], setting)

    def velocity(scales: _Scales) -> list[Any]:
        return [scales.field(f"velocity[{k}]", part, scales.dt / scales.dx, True) for k, part in enumerate(parts)]

    if case["steps"] is not None:
        steps = read_count("steps", case["steps"], 1)
    else:
        tau = read(
            "tau",
            (_STEADY_TAU if steady else _TAU) if case["tau"] is None else case["tau"],
            Finite,
            "a finite number above 1/2",
        )
        if tau <= 0.5:
            raise refusal("tau", tau, "it must be above 1/2.")
        needed = time * largest / trial.dx / trial.dx / (lattice.sound_speed_squared * (tau - 0.5))
        if case["tau"] is None:
            sources = read_velocity(velocity(trial), Setting(shape, 64))
            speed = max(map(rough_speed, sources))
            # A flow round a cylinder is twice as fast at its sides, and a steady state pays nothing for a short step.
            needed = max(needed, 64 * slowing(speed) * (2 if steady and case["project_velocity"] else 1))
        if steady:
            time, needed = 1 / needed, 1.0
        if not needed < 2**62:
            raise refusal("time", time, "that takes more than 2^62 steps on this grid. Use a coarser one.")
        steps = max(1, math.ceil(needed * (1 - 1e-12)))

    scales = _Scales(shape, lengths, time, steps)
    converted: dict[str, Any] = {
        "steps": steps,
        "tau": None,
        "velocity": velocity(scales),
        "units": {"dx": scales.dx, "dt": scales.dt},
    }
    converted["diffusivity"] = largest * scales.dt / scales.dx / scales.dx
    if varying:
        converted["diffusivity"] = scales.field("diffusivity", diffusivity, scales.dt / scales.dx / scales.dx)
    faces = zip("xyz", face_rules(case["boundary"], len(shape)), strict=False)
    converted["boundary"] = {axis: [scales.face(*rule) for rule in pair] for axis, pair in faces}
    converted["decay"] = read_decay(case["decay"]) * scales.dt
    for key, factor in (("initial", 1.0), ("source", scales.dt)):
        entries = read_entries(key, case[key], setting._replace(steps=steps))
        converted[key] = [scales.entry(entry.key, entry.entry, factor) for entry in entries]
    return case | converted | {"obstacle": obstacles}
