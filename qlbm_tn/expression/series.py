"""Closed forms: sums of polynomials times waves, with ball coefficients.

A term is c * prod over axes of t^p exp(2 pi i x k / TURN), where t = (x - (N - 1)/2) / (N/2) lies in (-1, 1).
No term is larger than |c| anywhere, so the coefficients bound the function on a grid of any size. The
frequency k is an integer, which keeps phases exact at x = 2^40.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from flint import acb, arb

from qlbm_tn.expression.enclosure import exact, magnitude, value_at
from qlbm_tn.expression.tree import Node
from qlbm_tn.support.floats import Array

TURN = 2**160
MOST_POWER = 32
_MOST_PRODUCTS = 20_000
# On an axis that is not a power of two, a wave that fits misses a whole number of turns by up to this.
_NEARLY = 2**50

Key: TypeAlias = tuple[tuple[int, int], ...]  # (frequency, power) for each axis


class _NotClosedError(Exception):
    pass


@exact()
def phase(frequency: int) -> Any:
    """exp(2 pi i frequency / TURN)."""
    return (acb(2 * (frequency % TURN)) / TURN).exp_pi_i()


def whole_turns(frequency: int, length: int) -> int:
    """The turns that a wave of a periodic series makes along an axis. Its frequency may fall just short of them."""
    return (frequency * length + _NEARLY) // TURN


@dataclass(frozen=True)
class Series:
    """A real function that lies within ``error`` of the sum of ``terms`` at every node."""

    shape: tuple[int, ...]
    terms: dict[Key, Any]
    error: float = 0.0

    @staticmethod
    def constant(shape: tuple[int, ...], value: Any) -> "Series":
        return Series(shape, {((0, 0),) * len(shape): acb(value)})

    @functools.cached_property
    def size(self) -> float:
        """A bound on the size of the sum of the terms."""
        return sum(map(magnitude, self.terms.values())) * (1 + 1e-12)

    @property
    def periodic(self) -> bool:
        """Whether every term is a wave that fits the grid, so that it continues across the edge."""
        return all(
            power == 0 and (frequency * length + _NEARLY) % TURN <= 2 * _NEARLY
            for key in self.terms
            for (frequency, power), length in zip(key, self.shape, strict=True)
        )

    @exact()
    def __add__(self, other: "Series") -> "Series":
        terms = dict(self.terms)
        for key, value in other.terms.items():
            terms[key] = terms.get(key, 0) + value
        return Series(self.shape, terms, self.error + other.error)

    @exact()
    def __mul__(self, other: "Series | float") -> "Series":
        if not isinstance(other, Series):
            other = Series.constant(self.shape, other)
        terms: dict[Key, Any] = {}
        for mine, a in self.terms.items():
            for theirs, b in other.terms.items():
                key = tuple(((k + m) % TURN, p + q) for (k, p), (m, q) in zip(mine, theirs, strict=True))
                terms[key] = terms.get(key, 0) + a * b
        error = (self.error and self.error * (other.size + other.error)) + (other.error and other.error * self.size)
        return Series(self.shape, terms, error)

    def pruned(self, tolerance: float) -> "Series":
        """Move the smallest terms, up to ``tolerance`` in all, into the error."""
        terms, spent = dict(self.terms), 0.0
        for size, key in sorted((magnitude(value), key) for key, value in self.terms.items()):
            if spent + size > tolerance:
                break
            spent += size
            del terms[key]
        return Series(self.shape, terms, self.error + spent)

    @exact()
    def shifted(self, offset: Iterable[int]) -> "Series":
        """x -> f(x + offset), for a periodic series."""
        turns = {key: sum(k * int(step) for (k, _), step in zip(key, offset, strict=True)) for key in self.terms}
        terms = {key: value * phase(turns[key]) for key, value in self.terms.items()}
        return Series(self.shape, terms, self.error + 1e-31 * self.size)

    def on_lattice(self, counts: Sequence[int]) -> tuple[Array, float]:
        """A periodic series at ``counts`` evenly spaced points, and how far it can move from the nearest."""
        values = np.zeros(counts, dtype=complex)
        reach = self.error + 1e-14 * self.size
        for key, value in self.terms.items():
            waves = []
            for (frequency, _), length, count in zip(key, self.shape, counts, strict=True):
                turns = whole_turns(frequency, length) % count * np.arange(count) % count
                waves.append(np.exp(2j * np.pi * turns / count))
                angle = 2 * math.pi * min(frequency, TURN - frequency) / TURN * (count < length) * length / (2 * count)
                reach += magnitude(value) * min(angle, 2.0)
            values += complex(value) * functools.reduce(np.multiply.outer, waves)
        return values.real, reach


@exact()
def closed_form(tree: Node, shape: tuple[int, ...]) -> Series | None:
    """The series of ``tree``, or None if it has none of a modest size."""
    try:
        series = _expand(tree, shape)
    except _NotClosedError:
        return None
    if not math.isfinite(series.size):
        return None
    radii = sum(magnitude(value.real.rad()) + magnitude(value.imag.rad()) for value in series.terms.values())
    return Series(shape, series.terms, series.error + radii).pruned(1e-30 * series.size)


def _product(a: Series, b: Series) -> Series:
    if len(a.terms) * len(b.terms) > _MOST_PRODUCTS:
        raise _NotClosedError
    product = a * b
    if any(power > MOST_POWER for key in product.terms for _, power in key):
        raise _NotClosedError
    return product


def _linear_key(shape: tuple[int, ...], axis: int) -> Key:
    return tuple((0, int(other == axis)) for other in range(len(shape)))


def _expand(node: Node, shape: tuple[int, ...]) -> Series:
    if not node.axes:
        return Series.constant(shape, value_at(node, ()))
    match node.op:
        case "axis":
            axis = int(node.value)
            slope = Series(shape, {_linear_key(shape, axis): acb(shape[axis] / 2)})
            return slope + Series.constant(shape, (shape[axis] - 1) / 2)
        case "add":
            return functools.reduce(operator.add, (_expand(arg, shape) for arg in node.args))
        case "neg":
            return _expand(node.args[0], shape) * -1.0
        case "mul":
            return _product(_expand(node.args[0], shape), _expand(node.args[1], shape))
        case "div" if not node.args[1].axes:
            return _expand(node.args[0], shape) * (1 / value_at(node.args[1], ()))
        case "pow" if (power := node.args[1].whole_number()) is not None and 0 <= power <= MOST_POWER:
            return functools.reduce(_product, [_expand(node.args[0], shape)] * power, Series.constant(shape, 1))
        case "sin" | "cos":
            return _wave(_expand(node.args[0], shape), node.op)
    raise _NotClosedError


def _wave(angle: Series, name: str) -> Series:
    """The sine or cosine of a linear function."""
    shape, terms = angle.shape, dict(angle.terms)
    offset = terms.pop(((0, 0),) * len(shape), acb(0)).real
    frequencies, error = [], angle.error
    for axis, length in enumerate(shape):
        slope = terms.pop(_linear_key(shape, axis), acb(0)).real * 2 / length
        offset -= slope * (length - 1) / 2
        turns = slope / (2 * arb.pi()) * TURN
        if not turns.is_finite():
            raise _NotClosedError
        frequencies.append(int((turns.mid() + 0.5).floor().mid().unique_fmpz()))
        error += magnitude((turns - frequencies[-1]) * 2 * arb.pi() * length / TURN)
    if terms or error > 1e-25:
        raise _NotClosedError
    half = acb(0, offset).exp() / (2 if name == "cos" else acb(0, 2))
    forward = Series(shape, {tuple((k % TURN, 0) for k in frequencies): half}, error)
    return forward + Series(shape, {tuple((-k % TURN, 0) for k in frequencies): half.conjugate()})
