"""Steady states beside scikit-fem, FiPy, TauFactor and our own dense run, and their scaling.

python bench/steady.py [bases] [nodes] [porous] [scaling]
"""

import importlib.util
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

import qlbm_tn as qt
from common import describe_machine, described, run_process
from peers_steady import finite_elements, finite_volumes
from qlbm_tn.problem.entries import solid_array

HELD, CHANNEL = [{"value": 1}, {"value": 0}], ["6*y*(1 - y)", 0]
CELL = {"length": [math.pi] * 2, "diffusivity": 1e-3, "velocity": ["sin(x)*cos(y)", "-cos(x)*sin(y)"]}
CELL["boundary"] = {"x": HELD, "y": "wall"}
MIXER = {"length": [16, 1], "diffusivity": 1e-3, "velocity": CHANNEL}
MIXER["boundary"] = {"x": [{"value": "(1 + sign(y - 0.5))/2"}, "open"], "y": "wall"}
GRAETZ = {"length": [4, 1], "diffusivity": 1e-4, "velocity": CHANNEL}
GRAETZ["boundary"] = {"x": [{"value": 0}, "open"], "y": {"value": 1}}
# Each with the nodes along x, and a place at which the two solvers are compared.
SMOOTH: dict[str, tuple[dict[str, Any], int, list[float]]] = {
    "cell": (CELL, 2**20, [0.1, 1]),
    "mixer": (MIXER, 2**20, [8, 0.6]),
    "graetz": (GRAETZ, 2**22, [3, 0.05]),
}
DISCS = {"length": [1, 1], "diffusivity": 1, "boundary": {"x": HELD, "y": "wall"}}
DISCS["obstacle"] = {"kind": "sphere", "center": [0.5, 0.5], "radius": 0.3989422804}
CYLINDER = {"length": [8, 8], "diffusivity": 0.01, "velocity": [1, 0], "project_velocity": True}
CYLINDER["boundary"] = {"x": [{"value": 0}, "open"], "y": "wall"}
CYLINDER["obstacle"] = {"kind": "sphere", "center": [3, 4], "radius": 0.5, "value": 1}


def timed(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    found = call(*arguments, **keywords)
    return time.perf_counter() - start, found


def solved(case: dict[str, Any], nodes: int, epsilon: float, **settings: Any) -> qt.Result:
    shape = [nodes, round(nodes * case["length"][1] / case["length"][0])]
    return qt.simulate(qt.Problem.from_dict(case | {"shape": shape, "steady": True}), epsilon, device="cpu", **settings)


def outflow(result: qt.Result) -> float:
    return result.flux_profile("x+", 1)[0].value


def bases() -> None:
    solved(CELL, 2**10, 1e-2, method="leap"), finite_elements("cell", 4, [0.1, 1])
    for name, (case, nodes, place) in SMOOTH.items():
        ours, result = timed(solved, case, nodes, 1e-5, probes=[place])
        value, cells = float(result.readings.phi[0, 0]), 8
        while abs((found := timed(finite_elements, name, cells, place))[1] / value - 1) > 1e-4:
            cells = round(1.25 * cells)
        small, large = (timed(solved, case, 2**bits, 1e-5, method="leap", strict=False) for bits in (12, 24))
        row = {"seconds": ours, "bound": result.error_bound, "certified": result.certified, "scikit-fem": found[0]}
        row |= {"ratio": ours / found[0], "2^24 over 2^12": large[0] / small[0], "bound on 2^24": large[1].error_bound}
        print(name, described(row), flush=True)


def nodes() -> None:
    for name, case in (("discs", DISCS), ("cylinder", CYLINDER)):
        solved(case, 300, 1e-3)
        ours, result = timed(solved, case, 1024, 1e-6)
        theirs, flux = timed(finite_volumes, case, solid_array(result.problem.obstacle, result.problem.shape))
        row = {"seconds": ours, "bound": result.error_bound, "certified": result.certified, "FiPy": theirs}
        print(name, described(row | {"ratio": theirs / ours}), f"flux {outflow(result):.5f} and {flux:.5f}", flush=True)


def rock(length: int, axes: int = 3) -> qt.Problem:
    """Smoothed noise, of which half in 3D and 30% in 2D is solid."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal([length] * axes), 2.0, mode="wrap")
    faces = {"x": HELD} | dict.fromkeys("yz"[: axes - 1], "wall")
    solid = noise > np.quantile(noise, 0.5 if axes == 3 else 0.7)
    return qt.Problem(solid.shape, 1.0, obstacle=solid, boundary=faces, steady=True)


def in_own_process(length: int, axes: int) -> tuple[float, float]:
    return run_process([__file__, "rock", str(length), str(axes)])


def porous() -> None:
    problem, (_, megabytes) = rock(192), in_own_process(192, 3)
    ours, result = timed(qt.simulate, problem, device="cpu", max_memory=4)
    runs = [timed(qt.simulate, problem.replace(steps=steps), 1e-3, "dense", "cpu")[0] for steps in (10, 110)]
    # The slowest mode of the dense run falls at the rate that the measured conductivity gives it.
    conductivity = result.flux("x", 1) / 192 / (result.phi.to_numpy() != 0).mean()
    steps = math.log(1e6) * 192**2 / (math.pi**2 * conductivity)
    row = {"seconds": ours, "bound": result.error_bound, "certified": result.certified, "GB": megabytes / 1e3}
    print(
        "rock", described(row | {"dense steps": steps, "ratio": steps * (runs[1] - runs[0]) / 100 / ours}), flush=True
    )
    if importlib.util.find_spec("taufactor"):
        import taufactor

        solver = taufactor.Solver(1 - solid_array(problem.obstacle, problem.shape).astype(np.uint8), device="cpu")
        theirs = timed(solver.solve, verbose=False)[0]
        effective = result.flux("x", 1) / 192 / problem.diffusivity
        print(f"TauFactor {theirs:.3g} s, D_eff {np.ravel(solver.D_eff)[0]:.5f}, ours {effective:.5f}")


def scaling() -> None:
    for axes, lengths in ((2, (640, 2024)), (3, (80, 172))):
        start = in_own_process(16, axes)
        small, large = (np.subtract(in_own_process(length, axes), start) for length in lengths)
        print(
            f"{axes}D, ten times the nodes:",
            described(dict(zip(("time", "memory"), large / small, strict=True))),
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["rock"]:
        assert qt.simulate(rock(*map(int, sys.argv[2:])), device="cpu", max_memory=4).certified
    else:
        print(describe_machine("pyamg", "scikit-fem", "fipy"))
        for part in (bases, nodes, porous, scaling):
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
