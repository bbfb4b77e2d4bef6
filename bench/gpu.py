"""Whole runs on a GPU beside the CPU, set-up included, and single steps by bond and by batch.

    python bench/gpu.py [--device cuda:N] [--out gpu-report.json] [--quick]

It writes one file, with the machine, the doctor's checks and every timing. Please send us that. A ratio above 1 is in
the GPU's favour.
"""

import argparse
import functools
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import qlbm_tn as qt
from common import Row, describe_machine, described, hill
from qlbm_tn.studies import doctor


def whole_runs(quick: bool) -> dict[str, Callable[[str], Any]]:
    """Each takes the name of a device. ``quick`` makes them tiny, to try the script out."""
    bits, steps, runs = (4, 3, 2) if quick else (20, 300, 256)
    small, filaments = hill(bits, "vortex", steps), hill(min(bits, 10), "fast vortex", 5 * steps).replace(tau=0.51)
    batch = [hill(bits, "uniform", steps).replace(tau=0.6 + k / runs) for k in range(runs)]
    long = hill(bits, "vortex", 2**bits).replace(boundary={"y": "wall"}, velocity=["0.05*sin(pi*(y + 0.5)/Ny)", 0])
    return {
        "march, small bonds": lambda device: qt.simulate(small, 1e-6, "march", device),
        "march, large bonds": lambda device: qt.simulate(filaments, 1e-7, "march", device),
        f"batch of {runs}": lambda device: qt.simulate_batch(batch, 1e-6, device),
        "dense": lambda device: qt.simulate(hill(min(bits, 12), "vortex", steps), 1e-6, "dense", device),
        "leap": lambda device: qt.simulate(long, 1e-4, "leap", device),
        "circuit": lambda device: qt.run_circuit(qt.circuit(hill(bits - 1, "uniform", 2), epsilon=1e-5), device=device),
    }


def _seconds(run: Callable[[str], Any], device: str) -> float:
    start = time.perf_counter()
    run(device)
    return time.perf_counter() - start


def _whole(run: Callable[[str], Any], device: str) -> Row:
    """The first run on the GPU also compiles its kernels."""
    first, again, cpu = (_seconds(run, place) for place in (device, device, "cpu"))
    return {"first_seconds": first, "seconds": again, "cpu_seconds": cpu, "ratio": cpu / again}


def _step(device: str, bond: int, runs: int) -> Row:
    return {"ratio": doctor.speedup(device, bond, runs)}


def timings(device: str, quick: bool) -> Iterator[Row]:
    trials = {name: functools.partial(_whole, run, device) for name, run in whole_runs(quick).items()}
    sizes = [(2**power, 1) for power in range(3, 11)] + [(bond, 4**k) for bond in (8, 16, 32) for k in range(1, 6)]
    for bond, runs in sizes[:1] if quick else sizes:
        trials[f"a step at bond {bond}, {runs} run(s)"] = functools.partial(_step, device, bond, runs)
    for name, trial in trials.items():
        try:
            yield {"case": name, **trial()}
        except Exception as error:  # a failure is what the report is most needed for
            yield {"case": name, "failure": f"{type(error).__name__}: {error}"}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--out", type=Path, default=Path("gpu-report.json"))
    parser.add_argument("--quick", action="store_true", help="tiny cases, and no checks")
    given = parser.parse_args(arguments)
    try:
        report: Row = {"machine": describe_machine(), "versions": doctor.versions(), "gpus": doctor.gpus()}
    except qt.DeviceError as error:
        sys.exit(str(error))
    report |= {"checks": {} if given.quick else dict(doctor.checks(given.device)), "timings": []}
    with warnings.catch_warnings(action="ignore"):
        for row in timings(given.device, given.quick):
            print(described(row), flush=True)
            report["timings"].append(row)
            given.out.write_text(json.dumps(report, indent=1))
    print(f"The report is in {given.out}.")


if __name__ == "__main__":
    main()
