"""Seeded formulas and shapes that are hard to load, with their values from mpmath and from exact fractions."""

import re
from fractions import Fraction
from typing import NamedTuple

import mpmath
import numpy as np

NUMBER = re.compile(r"(?<![A-Za-z\d.])\d+\.?\d*(?:e-?\d+)?")
FUNCTIONS = ["sin", "cos", "exp", "log", "sqrt", "sinh", "cosh", "tanh", "atan", "erf", "erfc"]


class Entry(NamedTuple):
    given: object
    values: np.ndarray  # in extended precision


def evaluate(text, shape):
    """Numbers are the floats that were written, and all else is exact. What may be zero gets 700 digits."""
    code = compile(NUMBER.sub(lambda m: f"mpf({float(m[0])!r})", text).replace("^", "**"), "formula", "eval")
    names = {name: getattr(mpmath, name) for name in [*FUNCTIONS, "mpf", "pi"]}

    def at(node, digits):
        with mpmath.workdps(digits):
            return eval(code, names | dict(zip("xyz", map(mpmath.mpf, node), strict=False)))

    values = np.empty(shape, np.longdouble)
    for node in np.ndindex(*shape):
        value = at(node, 120)
        value = value if abs(value - at(node, 80)) <= 1e-25 * abs(value) else at(node, 700)
        values[node] = np.longdouble(mpmath.nstr(value, 25)) if abs(value) > mpmath.mpf("1e-4000") else 0
    return values


def random_formula(rng, shape):
    axes = "xyz"[: len(shape)]

    def number(low, high):
        return round(float(rng.uniform(low, high)), int(rng.integers(1, 5))) or 0.5

    def pick(*makers):
        return makers[rng.integers(len(makers))]()

    def line():
        axis = rng.integers(len(shape))
        return f"({axes[axis]} - {number(0, shape[axis])})"

    def argument():
        return pick(line, line, lambda: f"({line()} + {number(-2, 2)}*{line()})", lambda: f"({line()}*{line()}/9)")

    def wave():
        axis, turns = rng.integers(len(shape)), rng.integers(1, 5)
        period = shape[axis] * int(rng.choice([1, 1, 3, 7]))
        shift = pick(lambda: 0, lambda: number(0, 7), lambda: 10 ** int(rng.integers(3, 13)))
        return f"{rng.choice(['sin', 'cos'])}(2*pi*{turns}*({axes[axis]} + {shift})/{period})"

    def tiny():
        return f"1e-{rng.integers(3, 13)}"

    def factor():
        return pick(
            wave,
            lambda: f"{wave()}^{rng.integers(2, 6)}",
            lambda: f"({argument()}/{number(1, 9)})^{rng.integers(1, 8)}",
            lambda: f"exp(-{argument()}^2/{number(0.3, 40)})",
            lambda: f"{rng.choice(['tanh', 'atan', 'erf', 'erfc', 'sin'])}({argument()}/{number(0.5, 9)})",
            lambda: f"{rng.choice(['sqrt', 'log'])}({number(0.1, 3)} + {argument()}^2)",
            lambda: f"1/cosh({argument()}/{number(0.3, 5)})",
            lambda: f"({number(0.1, 3)} + {argument()}^2)^{number(-2, 2)}",
        )

    def cancelling():
        same = factor()
        return pick(
            lambda: f"(1 - cos({tiny()}*{argument()}))",
            lambda: f"(1 - tanh({argument()}/8 + {number(8, 19)}))",
            lambda: f"(exp({tiny()}*{argument()}) - 1)",
            lambda: f"(({same} + {tiny()}*{factor()}) - {same})",
            lambda: f"(({argument()} + 1e{rng.integers(3, 9)})^2 - 1e{2 * rng.integers(3, 9)})",
            lambda: f"(sqrt(1 + {tiny()}*{argument()}^2) - 1)",
        )

    def extreme():
        rate, top = number(3, 25), sum(shape) - len(shape)
        return pick(
            lambda: f"exp({rate}*({' + '.join(axes)} - {top}))",
            lambda: f"1e{rng.integers(-200, 200)}*{factor()}",
            lambda: f"exp({(big := int(rng.integers(300, 690)))} + {line()}/9)*exp({line()}/7 - {big})",
        )

    def term():
        return pick(factor, lambda: f"{factor()}*{factor()}", cancelling, lambda: f"{cancelling()}*{factor()}", extreme)

    text = pick(term, term, lambda: f"{term()} + {number(-2, 2)}*{term()}")
    return Entry(text, evaluate(text, shape))


def random_shape(rng, shape):
    """A box, a sphere or a step, in decimals that put an edge exactly on a node."""
    nodes = np.array([[Fraction(int(c)) for c in node] for node in np.ndindex(*shape)])
    on = nodes[rng.integers(len(nodes))]
    tenths = [Fraction(int(rng.integers(1, 40)), 10) for _ in range(2)]
    kind = rng.choice(["box", "sphere", "step"])
    if kind == "sphere":
        way = np.array(
            {1: [1], 2: [Fraction(3, 5), Fraction(4, 5)], 3: [0, Fraction(3, 5), Fraction(4, 5)]}[len(shape)]
        )
        center = on + tenths[0] * rng.permutation(way) * int(rng.choice([-1, 1]))
        inside = ((nodes - center) ** 2).sum(axis=1) <= tenths[0] ** 2
        given = {"kind": "sphere", "center": [*map(float, center)], "radius": float(tenths[0])}
    elif kind == "box":
        high = on + int(rng.integers(1, 4)) + tenths[1] * int(rng.integers(2))
        inside = ((on <= nodes) & (nodes < high)).all(axis=1)
        given = {"kind": "box", "lo": [*map(float, on)], "hi": [*map(float, high)]}
    else:
        inside = 2 + np.sign(nodes[:, 0] - on[0])
        given = f"2 + sign({float(tenths[0])}*x - {float(tenths[0] * on[0])})"
    return Entry(given, inside.astype(float).astype(np.longdouble).reshape(shape))


def random_entry(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.choice([1, 1, 2, 2, 3]))
    shape = [int(2 ** rng.integers(1, {1: 7, 2: 4, 3: 3}[count])) for _ in range(count)]
    if rng.random() < 0.25:
        shape = [length + int(rng.integers(3)) for length in shape]
    return tuple(shape), (random_shape if rng.random() < 0.15 else random_formula)(rng, tuple(shape))
