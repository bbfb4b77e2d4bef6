"""What the host spends on each run and step of a batch on a GPU, beside a whole step on the CPU.

    pip install -e ".[test,nvrtc]" && python bench/batch_host.py

It needs no GPU, and times none: the tests' double of CuPy stands in, and only the time between its kernels counts.
"""

import importlib
import itertools
import sys
import time
from pathlib import Path
from typing import Any

import qlbm_tn as qt
from common import describe_machine, described, hill, step_seconds

RUNS, STEPS = 16, 1500


def main() -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    double = importlib.import_module("cupy_double")
    sys.modules["cupy"], emulated = double.module(), double.state.runner
    launches: list[tuple[float, float]] = []

    def timed(*arguments: Any) -> None:
        start = time.perf_counter()
        emulated(*arguments)
        launches.append((start, time.perf_counter()))

    double.state.runner, double.state.poisons = timed, False
    qt.simulate_batch([hill(12, "uniform", STEPS).replace(tau=0.6 + k / RUNS) for k in range(RUNS)], 1e-4, "cuda")
    # The first launch loads the fields, and the operators are built before the second.
    between = sum(later[0] - earlier[1] for earlier, later in itertools.pairwise(launches[1:]))
    each, whole = between / (RUNS * STEPS), step_seconds(hill(12, "uniform", 300), 1e-4)[0]
    print(describe_machine())
    print(f"{len(launches)} launches for {STEPS} steps of {RUNS} runs")
    print(described({"host_microseconds": 1e6 * each, "cpu_step_microseconds": 1e6 * whole, "ratio": whole / each}))


if __name__ == "__main__":
    main()
