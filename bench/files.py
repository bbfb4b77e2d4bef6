"""A vortex from a coarse file beside the same flow as a formula, on 2^20 nodes an axis.

python bench/files.py
"""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import qlbm_tn as qt
from common import describe_machine, described


def run(velocity: Any) -> tuple[float, qt.Result]:
    start, drop = time.perf_counter(), {"kind": "gaussian", "center": [0.5, 0.3], "sigma": 0.05}
    case = {"shape": [2**20] * 2, "length": 1, "time": 1, "diffusivity": 1e-3, "velocity": velocity, "initial": drop}
    result = qt.simulate(qt.Problem.from_dict(case | {"boundary": {"x": "wall", "y": "wall"}}), 1e-4, device="cpu")
    return time.perf_counter() - start, result


if __name__ == "__main__":
    print(describe_machine())
    _, (seconds, exact) = (run(["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]) for _ in range(2))
    with tempfile.TemporaryDirectory() as folder:
        for samples, noise in ((64, 0.0), (256, 0.01)):
            x, y = np.ix_(*[np.pi * (np.arange(samples) + 0.5) / samples] * 2)
            flow = np.array([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])
            np.save(path := Path(folder, "u.npy"), flow + noise * np.random.default_rng(0).standard_normal(flow.shape))
            ours, result = run({"path": path, "resample": "smooth"})
            row = {"ratio": ours / seconds, "distance": result.distance(exact) / exact.phi.norm()}
            print(f"{samples}^2 with noise {noise}:", described(row | {"certified": result.certified}))
