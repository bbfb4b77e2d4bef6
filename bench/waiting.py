"""Where users wait: the leap beside another checkout, "auto" on rough data, and the setting up of a short march.

python bench/waiting.py [rough] [short]
python bench/waiting.py leap FOLDER     # FOLDER holds the qlbm_tn to compare with, such as an earlier release
python bench/waiting.py mixer           # a front that crosses a long channel, which takes about ten minutes
"""

import itertools
import json
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import qlbm_tn as qt
from common import FLOWS, describe_machine, described, hill, run_process
from large import CASES, case_at
from steady import MIXER, timed


def _process_seconds(name: str, folder: str) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "case.json")).write_text(json.dumps(case_at(name)))
        command = ["-P", "-m", "qlbm_tn", "run", str(path), "--quiet", "--device", "cpu"]
        return run_process(command, PYTHONPATH=folder)[0]


def leap(other: str) -> None:
    folders = str(Path(qt.__file__).parents[1]), other
    for folder in folders:  # to compile
        _process_seconds("round numbers", folder)
    for name in CASES:
        ours, theirs = (_process_seconds(name, folder) for folder in folders)
        print(name, described({"seconds": ours, "the other": theirs, "ratio": ours / theirs}), flush=True)


def mixer() -> None:
    problem = qt.Problem.from_dict(MIXER | {"shape": [2**14, 2**10], "time": 40})
    seconds, result = timed(qt.simulate, problem, 1e-3, device="cpu", relative_to="result")
    row = {"seconds": seconds, "bound": result.relative_error_bound, "certified": result.certified}
    plan = qt.plan(problem, epsilon=1e-3, relative_to="result")
    print("mixer", described(row | {"plan": plan.seconds, "its doubt": plan.doubt}), result.details)


def rough() -> None:
    for (nodes, steps), flow in itertools.product(
        [(64, 100), (256, 2000), (1024, 20), (1024, 1000)], ["uniform", "shear"]
    ):
        noise = np.random.default_rng(0).random((nodes, nodes))
        dense, auto = (
            min(
                timed(qt.simulate, qt.Problem([nodes] * 2, 0.8, steps, FLOWS[flow], noise), method=method)[0]
                for _ in "ab"
            )
            for method in ("dense", "auto")
        )
        print(f"noise on {nodes}^2, {steps} steps, {flow}:", described({"dense": dense, "auto": auto}), flush=True)


def short() -> None:
    for flow in ("uniform", "vortex"):
        ratios = []
        for _ in range(5):
            stamps: list[float] = []
            seconds, _ = timed(
                qt.simulate,
                hill(20, flow, 100),
                1e-6,
                "march",
                "cpu",
                callback=lambda _, own=stamps: own.append(time.perf_counter()),
            )
            ratios.append((seconds / (100 * float(np.diff(stamps)[1:].mean())), seconds))
        ratio, seconds = statistics.median_low(ratios)
        print(f"100 steps on 2^20 x 2^20, {flow}:", described({"seconds": seconds, "over its steps": ratio}))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(describe_machine("scipy"))
    if sys.argv[1:2] == ["leap"]:
        leap(sys.argv[2])
    for part in (rough, short, mixer):
        if part.__name__ in (sys.argv[1:] or ["rough", "short"]):
            part()
