"""A diffusivity that varies in space, and the rates of the collision that follow from it."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.evaluation import maximum
from qlbm_tn.expression.parser import parse
from qlbm_tn.expression.tree import ONE
from qlbm_tn.problem.outside import Setting
from qlbm_tn.problem.sources import SCAN_LIMIT, Formula, Function, Samples, Source, probes, tiles
from qlbm_tn.support.floats import Array, is_array
from qlbm_tn.support.values import is_number

_KEY = "diffusivity"


def omegas(tau: Any, magic: float | None, one: Any = 1.0) -> tuple[Any, Any]:
    """What a collision keeps of the difference of two opposite populations, and of their mean.

    ``tau`` may be a tree.
    """
    odd = one - one / tau
    return odd, odd if magic is None else one - one / (one * magic / (tau - 0.5) + 0.5)


def read_field(given: Any, setting: Setting, key: str = _KEY) -> Source | None:
    """None if ``given`` is meant as one number."""
    if isinstance(given, str) and not is_number(given):
        return Formula(key, setting.shape, given, parse(key, given, setting.shape))
    if is_array(given) and given.ndim:
        return Samples(key, setting.shape, given)
    return Function(key, setting.shape, given) if callable(given) else None


def value_range(field: Source, strictly: bool = True) -> tuple[float, float]:
    """Bounds on it, which are from samples for a function on a large grid.

    Raises ``InputError`` unless it is positive or, if it need not be so ``strictly``, nowhere negative.
    """
    lengths = field.varying if isinstance(field, Formula) else field.shape
    whole = field.scannable or math.prod(lengths) <= SCAN_LIMIT
    low, high, rule = math.inf, 0.0, "above 0" if strictly else "0 or more"
    for mesh in tiles(lengths) if whole else [probes(field.shape)]:
        values, errors = field.measured(mesh)
        least = float((values - errors).min())
        if least <= 0 if strictly else (values + errors).min() < 0:
            places = np.unravel_index(values.argmin(), values.shape)
            node = [int(axis.ravel()[k]) for axis, k in zip(mesh, places, strict=True)]
            remedy = " Make what does not conduct an obstacle." * (_KEY in field.key)
            raise InputError(
                f"{field.key} = {values.min():.6g} at node {node}: it must be {rule} at every node.{remedy}"
            )
        low, high = min(low, least), max(high, float((values + errors).max()))
    if not whole and isinstance(field, Formula):
        origin, slack = [0] * len(field.shape), (low if strictly else high) / 50
        below, high = (maximum(field.tree * sign, field.shape, origin, slack).bound for sign in (-1, 1))
        low = -below
        if low < 0 and not strictly:  # it may touch zero
            low = -maximum(-field.tree, field.shape, origin, 1e-14 * high).bound
        if not (0 if strictly else -1e-13 * high - 1e-300) < low <= high < math.inf:
            raise InputError(
                f"{field.key} cannot be shown to be finite and {rule} at every node. Write it more simply."
            )
    return max(low, 0.0), high


@dataclass(frozen=True, eq=False)
class VaryingDiffusivity:
    field: Source
    low: float
    high: float
    sound_speed_squared: float
    magic: float | None

    @property
    def taus(self) -> tuple[float, float]:
        return 0.5 + self.low / self.sound_speed_squared, 0.5 + self.high / self.sound_speed_squared

    @functools.cached_property
    def mixing(self) -> list[Source]:
        """What a collision keeps of a population's own excess and, under TRT, of its opposite's.

        The values of those that are no formula are rounded, by no more than a collision is allowed.
        """
        field, inverse = self.field, round(1 / self.sound_speed_squared)

        def mixed(rate: Any, one: Any) -> list[Any]:
            odd, even = omegas(rate * inverse + 0.5, self.magic, one)
            return [odd] if self.magic is None else [(even + odd) / 2, (even - odd) / 2]

        def part(index: int, *nodes: Array) -> Array:
            return mixed(field.at([axis.astype(np.int64) for axis in nodes]), 1.0)[index]

        if isinstance(field, Formula):
            return [Formula(_KEY, field.shape, None, tree) for tree in mixed(field.tree, ONE)]
        if isinstance(field, Samples):
            return [Samples(_KEY, field.shape, values) for values in mixed(field.given, 1.0)]
        return [Function(_KEY, field.shape, functools.partial(part, k)) for k in range(1 + bool(self.magic))]
