"""The forms in which a user gives a field: a formula, an array, a Python function, or frames at some times."""

import copy
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from qlbm_tn.backends.devices import where_held
from qlbm_tn.errors import InputError
from qlbm_tn.expression.enclosure import why_not_finite
from qlbm_tn.expression.evaluation import NEGLIGIBLE, Measured, evaluate
from qlbm_tn.expression.tree import Node, call, total
from qlbm_tn.readers.wanted import Gridded, Wanted
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, is_array, namespace, to_host
from qlbm_tn.support.values import Finite, read, read_table, refusal

# A grid of up to this many nodes can be visited node by node, a tile at a time.
SCAN_LIMIT = 2**24
# Up to this many nodes a visit is as quick as a proof, and tighter.
QUICK_SCAN = 2**20
TILE = 2**16
# Unless more or less is asked for, a formula is evaluated to this part of its largest size.
_ACCURACY = 1e-12
# Ball arithmetic improves the values at no more than this many nodes of a grid.
_MOST_BALLS = 2**17
_SECONDS = {"": 1, "s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
_SECONDS |= {"d": 86400, "day": 86400}


class Source:
    """A real field on a grid. ``key`` names it in errors, and ``given`` is what the case holds for it.

    One that depends on time has the steps as one more axis. ``extras`` are the keys of an entry that say how it is
    used.
    """

    def __init__(self, key: str, shape: tuple[int, ...], given: Any) -> None:
        self.key, self.shape, self.given = key, shape, given
        self.extras: dict[str, Any] = {}
        self.accuracy = 8 * UNIT_ROUNDOFF  # of the samples that a series is fitted to, relative to its size

    @property
    def entry(self) -> Any:
        """``given`` with its ``extras``, as a case would hold it."""
        if isinstance(self.given, dict):
            return copy.deepcopy(self.given) | self.extras
        return {"kind": "array", "array": self.given, **self.extras} if self.extras else self.given

    def at_time(self, shape: tuple[int, ...], step: int) -> "Source":
        """At one step, on a grid of this shape."""
        return self

    def _measured(self, coordinates: Sequence[Array], tolerance: float) -> Measured:
        raise NotImplementedError

    @property
    def scannable(self) -> bool:
        return math.prod(self.shape) <= SCAN_LIMIT

    @property
    def error(self) -> float:
        """For a component of the velocity, a bound on the error of any value that ``compact`` gives."""
        return 0.0

    def resident(self, coordinates: Sequence[Array]) -> Array:
        """As ``compact``, but left on the device if that is where the field was given."""
        return self.compact(coordinates)

    def measured(self, coordinates: Sequence[Array], tolerance: float = _ACCURACY) -> Measured:
        """Checked values at integer coordinates, with size 1 on any axis along which they cannot vary.

        Their errors are bounded, and aim at ``tolerance`` times the largest size of the field.
        """
        values, errors = self._measured(coordinates, tolerance)
        values = values.reshape((1,) * (coordinates[0].ndim - values.ndim) + values.shape)
        if not np.isfinite(values).all():
            bad, *places = np.broadcast_arrays(values, *coordinates)
            first = np.unravel_index(np.argmin(np.isfinite(bad)), bad.shape)
            raise self.not_finite([place[first] for place in places])
        return Measured(values, errors)

    def compact(self, coordinates: Sequence[Array]) -> Array:
        """The values of ``measured``."""
        return self.measured(coordinates).values

    def positive(self, coordinates: Sequence[Array]) -> Array:
        """Where it is above zero. Every route asks this, so all agree on which nodes are solid."""
        return self.compact(coordinates) > 0

    def at(self, coordinates: Sequence[Array]) -> Array:
        """Checked values at integer coordinates that broadcast together."""
        return np.broadcast_to(self.compact(coordinates), np.broadcast_shapes(*(c.shape for c in coordinates)))

    def not_finite(self, node: Sequence[Any], cause: str = "") -> InputError:
        where = f"{[int(coordinate) for coordinate in node]}{cause and f' ({cause})'}"
        return InputError(f"{self.key} is NaN or infinite at node {where}: it must be finite at every node.")


class Formula(Source):
    def __init__(self, key: str, shape: tuple[int, ...], given: Any, tree: Node, beside: float = 0.0) -> None:
        super().__init__(key, shape, given)
        self.tree, self._beside = tree, beside  # the size of what it will be added to

    @property
    def varying(self) -> tuple[int, ...]:
        """The shape, with 1 on the axes that it does not depend on."""
        return tuple(length if axis in self.tree.axes else 1 for axis, length in enumerate(self.shape))

    def at_time(self, shape: tuple[int, ...], step: int) -> Source:
        return self if self.shape == shape else Formula(self.key, shape, self.given, self.tree.fixed(len(shape), step))

    @functools.cached_property
    def _scale(self) -> float:
        """A size that it reaches. Values far below that need few digits of their own."""

        def reached(nodes: Sequence[Array]) -> tuple[float, float]:
            values, errors = evaluate(self.tree, nodes)
            return float(np.nan_to_num(abs(values) - errors).max(initial=0.0)), float(errors.max())

        size, error = (self._beside, 0.0) if self._beside else reached(probes(self.shape))
        if error > max(_ACCURACY * size, NEGLIGIBLE) and math.prod(self.varying) <= SCAN_LIMIT:
            return max(reached(tile)[0] for tile in tiles(self.varying))
        return size

    def _measured(self, coordinates: Sequence[Array], tolerance: float) -> Measured:
        if tolerance == math.inf:
            return evaluate(self.tree, coordinates)
        nodes = math.prod(np.broadcast_shapes(*(np.shape(coordinates[axis]) for axis in self.tree.axes)))
        balls = _MOST_BALLS * nodes / min(math.prod(self.varying), SCAN_LIMIT)
        return evaluate(self.tree, coordinates, relative=tolerance, scale=self._scale, most_balls=balls)

    def positive(self, coordinates: Sequence[Array]) -> Array:
        self.measured(coordinates, math.inf)
        signs = evaluate(call("sign", self.tree - 1e-300), coordinates, absolute=0.25).values
        return signs.reshape((1,) * (coordinates[0].ndim - signs.ndim) + signs.shape) > 0.5

    def not_finite(self, node: Sequence[Any], cause: str = "") -> InputError:
        return super().not_finite(node, why_not_finite(self.tree, node))


class Samples(Source):
    """A private, read-only copy, so that what was validated is what runs."""

    def __init__(self, key: str, shape: tuple[int, ...], array: Array) -> None:
        if array.shape != shape:
            raise InputError(f"{key} is an array of shape {array.shape}: expected {shape}, indexed [x, y, z].")
        xp = namespace(array)
        own = _real(key, np.ma.filled(array * 1.0, np.nan) if np.ma.is_masked(array) else array).copy()
        if xp is np:
            own.flags.writeable = False
        super().__init__(key, shape, own)
        if not xp.isfinite(own).all():
            raise self.not_finite(np.unravel_index(int(xp.isfinite(own).argmin()), shape))

    @property
    def scannable(self) -> bool:
        return True

    def resident(self, coordinates: Sequence[Array]) -> Array:
        xp = namespace(self.given)
        with where_held(self.given):
            values = self.given[tuple(map(xp.asarray, coordinates))]
        return xp.asarray(values)  # on the current device

    def _measured(self, coordinates: Sequence[Array], tolerance: float) -> Measured:
        with where_held(self.given):
            return Measured(to_host(self.resident(coordinates)), np.zeros(()))


class Function(Source):
    """Called with one float array for each axis. Floats hold every node exactly, and x**2 cannot wrap."""

    def at_time(self, shape: tuple[int, ...], step: int) -> Source:
        if self.shape == shape:
            return self
        return Function(self.key, shape, lambda *nodes: _call(self.given, [*nodes, np.full_like(nodes[0], step)]))

    def _measured(self, coordinates: Sequence[Array], tolerance: float) -> Measured:
        arguments = [c.astype(np.float64) for c in np.broadcast_arrays(*coordinates)]
        try:
            with np.errstate(all="ignore"):
                values = _call(self.given, arguments)
        except InputError:
            raise
        except Exception as error:
            cause = f"{self.key} is a function that raised {type(error).__name__}: {error}."
            raise InputError(f"{cause} It is called with {len(arguments)} array(s) of coordinates.") from error
        if values.shape not in ((), arguments[0].shape):
            raise InputError(
                f"{self.key} is a function that returned shape {values.shape} for coordinates of shape "
                f"{arguments[0].shape}: return one value for each node."
            )
        return Measured(_real(self.key, values), np.zeros(()))


class Carried(Source):
    """The field of an earlier result, which is held as an MPS."""

    def _measured(self, coordinates: Sequence[Array], tolerance: float) -> Measured:
        nodes = np.stack(np.broadcast_arrays(*coordinates), axis=-1)
        values = self.given.at(nodes.reshape(-1, len(self.shape))).reshape(nodes.shape[:-1])
        return Measured(values, np.array(self.given.rounding))


def takes_time(function: Callable[..., Any], dimensions: int) -> bool:
    """Whether it needs one argument more than the grid has axes."""
    if hasattr(function, "timed"):
        return bool(function.timed)
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(one.kind in positional and one.default is one.empty for one in parameters) == dimensions + 1


def standing_for(original: Callable[..., Any], wrapper: Any, dimensions: int) -> Callable[..., Any]:
    """``wrapper``, with the name of ``original`` and its need for the time."""
    wrapper.__name__, wrapper.timed = getattr(original, "__name__", "function"), takes_time(original, dimensions)
    return wrapper


class Unsaved:
    """Stands for a Python function in a case read back from a result file, which never holds code."""

    def __init__(self, name: str, timed: bool = False) -> None:
        self.__name__, self.timed = name, timed

    def __call__(self, *coordinates: Array) -> Array:
        remedy = "Pass it again with Problem.replace."
        raise InputError(f"the function {self.__name__!r} is not stored in a result file. {remedy}")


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


def combined(sources: Sequence[Source]) -> list[Source]:
    """With the formulas that differ only in amplitude as one. Where those add to zero, they would leave only noise."""
    groups: dict[object, list[Any]] = {}
    for source in sources:
        scaled = isinstance(source, Formula) and source.tree.op == "mul" and source.tree.args[0].op == "number"
        groups.setdefault(source.tree.args[1] if isinstance(source, Formula) and scaled else source, []).append(source)
    found = []
    for unscaled, (first, *others) in groups.items():
        if not isinstance(unscaled, Node):
            found.append(first)
        elif sum(Fraction(part.tree.args[0].value) for part in (first, *others)):
            tree = total([part.tree.args[0] for part in (first, *others)]) * unscaled
            found.append(Formula(first.key, first.shape, first.given, tree) if others else first)
    return found


def tiles(shape: Sequence[int]) -> Iterator[tuple[Array, ...]]:
    """The whole grid, as open meshes of at most ``TILE`` nodes."""
    sides = list(shape)
    while math.prod(sides) > TILE:
        sides[int(np.argmax(sides))] = (max(sides) + 1) // 2
    for origin in itertools.product(*(range(0, n, side) for n, side in zip(shape, sides, strict=True))):
        yield mesh(origin, [min(side, n - start) for side, n, start in zip(sides, shape, origin, strict=True)])


def mesh(origin: Sequence[int], sides: Sequence[int]) -> tuple[Array, ...]:
    return np.ix_(*(np.arange(start, start + side) for start, side in zip(origin, sides, strict=True)))


def all_nodes(shape: Sequence[int]) -> tuple[Array, ...]:
    return mesh([0] * len(shape), shape)


def probes(shape: Sequence[int]) -> tuple[Array, ...]:
    """An open mesh for a first look at any grid: its edges, round fractions and scattered nodes."""
    random, count = np.random.default_rng(0), round(2 ** (14 / len(shape)))
    k = np.arange(count)
    picks = [np.r_[k * (n // count) + k * (n % count) // count, n - 1, random.integers(n, size=count)] for n in shape]
    return np.ix_(*(np.array(sorted(set(pick.tolist()))) for pick in picks))


def has_frames(given: Any) -> bool:
    return isinstance(given, dict) and "times" in given


def _require_times(key: str, times: Sequence[float], duration: float) -> None:
    if len(times) < 2 or times[0] != 0 or not all(a < b for a, b in itertools.pairwise(times)):
        raise refusal(f"{key}.times", list(times), "expected two or more that rise from 0.")
    if duration > times[-1] * (1 + 1e-9):
        raise InputError(f"the times of {key} end at {times[-1]:g}, and the run at {duration:g}. Make the run shorter.")


def read_frames(key: str, given: Mapping[str, Any], duration: float) -> tuple[Array, list[float]]:
    table = read_table(key, given, ["array", "times"], ["array", "times"])
    times = read(f"{key}.times", table["times"], list[Finite], "a list of numbers")
    _require_times(key, times, duration)
    if not is_array(table["array"]):
        raise refusal(f"{key}.array", table["array"], "expected a NumPy array, with a frame for each time.")
    return to_host(table["array"]), times


def times_of(found: Gridded, wanted: Wanted, physical: bool, duration: float) -> list[float]:
    """From the first on, in the case's units. Those are seconds if the file states a unit."""
    if len(found.times) < 2:
        raise InputError(f'{wanted.name} does not state two or more times, so leave out frame = "all".')
    unit = found.time_unit.strip().lower()
    if unit and not physical:
        raise InputError(f'{wanted.name} counts its times in {unit}, so the case needs "length" and "time".')
    if (seconds := _SECONDS.get(unit if len(unit) < 3 else unit.removesuffix("s"))) is None:
        raise InputError(f"{wanted.name} counts its times in {unit}. Use seconds, minutes, hours or days.")
    times = [seconds * (time - found.times[0]) for time in found.times]
    _require_times(wanted.name, times, duration)
    wanted.admit(wanted.shape, copies=len(times) * wanted.count * (wanted.resample != "smooth"))
    return times


class Frames(Source):
    """One component, from a table with ``times`` and an ``array`` that has one frame for each.

    As with a Python function, the float64 values that come out here are the velocity, so they have no error.
    """

    def __init__(self, key: str, shape: tuple[int, ...], steps: int, given: Mapping[str, Any]) -> None:
        array, times = read_frames(key, given, steps)
        self.values = Samples(key, (len(times), *shape), array).given
        super().__init__(key, (*shape, steps + 1), {"array": self.values, "times": times})
        self.times, self.low, self.high = np.array(times, float), float(self.values.min()), float(self.values.max())

    @property
    def scannable(self) -> bool:
        return True

    def at_time(self, shape: tuple[int, ...], step: int) -> Source:
        return Samples(self.key, shape, self.at([*all_nodes(shape), np.full([1] * len(shape), step)]))

    def _measured(self, coordinates: Sequence[Array], tolerance: float) -> Measured:
        *nodes, steps = coordinates
        before = np.clip(np.searchsorted(self.times, steps, "right") - 1, 0, len(self.times) - 2)
        share = (steps - self.times[before]) / (self.times[before + 1] - self.times[before])
        first, second = (self.values[(frame, *nodes)] for frame in (before, before + 1))
        return Measured(np.clip(first + share * (second - first), self.low, self.high), np.zeros(()))


def blended(formulas: Sequence[str], times: Sequence[float]) -> str:
    """The same for formulas. The last one stays after its time."""
    terms, ends = [], [-math.inf, *times, math.inf]
    for formula, before, time, after in zip(formulas, ends, times, ends[2:], strict=False):
        rising, falling = (f"(t-{end!r})/({time - end!r})" if math.isfinite(end) else "1" for end in (before, after))
        terms += [f"max(0,min({rising},{falling}))*({formula})"] * (formula != "0")
    return "+".join(terms) or "0"
