"""The velocity field, and the proof that it keeps every equilibrium coefficient positive."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.evaluation import Measured, evaluate, maximum
from qlbm_tn.expression.intervals import plain_rounding
from qlbm_tn.expression.parser import parse
from qlbm_tn.expression.series import closed_form
from qlbm_tn.expression.tree import Node, as_node
from qlbm_tn.problem import sources
from qlbm_tn.problem.outside import Setting, gridded
from qlbm_tn.problem.scheme import Lattice
from qlbm_tn.problem.sources import Formula, Frames, Function, Samples, Source
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, is_array
from qlbm_tn.support.values import Finite, read, refusal

# How far above the true extreme a proved bound may stay. It costs a little tightness and nothing else.
_SLACK = 0.004
# No value of a component is further than this from the true one.
MOST_ERROR = 1e-12
# A face is taken to let flow through if the velocity across it reaches this part of the largest speed.
THROUGH = 0.05


class TooFastError(InputError):
    """A velocity reaches ``speed`` where the lattice allows ``limit``. Its ``cause`` has a {} for each."""

    def __init__(self, cause: str, speed: float, limit: float) -> None:
        super().__init__(cause, speed, limit)
        self.speed = abs(speed)

    def in_units(self, unit: float) -> str:
        cause, speed, limit = self.args
        return str(cause.format(f"{speed * unit:.6g}", f"{limit * unit:.6g}"))

    def __str__(self) -> str:
        return f"{self.in_units(1.0)}. Use a smaller velocity and more steps."


def across_face(outer: Array, inner: Array) -> Array:
    """The velocity on a face, from that on the nodes next to it and on those next to them."""
    return 1.5 * outer - 0.5 * inner


class Range(NamedTuple):
    """Bounds on a velocity component over the grid. Unless ``proved``, they come from samples."""

    low: float
    high: float
    proved: bool

    @property
    def speed(self) -> float:
        return max(-self.low, self.high)

    @property
    def uniform(self) -> bool:
        return self.proved and self.low == self.high


class Component(Formula):
    """A component of the velocity. It is evaluated often, so plain float64 serves wherever its rounding is bounded."""

    def __init__(self, key: str, shape: tuple[int, ...], given: Any, tree: Node, rounding: float | None = None) -> None:
        super().__init__(key, shape, given, tree)
        if rounding is None:
            rounding = plain_rounding(tree, shape) if math.prod(self.varying) > 1 or not tree.args else math.inf
        self.rounding = rounding

    @property
    def error(self) -> float:
        return min(self.rounding, MOST_ERROR)

    def at_time(self, shape: tuple[int, ...], step: int) -> Source:
        if self.shape == shape:
            return self
        return Component(self.key, shape, self.given, self.tree.fixed(len(shape), step), self.rounding)

    def _measured(self, coordinates: Sequence[Array], tolerance: float) -> Measured:
        if self.rounding <= MOST_ERROR:
            return Measured(self.tree.evaluate(coordinates), np.array(self.rounding))
        return evaluate(self.tree, coordinates, absolute=MOST_ERROR) if self._uniform is None else self._uniform

    @functools.cached_property
    def _uniform(self) -> Measured | None:
        """Its one value, to the last digit, if it has only one."""
        if math.prod(self.varying) > 1:
            return None
        return evaluate(self.tree, [np.zeros((), int)] * len(self.shape), relative=UNIT_ROUNDOFF)


def split_velocity(value: Any, setting: Setting) -> list[Any]:
    """One number, expression, array or function for each axis. Files are read here."""
    shape, count = setting.shape, len(setting.shape)
    if is_array(value) and value.shape == (*shape, count) != (count, *shape):
        value = value.transpose(count, *range(count))
    value = gridded("velocity", value, setting, "velocity")
    if value is None:
        parts: Sequence[Any] = [0.0] * count
    elif callable(value):
        parts = [_component(value, axis, count) for axis in range(count)]
    elif is_array(value):
        whole = list(value) if value.shape == (count, *shape) else [value]
        parts = value.tolist() if value.shape == (count,) else whole
    else:
        parts = value if isinstance(value, list | tuple) else [value]
    if len(parts) != count:
        raise refusal("velocity", value, f"expected {count} component(s), one for each axis of shape.")
    return [gridded(f"velocity[{axis}]", part, setting, "velocity", axis) for axis, part in enumerate(parts)]


def read_velocity(value: Any, setting: Setting) -> tuple[Source, ...]:
    """A component that depends on time has the steps 0 to ``steps`` as one more axis."""
    parts, shape, steps = split_velocity(value, setting), setting.shape, setting.steps
    return tuple(_source(f"velocity[{axis}]", part, shape, steps) for axis, part in enumerate(parts))


def _component(function: Callable[..., Any], axis: int, count: int) -> Callable[..., Any]:
    def component(*coordinates: Array) -> Any:
        parts = function(*coordinates)
        if not isinstance(parts, list | tuple) and np.ndim(parts) <= np.ndim(coordinates[0]):
            parts = [parts]
        if len(parts) != count:
            raise InputError(f"velocity is a function that returned {len(parts)} component(s): expected {count}.")
        return parts[axis]

    return sources.standing_for(function, component, count)


def _source(key: str, part: Any, shape: tuple[int, ...], steps: int) -> Source:
    if isinstance(part, str):
        tree = parse(key, part, shape, timed=True)
        return Component(key, (*shape, steps + 1) if len(shape) in tree.axes else shape, part, tree)
    if sources.has_frames(part):
        return Frames(key, shape, steps, part)
    if is_array(part) and part.ndim:
        return Samples(key, shape, part)
    if callable(part):
        return Function(key, (*shape, steps + 1) if sources.takes_time(part, len(shape)) else shape, part)
    number = read(key, part, Finite, "a finite number, an expression, a table with a path, an array or a function")
    return Component(key, shape, number, as_node(number))


def rough_speed(source: Source) -> float:
    """From some nodes, to six digits. It may be far beyond what the lattice allows."""
    if isinstance(source, Frames):
        return max(-source.low, source.high)
    if isinstance(source, Component) and source.rounding > MOST_ERROR and math.prod(source.varying) > 1:
        source = Formula(source.key, source.shape, source.given, source.tree)
    return float(np.abs(source.measured(sources.probes(source.shape), 1e-6).values).max())


def _refuse_speed(source: Source, lattice: Lattice, value: float, node: Iterable[int]) -> InputError:
    place = [int(c) for c in node]
    when = f" and step {place.pop()}" if len(place) > lattice.dimensions else ""
    cause = f"breaks positivity: on {lattice.name} each component must stay below {{}} in size"
    return TooFastError(f"{source.key} = {{}} at node {place}{when} {cause}", float(value), lattice.speed_limit)


def _extremes(source: Source, lattice: Lattice, meshes: Iterable[Any]) -> list[tuple[float, tuple[int, ...]]]:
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


def survey_flow(velocity: Sequence[Source], lattice: Lattice) -> tuple[Range, ...]:
    ranges = tuple(survey(component, lattice) for component in velocity)
    total = sum(span.speed for span in ranges)
    if lattice.diagonal_weight and total >= lattice.speed_limit:
        cause = f"on {lattice.name} the largest sizes of its components reach {{}}, and must add up to less than {{}}"
        raise TooFastError(f"velocity may break positivity: {cause}", total, lattice.speed_limit)
    return ranges


def survey(source: Source, lattice: Lattice) -> Range:
    """The range of one component. Raises ``InputError`` if it breaks positivity anywhere."""
    shape = source.shape
    if isinstance(source, Samples) and float(abs(source.given).max()) < lattice.speed_limit:
        return Range(float(source.given.min()), float(source.given.max()), proved=True)
    if isinstance(source, Frames):
        frame, *node = np.unravel_index(abs(source.values).argmax(), source.values.shape)
        if abs(fastest := source.values[(frame, *node)]) >= lattice.speed_limit:
            raise _refuse_speed(source, lattice, fastest, [*node, source.times[frame]])
        return Range(source.low, source.high, proved=True)
    if isinstance(source, Formula) and math.prod(source.varying) <= sources.QUICK_SCAN:
        return _scan(source, lattice, source.varying)
    seen = _extremes(source, lattice, [sources.probes(shape)])
    proof = _prove(source, lattice, [node for _, node in seen]) if isinstance(source, Formula) else None
    if proof is not None:
        return proof
    return _scan(source, lattice, shape) if source.scannable else Range(-seen[0][0], seen[1][0], proved=False)


def _scan(source: Source, lattice: Lattice, shape: tuple[int, ...]) -> Range:
    (below, _), (above, _) = _extremes(source, lattice, sources.tiles(shape))
    if -below == above and isinstance(source, Formula) and math.prod(source.varying) > 1 and not _constant(source):
        return Range(above - MOST_ERROR, above + MOST_ERROR, proved=True)  # it varies by less than float64 shows
    return Range(-below, above, proved=True)


def _constant(source: Formula) -> bool:
    series = closed_form(source.tree, source.shape)
    return series is not None and series.error < 1e-40 and not any(any(map(any, key)) for key in series.terms)


def _prove(source: Formula, lattice: Lattice, starts: Sequence[tuple[int, ...]]) -> Range | None:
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
