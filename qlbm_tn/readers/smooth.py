"""Coarse samples as a formula: a short sum of products of series of waves, which loads on a grid of any size.

Places are parts of the side of the box, from 0 to 1.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends.linalg import outer_products
from qlbm_tn.support.floats import Array

# A fit stops at this part of the field, or at that many frequencies an axis, or that many products.
_FINEST, _MOST_FREQUENCIES, _MOST_PRODUCTS = 1e-6, 24, 24
# A mixture of waves that is this small on the samples is left out, as its weights would be huge.
_LEAST_SEEN = 1e-5
# One fit is as good as another within this factor of its square, or this part of the field.
_AS_GOOD, _NEGLIGIBLE = 1.1, 1e-4
_ROUNDS, _MORE_WAVES = 20, (0, 3, 6)


class SampledGrid(NamedTuple):
    """Of one component."""

    values: Array
    places: Sequence[Array]


class Fit(NamedTuple):
    """A formula, and the square of its distance from the samples."""

    text: str
    left: float


class Side(NamedTuple):
    """An axis of the box. ``place`` is the text of a place along it, and ``walls`` are those of 0 and 1 with a wall."""

    place: str
    length: float
    wraps: bool
    walls: Sequence[int] = ()


Sides = Sequence[Side]


class _Waves:
    """Cosines and then sines. Between faces their period is twice the side, so that the two ends need not match."""

    def __init__(self, side: Side, highest: int) -> None:
        self._side, self._halves = side, np.arange(highest + 1) * (2 if side.wraps else 1)
        self.highest, self.size = highest, 2 * len(self._halves)

    def at(self, places: Array) -> Array:
        angles = np.pi * np.outer(places, self._halves)
        return np.hstack([np.cos(angles), np.sin(angles)])

    def slope(self, weights: Array) -> Array:
        cosines, sines = np.split(weights, 2)
        rates = np.pi * self._halves[:, None] / self._side.length
        return np.vstack([rates * sines, -rates * cosines])

    def orthonormal(self, sampled: Array, zeros: Sequence[int] = ()) -> Array:
        """The weights of mixtures that are orthonormal where the waves are ``sampled``, and vanish at the ``zeros``."""
        allowed = np.linalg.svd(self.at(np.array(zeros)))[2][len(zeros) :].T if zeros else np.eye(self.size)
        _, sizes, mixtures = np.linalg.svd(sampled @ allowed, full_matrices=False)
        seen = sizes > _LEAST_SEEN * sizes[0]
        return allowed @ mixtures[seen].T / sizes[seen]

    def text(self, weights: Array) -> str:
        waves = [
            f"*{name}({half}*pi*{self._side.place})" if half else "*0" * (name == "sin")
            for name in ("cos", "sin")
            for half in self._halves
        ]
        least = 1e-13 * abs(weights).max()
        terms = [f"{one:+.14g}{wave}" for one, wave in zip(weights, waves, strict=True) if abs(one) > least]
        return f"({''.join(terms) or 0})"


def _highest(side: Side, samples: SampledGrid, axis: int) -> int:
    """The last frequency that holds more than noise, by generalised cross-validation."""
    places, scores = samples.places[axis], []
    lines = np.transpose(np.linalg.qr(np.moveaxis(samples.values, axis, -1).reshape(-1, len(places)), "r"))
    most = min((len(places) - 1) // 2 if side.wraps else max(len(places) // 4, 1), _MOST_FREQUENCIES)
    for highest in range(most + 1):
        waves = _Waves(side, highest)
        basis = waves.at(places) @ waves.orthonormal(waves.at(places))
        if (left := np.linalg.norm(lines - basis @ (basis.T @ lines))) <= _FINEST * np.linalg.norm(lines):
            return highest
        scores.append(left / max(len(places) - basis.shape[1], 1e-9))
    return int(np.argmin(scores))


def _along_each(matrices: Sequence[Array], values: Array) -> Array:
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values


def _factors(core: Array, noise: float) -> list[Array]:
    """For each axis, a matrix with a column for each product that stands out from this much noise on an entry."""
    least = max(_FINEST / 10 * float(np.linalg.norm(core)), noise * sum(np.sqrt(core.shape)))
    products = sorted(outer_products(core, least), key=lambda vectors: -np.linalg.norm(vectors[-1]))[:_MOST_PRODUCTS]
    return [np.reshape([vectors[k] for vectors in products], (-1, size)).T for k, size in enumerate(core.shape)]


def _values(waves: Sequence[_Waves], factors: Sequence[Array], places: Sequence[Array]) -> Array:
    lines = [own.at(line) @ factor for own, line, factor in zip(waves, places, factors, strict=True)]
    return np.einsum(",".join(f"{name}r" for name in "xyz"[: len(lines)]) + "->" + "xyz"[: len(lines)], *lines)


def _formula(waves: Sequence[_Waves], factors: Sequence[Array], samples: SampledGrid, level: float = 0.0) -> Fit:
    """The sum of these products and a ``level``."""
    count = factors[0].shape[1]
    terms = ["*".join(own.text(factor[:, k]) for own, factor in zip(waves, factors, strict=True)) for k in range(count)]
    text = "+".join(terms + [repr(level)] * bool(level)) or "0"
    return Fit(text, float(((_values(waves, factors, samples.places) + level - samples.values) ** 2).sum()))


def _fit(samples: SampledGrid, sides: Sides, zeros: Sequence[Sequence[int]]) -> tuple[list[_Waves], list[Array]]:
    waves = [_Waves(side, max(_highest(side, samples, axis), len(zeros[axis]) // 2)) for axis, side in enumerate(sides)]
    sampled = [*map(_Waves.at, waves, samples.places)]
    weights = [*map(_Waves.orthonormal, waves, sampled, zeros)]
    bases = [*map(np.matmul, sampled, weights)]
    core = _along_each([basis.T for basis in bases], samples.values)
    left = np.linalg.norm(samples.values - _along_each(bases, core))
    factors = _factors(core, left / np.sqrt(max(samples.values.size - core.size, 1)))
    return waves, [one @ factor for one, factor in zip(weights, factors, strict=True)]


def fit(samples: SampledGrid, sides: Sides, axis: int | None = None) -> Fit:
    """A component of a velocity along that ``axis`` is made zero on its walls, if the samples all but are."""
    free = _formula(*_fit(samples, sides, [()] * len(sides)), samples)
    if axis is None or not sides[axis].walls:
        return free
    zeros = [side.walls if own == axis else () for own, side in enumerate(sides)]
    held = _formula(*_fit(samples, sides, zeros), samples)
    return held if held.left <= _AS_GOOD * free.left + _NEGLIGIBLE**2 * (samples.values**2).sum() else free


class _Stream:
    """A stream function in the plane of two axes. It is zero on their walls, so its flow follows all walls."""

    def __init__(self, plane: tuple[int, ...], sides: Sides, waves: Sequence[_Waves], sampled: Sequence[Array]) -> None:
        self.plane, self._waves, self._weights, squares = plane, waves, [], []
        for axis, own in enumerate(waves):
            mixtures = own.orthonormal(sampled[axis], sides[axis].walls if axis in plane else ())
            slopes = sampled[axis] @ own.slope(mixtures) * (axis in plane)
            sizes, turn = np.linalg.eigh(slopes.T @ slopes)
            self._weights.append(mixtures @ turn if axis in plane else mixtures)
            squares.append(sizes)
        stiffness = sum(np.ix_(*squares), np.zeros(()))
        self._stiffness = np.where(stiffness > 1e-12 * stiffness.max(), stiffness, np.inf)  # a level one moves nothing
        self._sampled = [[*map(np.matmul, sampled, weights)] for _, weights in self._curl(self._weights)]
        self.core = np.zeros(stiffness.shape)

    def _curl(self, factors: Sequence[Array]) -> Iterator[tuple[int, list[Array]]]:
        for sign, (axis, other) in ((1, self.plane), (-1, self.plane[::-1])):
            yield axis, [sign * self._waves[k].slope(one) if k == other else one for k, one in enumerate(factors)]

    def take_from(self, left: Sequence[Array]) -> None:
        """Move all that it can hold out of these components."""
        pairs = [*zip(self.plane, self._sampled, strict=True)]
        more = sum(_along_each([one.T for one in own], left[axis]) for axis, own in pairs) / self._stiffness
        self.core += more
        for axis, own in pairs:
            left[axis][...] -= _along_each(own, more)

    def products(self, size: float) -> Iterator[tuple[int, list[Array]]]:
        """Each component with its factors. ``size`` is the norm of all stream functions."""
        factors = _factors(self.core, _FINEST / 10 * size / sum(np.sqrt(self.core.shape)))
        return self._curl([one @ factor for one, factor in zip(self._weights, factors, strict=True)])


def _curl_of(free: Sequence[Any], flow: Sequence[SampledGrid], sides: Sides, counts: Sequence[int]) -> list[Fit]:
    """A stream function for each pair of axes, and a uniform flow along each axis without a wall.

    They are fitted in turn, each to what the others leave of the ``free`` fits. Under Gauss's rule, unlike on the
    samples, a gradient is orthogonal to them.
    """
    waves, rules = [*map(_Waves, sides, counts)], [np.polynomial.legendre.leggauss(4 * count + 16) for count in counts]
    places, roots = [(points + 1) / 2 for points, _ in rules], [np.sqrt(weights / 2) for _, weights in rules]
    sampled = [own.at(line) * root[:, None] for own, line, root in zip(waves, places, roots, strict=True)]
    streams = [_Stream(plane, sides, waves, sampled) for plane in itertools.combinations(range(len(sides)), 2)]
    level, means = math.prod(np.ix_(*roots)), [0.0] * len(sides)
    left = [level * _values(own, factors, places) for own, factors in free]
    for _ in range(_ROUNDS):
        for axis in (axis for axis, side in enumerate(sides) if not side.walls):
            means[axis] += (mean := float((level * left[axis]).sum()))
            left[axis] -= mean * level
        for stream in streams:
            stream.take_from(left)
    size = math.hypot(*(np.linalg.norm(stream.core) for stream in streams), _FINEST)
    found = [[[np.zeros((own.size, 0)) for own in waves]] for _ in sides]
    for axis, factors in (pair for stream in streams for pair in stream.products(size)):
        found[axis].append(factors)
    return [
        _formula(waves, [*map(np.hstack, zip(*own, strict=True))], part, mean)
        for own, part, mean in zip(found, flow, means, strict=True)
    ]


def fit_curl(flow: Sequence[SampledGrid], sides: Sides) -> list[Fit]:
    """The nearest flow without divergence that follows the walls.

    Between faces, a stream function may need more waves than its flow, as the integral of a level one is a ramp.
    """
    free = [_fit(part, sides, [()] * len(sides)) for part in flow]
    needed = [max(len(side.walls), *(waves[axis].highest for waves, _ in free)) for axis, side in enumerate(sides)]
    negligible, best, least = _FINEST**2 * sum((part.values**2).sum() for part in flow), [], math.inf
    for more in _MORE_WAVES:
        counts = [own + more * (not side.wraps) for own, side in zip(needed, sides, strict=True)]
        fits = _curl_of(free, flow, sides, counts)
        if not _AS_GOOD * (left := sum(one.left for one in fits)) + negligible < least:
            break
        best, least = fits, left
    return best
