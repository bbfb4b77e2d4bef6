"""The entries of ``initial``, ``obstacle`` and ``source``, each turned into a field.

A node lies on an edge if the rounding of the written numbers could put it there. So a sphere with centre 10.2 and
radius 0.8 holds node 11, on every route and in any units.
"""

import bisect
import functools
import itertools
import math
import operator
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Annotated, Any

import msgspec
import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.evaluation import Measured
from qlbm_tn.expression.parser import parse
from qlbm_tn.expression.tree import BLUR, ONE, PI, Node, as_node, call, coordinate, total, was_rounded
from qlbm_tn.problem.outside import READING_KEYS, Setting, file_name, gridded, locate, read_amplitude
from qlbm_tn.problem.sources import Carried, Formula, Function, Samples, Source, tiles
from qlbm_tn.readers.fields import is_labelled
from qlbm_tn.support.floats import Array, is_array
from qlbm_tn.support.values import Finite, Positive, read, read_choice, read_count, read_point, read_table, refusal

# The nodes of a sphere of a larger radius are near its volume. An amount that is off by a larger share draws a warning.
_SMALL_RADIUS, _NOTABLE_SHARE = 8, 0.1


def _blur(place: float) -> float:
    """How far a position may lie from the one that was meant, also after a change of units."""
    return BLUR * (abs(place) + 1) * was_rounded(place)


def _first_node(edge: float, length: int) -> int:
    """The first at or beyond ``edge``."""
    return min(max(math.ceil(Fraction(edge) - Fraction(_blur(edge))), 0), length)


def between(axis: int, nodes: range) -> Node:
    """1 on ``nodes``. Each edge goes half-way between two nodes, where no rounding can move one across it."""
    rise, fall = (call("sign", coordinate(axis) - (edge - 0.5)) for edge in (nodes.start, nodes.stop))
    return (rise - fall) / 2


def nodes_between(low: float, high: float, length: int) -> range:
    return range(_first_node(low, length), _first_node(high, length))


def indicator(window: Sequence[range]) -> Node:
    return functools.reduce(operator.mul, itertools.starmap(between, enumerate(window)))


def cells_of(shape: Sequence[int], windows: Sequence[Sequence[range]]) -> Iterator[tuple[list[range], tuple[int, ...]]]:
    """The boxes that the edges of some windows cut the grid into, each with the numbers of the windows that hold it."""
    cuts = [{0, n, *(end for own in windows for end in (own[k].start, own[k].stop))} for k, n in enumerate(shape)]
    for ends in itertools.product(*(itertools.pairwise(sorted(own)) for own in cuts)):
        corner = [first for first, _ in ends]
        holding = (k for k, own in enumerate(windows) if all(map(operator.contains, own, corner)))
        yield [range(*pair) for pair in ends], tuple(holding)


class Box(Formula):
    """``window`` holds its nodes on each axis."""

    def __init__(self, key: str, shape: tuple[int, ...], given: dict[str, Any]) -> None:
        self.window = [*map(nodes_between, given["lo"], given["hi"], shape)]
        super().__init__(key, shape, given, as_node(given["amplitude"]) * indicator(self.window))


class Sphere(Source):
    def holds(self, coordinates: Sequence[Array]) -> Array:
        places, radius = zip(coordinates, self.given["center"], strict=True), self.given["radius"]
        gaps = (np.maximum(abs(np.asarray(c, np.longdouble) - middle) - _blur(middle), 0) for c, middle in places)
        reach = np.longdouble(radius) * (1 + np.longdouble(BLUR) * was_rounded(radius))
        with np.errstate(over="ignore"):
            return np.asarray(sum(gap * gap for gap in gaps) <= reach * reach)

    def _measured(self, coordinates: Sequence[Array], tolerance: float) -> Measured:
        return Measured(self.holds(coordinates) * self.given["amplitude"], np.zeros(()))

    @functools.cached_property
    def window(self) -> list[range]:
        """On each axis, the nodes that it reaches. They are those on the line through the node nearest its centre."""
        places = zip(self.given["center"], self.shape, strict=True)
        nearest = [min(max(round(middle), 0), length - 1) for middle, length in places]

        def holds(axis: int, node: int) -> bool:
            return bool(self.holds([np.array(node if other == axis else c) for other, c in enumerate(nearest)]))

        def reached(axis: int) -> range:
            below, above = range(nearest[axis] + 1), range(nearest[axis], self.shape[axis])
            first = bisect.bisect(below, False, key=lambda node: holds(axis, node))
            return range(first, above.start + bisect.bisect(above, False, key=lambda node: not holds(axis, node)))

        return [*map(reached, range(len(nearest)))]


def point(key: str, center: Sequence[float], shape: tuple[int, ...], wraps: Sequence[bool]) -> Node:
    """A unit amount, shared linearly among the nearest nodes. A share beyond a closed face stays on the last node."""
    factors = []
    for axis, (place, length) in enumerate(zip(center, shape, strict=True)):
        if not wraps[axis] and not -0.5 - _blur(place) <= place <= length - 0.5 + _blur(place):
            raise InputError(f"{key}.center lies outside the grid on the axis {'xyz'[axis]}. Move it inside.")
        below, shares = math.floor(place), []
        for node, share in ((below, 1 - (place - below)), (below + 1, place - below)):
            node = node % length if wraps[axis] else min(max(node, 0), length - 1)
            shares += [between(axis, range(node, node + 1)) * share] * bool(share)
        factors.append(total(shares))
    return functools.reduce(operator.mul, factors)


def _misses_every_node(entry: Source) -> bool:
    """Whether it is a shape that was meant to hold something, and falls between the nodes or outside the grid."""
    given = entry.given
    if not isinstance(given, dict) or not given["amplitude"]:
        return False
    if isinstance(entry, Box | Sphere):
        return not all(entry.window)
    if given["kind"] != "gaussian":
        return False
    gaps = [
        place - round(place) if given["periodic"] or 0 <= place <= length - 1 else max(-place, place - length + 1)
        for place, length in zip(given["center"], entry.shape, strict=True)
    ]
    return math.hypot(*gaps) > 4 * given["sigma"]


def _share_on_nodes(entry: Source) -> float:
    """What the nodes hold of a shape, over its integral. Along an axis on which it spans the grid, that is 1."""
    given, share = entry.given, 1.0
    if isinstance(entry, Box):
        for nodes, low, high, length in zip(entry.window, given["lo"], given["hi"], entry.shape, strict=True):
            share *= len(nodes) / max(min(high, length - 0.5) - max(low, -0.5), 1e-300)
    elif given["kind"] == "gaussian" and given["sigma"] < 1:  # a wider one sums to its integral within 1e-8
        for middle in given["center"]:
            gaps = (np.arange(-9, 10) + round(middle) - middle) / given["sigma"]
            share *= float(np.exp(-(gaps**2) / 2).sum()) / (given["sigma"] * math.sqrt(2 * math.pi))
    elif isinstance(entry, Sphere) and 0 < given["radius"] < _SMALL_RADIUS:
        near = np.ix_(*(round(middle) + np.arange(-_SMALL_RADIUS, _SMALL_RADIUS + 1) for middle in given["center"]))
        share = int(entry.holds(near).sum()) / (2, math.pi, 4 * math.pi / 3)[len(near) - 1]
        share /= max(given["radius"] ** len(near), 1e-300)
    return share


def size_doubt(entry: Source, stands_for_integral: bool) -> str | None:
    """Why a shape is too small for the grid, if it is. In physical units its amount is meant to be its integral."""
    if _misses_every_node(entry):
        remedy = 'Check its place and its size. For an amount at one place, use kind = "point".'
        return f"{entry.key} falls between the nodes or outside the grid, so it has next to no effect. {remedy}"
    shaped = stands_for_integral and isinstance(entry.given, dict) and entry.given["amplitude"]
    if shaped and abs((share := _share_on_nodes(entry)) - 1) > _NOTABLE_SHARE:
        remedy = 'Use a finer grid, or give that integral as the amplitude of kind = "point".'
        return f"{entry.key} is too small for this grid, whose nodes hold {share:.3g} times its integral. {remedy}"
    return None


def inside(entry: Source) -> Iterator[tuple[tuple[slice, ...], Array]]:
    """Parts of the grid that cover an obstacle, each with the nodes of it that are solid."""
    window = entry.window if isinstance(entry, Box | Sphere) else [*map(range, entry.shape)]
    for tile in tiles([*map(len, window)]) if all(window) else ():
        nodes = [axis + part.start for axis, part in zip(tile, window, strict=True)]
        yield tuple(slice(axis.flat[0], axis.flat[-1] + 1) for axis in nodes), entry.positive(nodes)


@functools.lru_cache(maxsize=1)
def solid_array(entries: tuple[Source, ...], shape: tuple[int, ...]) -> Array:
    """True inside any of these obstacles. It is shared, and so read-only."""
    solid = np.zeros(shape, bool)
    for entry in entries:
        for part, holds in inside(entry):
            solid[part] |= holds
    solid.flags.writeable = False
    return solid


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
    hill = _periodic_hill if given["periodic"] else lambda x, middle, sigma, _: _hill(x - middle, sigma)
    return functools.reduce(operator.mul, (hill(coordinate(k), center[k], sigma, n) for k, n in enumerate(shape)))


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
