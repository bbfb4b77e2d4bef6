"""Seeded cases of every kind that a plan estimates. Each function gives a problem and its settings."""

from collections.abc import Callable
from typing import Any

import numpy as np

import qlbm_tn as qt
from common import FLOWS, Row

Case = tuple[qt.Problem, Row]
_WALLS, _HELD = {"x": "wall", "y": "wall"}, [{"value": 1}, {"value": 0}]


def _pick(random: Any, *options: Any) -> Any:
    return options[random.integers(len(options))]


def _between(random: Any, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def leap(random: Any, number: int) -> Case:
    """Ten kinds in turn, at Peclet numbers from 30 to 3,000."""
    nodes, speed = 2 ** int(random.integers(12, 21)), ["4*y/Ly*(1 - y/Ly)", 0]
    hill = [{"kind": "gaussian", "center": [0.4, 0.2], "sigma": _between(random, 0.02, 0.08)}]
    square = {"shape": [nodes] * 2, "length": [1, 1], "initial": hill}
    channel = {"shape": [nodes, nodes // 2], "length": [1, 0.5], "velocity": speed}
    rate = _between(random, 3e-4, 3e-2)
    layer = {"kind": "box", "lo": [0.3], "hi": [0.55], "diffusivity": rate * _between(random, 0.02, 20)}
    kinds: list[Row] = [
        square | {"velocity": ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"], "boundary": _WALLS},
        square | {"velocity": ["sin(2*pi*x)*cos(2*pi*y)", "-cos(2*pi*x)*sin(2*pi*y)"]},
        square | {"velocity": ["sin(2*pi*y)*cos(3*t)", 0]},
        channel | {"boundary": {"x": [{"value": 1}, "open"], "y": "wall"}},
        channel | {"boundary": {"x": [{"value": 0}, "open"], "y": [{"flux": 1}, "wall"]}},
        channel | {"boundary": {"x": [{"value": 0}, "open"], "y": "wall"}, "source": hill, "decay": 0.5},
        {"shape": [nodes], "length": [1], "velocity": [1], "boundary": {"x": [{"value": 1}, "open"]}},
        {"shape": [nodes], "length": [1], "material": layer, "boundary": {"x": _HELD}},
        square | {"boundary": _WALLS, "diffusivity": f"{rate}*(2 + sin(4*x + 3*y))", "collision": "trt"},
        {"shape": [nodes] * 3, "length": [1] * 3, "velocity": ["sin(2*pi*y)", "sin(2*pi*z)", 0]}
        | {"initial": "sin(2*pi*x) + cos(2*pi*z)", "diffusivity": 3e-3 + rate},
    ]
    case = {"tau": 0.8, "diffusivity": rate, "time": _between(random, 0.1, 2)} | kinds[number % len(kinds)]
    return qt.Problem.from_dict(case), {
        "method": "leap",
        "epsilon": _between(random, 1e-5, 1e-3),
        "relative_to": "result",
    }


def _stepped(random: Any, number: int, nodes: int, steps: int) -> tuple[Row, Row]:
    """A hill, with one thing more that a step has to pay for."""
    hill = {"kind": "gaussian", "center": [nodes / 2, nodes / 3], "sigma": nodes / 20}
    case = {"shape": [nodes] * 2, "tau": 0.8, "steps": steps, "initial": hill}
    case["velocity"] = FLOWS[_pick(random, "uniform", "shear", "vortex")]
    extras: list[Row] = [
        {},
        {"source": hill},
        {"velocity": ["0.1*sin(2*pi*y/Ny)*cos(t/50)", 0]},
        {"velocity": ["0.1*sin(2*pi*y/Ny + sin(t/50)*cos(2*pi*y/Ny))", 0], "steps": steps // 30 + 1},
        {},
    ]
    return case | extras[number % 5], {"probes": [[5, 5]]} if number % 5 == 4 else {}


def march(random: Any, number: int) -> Case:
    case, settings = _stepped(random, number, 2 ** int(random.integers(9, 25)), round(_between(random, 30, 1000)))
    if number % 3 == 1:  # so short that setting up is all of it
        case, settings = _stepped(random, 0, 2 ** int(random.integers(6, 31)), 1)
    if number % 10 == 2:  # so long that its steps are all of it
        case, settings = _stepped(random, 0, 2 ** int(random.integers(9, 25)), round(_between(random, 5e3, 2e4)))
        case["velocity"] = FLOWS["uniform"]
    if number % 10 == 5:
        case |= {"shape": [128] * 2, "steps": 2, "velocity": [0, 0], "initial": "1 + sin(x/9)"}
        case["obstacle"] = {"kind": "sphere", "center": [60, 50], "radius": _between(random, 5, 30)}
    if number % 10 == 0:
        nodes = _pick(random, 64, 128, 256)
        case |= {"shape": [nodes] * 2, "steps": 1, "initial": random.random((nodes, nodes))}
    return qt.Problem.from_dict(case), settings | {"method": "march"}


def dense(random: Any, number: int) -> Case:
    nodes = round(_between(random, 24, 1000))
    case, settings = _stepped(random, number, nodes, round(_between(random, 0.1, 1) * min(2e8 / nodes**2, 2e4)))
    if number % 5 == 0:
        case |= {"capacity": "2 + sin(x/9)", "steps": case["steps"] // 10 + 1}
    return qt.Problem.from_dict(case), settings | {"method": "dense"}


def uniform(random: Any, number: int) -> Case:
    nodes = 2 ** int(random.integers(12, 31))
    hill = {"kind": "gaussian", "center": [nodes / 2] * 2, "sigma": _pick(random, 5, nodes / 20, nodes / 200)}
    return qt.Problem([nodes] * 2, 0.8, round(_between(random, 1e3, 1e9)), [0.1, 0.2], hill), {"method": "leap"}


def steady(random: Any, number: int) -> Case:
    nodes = round(_between(random, 50, 300)) if number % 2 else 2 ** int(random.integers(10, 21))
    case = {"shape": [nodes] * 2, "length": [1, 1], "steady": True, "boundary": {"x": _HELD, "y": "wall"}}
    case |= {"diffusivity": _between(random, 3e-3, 0.1), "velocity": ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]}
    case |= {"collision": "bgk", "tau": 0.8} if number % 4 == 1 else {}
    return qt.Problem.from_dict(case), {"method": "dense" if number % 2 else "leap", "epsilon": 1e-4}


def amplified(random: Any, number: int) -> Case:
    problem = qt.Problem([8 << number % 2], 1.3, 1, [_between(random, 0.05, 0.1)], "2 + sin(x)")
    return problem, {"method": "dilated", "encoding": "paper", "amplification": "recurrence", "epsilon": 1e-3}


# With how many of each to fit on, and how many to check on.
FAMILIES: list[tuple[Callable[[Any, int], Case], int, int]] = [
    (leap, 40, 30),
    (march, 30, 10),
    (dense, 15, 10),
    (uniform, 6, 4),
    (steady, 12, 6),
    (amplified, 1, 1),
]
