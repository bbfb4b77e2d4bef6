"""Gates that turn a qubit about Y by a sum of waves in x. docs/circuit-costs.md derives them.

Rz(t) Ry(a) Rz(-t) turns about an axis that goes round with t = k . x + phase, and Rz(t) takes one controlled gate for
each bit of x. The axes of t and of -t add up to cos(t) Y, so a product formula for those two gives one wave.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.quantum.angles import Angles, too_rough
from qlbm_tn.quantum.gates import Gate, Register, multiplexed
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array

# The factors of a product formula: the sign of t, and the part of the wave's height by which it turns.
Factors = tuple[tuple[int, float], ...]
_ORDERS = 1, 2, 4, 6
# The most factors of all the waves of a flow. With them, a step on 2^20 x 2^20 has about a million gates.
_MOST_TURNS = 10_000


def _merged(factors: Sequence[tuple[int, float]]) -> Factors:
    return tuple((sign, sum(part for _, part in run)) for sign, run in itertools.groupby(factors, lambda one: one[0]))


@functools.cache
def _formula(order: int) -> Factors:
    """Lie's, Strang's, and Suzuki's in five stages."""
    if order <= 2:
        return ((1, 0.5), (-1, 0.5)) if order == 1 else ((1, 0.25), (-1, 0.5), (1, 0.25))
    outer = 1 / (4 - 4 ** (1 / (order - 1)))
    stages = outer, outer, 1 - 4 * outer, outer, outer
    return _merged([(sign, stage * part) for stage in stages for sign, part in _formula(order - 2)])


def formula_error(factors: Factors, heights: Array) -> float:
    """A bound on its distance from Ry(height cos t), for each of these heights and any t.

    That distance is within 1e-16 of a trigonometric polynomial of this degree, which four points a degree see to
    within a factor of sqrt(2).
    """
    degree = 40 + math.ceil(1.36 * float(heights.max()) * sum(abs(part) for _, part in factors))
    circle = np.exp(2j * np.pi * np.arange(4 * degree) / (4 * degree))[:, None]
    top, bottom = np.ones_like(circle), np.zeros_like(circle)
    for sign, part in factors:
        cos, sin = np.cos(part * heights / 2), np.sin(part * heights / 2) * circle**sign
        top, bottom = cos * top - sin.conj() * bottom, sin * top + cos * bottom
    half = heights * circle.real / 2
    sampled = float(np.hypot(abs(top - np.cos(half)), abs(bottom - np.sin(half))).max())
    return math.sqrt(2) * (sampled + 4 * UNIT_ROUNDOFF * len(factors))


def _shortest_formula(heights: Array, tolerance: float) -> tuple[Factors, float]:
    """With its error, which is infinite if all are too long. Each order is repeated as often as the tolerance needs."""
    found: list[tuple[Factors, float]] = []
    for order in _ORDERS:
        once, repeats = _formula(order), 1
        shortest = min((len(factors) for factors, _ in found), default=_MOST_TURNS)
        while repeats * (len(once) - 1) < shortest:
            error = repeats * formula_error(once, heights / repeats)
            if error <= max(tolerance, 16 * UNIT_ROUNDOFF * len(once) * repeats):
                found.append((_merged([(sign, part / repeats) for sign, part in once] * repeats), error))
                break
            repeats = max(repeats + 1, math.floor(repeats * (error / tolerance) ** (1 / order)))
    return min(found, key=lambda one: len(one[0]), default=((), math.inf))


class Turn(NamedTuple):
    """Ry by ``angles[pair]``, about the axis that ``turns`` and ``phases[pair]`` give."""

    turns: Array
    phases: Array
    angles: Array


def turns_of(angles: Angles, tolerance: float) -> tuple[list[Turn], float]:
    """With a bound on the distance of their product from the turn by the ``angles``. It aims at ``tolerance``."""
    coefficients = angles.box.reshape(len(angles.box), -1).T
    turns = np.stack(np.meshgrid(*angles.turns, indexing="ij"), axis=-1).reshape(len(coefficients), -1)
    middle = len(turns) // 2  # the waves before it are the conjugates of those after it
    waves = [place for place in range(middle + 1, len(turns)) if coefficients[place].any()]
    found, total = [Turn(turns[middle], np.zeros(len(angles.box)), coefficients[middle].real)], 0.0
    for place in waves:
        heights, phases = 2 * abs(coefficients[place]), np.angle(coefficients[place])
        factors, error = _shortest_formula(heights, tolerance / len(waves))
        found += [Turn(sign * turns[place], sign * phases, part * heights) for sign, part in factors]
        total += error
        if len(found) > _MOST_TURNS or not factors:
            raise too_rough(f"its waves take more than {_MOST_TURNS:,} rotations")
    return found, total


def turning_gates(
    turns: Sequence[Turn], periods: Sequence[int], axes: Sequence[Register], block: Register
) -> Iterator[Gate]:
    """The last qubit of ``block`` is turned, and its others hold the number of a pair, from 1.

    A phase gradient may also change the sign of a whole node.
    """
    selector, target = block[:-1], block[-1]

    def by_pair(name: str, angles: Array) -> Iterator[Gate]:
        return multiplexed(name, np.pad(angles, (1, 2 ** len(selector) - 1 - len(angles))), selector, target)

    for turn, following in itertools.pairwise([*turns, turns[0]]):  # the first is about Y itself
        yield from by_pair("ry", turn.angles)
        yield from by_pair("rz", turn.phases - following.phases)
        for register, period, step in zip(axes, periods, (turn.turns - following.turns).tolist(), strict=True):
            for bit, qubit in enumerate(reversed(register)):
                if part := ((step << bit) + period // 2) % period - period // 2:
                    yield Gate("rz", target, 2 * math.pi * part / period, controls=((qubit, 1),))
