"""Whether two problems describe the same run up to some step, so that one can go on from a result of the other."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qlbm_tn.expression.tree import as_node
from qlbm_tn.problem.boundary import Face, every_face
from qlbm_tn.problem.drives import window
from qlbm_tn.problem.medium import PROPERTIES
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import SCAN_LIMIT, Formula, Source, Unsaved, probes, tiles

# Two machines may round one field differently, by up to this part of it.
_ROUNDING = 1e-14


def differences(earlier: Problem, later: Problem, step: int) -> Iterator[str]:
    """The keys that differ before ``step``.

    A function is compared at every node or, on a huge grid, at some. One that a file could not hold is taken on trust,
    but for the range of a velocity.
    """
    numbers = ("shape", "lattice", "tau", "magic", "decay", "capacity_unit")
    if found := [key for key in numbers if getattr(earlier, key) != getattr(later, key)]:
        yield from found
        return
    if [*map(_outline, every_face(earlier.boundary))] != [*map(_outline, every_face(later.boundary))]:
        yield "boundary"
    if earlier.steady and later.steady:
        spans = zip(earlier.velocity, earlier.velocity_ranges, later.velocity_ranges, strict=True)
        if not all(np.allclose(a[:2], b[:2], 0, _ROUNDING) for one, a, b in spans if isinstance(one.given, Unsaved)):
            yield "velocity"
    for (key, first), (_, second) in zip(_fields(earlier, step), _fields(later, step), strict=True):
        pairs = zip(first, second, strict=False)
        if len(first) != len(second) or not all(_same_entry(a, b, earlier.shape, step) for a, b in pairs):
            yield key


def _outline(face: Face) -> list[Any]:
    """All but its fields."""
    return [face.rule, face.value, face.transfer, [(_outline(part.face), part.boxes) for part in face.parts]]


def _fields(problem: Problem, step: int) -> Iterator[tuple[str, Sequence[Source]]]:
    yield from ((key, getattr(problem, key)) for key in ("velocity", "initial", "obstacle"))
    yield "source", [entry for entry in problem.source if window(entry, step)]
    layers = problem.medium.layers if problem.medium else ()
    yield "material", [where for where, _ in layers if where]
    parts = [(name if name in PROPERTIES else "diffusivity", part) for _, own in layers for name, part in own.items()]
    for key in PROPERTIES:
        own = [part for name, part in parts if name == key]
        yield key, [one if isinstance(one, Source) else Formula(key, problem.shape, None, as_node(one)) for one in own]
    yield from (("boundary", [*filter(None, (face.profile, face.absorbed))]) for face in every_face(problem.boundary))


def _same_entry(a: Source, b: Source, grid: tuple[int, ...], step: int) -> bool:
    if window(a, step) != window(b, step) or a.extras.get("value") != b.extras.get("value"):
        return False
    if a is b or isinstance(a.given, Unsaved) or isinstance(b.given, Unsaved):
        return True
    timed = max(len(a.shape), len(b.shape)) > len(grid)
    shape = (*a.shape[: len(grid)], *[step + 1] * timed)
    whole = math.prod(shape) <= SCAN_LIMIT or (a.scannable and b.scannable)
    if isinstance(a, Formula) and isinstance(b, Formula) and (a.tree == b.tree or not whole):
        return a.tree == b.tree
    for mesh in tiles(shape) if whole else [probes(shape)]:
        first, second = (entry.compact(mesh[: len(entry.shape)]) for entry in (a, b))
        if abs(first - second).max() > _ROUNDING * abs(first).max():
            return False
    return True
