"""An expression as a sum of products, each factor a function of one coordinate."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

from qlbm_tn.expression.tree import ONE, Node, as_node, call, total

_MOST_TERMS = 256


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
    return [
        SeparatedTerm(_times(a.constant, b.constant), tuple(map(_times, a.factors, b.factors)))
        for a in left
        for b in right
    ]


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
            return [
                Node(tree.op, (*tree.args[:place], term, *tree.args[place + 1 :]))
                for term in summands(tree.args[place])
            ]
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
