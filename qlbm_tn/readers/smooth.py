"""Coarse samples as a formula: a short sum of products of series of waves, which loads on a grid of any size.

Places are parts of the side of the box, from 0 to 1.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.support.floats import Array

# A fit stops at this part of the field, or at that many frequencies an axis, or that many products.
_FINEST, _MOST_FREQUENCIES, _MOST_PRODUCTS = 1e-6, 24, 24
# A mixture of waves that is this small on the samples is left out, as its weights would be huge.
_LEAST_SEEN = 1e-5
# One fit is as good as another within this factor of its square, or this part of the field.
_AS_GOOD, _NEGLIGIBLE = 1.1, 1e-4
_MEAN_FLOW_ROUNDS = 20


class Samples(NamedTuple):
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


class _Waves:
    """Cosines and then sines. Between faces their period is twice the side, so that the two ends need not match."""

    def __init__(self, side: Side, highest: int) -> None:
        self._side, self._halves = side, np.arange(highest + 1) * (2 if side.wraps else 1)

    def at(self, places: Array) -> Array:
        angles = np.pi * np.outer(places, self._halves)
        return np.hstack([np.cos(angles), np.sin(angles)])

    def slope(self, weights: Array) -> Array:
        cosines, sines = np.split(weights, 2)
        rates = np.pi * self._halves[:, None] / self._side.length
        return np.vstack([rates * sines, -rates * cosines])

    def orthonormal(self, places: Array, zeros: Sequence[int] = ()) -> Array:
        """The weights of mixtures that are orthonormal on the ``places``, and vanish at the ``zeros``."""
        allowed = np.linalg.svd(self.at(np.array(zeros)))[2][len(zeros) :].T if zeros else np.eye(2 * len(self._halves))
        _, sizes, mixtures = np.linalg.svd(self.at(places) @ allowed, full_matrices=False)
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


def _highest(side: Side, samples: Samples, axis: int) -> int:
    """The last frequency that holds more than noise, by generalised cross-validation."""
    places, scores = samples.places[axis], []
    lines = np.transpose(np.linalg.qr(np.moveaxis(samples.values, axis, -1).reshape(-1, len(places)), "r"))
    most = min((len(places) - 1) // 2 if side.wraps else max(len(places) // 4, 1), _MOST_FREQUENCIES)
    for highest in range(most + 1):
        waves = _Waves(side, highest)
        basis = waves.at(places) @ waves.orthonormal(places)
        if (left := np.linalg.norm(lines - basis @ (basis.T @ lines))) <= _FINEST * np.linalg.norm(lines):
            return highest
        scores.append(left / max(len(places) - basis.shape[1], 1e-9))
    return int(np.argmin(scores))


def _along_each(matrices: Sequence[Array], values: Array) -> Array:
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values


def _products(core: Array, least: float) -> Iterator[list[Array]]:
    """One vector for each axis. The last has the size of the product."""
    if core.ndim == 1:
        yield [core]
        return
    left, sizes, right = np.linalg.svd(core.reshape(len(core), -1), full_matrices=False)
    for k in np.flatnonzero(sizes > least):
        for rest in _products(sizes[k] * right[k].reshape(core.shape[1:]), least):
            yield [left[:, k], *rest]


def _factors(core: Array, noise: float) -> list[Array]:
    """For each axis, a matrix with a column for each product that stands out from this much noise on an entry."""
    least = max(_FINEST / 10 * float(np.linalg.norm(core)), noise * sum(np.sqrt(core.shape)))
    products = sorted(_products(core, least), key=lambda vectors: -np.linalg.norm(vectors[-1]))[:_MOST_PRODUCTS]
    return [np.reshape([vectors[k] for vectors in products], (-1, size)).T for k, size in enumerate(core.shape)]


def _formula(waves: Sequence[_Waves], factors: Sequence[Array], samples: Samples, level: float = 0.0) -> Fit:
    """The sum of these products and a ``level``."""
    count = factors[0].shape[1]
    terms = ["*".join(own.text(factor[:, k]) for own, factor in zip(waves, factors, strict=True)) for k in range(count)]
    lines = [own.at(places) @ factor for own, places, factor in zip(waves, samples.places, factors, strict=True)]
    values = np.einsum(",".join(f"{name}r" for name in "xyz"[: len(lines)]) + "->" + "xyz"[: len(lines)], *lines)
    text = "+".join(terms + [repr(level)] * bool(level)) or "0"
    return Fit(text, float(((values + level - samples.values) ** 2).sum()))


def _fit(samples: Samples, sides: Sequence[Side], zeros: Sequence[Sequence[int]]) -> Fit:
    waves = [_Waves(side, max(_highest(side, samples, axis), len(zeros[axis]) // 2)) for axis, side in enumerate(sides)]
    weights = [own.orthonormal(places, ends) for own, places, ends in zip(waves, samples.places, zeros, strict=True)]
    bases = [own.at(places) @ one for own, places, one in zip(waves, samples.places, weights, strict=True)]
    core = _along_each([basis.T for basis in bases], samples.values)
    left = np.linalg.norm(samples.values - _along_each(bases, core))
    factors = _factors(core, left / np.sqrt(max(samples.values.size - core.size, 1)))
    return _formula(waves, [one @ factor for one, factor in zip(weights, factors, strict=True)], samples)


def fit(samples: Samples, sides: Sequence[Side], axis: int | None = None) -> Fit:
    """A component of a velocity along that ``axis`` is made zero on its walls, if the samples all but are."""
    free = _fit(samples, sides, [()] * len(sides))
    if axis is None or not sides[axis].walls:
        return free
    held = _fit(samples, sides, [side.walls if own == axis else () for own, side in enumerate(sides)])
    return held if held.left <= _AS_GOOD * free.left + _NEGLIGIBLE**2 * (samples.values**2).sum() else free


def fit_curl(flow: Sequence[Samples], sides: Sequence[Side]) -> list[Fit]:
    """The nearest flow in a plane that is the curl of a stream function and follows the walls.

    That function is zero on the walls. A uniform flow is added along each axis that has none.
    """
    waves, weights, values, slopes, squares = [], [], [], [], []
    for axis, side in enumerate(sides):
        # A component has the stream function itself along its own axis, and its slope across.
        along, across = flow[axis].places[axis], flow[1 - axis].places[axis]
        waves.append(own := _Waves(side, max(len(side.walls), *(_highest(side, part, axis) for part in flow))))
        mixtures = own.orthonormal(along, side.walls)
        _, sizes, turn = np.linalg.svd(own.at(across) @ own.slope(mixtures))
        weights.append(mixtures @ turn.T)
        values.append(own.at(along) @ weights[-1])
        slopes.append(own.at(across) @ own.slope(weights[-1]))
        squares.append(np.pad(sizes**2, (0, len(turn) - len(sizes))))
    stiffness = np.add.outer(*squares)
    stiffness[stiffness <= 1e-12 * stiffness.max()] = np.inf  # a level stream function moves nothing
    left = [part.values for part in flow]
    means = [0.0, 0.0]
    for _ in range(_MEAN_FLOW_ROUNDS):
        means = [0.0 if sides[axis].walls else means[axis] + float(left[axis].mean()) for axis in (0, 1)]
        u, v = (part.values - mean for part, mean in zip(flow, means, strict=True))
        core = (values[0].T @ u @ slopes[1] - slopes[0].T @ v @ values[1]) / stiffness
        left = [u - values[0] @ core @ slopes[1].T, v + slopes[0] @ core @ values[1].T]
    first, second = (one @ factor for one, factor in zip(weights, _factors(core, 0.0), strict=True))
    factors = [first, waves[1].slope(second)], [-waves[0].slope(first), second]
    return [_formula(waves, *own) for own in zip(factors, flow, means, strict=True)]
