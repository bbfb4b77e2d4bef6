"""A march round obstacles, with them as one operator and in narrow pieces, beside the estimate of ``plan``.

python bench/obstacles.py
"""

import time
import warnings
from typing import Any
from unittest import mock

import numpy as np

import qlbm_tn as qt
from common import describe_machine
from qlbm_tn.loading import geometry
from qlbm_tn.tensor.layout import Layout


def _case(length: int, steps: int, obstacle: Any, sigma: float) -> dict[str, Any]:
    hill = {"kind": "gaussian", "center": [length / 3, length / 2], "sigma": sigma}
    return {"shape": [length, length], "tau": 0.8, "steps": steps, "initial": hill, "obstacle": obstacle}


def _one_disc(length: int, steps: int) -> dict[str, Any]:
    return _case(length, steps, {"kind": "sphere", "center": [length / 2] * 2, "radius": length / 8}, length / 20)


def _small_discs(length: int, count: int, sigma: float) -> dict[str, Any]:
    places = np.random.default_rng(0).uniform(0, length, (count, 2)).tolist()
    return _case(length, 1, [{"kind": "sphere", "center": place, "radius": 2} for place in places], sigma)


CASES = {
    "a disc on 256^2, 10 steps": _one_disc(256, 10),
    "a disc on 1024^2": _one_disc(1024, 1),
    "30 small discs on 256^2": _small_discs(256, 30, 13),
    "100 small discs on 256^2": _small_discs(256, 100, 20),
    "30 small discs on 4096^2": _small_discs(4096, 30, 1024),
}


def _seconds(case: dict[str, Any], cut: bool) -> float:
    with mock.patch.object(geometry, "_too_wide", return_value=cut):
        start = time.perf_counter()
        qt.simulate(qt.Problem.from_dict(case), method="march", device="cpu")
        return time.perf_counter() - start


def report(name: str, case: dict[str, Any]) -> None:
    problem = qt.Problem.from_dict(case)
    cut = len(geometry.solid_pieces(problem, Layout(problem.shape))) > 1
    estimate = qt.plan(problem, method="march", device="cpu").seconds or 0.0
    taken, other = _seconds(case, cut), _seconds(case, not cut)
    route = "pieces" if cut else "whole"
    print(f"{name:28}{route:8}{taken:7.2f} s{other / taken:12.1f}{estimate / taken:11.2f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(describe_machine())
    _seconds(_one_disc(256, 2), True)  # to compile
    print(f"{'case':28}{'route':8}{'time':>9}{'other/time':>12}{'plan/time':>11}")
    for item in CASES.items():
        report(*item)
