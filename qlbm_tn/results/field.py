"""A scalar field to read from: the same calls whether an MPS or an array is behind it."""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qlbm_tn.backends import get_backend
from qlbm_tn.backends.devices import Placed
from qlbm_tn.errors import AccuracyWarning, InputError, warn
from qlbm_tn.problem.sources import probes
from qlbm_tn.support.display import as_html, as_text
from qlbm_tn.support.floats import Array, namespace, norm, on_device, split_scale, to_host
from qlbm_tn.support.memory import require_memory
from qlbm_tn.support.values import Finite, read, read_count, refusal
from qlbm_tn.tensor import indicator, readout
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import orthonormalisation_allowance, term_norm
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.writers.figures import View, field_figure

_CLIMBERS, _ROUNDS = 32, 3
# Blocks with less of the norm than this hold rounding noise. Far from a hill, x^2 would magnify it past the signal.
_NOISE = 1e-13
_VISITED, _SEEDS = 2**22, 2**10
_SMALLER = "Read a strided window such as phi[::1024, ::1024], phi.block_average(512), or phi.at(points)."


def highest(values_at: Callable[[Array], Array], shape: Sequence[int], seeds: Array) -> float:
    """The best of some even nodes and of the ``seeds`` climb to a peak, by steps that halve."""
    even = np.stack(np.broadcast_arrays(*probes(shape)), axis=-1).reshape(-1, len(shape))
    nodes = np.concatenate([group[np.argsort(values_at(group))[-_CLIMBERS:]] for group in (even, seeds)])
    moves, last = np.array([*itertools.product((0, -1, 1), repeat=len(shape))]), np.array(shape) - 1
    for _, bit in itertools.product(range(_ROUNDS), reversed(range(max(shape).bit_length()))):
        near = (nodes[:, None] + (moves << bit)).clip(0, last)
        values = values_at(near.reshape(-1, len(shape))).reshape(len(nodes), -1)
        nodes = near[np.arange(len(nodes)), values.argmax(axis=1)]
    return float(values.max())


def draws(shots: int, seed: Any, sites: int) -> tuple[int, np.random.Generator]:
    """A checked number of shots, and their generator."""
    count = read_count("shots", shots, 0)
    require_memory(count * (sites + 32), f"shots = {count}", "Draw them in batches.")
    try:
        return count, np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise refusal("seed", seed, "expected a whole number of 0 or more, or a generator of NumPy.") from None


class Field(Placed):
    """Values on a grid, indexed ``[x, y, z]``. Nothing of the grid's size is made unless it is asked for.

    Integers and slices index it as they do a NumPy array. Places are always nodes, also in a case with physical units.
    Two fields on one grid can be added and subtracted, and a field multiplied by a number.

    Attributes:
        shape: the nodes on each axis.
        periodic: whether each axis wraps round.

    Example:
        >>> phi = qt.simulate(qt.example("narrow")).phi
        >>> phi.shape, phi.block_average(8).shape, phi[:3, 5].shape
        ((1073741824, 1073741824), (8, 8), (3,))
    """

    __iter__ = None

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.periodic = (True,) * len(shape)

    def __repr__(self) -> str:
        return f"Field(shape={self.shape}, sum={self.sum():.6g}, norm={self.norm():.6g})"

    def _rows(self) -> list[tuple[str, str]]:
        held = f"an MPS of bond {self.state.max_bond}" if isinstance(self, MpsField) else "an array"
        figures = {"sum": self.sum(), "2-norm": self.norm(), "least": self.min(), "largest": self.max()}
        rows = [("shape", " x ".join(map(str, self.shape))), ("held as", held)]
        return rows + [(name, f"{value:.6g}") for name, value in figures.items()]

    def __str__(self) -> str:
        return as_text(self._rows())

    def _repr_html_(self) -> str:
        values = self.block_average([256, 256, 1][: len(self.shape)])
        title = "mean along z" * (values.ndim == 3)
        shown = View(title, values.reshape(values.shape[:2]), [*map(range, self.shape[:2])])
        return as_html("Field", self._rows(), field_figure(shown))

    def _at(self, nodes: Array) -> Array:
        raise NotImplementedError

    def _window(self, ranges: Sequence[range]) -> Array:
        raise NotImplementedError

    def _coarsened(self, levels: Sequence[int]) -> "Field":
        raise NotImplementedError

    def _support(self, threshold: float) -> list[range]:
        raise NotImplementedError

    def _moment(self, ranges: Sequence[range], origin: Array, powers: Sequence[int]) -> float:
        raise NotImplementedError

    def _sample(self, shots: int, random: np.random.Generator) -> Array:
        raise NotImplementedError

    def _rolled(self, cuts: Sequence[int]) -> "Field":
        """The same field on a grid that begins at the node ``cuts``, and wraps round."""
        raise NotImplementedError

    def norm(self) -> float:
        """The 2-norm over all nodes."""
        raise NotImplementedError

    def sum(self) -> float:
        """The sum over all nodes: the mass."""
        zero = np.zeros(len(self.shape), dtype=int)
        return self._moment([range(length) for length in self.shape], zero, zero.tolist())

    def max(self) -> float:
        """The largest value. Beyond 2^22 nodes an MPS is searched for it, which could miss a narrow and faint peak."""
        return self._extreme(1.0)

    def min(self) -> float:
        """The least value, found as for ``max``."""
        return -self._extreme(-1.0) + 0.0

    def _extreme(self, sign: float) -> float:
        return float((sign * self.to_numpy()).max())

    def at(self, points: Any) -> Array:
        """Read the values at some nodes.

        Args:
            points: an (m, axes) array of whole numbers.

        Returns:
            The m values, as a CuPy array if ``points`` is one.

        Raises:
            InputError: for a point that is not a node of the grid.
        """
        values = self._at(self.nodes(points))
        return values if on_device(points) else to_host(values)

    def nodes(self, points: Any) -> Array:
        """Check a list of nodes.

        Args:
            points: as for ``at``.

        Returns:
            The same, as an (m, axes) array of integers.

        Raises:
            InputError: for a point that is not a node of the grid.
        """
        dimensions, xp = len(self.shape), namespace(points)
        expected = f"expected an (m, {dimensions}) array of whole numbers."
        try:
            nodes = xp.asarray(points)
        except ValueError:
            raise refusal("points", points, expected) from None
        if nodes.ndim <= 1 and (dimensions == 1 or nodes.size in (0, dimensions)):
            nodes = nodes.reshape(-1, dimensions)
        if nodes.shape[1:] != (dimensions,) or nodes.dtype.kind not in "iuf" or (nodes != xp.floor(nodes)).any():
            raise refusal("points", points, expected)
        outside = ((nodes < 0) | (nodes >= xp.asarray(self.shape))).any(axis=1)
        if outside.any():
            row = int(outside.argmax())
            raise refusal(f"points[{row}]", to_host(nodes[row]), f"outside the grid of shape {self.shape}.")
        return nodes.astype(np.int64)

    def __getitem__(self, index: Any) -> Any:
        """Integers and slices, as for a NumPy array."""
        values = to_host(self._indexed(index))
        return values[()] if isinstance(values, np.ndarray) else values

    def to_cupy(self, index: Any = ...) -> Any:
        """Read values into a CuPy array. What is on a device stays there.

        Args:
            index: integers and slices. Left out, it is the whole field.

        Returns:
            ``self[index]``.

        Raises:
            DeviceError: if there is no GPU.
        """
        values = self._indexed(index)
        return values if on_device(values) else get_backend("cuda").xp.asarray(values)

    def _indexed(self, index: Any) -> Any:
        parts = list(index) if isinstance(index, tuple) else [index]
        gap = next((k for k, part in enumerate(parts) if part is Ellipsis), len(parts))
        parts[gap : gap + 1] = [slice(None)] * (len(self.shape) - len(parts) + (gap < len(parts)))
        try:
            picked = [range(length)[part] for length, part in zip(self.shape, parts, strict=True)]
        except (IndexError, TypeError, ValueError):
            raise refusal("index", index, f"expected integers or slices within the shape {self.shape}.") from None
        ranges = [nodes if isinstance(nodes, range) else range(nodes, nodes + 1) for nodes in picked]
        lengths = [len(nodes) for nodes in ranges]
        require_memory(8 * math.prod(lengths), f"an array of shape {tuple(lengths)}", _SMALLER)
        return self._window(ranges)[tuple(slice(None) if isinstance(nodes, range) else 0 for nodes in picked)]

    def to_numpy(self) -> Array:
        """Return the whole field.

        Raises:
            InputError: if it would not fit in memory.
        """
        return self[...]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.to_numpy(), dtype=dtype)

    def coarsen(self, block: int | Sequence[int]) -> "Field":
        """Average over blocks of nodes. The last block of an axis may hold fewer.

        Args:
            block: the nodes along the side of a block, a power of two, or one such number for each axis.

        Returns:
            The field of the averages.

        Raises:
            InputError: for any other ``block``.
        """
        return self._wrapping_alike(self._coarsened([side.bit_length() - 1 for side in self.block_sides(block)]))

    def _wrapping_alike(self, derived: "Field") -> "Field":
        derived.periodic = self.periodic
        return derived

    def block_sides(self, block: int | Sequence[int], key: str = "block") -> list[int]:
        """Check the size of a block.

        Args:
            block: as for ``coarsen``.
            key: what an error calls it.

        Returns:
            Its side on each axis.

        Raises:
            InputError: unless each is a power of two that fits the grid.
        """
        sides, padded = self._per_axis(key, block), Layout(self.shape).padded
        if any(side & (side - 1) or side > length for side, length in zip(sides, padded, strict=True)):
            raise refusal(key, block, f"expected powers of two, up to the shape {self.shape}.")
        return sides

    def block_average(self, pixels: int | Sequence[int] = 512) -> Array:
        """Make a picture of the whole grid.

        Args:
            pixels: the most for an axis, or one such number for each.

        Returns:
            An array in which each pixel is the average of its block.
        """
        counts = zip(Layout(self.shape).padded, self._per_axis("pixels", pixels), strict=True)
        return self.coarsen([max(1, length >> (count.bit_length() - 1)) for length, count in counts]).to_numpy()

    def _per_axis(self, key: str, value: Any) -> list[int]:
        items = list(value) if np.ndim(value) else [value] * len(self.shape)
        if len(items) != len(self.shape):
            raise refusal(key, value, f"expected one number, or one for each of the {len(self.shape)} axes.")
        return [read_count(key, item, 1) for item in items]

    def support(self, threshold: float = 1e-3) -> tuple[slice, ...]:
        """Find where the field is.

        Args:
            threshold: no aligned block outside the window holds this part of the norm.

        Returns:
            A slice for each axis, for ``self[...]``.
        """
        return tuple(slice(nodes.start, nodes.stop) for nodes in self._support(threshold))

    @functools.cached_property
    def _spread(self) -> tuple[Array, Array]:
        ranges = self._support(_NOISE)
        units = np.eye(len(self.shape), dtype=int)
        origin = np.array([(nodes.start + nodes.stop - 1) / 2 for nodes in ranges])
        mass = self._moment(ranges, origin, (0 * units[0]).tolist())
        if abs(mass) <= _NOISE * self.norm() * math.sqrt(math.prod(map(len, ranges))):
            return np.full(len(units), np.nan), np.full(len(units), np.nan)
        centroid = origin + [self._moment(ranges, origin, unit.tolist()) / mass for unit in units]
        return centroid, np.array([self._moment(ranges, centroid, (2 * unit).tolist()) / mass for unit in units])

    @functools.cached_property
    def _cuts(self) -> list[int]:
        """For each axis, the node opposite the field if that lies across the edge of a periodic axis, and else 0."""
        cuts, padded = [0] * len(self.shape), Layout(self.shape).padded
        for axis, nodes in enumerate(self._support(1e-4)):
            length = self.shape[axis]
            if self.periodic[axis] and len(nodes) == length > 2:
                block = max(1, padded[axis] // 256)
                blocks = [block if k == axis else n for k, n in enumerate(padded)]
                profile = abs(self.coarsen(blocks).to_numpy().ravel())
                angles = 2 * np.pi * (np.arange(len(profile)) + 0.5) * block / length
                cut = round((np.angle(profile @ np.exp(1j * angles)) / (2 * np.pi) + 0.5) * length) % length
                emptier = profile[cut // block] < min(0.1 * profile.max(), 0.5 * max(profile[0], profile[-1]))
                cuts[axis] = cut if emptier else 0
        return cuts

    @functools.cached_property
    def _wrapped_spread(self) -> tuple[Array, Array]:
        if not any(self._cuts):
            return self._spread
        centroid, variance = self._rolled(self._cuts)._spread
        return np.where(self._cuts, (centroid + self._cuts + 0.5) % self.shape - 0.5, centroid), variance

    def _moments(self, wrap: bool | None) -> tuple[Array, Array]:
        if wrap:
            return self._wrapped_spread
        if wrap is None and any(self._cuts):
            across = abs(self._wrapped_spread[1] - self._spread[1]) > 0.01 * abs(self._wrapped_spread[1])
            if axes := " and ".join("xyz"[axis] for axis in np.flatnonzero(across)):
                found = f"the field lies across the periodic edge of {axes}, so its moments count it as two parts far"
                remedy = "Pass wrap=True to count it as one, or wrap=False to keep these numbers."
                warn(f"{found} apart. {remedy}", AccuracyWarning)
        return self._spread

    def centroid(self, wrap: bool | None = None) -> Array:
        """Find the mean node on each axis, weighted by the field.

        Args:
            wrap: whether a field that lies across a periodic edge is measured as one piece. If it is left out, such a
                field gives an ``AccuracyWarning``.

        Returns:
            One number for each axis, which is NaN where the mass is zero.
        """
        return self._moments(wrap)[0].copy()

    def variance(self, wrap: bool | None = None) -> Array:
        """Find the weighted variance about the centroid.

        Args:
            wrap: as for ``centroid``.

        Returns:
            One number for each axis, in squared nodes.
        """
        return self._moments(wrap)[1].copy()

    def sample(self, shots: int, seed: Any = None) -> Array:
        """Draw nodes, with a probability in proportion to the square of the field.

        Args:
            shots: how many.
            seed: for ``numpy.random.default_rng``.

        Returns:
            An array of shape (shots, axes).

        Raises:
            InputError: if the field is zero.
        """
        if self.norm() == 0:
            raise InputError("the field is zero everywhere, so there is nothing to sample.")
        return self._sample(*draws(shots, seed, len(Layout(self.shape).sites)))

    def __add__(self, other: "Field") -> "Field":
        if not isinstance(other, Field):
            return NotImplemented
        if other.shape != self.shape:
            raise InputError(f"cannot combine fields of the shapes {self.shape} and {other.shape}.")
        if isinstance(self, MpsField) and isinstance(other, MpsField):
            return self._wrapping_alike(MpsField(self.masked_state() + other.masked_state(), self.layout))
        return self._wrapping_alike(ArrayField(self.to_numpy() + other.to_numpy()))

    def __sub__(self, other: "Field") -> "Field":
        return self + -other if isinstance(other, Field) else NotImplemented

    def __mul__(self, factor: float) -> "Field":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        finite = read("the factor of a field", float(factor), Finite, "a finite number")
        return self._wrapping_alike(self._scaled(finite))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Field":
        return self * (1 / divisor) if isinstance(divisor, numbers.Real) else NotImplemented

    def __neg__(self) -> "Field":
        return self * -1.0

    def _scaled(self, factor: float) -> "Field":
        raise NotImplementedError

    def distance(self, other: "Field") -> float:
        """Compare two fields.

        Args:
            other: a field on the same grid.

        Returns:
            The 2-norm of the difference.

        Raises:
            InputError: if the grids differ.
        """
        if not isinstance(other, Field) or other.shape != self.shape:
            raise InputError(f"cannot compare {self!r} with {other!r}: expected a field of the same shape.")
        if isinstance(self, MpsField) and isinstance(other, MpsField):
            return (self.state - other.state).norm()
        return norm(self.to_numpy() - other.to_numpy())


class MpsField(Field):
    """A field held as an MPS whose centre has size 1. Values are read as 0 where ``fluid`` is."""

    def __init__(self, state: MPS, layout: Layout, fluid: MPS | None = None) -> None:
        super().__init__(layout.shape)
        self.state, self.layout, self._fluid = state, layout, fluid

    def _held(self) -> Any:
        return self.__dict__.get("state")

    def masked_state(self) -> MPS:
        """``state`` on the host, with the zeros that are read inside obstacles."""
        state = self.state.to_host()
        return state if self._fluid is None else indicator.masked(state, self._fluid, self.layout)

    @functools.cached_property
    def rounding(self) -> float:
        """A bound on the 2-norm of the errors in the values that are read."""
        return orthonormalisation_allowance(self.state) * term_norm(self.state.to_host())

    def _extreme(self, sign: float) -> float:
        if math.prod(self.shape) <= _VISITED:
            return super()._extreme(sign)
        return self.norm() and highest(lambda nodes: sign * self.at(nodes), self.shape, self.sample(_SEEDS, 0))

    def _read(self, read: Callable[[MPS], Array]) -> Array:
        values = read(self.state)
        return values if self._fluid is None else values * namespace(values).asarray(read(self._fluid))

    def _at(self, nodes: Array) -> Array:
        return self._read(lambda state: readout.values_at(state, self.layout, nodes))

    def _window(self, ranges: Sequence[range]) -> Array:
        return self._read(lambda state: readout.window(state, self.layout, ranges))

    def _coarsened(self, levels: Sequence[int]) -> Field:
        return MpsField(*readout.coarsen(self.state, self.layout, levels))

    def _support(self, threshold: float) -> list[range]:
        return readout.support(self.state, self.layout, threshold)

    def _moment(self, ranges: Sequence[range], origin: Array, powers: Sequence[int]) -> float:
        return readout.moment(self.state, self.layout, ranges, origin, powers)

    def _sample(self, shots: int, random: np.random.Generator) -> Array:
        return self.layout.nodes(readout.sample(self.state, shots, random))

    def _scaled(self, factor: float) -> Field:
        return MpsField(self.state * factor, self.layout, self._fluid)

    def _rolled(self, cuts: Sequence[int]) -> Field:
        return MpsField(readout.rolled(self.state.to_host(), self.layout, cuts), self.layout)

    def norm(self) -> float:
        return self.state.norm()


class ArrayField(Field):
    """A field held as a plain array."""

    def __init__(self, values: Array) -> None:
        super().__init__(values.shape)
        self._values = values

    def _held(self) -> Any:
        return self.__dict__.get("_values")

    def _at(self, nodes: Array) -> Array:
        xp = namespace(self._values, nodes)
        return xp.asarray(self._values)[tuple(xp.asarray(nodes).T)]

    def _window(self, ranges: Sequence[range]) -> Array:
        places = np.ix_(*(np.array(nodes, dtype=np.int64) for nodes in ranges))
        return self._values[tuple(map(namespace(self._values).asarray, places))]

    def _coarsened(self, levels: Sequence[int]) -> Field:
        values = to_host(self._values)
        for level in levels:
            starts = np.arange(0, len(values), 2**level)
            values = np.moveaxis(np.add.reduceat(values, starts), 0, -1) / np.diff(starts, append=len(values))
        return ArrayField(values)

    def _support(self, threshold: float) -> list[range]:
        squares = split_scale(to_host(self._values))[0] ** 2
        ranges = []
        for axis, length in enumerate(self.shape):
            line = np.moveaxis(squares, axis, 0).reshape(length, -1).sum(axis=1)
            floor = min(threshold**2 * line.sum(), line.max())
            first, last = (int(np.argmax(np.cumsum(way) >= floor)) for way in (line, line[::-1]))
            ranges.append(range(first, length - last))
        return ranges

    def _moment(self, ranges: Sequence[range], origin: Array, powers: Sequence[int]) -> float:
        xp, total = namespace(self._values), self._values[tuple(slice(nodes.start, nodes.stop) for nodes in ranges)]
        for nodes, zero, power in zip(ranges, origin, powers, strict=True):
            total = xp.tensordot((xp.arange(nodes.start, nodes.stop, dtype=float) - float(zero)) ** power, total, 1)
        return float(total)

    def _sample(self, shots: int, random: np.random.Generator) -> Array:
        weights = split_scale(to_host(self._values))[0].ravel() ** 2
        return np.stack(np.unravel_index(random.choice(len(weights), shots, p=weights / weights.sum()), self.shape), 1)

    def _scaled(self, factor: float) -> Field:
        return ArrayField(self._values * factor)

    def _rolled(self, cuts: Sequence[int]) -> Field:
        return ArrayField(np.roll(to_host(self._values), [-cut for cut in cuts], tuple(range(len(cuts)))))

    def norm(self) -> float:
        return norm(self._values)
