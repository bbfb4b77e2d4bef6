"""What the field lives in: a diffusivity, a capacity and a rate of decay, which may vary and may come from materials.

docs/conventions.md gives the collision that follows from them.
"""

import copy
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.evaluation import Measured
from qlbm_tn.expression.tree import ONE, Node, as_node, call
from qlbm_tn.problem.entries import Box, cells_of, read_entries
from qlbm_tn.problem.outside import Setting, gridded
from qlbm_tn.problem.scheme import VaryingDiffusivity, omegas, read_field, value_range
from qlbm_tn.problem.sources import Formula, Samples, Source
from qlbm_tn.readers.fields import is_labelled
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.support.values import Finite, read, read_table, refusal, spelling

PROPERTIES = "diffusivity", "capacity", "decay"
Built = TypeVar("Built")
Part: TypeAlias = float | Source
# By "capacity", "decay", and the names of the parts of the tensor, such as "x" and "xy".
Parts: TypeAlias = dict[str, Part]
Layers: TypeAlias = Sequence[tuple[Source | None, Parts]]
# From those values, as trees or as arrays, and a way to call a function on one by its name.
Rule: TypeAlias = Callable[[Mapping[str, Any], Callable[..., Any]], Any]


def part_name(first: int, second: int) -> str:
    return "".join("xyz"[axis] for axis in sorted({first, second}))


def _tensor_names(count: int) -> list[str]:
    """Those of the diagonal come first."""
    return [*"xyz"[:count], *itertools.starmap(part_name, itertools.combinations(range(count), 2))]


def is_tensor(given: Any) -> bool:
    return isinstance(given, Mapping) and not is_labelled(given) and not any(spelling(key, ["path"]) for key in given)


def loaded(case: Mapping[str, Any], setting: Setting) -> dict[str, Any]:
    """The keys of a case that describe its medium, with all files read and all tables spelt as here."""

    def properties(prefix: str, table: Mapping[str, Any]) -> dict[str, Any]:
        found = {}
        for name in (name for name in PROPERTIES if table.get(name) is not None):
            if name == "diffusivity" and is_tensor(table[name]):
                names = _tensor_names(count := len(setting.shape))
                parts = read_table(prefix + name, table[name], names, names[:count]).items()
                found[name] = {part: gridded(f"{prefix}{name}.{part}", one, setting, name) for part, one in parts}
            else:
                found[name] = gridded(prefix + name, table[name], setting, name)
        return found

    given, materials = case.get("material"), []
    for index, entry in enumerate([] if given is None else given if isinstance(given, list | tuple) else [given]):
        key, table = f"material[{index}]", entry if is_tensor(entry) or isinstance(entry, dict) else {}
        own = {name: item for word, item in table.items() if (name := spelling(word, PROPERTIES))}
        if not own:
            raise refusal(key, entry, 'expected a table with a kind, and a "diffusivity", a "capacity" or a "decay".')
        where = read_entries("material", {w: item for w, item in table.items() if not spelling(w, own)}, setting, index)
        place = where[0].entry if isinstance(where[0].given, dict) else {"kind": "array", "array": where[0].given}
        materials.append(place | properties(f"{key}.", own))
    return properties("", case) | ({"material": materials} if materials else {})


def _part(key: str, given: Any, setting: Setting) -> Part:
    field = read_field(given, setting, key)
    if field is None:
        return float(read(key, given, Finite, "a finite number, an expression, an array or a file"))
    if isinstance(field, Formula) and not field.tree.axes:
        return float(field.compact([np.zeros(1, np.int64)] * len(field.shape)).item())
    return field


def _parts(prefix: str, table: Mapping[str, Any], setting: Setting) -> Parts:
    found = {name: _part(prefix + name, table[name], setting) for name in PROPERTIES[1:] if name in table}
    if "diffusivity" not in table:
        return found
    given, key, count = table["diffusivity"], f"{prefix}diffusivity", len(setting.shape)
    if is_tensor(given):
        return found | {name: _part(f"{key}.{name}", given.get(name, 0.0), setting) for name in _tensor_names(count)}
    return found | dict.fromkeys(_tensor_names(count), 0.0) | dict.fromkeys("xyz"[:count], _part(key, given, setting))


class _Derived(Source):
    """A rule of parts that are not all formulas."""

    def __init__(self, key: str, shape: tuple[int, ...], rule: Rule, layers: Layers) -> None:
        super().__init__(key, shape, None)
        self._rule, self._layers = rule, layers

    def _measured(self, coordinates: Sequence[Array], tolerance: float) -> Measured:
        values: dict[str, Any] = {}
        doubt: Any = 8 * UNIT_ROUNDOFF
        for where, parts in self._layers:
            inside = where.positive(coordinates) if where else True
            for name, part in parts.items():
                own, errors = part.measured(coordinates, tolerance) if isinstance(part, Source) else (part, 0.0)
                values[name] = np.where(inside, own, values.get(name, 0.0))
                # No rate changes by more than this for a change in a part.
                doubt = doubt + errors * (32 + (1 / np.maximum(own, 1e-300) if len(name) == 1 else 0))
        found = np.asarray(self._rule(values, lambda name, argument: getattr(np, name)(argument)), float)
        return Measured(found, np.asarray(doubt * np.maximum(abs(found), 1.0)))


def derived(key: str, shape: tuple[int, ...], rule: Rule, layers: Layers, beside: float = 0.0) -> Source:
    """The field that a rule makes of some parts. A later layer wins wherever its source is positive."""
    sources = [one for where, parts in layers for one in (where, *parts.values()) if isinstance(one, Source)]
    if not all(isinstance(one, Formula) for one in sources):
        return _Derived(key, shape, rule, layers)
    trees: dict[str, Node] = {}
    for where, parts in layers:
        inside = (call("sign", where.tree - 1e-300) + 1) / 2 if isinstance(where, Formula) else ONE
        for name, part in parts.items():
            own = part.tree if isinstance(part, Formula) else as_node(part)  # type: ignore[arg-type]
            trees[name] = own * inside + trees[name] * (ONE - inside) if where and own != trees[name] else own
    return Formula(key, shape, None, as_node(rule(trees, call)), beside)


class Ranges(NamedTuple):
    """Bounds on the diffusivity in any direction, on the capacity, and on the rate of decay."""

    least_diffusivity: float
    most_diffusivity: float
    least_capacity: float = 1.0
    most_capacity: float = 1.0
    least_decay: float = 0.0
    most_decay: float = 0.0


def _range(key: str, part: Part, strictly: bool = True) -> tuple[float, float]:
    if isinstance(part, Source):
        return value_range(part, strictly)
    if part < 0 or (strictly and not part):
        raise refusal(key, part, "expected a finite number above 0." if strictly else "expected a rate of 0 or more.")
    return part, part


def _tensor_range(key: str, parts: Parts, shape: tuple[int, ...]) -> tuple[float, float]:
    """Of the eigenvalues."""
    count, diagonal = len(shape), {parts[name]: name for name in "xyz"[: len(shape)]}
    ends = [_range(key + f".{name}" * (len(diagonal) > 1), part) for part, name in diagonal.items()]
    low, high = min(low for low, _ in ends), max(high for _, high in ends)
    own = {n: parts[n] for n in _tensor_names(count)}
    if not any(own[name] for name in _tensor_names(count)[count:]):
        return low, high
    advice = "Each mixed part must be smaller in size than the root of the product of its two diagonal parts."
    if not any(isinstance(part, Source) for part in own.values()):
        tensor = [[own[part_name(k, n)] for k in range(count)] for n in range(count)]
        values = np.linalg.eigvalsh(np.array(tensor, float))
        if not values[0] > 1e-12 * values[-1]:
            raise InputError(f"{key} is not a positive tensor: it has the eigenvalue {values[0]:.3g}. {advice}")
        return float(values[0] - 1e-14 * values[-1]), float(values[-1] * (1 + 1e-14))
    # Scaled to a diagonal of ones, its eigenvalues add up to the number of axes, so its determinant bounds the least.
    for size in range(2, count + 1):

        def scaled(values: Mapping[str, Any], _: Any, size: int = size) -> Any:
            matrix = [[values[part_name(k, n)] for k in range(size)] for n in range(size)]
            return _determinant(matrix) / functools.reduce(operator.mul, (matrix[k][k] for k in range(size)))

        try:
            least = value_range(derived(key, shape, scaled, [(None, own)]))[0]
        except InputError:
            raise InputError(f"{key} is not a positive tensor at every node. {advice}") from None
    return low * least / (2 if count == 2 else 2.25), high * count


def _determinant(matrix: Sequence[Sequence[Any]]) -> Any:
    terms = (entry * _cofactor(matrix, 0, column) for column, entry in enumerate(matrix[0]))
    return functools.reduce(operator.add, terms)


def _cofactor(matrix: Sequence[Sequence[Any]], row: int, column: int) -> Any:
    minor = [[one for k, one in enumerate(line) if k != column] for n, line in enumerate(matrix) if n != row]
    found = (minor[0][0] if len(minor) == 1 else _determinant(minor)) if minor else 1.0
    return -found if (row + column) % 2 else found


@dataclass(frozen=True, eq=False)
class Medium:
    """``layers`` holds the parts of the whole grid, and then each material's place with the parts that it changes."""

    shape: tuple[int, ...]
    given: dict[str, Any]
    layers: tuple[tuple[Source | None, Parts], ...]
    ranges: Ranges
    sound_speed_squared: float
    magic: float | None

    @staticmethod
    def read(
        given: dict[str, Any], setting: Setting, speed_squared: float, magic: float | None, known: Sequence[float] = ()
    ) -> "Medium":
        """From what is ``loaded``, in nodes and steps. The fields are not evaluated if their ranges are ``known``."""
        tables = [("", {"capacity": 1.0, "decay": 0.0} | given)]
        tables += [(f"material[{index}].", table) for index, table in enumerate(given.get("material", ()))]
        places = [{word: item for word, item in table.items() if word not in PROPERTIES} for _, table in tables[1:]]
        wheres = None, *read_entries("material", places, setting)
        parts = [_parts(prefix, table, setting) for prefix, table in tables]
        if len(known) < len(Ranges._fields):
            each = [(prefix, own) for (prefix, _), own in zip(tables, parts, strict=True)]
            tensors = (_tensor_range(f"{at}diffusivity", own, setting.shape) for at, own in each if "x" in own)
            found: list[Sequence[Sequence[float]]] = [[known] if known else [*tensors]]
            for name in PROPERTIES[1:]:
                found.append([_range(at + name, own[name], name != "decay") for at, own in each if name in own])
            known = [end for ends in found for end in (min(one[0] for one in ends), max(one[1] for one in ends))]
        layers = tuple(zip(wheres, parts, strict=True))
        return Medium(setting.shape, given, layers, Ranges(*known), speed_squared, magic)

    @property
    def case(self) -> dict[str, Any]:
        """Its keys, with arrays as the copies that were checked."""
        copies = {source.key: source.given for source in self.sources if isinstance(source, Samples)}

        def copied(key: str, given: Any) -> Any:
            if isinstance(given, list) and key == "material":
                return [copied(f"{key}[{index}]", one) for index, one in enumerate(given)]
            if isinstance(given, dict):
                keys = {word: key if word == "array" else f"{key}.{word}".lstrip(".") for word in given}
                return {word: copied(keys[word], one) for word, one in given.items()}
            return copies.get(key, copy.copy(given) if isinstance(given, list) else given)

        return dict(copied("", self.given))

    def _varies(self, *names: str) -> bool:
        """Whether any of these parts does."""
        each = ({parts[name] for _, parts in self.layers if name in parts} for name in names)
        return any(len(own) > 1 or isinstance(own.pop(), Source) for own in each)

    @functools.cached_property
    def has_varying_diffusivity(self) -> bool:
        return self._varies(*_tensor_names(len(self.shape)))

    @functools.cached_property
    def has_varying_decay(self) -> bool:
        return self._varies("decay")

    @property
    def has_capacity(self) -> bool:
        return (self.ranges.least_capacity, self.ranges.most_capacity) != (1, 1)

    @functools.cached_property
    def mixed(self) -> list[tuple[int, int]]:
        """The pairs of axes that the tensor couples."""
        pairs = itertools.combinations(range(len(self.shape)), 2)
        return [pair for pair in pairs if any(parts.get(part_name(*pair)) for _, parts in self.layers)]

    @functools.cached_property
    def has_tensor(self) -> bool:
        diagonal = "xyz"[: len(self.shape)]
        return bool(self.mixed) or any(len({*map(parts.get, diagonal)}) > 1 for _, parts in self.layers)

    @property
    def is_scalar(self) -> bool:
        """Whether all that it does is to give each node its own tau."""
        return not (self.has_tensor or self.has_capacity or self.has_varying_decay)

    @functools.cached_property
    def scalar_diffusivity(self) -> VaryingDiffusivity | None:
        """If it varies, and is the same in all directions."""
        if self.has_tensor or not self.has_varying_diffusivity:
            return None
        own, layered = self.layers[0][1]["x"], any("x" in parts for _, parts in self.layers[1:])
        field = self.field("diffusivity", lambda parts, _: parts["x"]) if layered or isinstance(own, float) else own
        return VaryingDiffusivity(field, *self.ranges[:2], self.sound_speed_squared, self.magic)

    def field(self, key: str, rule: Rule, beside: float = 0.0) -> Source:
        return derived(key, self.shape, rule, self.layers, beside)

    def regions(self, key: str, rule: Rule) -> Iterator[tuple[list[range] | None, Source]]:
        """The same field on boxes, each with a source that has no edge of a material in it. None is the whole grid."""
        wheres = [where for where, _ in self.layers[1:]]
        windows = [one.window for one in wheres if isinstance(one, Box) and one.given["amplitude"] > 0]
        if not wheres or len(windows) < len(wheres):
            yield None, self.field(key, rule)
            return

        @functools.cache
        def within(numbers: tuple[int, ...]) -> Source:
            parts = functools.reduce(operator.or_, (self.layers[1 + k][1] for k in numbers), self.layers[0][1])
            return derived(key, self.shape, rule, [(None, parts)])

        yield from ((nodes, within(numbers)) for nodes, numbers in cells_of(self.shape, windows))

    def _tau(self, parts: Mapping[str, Any], first: int, second: int) -> Any:
        scaled = parts[part_name(first, second)] * round(1 / self.sound_speed_squared)
        return scaled + 0.5 if first == second else scaled

    def odd(self, first: int, second: int) -> Rule:
        """What a collision keeps, in the current along one axis, of the excess current along another: I - 1/tau."""

        def rule(parts: Mapping[str, Any], _: Any) -> Any:
            if not self.mixed:
                return -(self._tau(parts, first, first) ** -1) + 1
            axes = range(len(self.shape))
            taus = [[self._tau(parts, k, n) for k in axes] for n in axes]
            return -(_determinant(taus) ** -1 * _cofactor(taus, first, second)) + float(first == second)

        return rule

    def by_pairs(self, build: Callable[[Rule], Built]) -> dict[tuple[int, int], Built]:
        """What ``build`` makes of each ``odd`` rule that is not zero, by its two axes in either order."""
        axes, found = range(len(self.shape)), dict[tuple[int, int], Built]()
        for first, second in (*zip(axes, axes, strict=True), *itertools.combinations(axes if self.mixed else (), 2)):
            own = found[0, 0] if found and not self.has_tensor else build(self.odd(first, second))
            found[first, second] = found[second, first] = own
        return found

    def even(self, parts: Mapping[str, Any], _: Any) -> Any:
        """What it keeps of the even excess. That follows from the geometric mean of the diagonal."""
        names = "xyz"[: len(self.shape) if self.has_tensor else 1]
        mean = functools.reduce(operator.mul, (parts[name] for name in names))
        mean = mean ** (1 / len(names)) if self.has_tensor else mean
        tau = mean * round(1 / self.sound_speed_squared) + 0.5
        return omegas(tau, self.magic, ONE if isinstance(tau, Node) else 1.0)[1]

    def kept(self, parts: Mapping[str, Any], function: Callable[..., Any]) -> Any:
        """What decay leaves, beyond what its least rate takes."""
        return function("exp", -parts["decay"] + self.ranges.least_decay)

    def lost(self, parts: Mapping[str, Any], function: Callable[..., Any]) -> Any:
        """1 less that, with all its digits."""
        half = (parts["decay"] - self.ranges.least_decay) / 2
        return function("sinh", half) * function("exp", -half) * 2

    @property
    def sources(self) -> list[Source]:
        every = (one for where, own in self.layers for one in (where, *own.values()))
        return [*dict.fromkeys(one for one in every if isinstance(one, Source))]
