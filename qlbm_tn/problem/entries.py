"""The entries of ``initial``, ``obstacle`` and ``source``, each turned into a field."""

import functools
import math
import operator
import pkgutil
from collections.abc import Mapping
from typing import Annotated, Any

import msgspec

from qlbm_tn.errors import InputError
from qlbm_tn.expression.parser import parse
from qlbm_tn.expression.tree import ONE, PI, Node, as_node, call, coordinate, total
from qlbm_tn.problem.outside import READING_KEYS, Setting, file_name, gridded, locate, read_amplitude
from qlbm_tn.problem.shapes import Box, Sphere, point
from qlbm_tn.problem.sources import Carried, Formula, Function, Samples, Source
from qlbm_tn.readers.fields import is_labelled
from qlbm_tn.support.floats import is_array
from qlbm_tn.support.values import (
    Finite,
    Positive,
    read,
    read_choice,
    read_count,
    read_point,
    read_table,
    refusal,
)

_KEYS = {
    "gaussian": (("center", "sigma"), ("periodic",)),
    "box": (("lo", "hi"), ()),
    "sphere": (("center", "radius"), ()),
    "point": (("center",), ()),
    "expression": (("expression",), ()),
    "file": (("path",), READING_KEYS),
    "array": (("array",), ()),
    "result": (("path",), ()),
}
# The further keys that any entry of a field may have.
_EXTRAS = {"obstacle": ("value",), "source": ("start", "stop")}
# Results lie above problems, so their reader is named here as the methods are in their registry.
_RESULT_READER = "qlbm_tn.results.opening:load"
MAX_ENTRIES = 1000

_Time = Annotated[float, msgspec.Meta(ge=0, le=1e300)]
_Radius = Annotated[float, msgspec.Meta(ge=0, le=1e100)]


def read_entries(name: str, value: Any, setting: Setting, first: int = 0) -> tuple[Source, ...]:
    """``first`` is the number by which an error calls the first entry."""
    if value is None:
        return ()
    entries = value if isinstance(value, list | tuple) else [value]
    if len(entries) > MAX_ENTRIES:
        raise InputError(f"{name} has {len(entries)} entries, and the limit is {MAX_ENTRIES}. Pass an array or a file.")
    return tuple(_entry(name, f"{name}[{index}]", entry, setting) for index, entry in enumerate(entries, first))


def _entry(name: str, key: str, entry: Any, setting: Setting) -> Source:
    extras, name = _EXTRAS.get(name, ()), "obstacle" if name == "material" else name  # both are masks
    if isinstance(entry, str):
        entry = {"kind": "expression", "expression": entry}
    if is_labelled(entry) or not isinstance(entry, Mapping):
        return _from_python(name, key, gridded(key, entry, setting, name), setting.shape)
    every = dict.fromkeys(word for groups in _KEYS.values() for group in groups for word in group)
    kind = read_table(key, entry, ["kind", *every, "amplitude", *extras], ["kind"])["kind"]
    required, optional = _KEYS[kind := read_choice(f"{key}.kind", kind, _KEYS)]
    scaled = ["amplitude"] * (kind not in ("array", "result"))
    table = read_table(key, entry, ["kind", *required, *optional, *scaled, *extras], required)
    found = _of_kind(name, key, kind, {word: item for word, item in table.items() if word not in extras}, setting)
    found.extras = {word: _extra(f"{key}.{word}", word, table[word], setting) for word in extras if word in table}
    if found.extras.get("stop", math.inf) < found.extras.get("start", 0):
        raise refusal(f"{key}.stop", table["stop"], "it lies before start. A source runs for start <= t < stop.")
    return found


def _extra(key: str, word: str, value: Any, setting: Setting) -> float:
    if word == "value":
        return read(key, value, Finite, "a finite number")
    return read(key, value, _Time, "a time, 0 or more") if setting.lengths else read_count(key, value, 0)


def _from_python(name: str, key: str, entry: Any, shape: tuple[int, ...]) -> Source:
    if is_array(entry):
        return Samples(key, shape, entry)
    if callable(entry):
        return Function(key, shape, entry)
    field = getattr(entry, "phi", entry)
    if not hasattr(field, "block_average"):
        raise refusal(key, entry, "expected a table with a kind, an expression, a NumPy array, a function or a result.")
    if name != "initial":
        raise InputError(f"{key} is a result, which can only be an entry of initial. Pass phi.to_numpy() instead.")
    if field.shape != shape:
        raise InputError(f"{key} is a result of shape {field.shape}, and the case has {shape}. Use the same shape.")
    return Carried(key, shape, field) if hasattr(field, "state") else Samples(key, shape, field.to_numpy())


def _of_kind(name: str, key: str, kind: str, entry: Mapping[str, Any], setting: Setting) -> Source:
    shape = setting.shape
    if kind == "file":
        found = gridded(key, entry, setting, name)
        if isinstance(found, str):
            return _of_kind(name, key, "expression", {"expression": found}, setting)
        return Samples(key, shape, found)
    if kind == "array":
        plain = isinstance(entry["array"], Mapping) and not is_labelled(entry["array"])
        return _from_python(name, key, entry["array"] if plain else gridded(key, entry["array"], setting, name), shape)
    if kind == "result":
        path = locate(setting.folder, file_name(key, entry))
        return _from_python(name, key, pkgutil.resolve_name(_RESULT_READER)(path), shape)
    given: dict[str, Any] = {"kind": kind}
    if kind == "sphere":
        given["center"] = read_point(f"{key}.center", entry["center"], len(shape))
        given["radius"] = read(f"{key}.radius", entry["radius"], _Radius, "a number from 0 to 1e100")
        return Sphere(key, shape, given | {"amplitude": read_amplitude(key, entry)})
    if kind == "box":
        lo, hi = given["lo"], given["hi"] = [read_point(f"{key}.{end}", entry[end], len(shape)) for end in ("lo", "hi")]
        if any(low > high for low, high in zip(lo, hi, strict=True)):
            raise refusal(f"{key}.hi", entry["hi"], f"it lies below lo = {lo}. The box is lo <= x < hi.")
        return Box(key, shape, given | {"amplitude": read_amplitude(key, entry)})
    if kind == "point":
        given["center"] = read_point(f"{key}.center", entry["center"], len(shape))
        center = given["center"]
        if setting.lengths:
            center = [place * n / size - 0.5 for place, n, size in zip(center, shape, setting.lengths, strict=True)]
        tree = point(key, center, shape, setting.wraps)
    elif kind == "expression":
        given["expression"] = read(f"{key}.expression", entry["expression"], str, 'text, such as "sin(2*pi*x/Nx)"')
        tree = parse(f"{key}.expression", given["expression"], shape, name == "source", setting.lengths)
    else:
        tree = _gaussian(key, entry, shape, given)
    given["amplitude"] = read_amplitude(key, entry)
    timed = (setting.steps + 1,) * (len(shape) in tree.axes)
    return Formula(key, shape + timed, given, as_node(given["amplitude"]) * tree)


def _gaussian(key: str, entry: Mapping[str, Any], shape: tuple[int, ...], given: dict[str, Any]) -> Node:
    center = given["center"] = read_point(f"{key}.center", entry["center"], len(shape))
    sigma = given["sigma"] = read(f"{key}.sigma", entry["sigma"], Positive, "a finite number above 0")
    given["periodic"] = read(f"{key}.periodic", entry.get("periodic", False), bool, "true or false")
    hills = [
        _periodic_hill(coordinate(axis), middle, sigma, length)
        if given["periodic"]
        else _hill(coordinate(axis) - middle, sigma)
        for axis, (middle, length) in enumerate(zip(center, shape, strict=True))
    ]
    return functools.reduce(operator.mul, hills)


def _hill(distance: Node, sigma: float) -> Node:
    return call("exp", (distance / sigma) ** 2 / -2)


def _periodic_hill(x: Node, middle: float, sigma: float, length: int) -> Node:
    """The sum over all images. What either form leaves out is below 1e-25 of the value at every node."""
    middle = math.fmod(middle, length)
    if sigma < length / 2:
        reach = length / 2 + 12 * sigma
        images = range(math.ceil((-reach - middle) / length), math.floor((length + reach - middle) / length) + 1)
        return total([_hill(x - image * length - middle, sigma) for image in images])
    # Poisson's summation formula, whose terms fall off fastest where images overlap most.
    width = PI * 2 * sigma / length
    waves = [_hill(width * k, 1.0) * call("cos", PI * (2 * k) * (x - middle) / length) * 2 for k in (1, 2, 3)]
    return call("sqrt", PI * 2) * sigma / length * total([ONE, *waves])
