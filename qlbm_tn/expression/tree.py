"""An arithmetic expression as a tree: its value in plain float64, and its form as a sum of products by coordinate."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.support.floats import Array

# Where a formula jumps or has a pole, the rounding of its written numbers would decide the value at a node that was
# meant to lie exactly there. Such a node is taken to lie on the jump or the pole if changing pi and each rounded number
# by this part of itself could put it there.
BLUR = 2.0**-50
# That rule is not carried through a wave, or a floor, whose argument it would move by more than this.
MOST_BLUR = 2.0**-8
_MOST_TERMS = 256


def was_rounded(number: float) -> bool:
    """Whether the shortest decimal that gives this float differs from it."""
    return math.isfinite(number) and Fraction(repr(number)) != Fraction(number)


def _special(name: str) -> Callable[[Array], Array]:
    def function(argument: Array) -> Array:
        import scipy.special

        return getattr(scipy.special, name)(argument)

    return function


_AS_IN_NUMPY = ("sin", "cos", "tan", "exp", "log", "sqrt", "sinh", "cosh", "tanh", "abs", "sign", "floor")
FUNCTIONS: dict[str, Callable[..., Array]] = {name: getattr(np, name) for name in _AS_IN_NUMPY}
FUNCTIONS |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "erf": _special("erf"), "erfc": _special("erfc")}
FUNCTIONS |= {"min": np.minimum, "max": np.maximum}
_OPERATIONS: dict[str, Callable[..., Any]] = {"neg": np.negative, "mul": np.multiply, "div": np.divide, "pow": np.power}
_OPERATIONS |= {"pi": lambda: np.float64(np.pi), "add": lambda *terms: functools.reduce(np.add, terms), **FUNCTIONS}


@dataclass(frozen=True)
class Node:
    """``op`` is "number" or "axis", with a ``value``, or names an operation on ``args``."""

    op: str
    args: tuple["Node", ...] = ()
    value: float = 0.0

    @functools.cached_property
    def axes(self) -> frozenset[int]:
        """The coordinates that the value depends on."""
        if self.op == "axis":
            return frozenset([int(self.value)])
        return frozenset().union(*(arg.axes for arg in self.args))

    @functools.cached_property
    def blurred(self) -> bool:
        """Whether it holds pi, or a number that float64 had to round. See ``BLUR``."""
        return self.op == "pi" or (self.op == "number" and was_rounded(self.value)) or any(a.blurred for a in self.args)

    @functools.cached_property
    def integral(self) -> bool:
        """Whether it is a whole number at every node, by its form."""
        if self.op == "pow":
            return self.args[0].integral and (self.args[1].whole_number() or 0) > 0
        if self.op in ("add", "neg", "mul", "abs", "min", "max"):
            return all(arg.integral for arg in self.args)
        return self.op in ("axis", "sign", "floor") or (self.op == "number" and self.value.is_integer())

    def __add__(self, other: "Node | float") -> "Node":
        return Node("add", (self, as_node(other)))

    def __neg__(self) -> "Node":
        return Node("neg", (self,))

    def __sub__(self, other: "Node | float") -> "Node":
        return self + -as_node(other)

    def __mul__(self, other: "Node | float") -> "Node":
        return Node("mul", (self, as_node(other)))

    def __truediv__(self, other: "Node | float") -> "Node":
        return Node("div", (self, as_node(other)))

    def __pow__(self, other: "Node | float") -> "Node":
        return Node("pow", (self, as_node(other)))

    def on_first_axis(self) -> "Node":
        """A function of one coordinate, rewritten in x."""
        if self.op == "axis":
            return coordinate(0)
        return Node(self.op, tuple(arg.on_first_axis() for arg in self.args), self.value)

    def fixed(self, axis: int, value: float) -> "Node":
        """With a number in the place of one coordinate."""
        if axis not in self.axes:
            return self
        return as_node(value) if self.op == "axis" else Node(self.op, tuple(a.fixed(axis, value) for a in self.args))

    def evaluate(self, coordinates: Sequence[Any] = ()) -> Array:
        """The value at coordinates that broadcast together. It may be NaN or infinite."""
        with np.errstate(all="ignore"):
            return np.asarray(self._evaluate([np.asarray(c, dtype=np.float64) for c in coordinates]))

    def _evaluate(self, coordinates: Sequence[Array]) -> Any:
        if self.op == "number":
            return np.float64(self.value)
        if self.op == "axis":
            return coordinates[int(self.value)]
        return _OPERATIONS[self.op](*(arg._evaluate(coordinates) for arg in self.args))

    def whole_number(self) -> int | None:
        """The value, if this is a literal integer or the negative of one."""
        if self.op == "neg" and (inner := self.args[0].whole_number()) is not None:
            return -inner
        return int(self.value) if self.op == "number" and self.value.is_integer() else None


def as_node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else Node("number", value=float(value))


def coordinate(axis: int) -> Node:
    return Node("axis", value=float(axis))


def call(name: str, argument: Node) -> Node:
    return Node(name, (argument,))


def total(terms: Sequence[Node]) -> Node:
    return terms[0] if len(terms) == 1 else Node("add", tuple(terms))


PI = Node("pi")
ONE = as_node(1.0)


class SeparatedTerm(NamedTuple):
    constant: Node
    factors: tuple[Node, ...]  # one for each axis, in that axis's coordinate


class _InseparableError(Exception):
    pass


def separate(tree: Node, dimensions: int) -> list[SeparatedTerm] | None:
    """The terms of ``tree``, or None where the rules below cannot pull its coordinates apart."""
    try:
        return _terms(tree, dimensions)
    except _InseparableError:
        return None


def _times(a: Node, b: Node) -> Node:
    return b if a is ONE else a if b is ONE else a * b


def _product(left: list[SeparatedTerm], right: list[SeparatedTerm]) -> list[SeparatedTerm]:
    if len(left) * len(right) > _MOST_TERMS:
        raise _InseparableError
    pairs = itertools.product(left, right)
    return [SeparatedTerm(_times(a.constant, b.constant), tuple(map(_times, a.factors, b.factors))) for a, b in pairs]


def _terms(node: Node, dimensions: int) -> list[SeparatedTerm]:
    def terms(child: Node) -> list[SeparatedTerm]:
        return _terms(child, dimensions)

    def product(children: Iterable[Node]) -> list[SeparatedTerm]:
        return functools.reduce(_product, map(terms, children))

    if not node.axes:
        return [SeparatedTerm(node, (ONE,) * dimensions)]
    if node.op == "neg":
        return product([as_node(-1), node.args[0]])
    if node.op == "mul" and not all(arg.axes for arg in node.args):
        return product(node.args)
    if len(node.axes) == 1:
        return [SeparatedTerm(ONE, tuple(node if axis in node.axes else ONE for axis in range(dimensions)))]
    match node.op:
        case "add":
            return [term for arg in node.args for term in terms(arg)]
        case "mul":
            return product(node.args)
        case "div" if len(below := terms(node.args[1])) == 1:
            parts = [part for part in (below[0].constant, *below[0].factors) if part is not ONE]
            return product([node.args[0], *(ONE / part for part in parts)])
        case "pow" if (power := node.args[1].whole_number()) is not None and 1 <= power <= 8:
            return product([node.args[0]] * power)
        case "exp" | "sin" | "cos" | "sinh" | "cosh":
            return terms(_addition_rule(node.op, terms(node.args[0])))
    raise _InseparableError


def _addition_rule(name: str, argument: list[SeparatedTerm]) -> Node:
    """f(a + b) in functions of a and of b, where a depends on one coordinate and b on the others."""
    parts = [functools.reduce(_times, term.factors, term.constant) for term in argument]
    if any(len(part.axes) > 1 for part in parts):
        raise _InseparableError
    first = {min((axis for part in parts for axis in part.axes), default=0)}
    a = total([part for part in parts if part.axes <= first])
    b = total([part for part in parts if not part.axes <= first])
    if name == "exp":
        return call("exp", a) * call("exp", b)
    odd, even = ("sinh", "cosh") if name.endswith("h") else ("sin", "cos")
    if name == odd:
        return call(odd, a) * call(even, b) + call(even, a) * call(odd, b)
    both = call(odd, a) * call(odd, b)
    return call(even, a) * call(even, b) + (-both if name == "cos" else both)


def summands(tree: Node) -> list[Node]:
    """The terms of a sum, which may stand inside a product with a constant or a quotient by one."""
    if tree.op == "add":
        return [term for arg in tree.args for term in summands(arg)]
    if tree.op in ("neg", "mul", "div") and sum(bool(arg.axes) for arg in tree.args) == 1:
        place = next(place for place, arg in enumerate(tree.args) if arg.axes)
        if (tree.op, place) != ("div", 1):
            before, after = tree.args[:place], tree.args[place + 1 :]
            return [Node(tree.op, (*before, term, *after)) for term in summands(tree.args[place])]
    return [tree]


_MOST_IN_TIME = 256


def in_time(tree: Node, axis: int, split_sums: bool = True) -> list[tuple[Node, Node]] | None:
    """(function of space, function of time) for each term. The axes of space need not come apart.

    Without ``split_sums``, a sum that depends on time alone stays one term.
    """
    if axis not in tree.axes:
        return [(tree, ONE)]
    if tree.op in ("add", "mul", "neg") and (split_sums or tree.axes != {axis}):
        parts = [found for arg in tree.args if (found := in_time(arg, axis, split_sums)) is not None]
        if len(parts) < len(tree.args):
            return None
        if tree.op == "mul":
            pairs = [(a * b, t if s is ONE else s if t is ONE else s * t) for a, s in parts[0] for b, t in parts[1]]
            return pairs if len(pairs) <= _MOST_IN_TIME else None
        return [(-space if tree.op == "neg" else space, time) for part in parts for space, time in part]
    if tree.axes == {axis}:
        return [(ONE, tree)]
    if tree.op == "div" and axis not in tree.args[1].axes:
        return in_time(tree.args[0] * (ONE / tree.args[1]), axis, split_sums)
    terms = separate(tree, axis + 1) or ()
    return [(functools.reduce(Node.__mul__, t.factors[:axis], t.constant), t.factors[axis]) for t in terms] or None
