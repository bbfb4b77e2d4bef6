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
from qlbm_tn.problem.entries import read_entries, solid_array
from qlbm_tn.problem.faces import Written, face_rules, read_profile, read_transfer
from qlbm_tn.problem.medium import PROPERTIES, Medium, is_tensor, loaded
from qlbm_tn.problem.outside import Setting
from qlbm_tn.problem.scheme import Lattice
from qlbm_tn.problem.sources import Source, has_frames, read_frames, standing_for
from qlbm_tn.problem.velocity import read_velocity, rough_speed, split_velocity
from qlbm_tn.support.floats import is_array
from qlbm_tn.support.values import Finite, Positive, is_number, plain, read, read_count, read_point, refusal

# Left to itself, the time step keeps tau and the speed in lattice units below these.
_TAU, _SPEED = 0.8, 0.1
# Under TRT a steady state does not depend on tau, and this one is the quickest to solve for.
_STEADY_TAU = 1.0
# A case of more steps can only leap. Under BGK, a low diffusivity would leave it layers of alternating sign to follow.
_MOST_SINGLE_STEPS = 1e8
# A capacity that is a field is kept this many times above its unit.
_CLEARANCE = 1.05


class Units(NamedTuple):
    """What turns nodes and steps into physical units.

    Attributes:
        dx: the size of a cell along x. ``Problem.spacing`` has it for each axis.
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
    """From the user's units to the lattice's. Without ``lengths``, only the unit of ``capacity`` changes."""

    def __init__(
        self, shape: tuple[int, ...], lengths: Sequence[float], time: float, steps: int, capacity: float = 1.0
    ) -> None:
        self._shape, self._lengths, self._time, self._steps, self._capacity = shape, lengths, time, steps, capacity
        self.spacing = [size / count for size, count in zip(lengths or shape, shape, strict=True)]
        self._square = max(self.spacing) <= min(self.spacing) * (1 + 1e-9)
        self.spacing, self.dt = self.spacing[:1] * len(shape) if self._square else self.spacing, time / steps

    def expression(self, key: str, text: str, factor: float, timed: bool = False) -> str:
        parse(key, text, self._shape, timed, self._lengths)  # so that an error quotes the user's own text
        if self._lengths:
            names = {"t": f"(t*{self._time!r}/{self._steps})"} if timed else {}
            text = substitute(text, names | lattice_names(self._lengths))
        return text if factor == 1 else f"{factor!r}*({text})"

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
        count, shift = len(self._shape), 0.5 * bool(self._lengths)

        def on_lattice(*nodes: Any) -> Any:
            places = [(node + shift) * size for node, size in zip(nodes, self.spacing, strict=False)]
            return factor * np.asarray(function(*places, *(step * self.dt for step in nodes[count:])))

        return standing_for(function, on_lattice, count)

    def _node(self, place: float, axis: int) -> float:
        return place / self.spacing[axis] - 0.5 if self._lengths else place

    def _speed(self, axis: int) -> float:
        return self.dt / self.spacing[axis] / self._capacity

    def velocity(self, parts: Sequence[Any]) -> list[Any]:
        return [self.field(f"velocity[{axis}]", part, self._speed(axis), True) for axis, part in enumerate(parts)]

    def face(self, rules: Sequence[Written], setting: Setting, axis: int, side: int) -> Any:
        (key, rule, numbers, between), found = rules[0], {}
        for name, given in numbers.items():
            given = read_profile(f"{key}.{name}", given, setting, axis, side)
            if name == "transfer" and not np.ndim(given) and (not isinstance(given, str) or is_number(given)):
                given = read_transfer(key, given)
            factor = self._speed(axis) if name in ("flux", "transfer") else 1.0
            found[name] = self.amount(f"{key}.{name}", given, factor, timed=name != "transfer")
        if not between:
            return found or rule
        ends = {name: [self._node(end, "xyz".index(name)) for end in own] for name, own in between.items()}
        return (found or {"rule": rule}) | {"between": ends, "elsewhere": self.face(rules[1:], setting, axis, side)}

    def amount(self, key: str, given: Any, factor: float, timed: bool = False) -> Any:
        """As ``field``, where text that is one number stays a number."""
        if isinstance(given, str) and is_number(given):
            given = read(key, given, Finite, "a finite number")
        return self.field(key, given, factor, timed)

    def medium(self, given: Mapping[str, Any], prefix: str = "", as_written: bool = False) -> dict[str, Any]:
        """Of what ``loaded`` gives. On cells that are not square, any diffusivity is a tensor.

        ``as_written`` keeps the user's own numbers along x, so that a refusal can quote them.
        """
        factors, found = {"capacity": 1 / self._capacity, "decay": 1.0 if as_written else self.dt}, {}
        along_x = 1.0 if as_written else self._speed(0) / self.spacing[0]
        for name in given.keys() & factors.keys():
            found[name] = self.amount(prefix + name, given[name], factors[name])
        if prefix:
            found |= self.entry(prefix[:-1], {word: one for word, one in given.items() if word not in PROPERTIES}, 1.0)
        elif "material" in given:
            materials = enumerate(given["material"])
            found["material"] = [self.medium(one, f"material[{k}].", as_written) for k, one in materials]
        if (own := given.get("diffusivity")) is None:
            return found
        key = f"{prefix}diffusivity"
        if not is_tensor(own) and self._square:
            return found | {"diffusivity": self.amount(key, own, along_x)}
        parts = own if is_tensor(own) else dict.fromkeys("xyz"[: len(self._shape)], own)
        scaled, ratios = {}, dict(zip("xyz", (self.spacing[0] / side for side in self.spacing), strict=False))
        for name, part in parts.items():
            factor = along_x * ratios[name[0]] * ratios[name[-1]]
            scaled[name] = self.amount(key + f".{name}" * is_tensor(own), part, factor)
        return found | {"diffusivity": scaled}

    def entry(self, key: str, given: Any, factor: float) -> Any:
        if not isinstance(given, Mapping):
            return self.field(key, given, factor) if is_array(given) or callable(given) else given
        if given["kind"] == "point":  # its amplitude is an amount, which one cell holds
            factor /= math.prod(self.spacing)
        entry = dict(given if self._square or given["kind"] not in ("gaussian", "sphere") else self._written_out(given))
        for name, value in entry.items():
            if name in ("amplitude", "array"):
                entry[name] = self.field(key, value, factor)
            elif name in ("start", "stop") and self._lengths:
                entry[name] = math.ceil(min(value / self.dt * (1 - 1e-14), 2**62))
            elif name in ("center", "lo", "hi"):
                entry[name] = [self._node(place, axis) for axis, place in enumerate(value)]
            elif name in ("sigma", "radius"):
                entry[name] = value / self.spacing[0]
            elif name == "expression":
                entry[name] = self.expression(f"{key}.expression", value, 1.0, timed=True)
        return entry

    def _written_out(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """A round shape as an expression, since it is not round in nodes."""
        entry, axes = dict(given), list(zip("xyz", given["center"], self._lengths, strict=False))
        if given["kind"] == "sphere":
            squares = " - ".join(f"({axis} - {middle!r})^2" for axis, middle, _ in axes)
            text = f"min(sign({entry.pop('radius')!r}^2 - {squares}) + 1, 1)"
        else:
            sigma, periodic, hills = entry.pop("sigma"), entry.pop("periodic"), []
            for axis, middle, length in axes:
                reach = math.ceil(1 + 12 * sigma / length) * periodic
                images = ((middle % length if periodic else middle) + k * length for k in range(-reach, reach + 1))
                hills.append(" + ".join(f"exp(-(({axis} - {place!r})/{sigma!r})^2/2)" for place in images))
            text = "*".join(f"({hill})" for hill in hills)
        del entry["center"]
        return entry | {"kind": "expression", "expression": text}

    def case(
        self, case: Mapping[str, Any], medium: Mapping[str, Any], velocity: Sequence[Any], setting: Setting
    ) -> dict[str, Any]:
        """The keys that hold fields, but for the obstacles."""
        faces = enumerate(face_rules(case["boundary"], len(self._shape)))
        found = dict.fromkeys((*PROPERTIES, "material")) | self.medium(medium) | {"velocity": self.velocity(velocity)}
        found["boundary"] = {"xyz"[k]: [self.face(pair[end], setting, k, end) for end in (0, 1)] for k, pair in faces}
        for key, factor in (("initial", 1.0), ("source", self.dt / self._capacity)):
            found[key] = [self.entry(entry.key, entry.entry, factor) for entry in read_entries(key, case[key], setting)]
        return found | {"tau": None, "capacity_unit": read_capacity_unit(case) * self._capacity}


def read_capacity_unit(case: Mapping[str, Any]) -> float:
    given = case["capacity_unit"]
    return 1.0 if given is None else read("capacity_unit", given, Positive, "a finite number above 0")


def _read_lengths(length: Any, shape: tuple[int, ...]) -> list[float]:
    if not isinstance(plain(length), list | tuple):
        first = read("length", length, Positive, "a finite number above 0, or one for each axis")
        return [first, *(first * count / shape[0] for count in shape[1:])]
    lengths = read_point("length", length, len(shape))
    spacings = [size / count for size, count in zip(lengths, shape, strict=True)]
    if min(spacings) <= 0 or max(spacings) > 1e6 * min(spacings):
        raise refusal("length", length, "the lengths must be positive, and no cell a million times as long as wide.")
    return lengths


def slowing(speed: float) -> float:
    """How many times a ``speed`` in nodes a step is above that which a time step of our own keeps to."""
    return speed / _SPEED


def capacity_unit(medium: Medium) -> float:
    """The resting population holds whatever the capacity exceeds 1 by, so the least capacity becomes the unit.

    The bounds on a field have some slack, and so a field keeps clear of 1.
    """
    fields = any(isinstance(parts.get("capacity"), Source) for _, parts in medium.layers)
    return medium.ranges.least_capacity / (_CLEARANCE if fields else 1)


def in_capacity_unit(case: dict[str, Any], setting: Setting, medium: Mapping[str, Any], unit: float) -> dict[str, Any]:
    """A case in nodes and steps, with its equation divided by a ``unit`` of capacity."""
    scales = _Scales(setting.shape, (), setting.steps or 1, setting.steps or 1, unit)
    return case | scales.case(case, medium, split_velocity(case["velocity"], setting), setting)


def to_lattice_units(case: dict[str, Any], setting: Setting, lattice: Lattice, magic: float | None) -> dict[str, Any]:
    """``case`` holds every key, with None for those that were left out."""
    steady, shape = case["steady"], setting.shape
    for key in ("length", "diffusivity") if steady else ("length", "time", "diffusivity"):
        if case[key] is None:
            raise InputError(f'a case in physical units needs "length", "time" and "diffusivity", and has no "{key}".')
    if case["units"] is not None or (case["steps"] is not None and case["tau"] is not None):
        raise InputError('a case in physical units may set its time step by "steps" or by "tau", and by nothing more.')
    lengths = _read_lengths(case["length"], shape)
    time = 1.0 if steady else read("time", case["time"], Positive, "a finite number above 0")
    trial = _Scales(shape, lengths, time, 64)
    setting = setting._replace(steps=64, lengths=lengths, time=time)
    obstacles = [trial.entry(one.key, one.entry, 1.0) for one in read_entries("obstacle", case["obstacle"], setting)]
    if obstacles:
        solid = functools.cache(lambda: solid_array(read_entries("obstacle", obstacles, Setting(shape)), shape))
        setting = setting._replace(solid=solid)
    given, speed_squared = loaded(case, setting), lattice.sound_speed_squared
    in_nodes = Setting(shape, wraps=setting.wraps)
    medium = Medium.read(trial.medium(given, as_written=True), in_nodes, speed_squared, magic)
    (least, largest), unit, parts = medium.ranges[:2], capacity_unit(medium), split_velocity(case["velocity"], setting)

    if case["steps"] is not None:
        steps = read_count("steps", case["steps"], 1)
    else:
        tau = _STEADY_TAU if steady else _TAU
        if case["tau"] is not None and (tau := read("tau", case["tau"], Finite, "a finite number above 1/2")) <= 0.5:
            raise refusal("tau", tau, "it must be above 1/2.")
        needed = time * largest / unit / trial.spacing[0] / trial.spacing[0] / (speed_squared * (tau - 0.5))
        only_leaps = medium.has_varying_diffusivity and needed > _MOST_SINGLE_STEPS
        if only_leaps and case["collision"] is None and case["magic"] is None:
            case, magic = case | {"collision": "trt"}, 0.25
        layered = not medium.is_scalar or medium.layers[1:]
        if magic == 0.25 and case["tau"] is None and (steady or only_leaps or layered):
            needed /= math.sqrt(largest / least)  # this centres the range of tau, at whose ends a collision damps least
        if case["tau"] is None:
            velocity = read_velocity(_Scales(shape, lengths, time, 64, unit).velocity(parts), Setting(shape, 64))
            speed = max(map(rough_speed, velocity))
            # A flow round a cylinder is twice as fast at its sides, and a steady state pays nothing for a short step.
            needed = max(needed, 64 * slowing(speed) * (2 if steady and case["project_velocity"] else 1))
        if steady:
            time, needed = 1 / needed, 1.0
        if not needed < 2**62:
            raise refusal("time", time, "that takes more than 2^62 steps on this grid. Use a coarser one.")
        steps = max(1, math.ceil(needed * (1 - 1e-12)))

    scales = _Scales(shape, lengths, time, steps, unit)
    converted = scales.case(case, given, parts, setting._replace(steps=steps))
    if not (medium.has_tensor or medium.has_varying_diffusivity):
        converted["diffusivity"] = largest / unit * scales.dt / scales.spacing[0] / scales.spacing[0]
    units = units_table(scales.spacing, scales.dt)
    return case | converted | {"obstacle": obstacles, "steps": steps, "units": units}


def units_table(spacing: Sequence[float], dt: float) -> dict[str, float]:
    """As a case has it. It only names dy and dz where they differ from dx."""
    sizes = {f"d{axis}": size for axis, size in zip("xyz", spacing, strict=False) if axis == "x" or size != spacing[0]}
    return sizes | {"dt": dt}
