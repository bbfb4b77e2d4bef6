"""What the benchmarks share: their cases, a timer, and a description of the machine."""

import importlib.metadata
import itertools
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import qlbm_tn as qt

Row = dict[str, Any]

FLOWS: dict[str, list[Any]] = {
    "uniform": [0.2, 0.2],
    "shear": ["0.1*sin(2*pi*y/Ny)", 0],
    "fast vortex": ["0.2*sin(2*pi*x/Nx)*cos(2*pi*y/Ny)", "-0.2*cos(2*pi*x/Nx)*sin(2*pi*y/Ny)"],
    "vortex": ["0.1*sin(2*pi*x/Nx)*cos(2*pi*y/Ny)", "-0.1*cos(2*pi*x/Nx)*sin(2*pi*y/Ny)"],
}


def hill(bits: int, flow: str, steps: int, sigma: float | None = None) -> qt.Problem:
    """A hill of width N/20 near the middle of a square grid, or one of ``sigma`` astride the middle."""
    length = 2**bits
    center = [length / 2, length / 2 if sigma else 0.45 * length]
    entry = {"kind": "gaussian", "center": center, "sigma": sigma or length / 20}
    return qt.Problem([length, length], 0.8, steps, FLOWS[flow], entry)


def interleaved_seconds(calls: Mapping[str, Callable[[], object]], rounds: int = 7) -> dict[str, float]:
    """The median time of each call. They take turns, so that a busy moment on the machine slows them alike."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            call()  # to warm the caches
            stamps = [time.perf_counter()]
            while stamps[-1] - stamps[0] < 0.05:
                call()
                stamps.append(time.perf_counter())
            times[name].append((stamps[-1] - stamps[0]) / (len(stamps) - 1))
    return {name: statistics.median(values) for name, values in times.items()}


def step_seconds(problem: qt.Problem, epsilon: float, method: str = "march") -> tuple[float, qt.Result]:
    """The median time of a whole step, bookkeeping included, over the second half of a run."""
    stamps: list[float] = []
    result = qt.simulate(problem, epsilon, method, "cpu", callback=lambda _: stamps.append(time.perf_counter()))
    return statistics.median(b - a for a, b in itertools.pairwise(stamps[len(stamps) // 2 :])), result


# A child inherits its parent's peak memory, so a small process in between starts it and reports on it.
_WATCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_process(arguments: Sequence[str], **environment: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of ``python arguments``."""
    command = [sys.executable, "-c", _WATCHER, sys.executable, *arguments]
    seconds, peak = map(float, subprocess.check_output(command, env=os.environ | environment).split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def run_case(problem: qt.Problem, *flags: str, **environment: str) -> tuple[float, float]:
    """As ``run_process``, for ``qlbm-tn run``."""
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "case.json")
        case.write_text(json.dumps(problem.to_dict()))
        return run_process(["-m", "qlbm_tn", "run", str(case), "--quiet", "--device", "cpu", *flags], **environment)


def describe_machine(*packages: str) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    versions = ", ".join(f"{p} {importlib.metadata.version(p)}" for p in ("qlbm-tn", "numpy", "numba", *packages))
    return f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


def described(row: Row) -> str:
    return ", ".join(f"{key} {one:.3g}" if isinstance(one, float) else f"{key} {one}" for key, one in row.items())
