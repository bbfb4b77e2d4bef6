"""Reading the key ``boundary``: the rule of each face or part of a face, and the values that are given along it."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.parser import parse, substitute
from qlbm_tn.expression.tree import ONE, Node, as_node, total
from qlbm_tn.problem.boundary import FACE_RULES, PATCHED, Boundary, Face, FacePart, face_shape
from qlbm_tn.problem.entries import between, cells_of, nodes_between
from qlbm_tn.problem.outside import Setting, file_name, gridded, locate, read_amplitude
from qlbm_tn.problem.scheme import value_range
from qlbm_tn.problem.sources import SCAN_LIMIT, Formula, Function, Samples, Source, all_nodes, mesh, takes_time
from qlbm_tn.readers.fields import is_labelled
from qlbm_tn.readers.tables import read_curve
from qlbm_tn.support.floats import is_array, to_host
from qlbm_tn.support.values import Finite, is_number, plain, read, read_choice, read_point, read_table, refusal

_MOST_ROWS = 1000
_Rate = Annotated[float, msgspec.Meta(ge=0, le=1e100)]


def _linear_between(key: str, name: str, places: list[float], values: list[float]) -> str:
    """An expression that is level beyond the ends. A place that is given twice is a jump."""
    if len(places) > _MOST_ROWS or any(later < first for first, later in itertools.pairwise(places)):
        raise InputError(f"{key}: its table needs up to {_MOST_ROWS:,} rows, in rising order of {name}.")
    terms = [repr(values[0])]
    for (start, low), (stop, high) in itertools.pairwise(zip(places, values, strict=True)):
        ramp = f"min(max(({name} - {start!r})/{stop - start!r}, 0), 1)"
        terms += [f"{high - low!r}*{ramp if stop > start else f'min(sign({name} - {start!r}) + 1, 1)'}"] * (high != low)
    return " + ".join(terms)


def read_profile(key: str, given: Any, setting: Setting, axis: int, side: int) -> Any:
    """A number or an expression as it is, and anything else as one of those or as an array along the face."""
    shape, along = setting.shape, [other for other in range(len(setting.shape)) if other != axis]
    lengths = [setting.lengths[other] for other in along] if setting.lengths else ()
    face = Setting(tuple(shape[k] for k in along), 0, setting.folder, lengths, [setting.wraps[k] for k in along])
    if isinstance(given, Mapping) and not is_labelled(given):
        if {str(word).lower() for word in given} <= {"path", "amplitude", "kind"}:
            entry = read_table(key, given, ["path", "amplitude", "kind"], ["path"])
            if curve := read_curve(locate(setting.folder, file_name(key, entry)), ["t", *("xyz"[k] for k in along)]):
                name, (places, values) = curve
                return _linear_between(key, name, places.tolist(), (read_amplitude(key, entry) * values).tolist())
        if not along:
            raise InputError(f"{key}: a face of a line is one node, so its file must be a table of times and values.")
    if isinstance(given, list | tuple):
        kind = list[Finite] if len(along) < 2 else list[list[Finite]]
        given = np.array(read(key, [*map(plain, given)], kind, "a list of numbers"))
    elif callable(given) and not is_labelled(given):
        return _sampled(key, given, setting, axis, side)
    found = gridded(key, given, face) if along else given
    if isinstance(found, str) and not isinstance(given, str):  # a smooth fit, in the names of the face's own axes
        names = {f"{p}{old}": f"{p}{'xyz'[new]}" for p in ("", "N", "l") for old, new in zip("xy", along, strict=False)}
        return substitute(found, names)
    if is_array(found) and found.ndim and found.squeeze().shape != tuple(n for n in face.shape if n > 1):
        raise InputError(f"{key} is an array of shape {found.shape}, and its face has the shape {face.shape}.")
    return found.reshape(face.shape) if is_array(found) and found.ndim and along else found


def _sampled(key: str, function: Any, setting: Setting, axis: int, side: int) -> Any:
    """It takes every coordinate, or only those along the face."""
    shape, count, own = setting.shape, len(setting.shape), face_shape(setting.shape, axis)
    if takes_time(function, count) or math.prod(own) > SCAN_LIMIT:
        raise InputError(f"{key}: a function cannot take the time, or a face of over 2^24 nodes. Use an expression.")

    def on_face(*nodes: Any) -> Any:
        places = [node + side * (shape[k] - 1) * (k == axis) for k, node in enumerate(nodes)]
        if setting.lengths:
            places = [(place + 0.5) * size / n for place, size, n in zip(places, setting.lengths, shape, strict=True)]
        return function(*(place for k, place in enumerate(places) if k != axis or takes_time(function, count - 1)))

    values = Function(key, own, on_face).at(mesh([0] * count, own)).squeeze(axis)
    return values if values.ndim else float(values)


class Written(NamedTuple):
    """A rule as a case has it: its key, its name, its numbers, and the ends that it lies between on some axes."""

    key: str
    rule: str
    numbers: dict[str, Any]
    between: dict[str, list[float]]


def face_rules(table: Any, dimensions: int) -> list[list[list[Written]]]:
    """For each axis and side, the rules of its parts. The last holds wherever no other does."""
    names = tuple("xyz"[:dimensions])
    rules, found = read_table("boundary", {} if table is None else table, names), []
    for name in names:
        key, rule, along = f"boundary.{name}", rules.get(name, "periodic"), [one for one in names if one != name]
        if not isinstance(rule, list | tuple):
            found.append([_rules(key, rule, along)] * 2)
            continue
        if len(rule) != 2:
            raise refusal(key, rule, "expected one rule, or two: [low face, high face].")
        found.append([_rules(f"{key}[{side}]", rule[side], along) for side in (0, 1)])
        if len({FACE_RULES[parts[0].rule].wraps for parts in found[-1]}) > 1:
            raise refusal(key, rule, "a periodic face needs a periodic face opposite it.")
    return found


def _rules(key: str, rule: Any, along: Sequence[str]) -> list[Written]:
    words = [name for name, law in FACE_RULES.items() if not law.injected]
    valued = [name for name in FACE_RULES if name not in words]
    if isinstance(rule, str):
        return [Written(key, read_choice(key, rule, words), {}, {})]
    table = dict(read_table(key, rule, [*valued, "rule", "between", "elsewhere"])) if isinstance(rule, Mapping) else {}
    later, spans = [], {}
    if "between" in table or "elsewhere" in table:
        if not (along and (ends := table.pop("between", None))):
            raise refusal(key, rule, 'a part of a face needs two axes or three, and "between", such as { y = [2, 5] }.')
        ends = read_table(f"{key}.between", ends, along)
        spans = {name: read_point(f"{key}.between.{name}", one, 2) for name, one in ends.items()}
        later = _rules(f"{key}.elsewhere", table.pop("elsewhere", "wall"), along)
    if table.keys() == {"transfer"}:
        raise InputError(f'{key} has a "transfer" and no "value". Give the value outside, such as value = 0.')
    if table.keys() == {"rule"}:
        own = Written(key, read_choice(f"{key}.rule", table["rule"], words), {}, spans)
    elif len(table) == 1 or table.keys() == {"transfer", "value"}:
        own = Written(key, "transfer" if "transfer" in table else next(iter(table)), table, spans)
    else:
        choices = [f'"{word}"' for word in words] + [f"{{ {name} = 1.0 }}" for name in valued if name != "transfer"]
        raise refusal(key, rule, f"expected {', '.join(choices)} or {{ transfer = 0.1, value = 1.0 }}.")
    if later and any(FACE_RULES[part.rule].wraps for part in (own, *later)):
        raise refusal(key, rule, "a face is periodic as a whole, or not at all.")
    return [own, *later]


def read_transfer(key: str, value: Any) -> float:
    return read(f"{key}.transfer", value, _Rate, "a number, 0 or more")


def _along_face(key: str, given: Any, setting: Setting, axis: int, side: int, timed: bool) -> Source | None:
    """None for one number."""
    shape = setting.shape
    if is_array(given) and given.ndim:
        return Samples(key, face_shape(shape, axis), given.reshape(face_shape(shape, axis)))
    if not isinstance(given, str) or is_number(given):
        return None
    tree = parse(key, given, shape, timed).fixed(axis, side * (shape[axis] - 1))
    return Formula(key, face_shape(shape, axis) + (setting.steps + 1,) * (len(shape) in tree.axes), given, tree)


def _plain_face(written: Written, setting: Setting, axis: int, side: int, cs2: float) -> tuple[Face, Source | None]:
    """With its transfer, if that varies. ``cs2`` is the square of the speed of sound."""
    key, rule, numbers, _ = written
    if not numbers:
        return Face(rule), None
    numbers = {name: read_profile(f"{key}.{name}", one, setting, axis, side) for name, one in numbers.items()}
    name, transfer, varying = "value" if rule == "transfer" else rule, None, None
    if rule == "transfer":
        varying = _along_face(f"{key}.transfer", numbers["transfer"], setting, axis, side, False)
        transfer = value_range(varying, False)[0] if varying else read_transfer(key, numbers["transfer"])
    profile = _along_face(f"{key}.{name}", numbers[name], setting, axis, side, True)
    value = 0.0 if profile else read(f"{key}.{name}", numbers[name], Finite, "a finite number or an expression")
    return Face(rule, value, profile, transfer, cs2), varying


def _summed(key: str, shape: tuple[int, ...], parts: Sequence[FacePart], rule: Callable[..., Any]) -> Source:
    """A field on a face, which a rule makes of each part, its value and its transfer."""
    sources = [one for part in parts for one in (part.face.profile, part.transfer) if one]
    as_trees, terms = all(isinstance(one, Formula) for one in sources), []
    timed = max((one.shape for one in sources), key=len, default=shape)
    if not as_trees and (timed != shape or math.prod(shape) > SCAN_LIMIT):
        raise InputError(f"{key} has an array on one part, so its others must not depend on time. Use expressions.")

    def of(one: Source | Node) -> Any:
        tree = one.tree if isinstance(one, Formula) else one
        if isinstance(tree, Node):
            return tree if as_trees else tree.evaluate(all_nodes(shape))
        return to_host(tree.given)

    for part in parts:
        edges = [[between(k, nodes) for k, nodes in enumerate(box) if len(nodes) < shape[k]] for box in part.boxes]
        inside = total([math.prod(own, start=ONE) for own in edges])
        own = rule(part, of(part.face.profile or as_node(part.face.value)), part.transfer and of(part.transfer))
        if own is not None:
            terms.append(of(inside) * own)
    if as_trees:
        tree = total(terms) if terms else as_node(0)
        return Formula(key, timed if len(shape) in tree.axes else shape, None, tree)
    return Samples(key, shape, sum(terms, np.zeros(shape)))


def _face(setting: Setting, speed_squared: float, rules: Sequence[Written], axis: int, side: int) -> Face:
    plain = [_plain_face(written, setting, axis, side, speed_squared) for written in rules]
    if len(plain) == 1 and not plain[0][1]:
        return plain[0][0]
    shape = face_shape(setting.shape, axis)
    ends = [[own.between.get(name, (-1, length)) for name, length in zip("xyz", shape, strict=False)] for own in rules]
    windows = [[nodes_between(low, high, n) for (low, high), n in zip(own, shape, strict=True)] for own in ends]
    cells, parts = [*cells_of(shape, windows)], []
    for number, (written, (face, transfer), window) in enumerate(zip(rules, plain, windows, strict=True)):
        boxes = tuple(tuple(nodes) for nodes, holders in cells if holders[0] == number)
        if not boxes and written.between:
            raise InputError(f"{written.key}.between holds no node of its own. Check its ends, or use a finer grid.")
        along = tuple(range(0) if other == axis else nodes for other, nodes in enumerate(window))
        parts += [FacePart(face, along, boxes, transfer)] * bool(boxes)
    if len(parts) == 1 and not parts[0].transfer:
        return parts[0].face

    def absorbed(part: FacePart, _: Any, transfer: Any) -> Any:
        return transfer * 2 / (transfer + speed_squared) if part.transfer else part.face.law.absorbed or None

    def injected(part: FacePart, value: Any, transfer: Any) -> Any:
        if not (part.face.value or part.face.profile):
            return None
        return value * (absorbed(part, value, transfer) if part.transfer else part.face.law.injected) / 2

    injects, key = any(part.face.value or part.face.profile for part in parts), rules[0].key
    profile = _summed(key, shape, parts, injected) if injects else None
    return Face(PATCHED, 0.0, profile, None, speed_squared, tuple(parts), _summed(key, shape, parts, absorbed))


def read_boundary(table: Any, setting: Setting, sound_speed_squared: float) -> Boundary:
    face, pairs = functools.partial(_face, setting, sound_speed_squared), face_rules(table, len(setting.shape))
    return tuple((face(low, axis, 0), face(high, axis, 1)) for axis, (low, high) in enumerate(pairs))
