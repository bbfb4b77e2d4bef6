"""The forms in which a user gives a field: a formula, a sphere, an array or a Python function."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.tree import Node
from qlbm_tn.support.arrays import namespace, to_host
from qlbm_tn.support.floats import Array

# A grid of up to this many nodes can be visited node by node, a tile at a time.
SCAN_LIMIT = 2**24
# Up to this many nodes a visit is as quick as a proof, and tighter.
QUICK_SCAN = 2**20
TILE = 2**16


class Source:
    """A real field on a grid. ``key`` names it in errors, and ``given`` is what the case holds for it."""

    def __init__(self, key: str, shape: tuple[int, ...], given: Any) -> None:
        self.key, self.shape, self.given = key, shape, given

    def _values(self, coordinates: Sequence[Array]) -> Array:
        raise NotImplementedError

    @property
    def scannable(self) -> bool:
        return math.prod(self.shape) <= SCAN_LIMIT

    def resident(self, coordinates: Sequence[Array]) -> Array:
        """As ``compact``, but left on the device if that is where the field was given."""
        return self.compact(coordinates)

    def compact(self, coordinates: Sequence[Array]) -> Array:
        """Checked values at integer coordinates, with size 1 on any axis along which they cannot vary."""
        values = self._values(coordinates)
        values = values.reshape((1,) * (coordinates[0].ndim - values.ndim) + values.shape)
        if not np.isfinite(values).all():
            bad, *places = np.broadcast_arrays(values, *coordinates)
            first = np.unravel_index(np.argmin(np.isfinite(bad)), bad.shape)
            raise self.not_finite([place[first] for place in places])
        return values

    def at(self, coordinates: Sequence[Array]) -> Array:
        """Checked values at integer coordinates that broadcast together."""
        return np.broadcast_to(self.compact(coordinates), np.broadcast_shapes(*(c.shape for c in coordinates)))

    def not_finite(self, node: Sequence[Any]) -> InputError:
        where = [int(coordinate) for coordinate in node]
        return InputError(f"{self.key} is NaN or infinite at node {where}: it must be finite at every node.")


class Formula(Source):
    def __init__(self, key: str, shape: tuple[int, ...], given: Any, tree: Node) -> None:
        super().__init__(key, shape, given)
        self.tree = tree

    def _values(self, coordinates: Sequence[Array]) -> Array:
        return self.tree.evaluate(coordinates)


class Sphere(Source):
    def _values(self, coordinates: Sequence[Array]) -> Array:
        squares = sum((c - middle) ** 2 for c, middle in zip(coordinates, self.given["center"], strict=True))
        return np.asarray(squares <= self.given["radius"] ** 2) * self.given["amplitude"]

    @property
    def window(self) -> list[range]:
        """The nodes round it."""
        radius = self.given["radius"]
        return [
            range(min(max(math.floor(middle - radius), 0), length), min(max(math.ceil(middle + radius) + 1, 0), length))
            for middle, length in zip(self.given["center"], self.shape, strict=True)
        ]


class Samples(Source):
    """A private, read-only copy, so that what was validated is what runs."""

    def __init__(self, key: str, shape: tuple[int, ...], array: Array) -> None:
        if array.shape != shape:
            raise InputError(f"{key} is an array of shape {array.shape}: expected {shape}, indexed [x, y, z].")
        xp = namespace(array)
        copy = _real(key, np.ma.filled(array * 1.0, np.nan) if np.ma.is_masked(array) else array).copy()
        if xp is np:
            copy.flags.writeable = False
        super().__init__(key, shape, copy)
        if not xp.isfinite(copy).all():
            raise self.not_finite(np.unravel_index(int(xp.isfinite(copy).argmin()), shape))

    @property
    def scannable(self) -> bool:
        return True

    def resident(self, coordinates: Sequence[Array]) -> Array:
        return self.given[tuple(map(namespace(self.given).asarray, coordinates))]

    def _values(self, coordinates: Sequence[Array]) -> Array:
        return to_host(self.resident(coordinates))


class Function(Source):
    """Called with one float array for each axis. Floats hold every node exactly, and x**2 cannot wrap."""

    def _values(self, coordinates: Sequence[Array]) -> Array:
        arguments = [c.astype(np.float64) for c in np.broadcast_arrays(*coordinates)]
        try:
            with np.errstate(all="ignore"):
                values = _call(self.given, arguments)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.key} is a function that raised {type(error).__name__}: {error}. "
                f"It is called with {len(arguments)} array(s) of coordinates."
            ) from error
        if values.shape not in ((), arguments[0].shape):
            raise InputError(
                f"{self.key} is a function that returned shape {values.shape} for coordinates of shape "
                f"{arguments[0].shape}: return one value for each node."
            )
        return _real(self.key, values)


class Unsaved:
    """Stands for a Python function in a case read back from a result file, which never holds code."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, *coordinates: Array) -> Array:
        raise InputError(
            f"the function {self.__name__!r} is not stored in a result file. Pass it again with Problem.replace."
        )


def _call(function: Callable[..., Any], arguments: list[Array]) -> Array:
    try:
        return np.asarray(function(*arguments))
    except (TypeError, ValueError) as error:  # written for scalars, with math.exp or an if
        if isinstance(error, InputError):
            raise
        return np.vectorize(function, otypes=[float])(*arguments)


def _real(key: str, values: Array) -> Array:
    if values.dtype.kind not in "biuf":
        raise InputError(f"{key} has values of type {values.dtype}: expected real numbers.")
    return namespace(values).asarray(values, dtype=np.float64)


def tiles(shape: Sequence[int]) -> Iterator[tuple[Array, ...]]:
    """The whole grid, as open meshes of at most ``TILE`` nodes."""
    sides = list(shape)
    while math.prod(sides) > TILE:
        sides[int(np.argmax(sides))] = (max(sides) + 1) // 2
    for origin in itertools.product(*(range(0, n, side) for n, side in zip(shape, sides, strict=True))):
        yield mesh(origin, [min(side, n - start) for side, n, start in zip(sides, shape, origin, strict=True)])


def mesh(origin: Sequence[int], sides: Sequence[int]) -> tuple[Array, ...]:
    return np.ix_(*(np.arange(start, start + side) for start, side in zip(origin, sides, strict=True)))


def probes(shape: Sequence[int]) -> tuple[Array, ...]:
    """An open mesh for a first look at any grid: its edges, round fractions and scattered nodes."""
    random = np.random.default_rng(0)
    count = round(2 ** (14 / len(shape)))
    picks = [
        np.r_[
            np.arange(count) * (n // count) + np.arange(count) * (n % count) // count,
            n - 1,
            random.integers(n, size=count),
        ]
        for n in shape
    ]
    return np.ix_(*(np.array(sorted(set(pick.tolist()))) for pick in picks))
