"""The entries of ``initial``, each turned into a source."""

import functools
import math
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from qlbm_tn.problem.parser import parse
from qlbm_tn.problem.sources import Formula, Function, Samples, Source
from qlbm_tn.problem.tree import ONE, PI, Node, as_node, call, coordinate, total
from qlbm_tn.problem.values import Finite, Positive, read, read_choice, read_point, read_table, refusal

_KEYS = {
    "gaussian": (("center", "sigma"), ("periodic",)),
    "box": (("lo", "hi"), ()),
    "expression": (("expression",), ()),
}


def read_initial(value: Any, shape: tuple[int, ...]) -> tuple[Source, ...]:
    if value is None:
        return ()
    entries = value if isinstance(value, list | tuple) else [value]
    return tuple(_entry(f"initial[{index}]", entry, shape) for index, entry in enumerate(entries))


def _entry(key: str, entry: Any, shape: tuple[int, ...]) -> Source:
    if isinstance(entry, np.ndarray):
        return Samples(key, shape, entry)
    if callable(entry):
        return Function(key, shape, entry)
    if isinstance(entry, str):
        entry = {"kind": "expression", "expression": entry}
    if not isinstance(entry, Mapping):
        raise refusal(key, entry, "expected a table with a kind, an expression, a NumPy array or a function.")
    if "kind" not in entry:
        every = [name for groups in _KEYS.values() for group in groups for name in group]
        read_table(key, entry, ["kind", *every, "amplitude"], ["kind"])
    kind = read_choice(f"{key}.kind", entry["kind"], _KEYS)
    required, optional = _KEYS[kind]
    read_table(key, entry, ["kind", *required, *optional, "amplitude"], required)
    given: dict[str, Any] = {"kind": kind}
    tree = {"gaussian": _gaussian, "box": _box, "expression": _expression}[kind](key, entry, shape, given)
    given["amplitude"] = read(f"{key}.amplitude", entry.get("amplitude", 1.0), Finite, "a finite number")
    return Formula(key, shape, given, as_node(given["amplitude"]) * tree)


def _expression(key: str, entry: Mapping[str, Any], shape: tuple[int, ...], given: dict[str, Any]) -> Node:
    given["expression"] = read(f"{key}.expression", entry["expression"], str, 'text, such as "sin(2*pi*x/Nx)"')
    return parse(f"{key}.expression", given["expression"], shape)


def _box(key: str, entry: Mapping[str, Any], shape: tuple[int, ...], given: dict[str, Any]) -> Node:
    lo = given["lo"] = read_point(f"{key}.lo", entry["lo"], len(shape))
    hi = given["hi"] = read_point(f"{key}.hi", entry["hi"], len(shape))
    if any(low > high for low, high in zip(lo, hi, strict=True)):
        raise refusal(f"{key}.hi", entry["hi"], f"it lies below lo = {lo}. The box is lo <= x < hi.")
    sides = []
    for axis, length in enumerate(shape):
        # Each edge goes half-way between two nodes, where no rounding can move a node across it.
        edges = [min(max(math.ceil(end[axis]), 0), length) - 0.5 for end in (lo, hi)]
        rise, fall = (call("sign", coordinate(axis) - edge) for edge in edges)
        sides.append((rise - fall) / 2)
    return functools.reduce(operator.mul, sides)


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
