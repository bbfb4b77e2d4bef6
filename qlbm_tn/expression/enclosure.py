"""An expression in ball arithmetic (Arb), over a box or at one node. Each ball provably holds the true value.

Numbers in an expression are the float64 values that were written, and everything else, pi included, is exact.

A node lies on a jump or a pole if ``BLUR`` could put it there. The sign is then 0, and the floor is the whole number
that was reached. A pole is infinite, and counts as in float64: exp(-1/x^2) is 0 at x = 0, and 0/0 has no value.
"""

import contextlib
import functools
import math
import operator
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from flint import arb, arb_series, ctx

from qlbm_tn.expression.tree import BLUR, MOST_BLUR, Node, as_node

PRECISION = 256
MOST_TERMS = 32

_CONTEXT = threading.RLock()
# Enough to tell the difference of any two floats from zero, with the digits of a float to spare.
_MOST_BITS = 2400
_WANTED_BITS = 70


@contextlib.contextmanager
def exact(bits: int = PRECISION) -> Iterator[None]:
    """Arb's global precision, raised for the duration. Also usable as a decorator."""
    with _CONTEXT:
        saved = ctx.prec, ctx.cap
        ctx.prec, ctx.cap = bits, MOST_TERMS
        try:
            yield
        finally:
            ctx.prec, ctx.cap = saved


def magnitude(ball: Any) -> float:
    """An upper bound on the size of a ball, infinite if nothing is known. It is zero only if the ball is."""
    if not ball.is_finite():
        return math.inf
    return 0.0 if ball.is_zero() else float(ball.abs_upper()) * (1 + 2.0**-51) + 5e-324


def span(first: float, last: float) -> Any:
    """A ball round the coordinates ``first`` to ``last``."""
    return arb((first + last) / 2, (last - first) / 2)


def literal(node: Node, blur: float = 0.0) -> Any:
    """A number or pi. If it is ``blurred``, the ball reaches the part ``blur`` of it to either side."""
    value = arb.pi() if node.op == "pi" else arb(node.value)
    return value * arb(1, blur) if blur and node.blurred else value


def enclose(node: Node, coordinates: Sequence[Any] = ()) -> Any:
    """The values over a box, given as one ball for each axis."""
    return _evaluate(node, coordinates)


def taylor(node: Node, centre: Any, scale: float, terms: int) -> list[Any] | None:
    """The first coefficients in t of f(centre + scale t), or None if f may not be smooth on ``centre``."""
    return taylor_along(node, [centre], 0, scale, terms)


def taylor_along(node: Node, box: Sequence[Any], axis: int, scale: float, terms: int) -> list[Any] | None:
    """As ``taylor``, along one axis of a box of balls."""
    try:
        result = _evaluate(node, [*box[:axis], arb_series([box[axis], scale], prec=terms), *box[axis + 1 :]])
    except (ValueError, ZeroDivisionError):
        return None
    found = result.coeffs() if isinstance(result, arb_series) else [result]
    return [*found, *[arb(0)] * terms][:terms]


def _lead(value: Any) -> Any:
    return value[0] if isinstance(value, arb_series) else value


def _evaluate(node: Node, coordinates: Sequence[Any], blur: float = 0.0) -> Any:
    match node.op:
        case "number" | "pi":
            return literal(node, blur)
        case "axis":
            return coordinates[int(node.value)]
        case "div":
            return _evaluate(node.args[0], coordinates, blur) * _reciprocal(node.args[1], coordinates, blur)
        case "pow" if (power := node.args[1].whole_number()) is not None and abs(power) < 2**31:
            base = (_evaluate if power >= 0 else _reciprocal)(node.args[0], coordinates, blur)
            return _whole_power(base, abs(power))
        case "sign" | "floor":  # a jump that a blurred number could reach is left for ``value_at`` to settle
            return operation(node.op, [_evaluate(node.args[0], coordinates, 2 * BLUR)])
    return operation(node.op, [_evaluate(arg, coordinates, blur) for arg in node.args])


def _reciprocal(node: Node, coordinates: Sequence[Any], blur: float) -> Any:
    """1 / cosh is taken apart, because the ball of cosh over a long interval holds zero."""
    if node.op == "cosh":
        decay = (-_apply_odd_sign(_evaluate(node.args[0], coordinates, blur))[1]).exp()
        return 2 * decay * _inverse(1 + decay * decay)
    if node.op == "pow" and 0 < (power := node.args[1].whole_number() or 0) < 2**31:
        return _whole_power(_reciprocal(node.args[0], coordinates, blur), power)
    return _inverse(_evaluate(node, coordinates, blur))


def _inverse(value: Any) -> Any:
    if isinstance(value, arb_series) and not (value[0] > 0 or value[0] < 0):
        raise ZeroDivisionError
    return 1 / value


def _apply_odd_sign(value: Any) -> tuple[int, Any]:
    """The sign of the midpoint, and the value with that sign taken out."""
    return (1, value) if _lead(value).mid() >= 0 else (-1, -value)


def _whole_power(base: Any, power: int) -> Any:
    if power == 0:
        return arb(1)
    if isinstance(base, arb_series):
        half = _whole_power(base, power // 2)
        return half * half * base if power % 2 else half * half
    if power % 2:
        return (base.lower() ** power).union(base.upper() ** power)
    return (base.abs_lower() ** power).union(base.abs_upper() ** power)


def operation(op: str, values: list[Any]) -> Any:
    """One operation of a tree, on balls or on series of them."""
    value = values[0]
    match op:
        case "add":
            return functools.reduce(operator.add, values)
        case "neg":
            return -value
        case "mul":
            return value * values[1]
        case "div":
            return value / values[1]
        case "pow":
            power = values[1]
            if isinstance(power, arb) and power.is_integer() and abs(power) < 2**62:
                return _whole_power(value if power >= 0 else _inverse(value), abs(int(power.unique_fmpz())))
            return (value.log() * power).exp()
        case "sinh" | "cosh":
            return (value.exp() + (-value).exp() * (1 if op == "cosh" else -1)) / 2
        case "tanh":
            if isinstance(value, arb):
                return value.lower().tanh().union(value.upper().tanh())
            sign, size = _apply_odd_sign(value)
            return sign * (2 * _inverse(1 + (-2 * size).exp()) - 1)
        case "abs" | "sign" | "floor" | "min" | "max":
            return _piecewise(op, values)
    return getattr(value, op)()


def _piecewise(op: str, values: list[Any]) -> Any:
    """The smooth branch that holds on the whole ball. Across a corner only the value is enclosed."""
    value = values[0]
    test = _lead(value - values[1] if len(values) == 2 else value)
    if op == "floor":
        if (whole := test.floor()).is_exact():
            return whole
    elif test > 0 or test < 0:
        sign = 1 if test > 0 else -1
        if op in ("min", "max"):
            return values[(op == "min") == (sign > 0)]
        return sign * value if op == "abs" else arb(sign)
    if any(isinstance(item, arb_series) for item in values):
        raise ValueError("not smooth")
    match op:
        case "abs":
            return value.abs_lower().union(value.abs_upper())
        case "sign":
            return value.sgn() if value.is_finite() else value
    return getattr(value, op)(*values[1:])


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
