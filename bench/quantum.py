"""The dilated method and the linear system beside a march, and where the time sites belong.

python bench/quantum.py [--all]

--all adds 2^14 steps in the faster flow, which takes more than an hour.
"""

import functools
import math
import sys
import time

import qlbm_tn as qt
from common import describe_machine, hill, run_case
from qlbm_tn.backends import blas
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.tensor.amen import amen
from qlbm_tn.tensor.time_sites import TimeSites


def beside_march(problem: qt.Problem, epsilon: float, method: str) -> None:
    own, marched = (qt.simulate(problem, epsilon, name) for name in (method, "march"))
    print(
        f"{method}, {problem.shape[0]}^2, {problem.steps:6} steps: {own.seconds:6.2f} s, bond {own.max_bond:3}, bound "
        f"{own.error_bound:.1e}; march {marched.seconds:5.2f} s, bond {marched.max_bond}; "
        f"{own.seconds / marched.seconds:.0f} times the march's time",
        flush=True,
    )


def peak_memory(problem: qt.Problem, epsilon: float, method: str) -> None:
    megabytes = run_case(problem, "--method", method, "--epsilon", str(epsilon))[1]
    print(f"    peak memory {megabytes:.0f} MB")


@blas.one_thread()
def time_layouts(problem: qt.Problem, epsilon: float) -> None:
    inputs = Inputs(problem, qt.Settings(epsilon))
    start, step = inputs.start.state, functools.reduce(lambda a, b: b @ a, inputs.flow.step(problem))
    for name, place in (("after the direction", inputs.layout.centre + 1), ("first", 0)):
        for low_first in (False, True) if place else (False,):
            sites, began = TimeSites(problem.steps, place, low_first), time.perf_counter()
            chains = sites.system(step), sites.held(start, 0, 1), sites.held(start, 0, 2 * problem.steps + 1)
            solved = amen(*chains, epsilon / math.sqrt(problem.steps + 1), 2.0)
            cost = sum(bond**3 for bond in solved.state.bonds)
            print(
                f"time {name}, {'low' if low_first else 'high'} bit first: {time.perf_counter() - began:.1f} s, "
                f"bond {solved.state.max_bond}, sum of cubes {cost:.1e}",
                flush=True,
            )


def main() -> None:
    print(describe_machine())
    qt.simulate(hill(4, "uniform", 1))  # to compile
    beside_march(hill(20, "uniform", 63), 1e-6, "dilated")
    peak_memory(hill(20, "uniform", 63), 1e-6, "dilated")
    beside_march(hill(20, "vortex", 63), 1e-6, "dilated")
    beside_march(hill(12, "uniform", 1000), 1e-5, "linear-system")
    peak_memory(hill(12, "uniform", 1000), 1e-5, "linear-system")
    time_layouts(hill(12, "uniform", 4096), 1e-5)
    for speed, last in ((0.05, 14), (0.2, 14 if "--all" in sys.argv else 12)):
        print(f"velocity {speed} on each axis")
        for power in range(4, last + 1, 2):
            beside_march(hill(12, "uniform", 2**power).replace(velocity=[speed] * 2), 1e-5, "linear-system")


if __name__ == "__main__":
    main()
