"""The velocity field, and the proof that it keeps every equilibrium coefficient positive."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.floats import Array
from qlbm_tn.problem.lattice import Lattice
from qlbm_tn.problem.parser import parse
from qlbm_tn.problem.sources import QUICK_SCAN, Formula, Function, Samples, Source, probes, tiles
from qlbm_tn.problem.tree import as_node
from qlbm_tn.problem.values import Finite, read, refusal

# How far above the true extreme a proved bound may stay. It costs a little tightness and nothing else.
_SLACK = 0.004


class Range(NamedTuple):
    """Bounds on a velocity component over the grid. Unless ``proved``, they come from samples."""

    low: float
    high: float
    proved: bool


def read_velocity(value: Any, shape: tuple[int, ...]) -> tuple[Source, ...]:
    count = len(shape)
    if value is None:
        parts: Sequence[Any] = [0.0] * count
    elif callable(value):
        parts = [_component(value, axis, count) for axis in range(count)]
    elif isinstance(value, np.ndarray):
        parts = list(value) if value.shape in ((count,), (count, *shape)) else [value]
    else:
        parts = value if isinstance(value, list | tuple) else [value]
    if len(parts) != count:
        raise refusal("velocity", value, f"expected {count} component(s), one for each axis of shape.")
    return tuple(_source(f"velocity[{axis}]", part, shape) for axis, part in enumerate(parts))


def _component(function: Callable[..., Any], axis: int, count: int) -> Callable[..., Any]:
    def component(*coordinates: Array) -> Any:
        parts = function(*coordinates)
        if not isinstance(parts, list | tuple) and np.ndim(parts) <= np.ndim(coordinates[0]):
            parts = [parts]
        if len(parts) != count:
            raise InputError(f"velocity is a function that returned {len(parts)} component(s): expected {count}.")
        return parts[axis]

    component.__name__ = getattr(function, "__name__", "function")
    return component


def _source(key: str, part: Any, shape: tuple[int, ...]) -> Source:
    if isinstance(part, str):
        return Formula(key, shape, part, parse(key, part, shape))
    if isinstance(part, np.ndarray) and part.ndim:
        return Samples(key, shape, part)
    if callable(part):
        return Function(key, shape, part)
    number = read(key, part, Finite, "a finite number, an expression, a NumPy array or a function")
    return Formula(key, shape, number, as_node(number))


def _refuse_speed(source: Source, lattice: Lattice, value: float, node: Iterable[int]) -> InputError:
    return InputError(
        f"{source.key} = {value:.6g} at node {[int(c) for c in node]} breaks positivity: on {lattice.name} each "
        f"component must stay below {lattice.speed_limit:.6g} in size. Use a smaller velocity and more steps."
    )


def _extremes(
    source: Source, lattice: Lattice, meshes: Iterable[tuple[Array, ...]]
) -> list[tuple[float, tuple[int, ...]]]:
    """The largest value of -u and of u on the meshes, each with its node."""
    best: list[tuple[float, tuple[int, ...]]] = [(-math.inf, ())] * 2
    for mesh in meshes:
        values = source.compact(mesh)
        for side, sign in enumerate((-1, 1)):
            index = np.unravel_index(np.argmax(sign * values), values.shape)
            node = tuple(int(axis.ravel()[k]) for axis, k in zip(mesh, index, strict=True))
            if abs(values[index]) >= lattice.speed_limit:
                raise _refuse_speed(source, lattice, values[index], node)
            best[side] = max(best[side], (sign * float(values[index]), node))
    return best


def survey(source: Source, lattice: Lattice) -> Range:
    """The range of one component. Raises ``InputError`` if it breaks positivity anywhere."""
    shape = source.shape
    if isinstance(source, Formula):
        varying = tuple(n if axis in source.tree.axes else 1 for axis, n in enumerate(shape))
        if math.prod(varying) <= QUICK_SCAN:
            return _scan(source, lattice, varying)
    seen = _extremes(source, lattice, [probes(shape)])
    proof = _prove(source, lattice, [node for _, node in seen]) if isinstance(source, Formula) else None
    if proof is not None:
        return proof
    return _scan(source, lattice, shape) if source.scannable else Range(-seen[0][0], seen[1][0], proved=False)


def _scan(source: Source, lattice: Lattice, shape: tuple[int, ...]) -> Range:
    (below, _), (above, _) = _extremes(source, lattice, tiles(shape))
    return Range(-below, above, proved=True)


def _prove(source: Formula, lattice: Lattice, starts: Sequence[tuple[int, ...]]) -> Range | None:
    from qlbm_tn.problem.extremes import maximum

    bounds = []
    for sign, start in zip((-1, 1), starts, strict=True):
        top = maximum(source.tree * sign, source.shape, start, _SLACK, lattice.speed_limit)
        if math.isinf(top.found):
            raise source.not_finite(top.node)
        if top.found >= lattice.speed_limit:
            raise _refuse_speed(source, lattice, sign * top.found, top.node)
        if top.bound >= lattice.speed_limit:
            return None
        bounds.append(sign * top.bound)
    return Range(bounds[0], bounds[1], proved=True)
