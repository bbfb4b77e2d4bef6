"""An expression in interval arithmetic on arrays: at many nodes, or over many boxes of nodes, at once.

Each operation rounds its interval outwards, so the true value lies inside. NaN says that nothing is known, which is
also the answer next to a pole. ``enclosure.value_at`` can then decide.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.expression.tree import BLUR, FUNCTIONS, MOST_BLUR, Node

# The error of NumPy's elementary functions, in units of the spacing of floats at 1.
_FUNCTION_ULPS = 4
# ``enclosure.value_at`` defines what lies on a jump. Here a node is only placed where that is clear by these factors.
_CLEARLY_ON, _CLEARLY_OFF = 0.5, 64.0
_AT_EDGES = ("sign", "floor", "tan", "log")


class Interval(NamedTuple):
    """``low is high`` where the value is known exactly.

    ``blur`` is how far ``BLUR`` may move the value, and ``rounding`` bounds the error of ``Node.evaluate``. Each is
    only worked out where it is wanted.
    """

    low: Any
    high: Any
    blur: Any = 0.0
    rounding: Any = 0.0

    @property
    def least(self) -> Any:
        """The smallest size."""
        return np.maximum(np.maximum(self.low, -self.high), 0)

    @property
    def most(self) -> Any:
        """The largest size."""
        return np.maximum(-self.low, self.high)


def at_nodes(tree: Node, coordinates: Sequence[Any], dtype: Any = np.float64) -> Interval:
    """The values at integer coordinates that broadcast together."""
    nodes = [np.asarray(c, dtype) for c in coordinates]
    return _Walk([Interval(c, c) for c in nodes], dtype, at_nodes=True).run(tree)


def over_boxes(tree: Node, firsts: Sequence[Any], lasts: Sequence[Any]) -> Interval:
    """The values over boxes, given their first and last coordinates on each axis."""
    sides = [Interval(np.asarray(a, float), np.asarray(b, float)) for a, b in zip(firsts, lasts, strict=True)]
    return _Walk(sides, np.float64).run(tree)


def plain_rounding(tree: Node, shape: Sequence[int]) -> float:
    """A bound on the error of ``tree.evaluate`` at every node of a grid. It is infinite if none is found."""
    sides = [Interval(np.float64(0), np.float64(length - 1)) for length in shape]
    found = _Walk(sides, np.float64, rounding=True).run(tree)
    return float(found.rounding) if np.isfinite(found.rounding + found.most) else math.inf


class _Walk:
    def __init__(self, sides: Sequence[Interval], dtype: Any, at_nodes: bool = False, rounding: bool = False) -> None:
        self._sides, self._dtype, self._at_nodes, self._rounding = sides, dtype, at_nodes, rounding
        self._limits = np.finfo(dtype)

    def run(self, tree: Node) -> Interval:
        with np.errstate(all="ignore"):
            return self._walk(tree, False)

    def _walk(self, node: Node, near_edge: bool) -> Interval:
        """``near_edge`` says that the value is part of the argument of a jump or of a pole."""
        if node.op == "axis":
            return self._sides[int(node.value)]
        if not node.args:
            value = self._dtype(node.value) if node.op == "number" else 4 * np.arctan(self._dtype(1))
            low, high = (value, value) if node.op == "number" else self._outwards(value, value)
            return Interval(low, high, BLUR * abs(value) * node.blurred, high - low)
        edges = [node.op in _AT_EDGES or (node.op, k) in (("div", 1), ("pow", 0)) for k in range(len(node.args))]
        if node.op == "pow" and (node.args[1].whole_number() or -1) > 0:
            edges[0] = False
        args = [self._walk(arg, near_edge or edge) for arg, edge in zip(node.args, edges, strict=True)]
        blurred = near_edge and node.blurred
        if node.op == "add":
            return functools.reduce(lambda a, b: self._applied(node, [a, b], blurred), args)
        return self._applied(node, args, blurred)

    def _applied(self, node: Node, args: Sequence[Interval], blurred: bool) -> Interval:
        if node.op in ("sin", "cos", "tan", "floor"):
            blur = args[0].blur
            unclear = np.where(blur > 2 * MOST_BLUR, 0.0, np.nan)
            args = [args[0]._replace(blur=np.where(blur > MOST_BLUR / 2, unclear, blur) if np.any(blur) else 0.0)]
        low, high, ulps = self._range(node, args)
        squared = node.op == "pow" and node.args[1].whole_number() == 2
        if (squared or node.op in ("add", "mul")) and node.integral and self._whole(low, high, *args):
            ulps = 0
        found = Interval(*self._outwards(low, high, ulps)) if np.any(ulps) else Interval(low, high)
        if node.op in ("exp", "sqrt", "erfc") or (node.op == "pow" and (node.args[1].whole_number() or 1) % 2 == 0):
            found = found if found.low is found.high else found._replace(low=np.maximum(found.low, 0))
        if not (blurred or self._rounding):
            return found
        slopes = self._slopes(node.op, args, found)

        def carried(amounts: Iterable[Any]) -> Any:
            return sum(np.where(amount == 0, 0, slope * amount) for slope, amount in zip(slopes, amounts, strict=True))

        blur = carried(arg.blur for arg in args) if blurred and node.op not in ("sign", "floor") else 0.0
        if not self._rounding:
            return found._replace(blur=blur)
        own = ulps * self._limits.eps * found.most * (0.5 if node.op in ("add", "mul", "div") else 1)
        rounding = carried(arg.rounding + arg.blur * (node.op in ("sign", "floor")) for arg in args) + own
        return Interval(found.low, found.high, blur, rounding * (1 + 1e-9) + self._limits.tiny * np.any(ulps))

    def _whole(self, low: Any, high: Any, *args: Interval) -> bool:
        """Whether these whole numbers are all small enough for a float to hold them."""
        sizes = [np.max(abs(end), initial=0) for part in (Interval(low, high), *args) for end in part[:2]]
        return bool(np.max(sizes) < 0.5 / self._limits.eps)

    def _outwards(self, low: Any, high: Any, ulps: Any = 1) -> tuple[Any, Any]:
        limits = self._limits
        low, high = np.minimum(low, limits.max), np.maximum(high, -limits.max)
        relative, absolute = ulps * limits.eps, (ulps > 0) * limits.tiny
        return low - (abs(low) * relative + absolute), high + (abs(high) * relative + absolute)

    def _range(self, node: Node, args: Sequence[Interval]) -> tuple[Any, Any, Any]:
        """The ends of the result, and the units in the last place by which they may be wrong."""
        a, b, op = args[0], args[-1], node.op
        match op:
            case "neg":
                return *_rising(np.negative, Interval(a.high, a.low)), 0
            case "abs":
                return (size := abs(a.low), size, 0) if a.low is a.high else (a.least, a.most, 0)
            case "add" | "min" | "max":
                combine = {"add": np.add, "min": np.minimum, "max": np.maximum}[op]
                low = combine(a.low, b.low)
                return low, low if a.low is a.high and b.low is b.high else combine(a.high, b.high), int(op == "add")
            case "mul":
                by_one = any(abs(arg.value) == 1 and arg.op == "number" for arg in node.args)
                return *_corners(np.multiply, a, b), int(not by_one)
            case "div":
                low, high = _known_where(_off_zero(b), *_corners(np.divide, a, b))
                if a.low is a.high and b.low is b.high and node.args[0].integral and node.args[1].integral:
                    return low, high, np.where((low == np.floor(low)) & (abs(a.low) < 0.5 / self._limits.eps), 0, 1)
                return low, high, 1
            case "pow":
                return *self._power(a, b, node.args[1].whole_number()), _FUNCTION_ULPS
            case "sin" | "cos":
                return *self._wave(op, a), _FUNCTION_ULPS
            case "tan":
                sine, cosine = (Interval(*self._outwards(*self._wave(f, a), _FUNCTION_ULPS)) for f in ("sin", "cos"))
                return *_known_where(_off_zero(cosine._replace(blur=a.blur)), *_corners(np.divide, sine, cosine)), 1
            case "sign" | "floor":
                return *self._jump(op, a), 0
            case "cosh":
                return np.cosh(a.least), np.cosh(a.most), _FUNCTION_ULPS
            case "erf" | "erfc":  # SciPy has them in float64 alone, and erfc loses digits with the square of x
                spacing = np.finfo(float).eps
                ends = [np.nextafter(np.asarray(end, float), way) for end, way in ((a.low, -np.inf), (a.high, np.inf))]
                low, high = (FUNCTIONS[op](end).astype(self._dtype) for end in (ends if op == "erf" else ends[::-1]))
                lost = np.clip(a.high, 0, 28) ** 2 if op == "erfc" else 0
                return low - 1e-307, high + 1e-307, (8 + lost) * (spacing / self._limits.eps)
            case "acos":
                return *_rising(np.arccos, Interval(a.high, a.low)), _FUNCTION_ULPS
        low, high = _rising(FUNCTIONS[op], a)
        return *(_known_where(_off_zero(a), low, high) if op == "log" else (low, high)), _FUNCTION_ULPS

    def _wave(self, name: str, angle: Interval) -> tuple[Any, Any]:
        if angle.low is angle.high:
            return _rising(FUNCTIONS[name], angle)
        middle = angle.low / 2 + angle.high / 2
        value = FUNCTIONS[name](middle)
        reach = np.maximum(angle.high - middle, middle - angle.low) * (1 + 4 * self._limits.eps)
        reach = reach + abs(value) * (_FUNCTION_ULPS * self._limits.eps) * (reach > abs(value) / 2)
        return np.maximum(value - reach, -1), np.minimum(value + reach, 1)

    def _power(self, base: Interval, exponent: Interval, whole: int | None) -> tuple[Any, Any]:
        if whole is not None and whole > 0:
            folded = base if whole % 2 or base.low is base.high else Interval(base.least, base.most)
            return _rising(lambda end: end * end if whole == 2 else np.power(end, exponent.low), folded)
        positive = (base.low > 0) & _off_zero(base) | (base.low >= 0) & (exponent.low > 0)
        negative = (base.high < 0) & _off_zero(base) & (exponent.low == exponent.high)
        return _known_where(positive | negative, *_corners(np.power, base, exponent))

    def _jump(self, op: str, a: Interval) -> tuple[Any, Any]:
        function, margin = FUNCTIONS[op], np.where(np.isinf(a.most) & (a.least > 1), 0, _CLEARLY_OFF * a.blur)
        low, high = function(a.low - margin), function(a.high + margin)
        if self._at_nodes:
            edge = np.round(a.low) if op == "floor" else 0 * low
            on = Interval(a.low - edge, a.high - edge).most <= _CLEARLY_ON * a.blur
            low, high = np.where(on, edge, low), np.where(on, edge, high)
        return low, low if np.array_equal(low, high) else high

    def _slopes(self, op: str, args: Sequence[Interval], found: Interval) -> Sequence[Any]:
        """Bounds on the size of the derivative by each argument."""
        a, b = args[0], args[-1]
        match op:
            case "mul":
                return b.most, a.most
            case "div":
                return 1 / b.least, found.most / b.least
            case "pow":
                sizes = Interval(a.least, a.most)
                lower = _corners(np.power, sizes, Interval(b.low - 1, b.high - 1))[1]
                return b.most * lower, found.most * Interval(np.log(sizes.low), np.log(sizes.high)).most
            case "sin" | "cos":
                return [Interval(*self._wave("cos" if op == "sin" else "sin", a)).most]
            case "sign" | "floor":
                return [np.where(found.low == found.high, 0, np.inf)]
        slopes: dict[str, Callable[[], Any]] = {
            "tan": lambda: 1 + found.most**2,
            "exp": lambda: found.most,
            "log": lambda: 1 / a.least,
            "sqrt": lambda: 0.5 / found.least,
            "sinh": lambda: np.cosh(a.most),
            "cosh": lambda: np.sinh(a.most),
            "tanh": lambda: np.cosh(a.least) ** -2,
            "asin": lambda: (1 - a.most**2) ** -0.5,
            "atan": lambda: 1 / (1 + a.least**2),
            "erf": lambda: 1.13 * np.exp(-(a.least**2)),
        }
        slopes |= {"acos": slopes["asin"], "erfc": slopes["erf"]}
        return [slopes[op]()] if op in slopes else [1.0] * len(args)


def _rising(function: Callable[[Any], Any], a: Interval) -> tuple[Any, Any]:
    low = function(a.low)
    return low, low if a.low is a.high else function(a.high)


def _corners(function: Callable[[Any, Any], Any], a: Interval, b: Interval) -> tuple[Any, Any]:
    """The range of a function that is monotonic in each argument."""
    ends = [[part.low] if part.low is part.high else part[:2] for part in (a, b)]
    values = [function(x, y) for x in ends[0] for y in ends[1]]
    return functools.reduce(np.minimum, values), functools.reduce(np.maximum, values)


def _off_zero(a: Interval) -> Any:
    """Whether no blur could make it zero. A value that has overflowed is far from zero, whatever its blur."""
    return (a.least > _CLEARLY_OFF * a.blur) | (np.isinf(a.most) & (a.least > 1))


def _known_where(known: Any, low: Any, high: Any) -> tuple[Any, Any]:
    return (low, high) if np.all(known) else (np.where(known, low, np.nan), np.where(known, high, np.nan))
