"""The leap: its cost against the number of steps, and beside a march.

python bench/leap.py [--endurance]
"""

import contextlib
import statistics
import sys
import time

import qlbm_tn as qt
from common import FLOWS, describe_machine, hill, run_case, step_seconds


def report(name: str, problem: qt.Problem, epsilon: float) -> float:
    runs = [qt.simulate(problem, epsilon, "leap") for _ in range(3)]
    seconds, result = statistics.median(run.seconds for run in runs), runs[0]
    standing = "certified" if result.certified else "an estimate"
    print(f"{name:52}{seconds:7.2f} s  bound {result.error_bound:.1e} ({standing}), {result.details}")
    return seconds


def endurance(seconds: float = 300.0) -> None:
    """How far the vortex gets in this time and 4 GB, while its filaments keep sharpening."""
    problem, start, reached = hill(20, "vortex", 12 * 2**20), time.perf_counter(), []

    def watch(progress: qt.Progress[qt.Snapshot]) -> None:
        if (spent := time.perf_counter() - start) > seconds:
            raise TimeoutError
        reached.append(
            f"{progress.step / 2**20:.2f} N steps in {spent:.0f} s, with the bound {progress.error_bound:.1e}"
        )

    with contextlib.suppress(TimeoutError, qt.BudgetError):
        qt.simulate(problem, 1e-5, "leap", callback=watch, max_memory=4e9 / 2**30)
    print(reached[-1])


def main() -> None:
    print(describe_machine("scipy"))
    if "--endurance" in sys.argv:
        endurance()
        return
    for label, sigma in (("sigma 5", 5.0), ("sigma N/20", None)):
        short, long = (
            report(f"uniform, 2^30 x 2^30, {label}, 10^{power} steps", hill(30, "uniform", 10**power, sigma), 1e-6)
            for power in (4, 9)
        )
        print(f"    10^9 steps cost {long / short:.2f} times what 10^4 do")
    box = {"kind": "box", "lo": [30001, 70003], "hi": [400001, 200005]}
    report("uniform, 2^20 x 2^20, box, 10^6 steps", qt.Problem([2**20] * 2, 0.8, 10**6, FLOWS["uniform"], box), 1e-6)

    vortex, sample = hill(20, "vortex", 2**21), 2000
    leap = report("vortex, 2^20 x 2^20, sigma N/20, 2^21 steps", vortex, 1e-5)
    # The first steps of the march are its cheapest, and they get the share of the budget that they would have.
    step = step_seconds(vortex.replace(steps=sample), 1e-5 * sample / vortex.steps)[0]
    print(
        f"    a march takes {step * 1e3:.2f} ms a step, so the leap is {step * vortex.steps / leap:.0f} times as fast"
    )
    megabytes = run_case(vortex, "--epsilon", "1e-5")[1]
    print(f"    peak memory {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
