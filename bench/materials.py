"""Real materials: steady states beside scikit-fem, their time on finer grids, runs in time, and the dense kernel.

python bench/materials.py [steady] [sizes] [boxes] [in_time] [dense]
"""

import sys
import warnings
from typing import Any
from unittest import mock

import numpy as np

import qlbm_tn as qt
from common import Row, describe_machine, described
from large import case_at, run
from peers_steady import material_elements
from steady import CHANNEL, HELD, timed


def _asking(epsilon: float, **quantities: Row) -> Row:
    return {"solver": {"epsilon": epsilon, "relative_to": "quantities", "quantities": quantities}}


_PLATE = {"steady": True, "shape": [2**20] * 2, "length": [1, 1], "boundary": {"x": HELD, "y": "wall"}}
_INLET = [{"value": 0}, "open"]
STEADY: dict[str, Row] = {
    "smooth": _PLATE
    | {"diffusivity": "10^(sin(7*x + 2*y)*cos(5*y - x))"}
    | _asking(1e-4, through={"flux": "x+"}, inside={"at": [0.4, 0.7]}),
    "lens": _PLATE
    | {"diffusivity": 1, "material": [{"kind": "box", "lo": [0.25, 0.25], "hi": [0.75, 0.625], "diffusivity": 1e-3}]}
    | _asking(1e-3, through={"flux": "x+"}, before={"at": [0.125, 0.5]}),
    "plume": {"steady": True, "shape": [2**18] * 2, "length": [4, 1], "boundary": {"x": _INLET, "y": "wall"}}
    | {"diffusivity": {"x": 0.02, "y": "1e-3 + 0.02*y"}, "velocity": ["log(1 + 100*y)/4.6", 0], "decay": "exp(-10*y)"}
    | {"source": [{"kind": "gaussian", "center": [0.5, 0.1], "sigma": 0.03, "amplitude": 100}]}
    | _asking(1e-3, low={"at": [1, 0.02]}, high={"at": [3, 0.2]}),
    "strip": {"steady": True, "shape": [2**20, 2**18], "length": [4, 1], "diffusivity": 1e-3, "velocity": CHANNEL}
    | {"boundary": {"x": _INLET, "y": [{"value": 1, "between": {"x": [1, 1.5]}}, "wall"]}}
    | _asking(1e-3, heat={"flux": "y-"}, wake={"at": [3, 0.1]}),
}
_METAL = {"kind": "box", "lo": [0], "hi": [0.1]}
CONTACT: Row = {"shape": [2**20], "length": [0.2], "time": 2, "diffusivity": 0.6, "capacity": 4.18e6}
CONTACT |= {"material": [_METAL | {"diffusivity": 237, "capacity": 2.42e6}], "boundary": {"x": "wall"}}
CONTACT |= {"initial": ["20", _METAL | {"amplitude": 60}]} | _asking(1e-3, contact={"at": [0.099999]})
# By these times, each has at least half of the mass of its steady state.
HALF_WAY = {"smooth": 0.07, "lens": 0.055, "plume": 1.8, "strip": 3.6}


def _row(result: qt.Result, **more: Any) -> str:
    return described({"seconds": result.seconds, "certified": result.certified} | more)


def steady() -> None:
    material_elements("smooth", 4)  # so that neither side is timed while it imports
    qt.simulate(qt.Problem.from_dict(_PLATE | {"diffusivity": "2 + sin(x + y)"} | _asking(0.1, out={"flux": "x+"})))
    for name, case in STEADY.items():
        megabytes, cells = run(case)[1], 4
        seconds, result = timed(lambda own=case: qt.simulate(qt.Problem.from_dict(own), device="cpu"))
        values = np.array([one.value for one in result.quantities.values()])
        while abs((found := timed(material_elements, name, cells))[1] / values - 1).max() > 1e-4 and cells < 150:
            cells = round(1.25 * cells)
        row = {"MB": round(megabytes), "scikit-fem": found[0], "ratio": seconds / found[0]}
        print(name, _row(result, **row), values, np.array(found[1]), flush=True)


def sizes() -> None:
    for name, case in (("smooth", STEADY["smooth"]), ("lens", STEADY["lens"]), ("contact", CONTACT)):
        lenient = case | {"solver": case["solver"] | {"strict": False}}  # rounding keeps the lens from its epsilon
        small, large = (run(lenient | {"shape": [2**bits] * len(case["shape"])})[0] for bits in (12, 24))
        row = {
            "over 2^12": large.seconds / small.seconds,
            "bound over epsilon": large.held_bound / large.settings.epsilon,
        }
        print(name, "on 2^24:", _row(large, **row), flush=True)


def boxes() -> None:
    problem = qt.Problem.from_dict(STEADY["lens"])
    ours = min((qt.simulate(problem, device="cpu") for _ in range(2)), key=lambda result: result.seconds)
    with mock.patch("qlbm_tn.methods.slabs.solver.has_regions", return_value=False):
        plain = qt.simulate(problem, device="cpu")
    row = {"ratio": plain.seconds / ours.seconds, "iterations": plain.details["iterations"]}
    print("lens without the solve by boxes:", described(row | {"with it": ours.details["iterations"]}), flush=True)


def in_time() -> None:
    walls = run(case_at("heated walls"))[0].seconds
    for name, case in STEADY.items():
        final = run(case | {"solver": {"epsilon": 1e-2}})[0].mass
        solver = {"epsilon": 1e-3, "relative_to": "result"}
        result = run(case | {"steady": False, "time": HALF_WAY[name], "solver": solver})[0]
        row = {"of the steady mass": result.mass / final, "over the heated walls": result.seconds / walls}
        print(name, "in time:", _row(result, bound=result.relative_error_bound, **row), flush=True)


def dense() -> None:
    plain = qt.Problem([1024] * 2, steps=100, diffusivity="0.1 + x/Nx", velocity=[0.05, 0], initial="sin(y)")
    rich = plain.replace(diffusivity={"x": "0.1 + x/Nx", "y": 0.2, "xy": 0.05}, capacity="2 + y/Ny")
    seconds = [
        min(qt.simulate(one, 1e-3, "dense", "cpu").seconds for _ in range(2))
        - qt.simulate(one.replace(steps=1), 1e-3, "dense", "cpu").seconds
        for one in (plain, rich)
    ]
    print(f"A dense step with a tensor and a capacity takes {seconds[1] / seconds[0]:.1f} times as long as without.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(describe_machine("scipy", "scikit-fem"))
    for part in (steady, sizes, boxes, in_time, dense):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
