"""Text into an expression tree. Python's parser reads the syntax, and nothing is ever executed."""

import ast
import bisect
import itertools
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.tree import FUNCTIONS, PI, Node, as_node, coordinate, total
from qlbm_tn.support.values import refusal, spelling, suggestion

MAX_LENGTH = 400_000
MAX_DEPTH, MAX_TERMS = 50, 2000

_BINARY: dict[type, str] = {ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_ALIASES = {"arcsin": "asin", "arccos": "acos", "arctan": "atan", "ln": "log"}
_PLAIN = "Use numbers, names, + - * / ^ and calls such as sin(x)."


def parse(key: str, text: str, shape: tuple[int, ...], timed: bool = False, lengths: Sequence[float] = ()) -> Node:
    """The tree of ``text`` on a grid of this shape. ``key`` names it in errors. Time is the axis after the grid's."""
    names = {"pi": PI} | ({"t": coordinate(len(shape))} if timed else {})
    for axis, (name, count) in enumerate(zip("xyz", shape, strict=False)):
        names |= {name: coordinate(axis), f"N{name}": as_node(count)}
    names |= {f"L{name}": as_node(length) for name, length in zip("xyz", lengths, strict=False)}
    return _Parser(key, text, names).tree()


def substitute(text: str, replacements: Mapping[str, str]) -> str:
    """A valid expression, with new text for some of its names. Those are found as ``parse`` finds them."""
    pieces = _in_python(text)
    with warnings.catch_warnings(action="ignore"):
        syntax = ast.parse("".join(pieces), mode="eval")
    starts = list(itertools.accumulate((len(piece.encode()) for piece in pieces), initial=0))
    letters = list(text)
    for name in (node for node in ast.walk(syntax) if isinstance(node, ast.Name)):
        if known := spelling(name.id, replacements):
            first = bisect.bisect_right(starts, name.col_offset) - 1
            last = bisect.bisect_left(starts, name.end_col_offset or 0)
            letters[first:last] = [replacements[known], *[""] * (last - first - 1)]
    return "".join(letters)


def _in_python(text: str) -> list[str]:
    """What each character becomes for Python's parser, which would give "^" the precedence of exclusive or."""
    leading = len(text) - len(text.lstrip())
    written = {"^": "**", "\N{MINUS SIGN}": "-"}
    return [""] * leading + [" " if letter.isspace() else written.get(letter, letter) for letter in text[leading:]]


class _Parser:
    def __init__(self, key: str, text: str, names: dict[str, Node]) -> None:
        self._key, self._text, self._names = key, text, names

    def _refuse(self, reason: str) -> InputError:
        return refusal(self._key, self._text, reason)

    def _too_deep(self) -> InputError:
        return self._refuse(
            f"{len(self._text)} characters long, and nested more than {MAX_DEPTH} deep or a sum of more than "
            f"{MAX_TERMS} terms. Simplify it, or pass a Python function."
        )

    def tree(self) -> Node:
        if len(self._text) > MAX_LENGTH:
            raise self._refuse(f"{len(self._text)} characters long, and the limit is {MAX_LENGTH}.")
        if "#" in self._text:
            raise self._refuse(f'"#" is not plain arithmetic. {_PLAIN}')
        source = "".join(_in_python(self._text))
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._convert(ast.parse(source, mode="eval").body, 0)
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        except (SyntaxError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            if "nested" in str(error):
                raise self._too_deep() from None
            raise self._refuse(f"not plain arithmetic ({getattr(error, 'msg', error)}). {_PLAIN}") from None

    def _convert(self, syntax: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise self._too_deep()
        node = self._node(syntax, depth + 1)
        if not node.axes and not np.isfinite(node.evaluate()):
            raise self._refuse(f"{ast.unparse(syntax)[:60]} is not a finite number.")
        return node

    def _node(self, syntax: ast.expr, depth: int) -> Node:
        match syntax:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return as_node(value if value < 1e308 else np.inf)
            case ast.Name(id=name):
                if (known := spelling(name, self._names)) is None:
                    raise self._refuse(f'unknown name "{name}". {suggestion(name, self._names)}')
                return self._names[known]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -self._convert(operand, depth)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self._convert(operand, depth)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(syntax, depth)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _BINARY:
                return Node(_BINARY[type(op)], (self._convert(left, depth), self._convert(right, depth)))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                name = _ALIASES.get(name.lower(), name.lower())
                if name not in FUNCTIONS:
                    raise self._refuse(f'unknown function "{name}". {suggestion(name, FUNCTIONS)}')
                count = 2 if name in ("min", "max") else 1
                if len(arguments) != count:
                    raise self._refuse(f"{name} takes {count} argument(s), and has {len(arguments)}.")
                return Node(name, tuple(self._convert(argument, depth) for argument in arguments))
        raise self._refuse(f"{ast.unparse(syntax)[:60]} is not plain arithmetic. {_PLAIN}")

    def _sum(self, syntax: ast.expr, depth: int) -> Node:
        """A long sum is wide, not deep."""
        terms = []
        while isinstance(syntax, ast.BinOp) and isinstance(syntax.op, ast.Add | ast.Sub):
            term = self._convert(syntax.right, depth)
            terms.append(term if isinstance(syntax.op, ast.Add) else -term)
            syntax = syntax.left
            if len(terms) >= MAX_TERMS:
                raise self._too_deep()
        return total([self._convert(syntax, depth), *reversed(terms)])
