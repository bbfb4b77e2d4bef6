"""The same differential equation on another grid. A case in nodes and steps is read as a physical one, with dx = 1."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.parser import substitute
from qlbm_tn.problem.medium import PROPERTIES
from qlbm_tn.problem.problem import Problem, varied
from qlbm_tn.problem.settings import Asked
from qlbm_tn.problem.sources import standing_for
from qlbm_tn.problem.units import Units
from qlbm_tn.support.floats import Array, is_array, to_host

_PLACES, _FIELDS = ("center", "lo", "hi"), ("expression", "array", "value", "flux", "transfer")


def _averaged(array: Array, shape: Sequence[int]) -> Array:
    """Over the cells of a coarser grid, on the first axes. A cell that is cut counts by its parts."""
    values = np.asarray(to_host(array), float)
    for axis, count in enumerate(shape):
        lines, length = np.moveaxis(values, axis, -1), values.shape[axis]
        whole, part = np.divmod(np.arange(count + 1) * length, count)
        padded = np.concatenate([lines, 0 * lines[..., :1]], axis=-1)
        totals = (np.cumsum(padded, axis=-1) - padded)[..., whole] + padded[..., whole] * (part / count)
        values = np.moveaxis(np.diff(totals) * (count / length), -1, axis)
    return values


class _Moved:
    """Values of a case on the grid ``old``, for a physical case on the grid ``new``."""

    def __init__(self, old: Sequence[int], new: Sequence[int]) -> None:
        self._old, self._new = old, new

    def text(self, expression: str, moved: bool = True) -> str:
        names = {f"N{axis}": str(length) for axis, length in zip("xyz", self._old, strict=False)}
        return substitute(expression, names | {axis: f"({axis}-0.5)" for axis in "xyz"[: len(self._old) * moved]})

    def _function(self, function: Callable[..., Any]) -> Callable[..., Any]:
        count = len(self._old)
        return standing_for(function, lambda *at: function(*(x - 0.5 for x in at[:count]), *at[count:]), count)

    def field(self, given: Any, solid: bool = False) -> Any:
        if isinstance(given, str):
            return self.text(given)
        if isinstance(given, list):
            return [self.field(item, solid) for item in given]
        if isinstance(given, Mapping):
            return {key: self._member(key, item, solid) for key, item in given.items()}
        if hasattr(given, "block_average"):
            factor = self._old[0] / self._new[0]
            if not math.log2(factor).is_integer():
                raise InputError("an earlier result can only be the initial field on a grid that halves twice")
            return given.coarsen(int(factor))
        if is_array(given):
            shape = [new if old > 1 else 1 for new, old in zip(self._new, given.shape, strict=False)]  # 1 across a face
            return _averaged(given > 0, shape) - 0.5 + 1e-9 if solid else _averaged(given, shape)
        return self._function(given) if callable(given) else given

    def _member(self, key: str, given: Any, solid: bool) -> Any:
        if key in _PLACES:
            return [place + 0.5 for place in given]
        if key == "between":
            return {axis: [end + 0.5 for end in ends] for axis, ends in given.items()}
        if key in (*PROPERTIES, "x", "y", "z", "xy", "xz", "yz"):
            return self.field(given)
        nested = key == "elsewhere" and not isinstance(given, str)
        return self.field(given, solid) if nested or key in _FIELDS else given

    def quantities(self, asked: Asked, moved: bool) -> Asked:
        """Those of a case without units have ``moved`` by half a node, like all its places."""

        def one(kind: str, given: Any) -> Any:
            if isinstance(given, str):
                return self.text(given, moved) if kind == "integral" else given
            if isinstance(given, Mapping):
                return {axis: one(kind, ends) for axis, ends in given.items()}
            return [place + 0.5 * moved for place in given]

        return {name: {kind: one(kind, given) for kind, given in table.items()} for name, table in asked.items()}


def regridded(problem: Problem, asked: Asked, shape: Sequence[int], duration: float) -> tuple[Problem, Asked]:
    """On a grid of the same proportions, each of whose steps lasts about ``duration`` of the problem's own.

    It comes with the quantities that are the same there as those ``asked`` for.
    """
    case, moved, ratio = problem.to_dict(), _Moved(problem.shape, shape), problem.shape[0] / shape[0]
    if problem.projected:
        case |= {"velocity": problem.unprojected_velocity, "project_velocity": True}
    for key in case.keys() & {"velocity", "initial", "source", "obstacle", "material", *PROPERTIES}:
        case[key] = moved.field(case[key], solid=key in ("obstacle", "material"))
    faces = case.get("boundary", {}).items()
    case["boundary"] = {k: [face if isinstance(face, str) else moved.field(face) for face in pair] for k, pair in faces}
    case |= {"shape": shape, "length": problem.shape, "units": None, "solver": None, "tau": None}
    case.setdefault("diffusivity", problem.diffusivity)
    if problem.steady_state:
        case["tau"] = 0.5 + (problem.tau - 0.5) * duration / ratio**2
    else:
        case |= {"time": problem.steps, "steps": math.ceil(problem.steps / duration)}
    found, (dx, dt) = Problem.from_dict(case), problem.units or Units()
    assert found.units is not None
    units = Units(found.units.dx * dx, found.units.dt * dt)
    spacing = tuple(side / problem.spacing[0] * units.dx for side in problem.spacing)
    return varied(found, units=units, spacing=spacing), moved.quantities(asked, not problem.units)
