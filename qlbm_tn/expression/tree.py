"""An arithmetic expression as a tree, and its value in plain float64, whose rounding nothing bounds."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from qlbm_tn.support.floats import Array

# Where a formula jumps or has a pole, the rounding of its written numbers would decide the value at a node that was
# meant to lie exactly there. Such a node is taken to lie on the jump or the pole if changing pi and each rounded number
# by this part of itself could put it there.
BLUR = 2.0**-50
# That rule is not carried through a wave, or a floor, whose argument it would move by more than this.
MOST_BLUR = 2.0**-8


def was_rounded(number: float) -> bool:
    """Whether the shortest decimal that gives this float differs from it."""
    return math.isfinite(number) and Fraction(repr(number)) != Fraction(number)


def _special(name: str) -> Callable[[Array], Array]:
    def function(argument: Array) -> Array:
        import scipy.special

        return getattr(scipy.special, name)(argument)

    return function


FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in "sin cos tan exp log sqrt sinh cosh tanh abs sign floor".split()},  # noqa: SIM905
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "min": np.minimum,
    "max": np.maximum,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    "pi": lambda: np.float64(np.pi),
    "add": lambda *terms: functools.reduce(np.add, terms),
    "neg": np.negative,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
}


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


def power_of_two(exponent: int) -> Node:
    """Also beyond the range of a float."""
    return as_node(2) ** exponent


def call(name: str, argument: Node) -> Node:
    return Node(name, (argument,))


def total(terms: Sequence[Node]) -> Node:
    return terms[0] if len(terms) == 1 else Node("add", tuple(terms))


PI = Node("pi")
ONE = as_node(1.0)
