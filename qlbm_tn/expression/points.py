"""The value of an expression at one node, in ball arithmetic. This defines it, also on a jump or a pole.

A node lies on a jump or a pole if ``BLUR`` could put it there. The sign is then 0, and the floor is the whole number
that was reached. A pole is infinite, and counts as in float64: exp(-1/x^2) is 0 at x = 0, and 0/0 has no value.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from flint import arb

from qlbm_tn.expression.enclosure import exact, literal, operation
from qlbm_tn.expression.tree import BLUR, MOST_BLUR, Node, as_node

# Enough to tell the difference of any two floats from zero, with the digits of a float to spare.
_MOST_BITS = 2400
_WANTED_BITS = 70


class _UndecidedError(Exception):
    """More bits are needed."""


class _Value(NamedTuple):
    """Two balls, of which ``blurred`` holds the values under any blur. Or twice a float that is not finite."""

    exact: Any
    blurred: Any


def value_at(node: Node, point: Sequence[int]) -> Any:
    """A ball that is as tight as a float, unless it lies below their range. It is not finite at a pole."""
    with contextlib.suppress(_UndecidedError), exact():
        value = _at(node, point, False).exact
        if isinstance(value, float) or value.rel_accuracy_bits() >= _WANTED_BITS:
            return arb(value)
    with exact(_MOST_BITS):
        return arb(_at(node, point, True).exact)


@exact()
def why_not_finite(node: Node, point: Sequence[int]) -> str:
    """The innermost operation that fails at ``point``, in words."""
    for arg in node.args:
        if not value_at(arg, point).is_finite():
            return why_not_finite(arg, point)
    if value_at(node, point).is_finite():
        return "its value is beyond the range of float64"
    name = {"div": "a quotient", "pow": "a power"}.get(node.op, node.op)
    pole = math.isinf(float(value_at(node, point).mid()))
    return f"{name} has a pole there" if pole else f"{name} has no real value there"


def _at(node: Node, point: Sequence[int], last_try: bool) -> _Value:
    if node.op == "axis":
        return _Value(*[arb(int(point[int(node.value)]))] * 2)
    if not node.args:
        return _Value(*[literal(node)] * 2) if not node.blurred else _Value(literal(node), literal(node, BLUR))
    args = [_at(arg, point, last_try) for arg in node.args]
    if any(isinstance(arg.exact, float) for arg in args):
        return _as_in_float64(node.op, args)
    if node.op in ("sin", "cos", "tan", "floor") and args[0].blurred.rad() > MOST_BLUR:
        args = [_Value(args[0].exact, args[0].exact)]
    if (found := _on_edge(node.op, args, last_try)) is not None:
        return found
    value = operation(node.op, [arg.exact for arg in args])
    if not value.is_finite():
        if not last_try:
            raise _UndecidedError
        return _Value(math.nan, math.nan)
    if all(arg.blurred is arg.exact for arg in args):
        return _Value(value, value)
    blurred = operation(node.op, [arg.blurred for arg in args])
    return _Value(value, blurred if blurred.is_finite() else value)


def _reaches(value: _Value, edge: Any, last_try: bool) -> bool:
    """Whether it lies on ``edge``. What no precision can tell from the edge does."""
    if not value.blurred.overlaps(edge):
        return False
    if not (last_try or value.exact.is_exact() or value.exact.rad() < 1e-6 * value.blurred.rad()):
        raise _UndecidedError
    return True


def _on_edge(op: str, args: Sequence[_Value], last_try: bool) -> _Value | None:
    """The value, if the node lies on a jump, on a pole, or at the end of where the operation is defined."""
    a, b, zero = args[0], args[-1], arb(0)
    match op:
        case "sign" if _reaches(a, zero, last_try):
            return _Value(zero, zero)
        case "floor" if _reaches(a, whole := (a.exact.mid() + 0.5).mid().floor(), last_try):
            return _Value(whole, whole)
        case "div" if _reaches(b, zero, last_try):
            top = 0.0 if _reaches(a, zero, last_try) else math.copysign(1.0, float(a.exact.mid().sgn()))
            return _Value(*[top * math.inf] * 2)
        case "tan" if _reaches(_Value(a.exact.cos(), a.blurred.cos()), zero, last_try):
            return _Value(math.inf, math.inf)
        case "log" if _reaches(a, zero, last_try):
            return _Value(-math.inf, -math.inf)
        case "pow" if b.exact < 0 and _reaches(a, zero, last_try):
            return _Value(math.inf, math.inf)
        case "pow" if not a.exact > 0 and not b.exact.is_integer():
            if _reaches(a, zero, last_try):
                return _Value(*[zero if b.exact > 0 else arb(1)] * 2)
            if _reaches(b, whole := (b.exact.mid() + 0.5).mid().floor(), last_try):
                return _Value(*(operation(op, [base, whole]) for base in a))
        case "sqrt" if not a.exact > 0 and _reaches(a, zero, last_try):
            return _Value(zero, zero)
        case "asin" | "acos" if not abs(a.exact) < 1 and _reaches(a, end := a.exact.mid().sgn(), last_try):
            return _Value(*[operation(op, [end])] * 2)
    return None


def _as_in_float64(op: str, args: Sequence[_Value]) -> _Value:
    """An operation with an infinite argument has a limit, or no value."""
    numbers = tuple(as_node(arg.exact if isinstance(arg.exact, float) else float(arg.exact.mid())) for arg in args)
    value = float(Node(op, numbers).evaluate())
    if not math.isfinite(value):
        return _Value(value, value)
    return _Value(*[arb(value, 0 if value.is_integer() else math.ulp(value))] * 2)
