"""Seeded cases with quantities of every kind, at loose budgets, each held against its plain reference.

`python tests/quantity_cases.py FIRST LAST` checks those seeds, and counts the outcomes.
"""

import collections
import math
import sys
import warnings

import numpy as np

import qlbm_tn as qt
import steady_cases
import transport
from driven_cases import drive, formula


def random_quantities(rng, setup):
    shape, names = setup.phi.shape, "xyz"[: setup.phi.ndim]

    def box(skipped=""):
        ends = {name: np.sort(rng.uniform(-0.5, n - 0.5, 2)).tolist() for name, n in zip(names, shape, strict=True)}
        return {name: pair for name, pair in ends.items() if name != skipped and rng.random() < 0.7}

    asked = {"point": {"at": [float(rng.uniform(0, n - 1)) for n in shape]}, "corner": {"at": [0] * len(shape)}}
    asked |= {"moment": {"integral": "1 + (x/Nx)^2"}, "mean": {"mean": {} if setup.solid.any() else box()}}
    for name, pair in zip(names, setup.faces, strict=True):
        for side in "-+" if pair[0] != "periodic" else "":
            asked[name + side] = {"flux": name + side}
            asked[f"part of {name}{side}"] = {"flux": name + side, "between": box(name)}
    if setup.solid.any():
        asked |= {"solid": {"flux": "obstacle"}, "part of it": {"flux": "obstacle", "between": box()}}
    return asked


def exact_value(asked, setup, after):
    """``after`` is what the reference's last step gave."""
    phi, nodes = after.sum(axis=0), np.indices(setup.phi.shape)
    box = asked.get("mean", asked.get("between", {}))
    ends = [box.get(name, [-1, math.inf]) for name in "xyz"[: phi.ndim]]
    inside = math.prod(
        np.clip(np.minimum(x + 0.5, b) - np.maximum(x - 0.5, a), 0, 1) for x, (a, b) in zip(nodes, ends, strict=True)
    )
    if "at" in asked:
        return (phi * math.prod(np.maximum(1 - abs(x - at), 0) for x, at in zip(nodes, asked["at"], strict=True))).sum()
    if "mean" in asked:
        return (phi * inside).sum() / (inside * ~setup.solid).sum()
    if "integral" in asked:
        return (phi * formula(asked["integral"], phi.shape)(0)).sum()
    total, holds = 0.0, math.prod((a <= x) & (x <= b) for x, (a, b) in zip(nodes, ends, strict=True))
    for i, move in enumerate(setup.moves):
        edges = [(x == (n - 1) * (e > 0)) & bool(e) for x, n, e in zip(nodes, phi.shape, move, strict=True)]
        edges = [edge & (pair[0] != "periodic") for edge, pair in zip(edges, setup.faces, strict=True)]
        if asked["flux"] == "obstacle":
            share = np.roll(setup.solid * holds, -move, range(phi.ndim)) * (sum(edges) == 0)
        else:
            axis = "xyz".index(asked["flux"][0])
            share = inside * edges[axis] / np.maximum(sum(edges), 1) * (move[axis] == int(asked["flux"][1] + "1"))
        total += (share * (setup.star[i] - after[setup.opposite[i]])).sum()
    return total


def leaping_case(rng):
    """Long enough for slabs, and on more nodes than their bases have functions."""
    shape = [int(rng.integers(100, 500))] if rng.random() < 0.8 else rng.integers(44, 60, 2).tolist()
    steps, y = int(rng.integers(300, 1500 if len(shape) == 1 else 500)), "(y + 0.5)/Ny"
    speed, tau = round(float(rng.uniform(0, 0.05)), 3), float(rng.choice([0.6, 0.8, 1.3]))
    value = str(rng.choice(["1", f"sin(4*t/{steps})", "0"]))
    held = ({"value": value}, transport.Given("value", formula(value, shape)))
    leaky = ({"transfer": 0.02, "value": "1"}, transport.Given("transfer", lambda t: 1.0, 0.02))
    kind = rng.choice(["periodic", "through", "rest"])
    pairs = {"periodic": [("periodic",) * 2] * 2, "through": [held, ("open",) * 2], "rest": [held, leaky]}[kind]
    flow = {"periodic": f"{speed}*cos({rng.integers(2)}*t/{steps})", "through": f"{speed}", "rest": "0"}[kind]
    flow += f"*4*{y}*(1 - {y})" * (len(shape) > 1)
    initial, source = "exp(-((x - 0.4*Nx)/(0.1*Nx))^2)", str(rng.choice(["0", f"1e-3*cos(2*pi*x/Nx)*exp(-t/{steps})"]))
    across = [[("wall",) * 2, held][rng.integers(2)]] * 2
    faces = [pairs, across][: len(shape)]
    case = {"shape": shape, "tau": tau, "steps": steps, "velocity": [flow, 0][: len(shape)], "initial": initial}
    case |= {"decay": float(rng.choice([0, 2])) / steps, "source": source}
    case["boundary"] = {name: [own for own, _ in pair] for name, pair in zip("xy", faces, strict=False)}
    velocity, plain = formula(flow, shape), [tuple(rule for _, rule in pair) for pair in faces]
    return case, transport.Setup(
        "D1Q3" if len(shape) == 1 else "D2Q5",
        formula(initial, shape)(0),
        tau,
        lambda t: [velocity(t), 0.0][: len(shape)],
        plain,
        source=formula(source, shape),
        decay=case["decay"],
        steady="t" not in flow,
    )


def problem_of(seed, rng):
    """With its reference and its method."""
    if seed % 4 < 2:
        return *steady_cases.random_case(seed, smooth=bool(seed % 4)), "leap" if seed % 4 else "dense"
    if seed % 4 == 2:
        case, setup = leaping_case(rng)
        return qt.Problem.from_dict(case), setup, "leap"
    case, setup = transport.random_setup(seed, most_nodes=14, most_steps=10, leaving="open")
    drive(seed, case, setup)
    return qt.Problem.from_dict(case), setup, str(rng.choice(["march", "dense"]))


def outcome(seed):
    """A word for what came of the run. A bound that does not hold raises ``AssertionError``."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(action="ignore"):
        try:
            problem, setup, method = problem_of(seed, rng)
            asked, epsilon = random_quantities(rng, setup), float(rng.choice([3e-2, 1e-3]))
            result = qt.simulate(problem, epsilon, method, quantities=asked, strict=False)
        except qt.InputError:
            return "refused"
    if not result.certified:
        return "estimated"
    f = steady_cases.exact_state(setup) if problem.steady_state else setup.coefficients(0) * setup.phi * ~setup.solid
    rows = {step: row for row, step in enumerate(result.readings.step.tolist()) if row % 8 == 1 or step == result.step}
    for step in range(1, result.step + 1):
        f = setup.step(f, step - 1)
        for name, found in result.quantities.items() if step in rows else ():
            error = abs(exact_value(asked[name], setup, f) - found.series[rows[step]])
            slack = 1e-13 * float(abs(f).max()) * f.size**0.5  # the reference's own
            assert error <= found.bounds[rows[step]] + slack, (seed, name, step)
    assert result.quantities.keys() == asked.keys()
    return "certified"


if __name__ == "__main__":
    print(dict(collections.Counter(map(outcome, range(*map(int, sys.argv[1:]))))))
