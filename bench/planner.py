"""method="auto" beside the best single method, and the estimate of ``plan`` beside the time that it took.

python bench/planner.py [NAME ...]
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
from scipy import ndimage

import qlbm_tn as qt
from common import describe_machine


def _discs() -> qt.Problem:
    places = np.random.default_rng(0).uniform(0, 256, (100, 2))
    discs = [{"kind": "sphere", "center": place.tolist(), "radius": 2} for place in places]
    return qt.Problem([256, 256], 0.8, 1, [0.05, 0], "exp(-((x - 128)^2 + (y - 128)^2)/800)", obstacle=discs)


def _porous() -> qt.Problem:
    mask = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((128, 128)), 2) > 0.05
    return qt.Problem([128, 128], 1.0, 100, obstacle=1.0 * mask, boundary={"x": [{"value": 1}, {"value": 0}]})


def _rotation() -> qt.Problem:
    hill, velocity = {"kind": "gaussian", "center": [0.3, 0.5], "sigma": 0.06}, ["-2*pi*(y-0.5)", "2*pi*(x-0.5)"]
    return qt.Problem([64, 64], velocity=velocity, initial=hill, length=1, time=1, diffusivity=2e-3)


def _double_gyre() -> qt.Problem:
    sway = "0.25*sin(pi*t/5)"
    warped, slope = f"({sway}*x^2 + (1 - 2*{sway})*x)", f"(2*{sway}*x + 1 - 2*{sway})"
    velocity = [f"-0.1*pi*sin(pi*{warped})*cos(pi*y)", f"0.1*pi*cos(pi*{warped})*sin(pi*y)*{slope}"]
    hill, walls = {"kind": "gaussian", "center": [1, 0.5], "sigma": 0.1}, {"x": "wall", "y": "wall"}
    return qt.Problem([128, 64], velocity=velocity, initial=hill, boundary=walls, length=2, time=10, diffusivity=1e-3)


def _column() -> qt.Problem:
    return qt.Problem(
        [20], velocity=[0.1], boundary={"x": [{"value": 1}, "outflow"]}, length=1, time=100, diffusivity=0.1
    )


CASES: dict[str, Callable[[], qt.Problem]] = {
    "discs": _discs,
    "porous": _porous,
    "rotation": _rotation,
    "gyre": _double_gyre,
    "column": _column,
}


def _seconds(problem: qt.Problem, method: str, most: float) -> float:
    """Infinite if it is refused, or has no hope of finishing within ``most``."""
    start = time.perf_counter()

    def watch(_: object) -> None:
        if time.perf_counter() - start > most:
            raise TimeoutError

    watch.takes_snapshots = False  # type: ignore[attr-defined]
    try:
        plan = qt.plan(problem, method=method, device="cpu", callback=watch)
        if (plan.seconds or 0.0) > 100 * most:
            return np.inf
        plan.run()
    except (TimeoutError, qt.Error):
        return np.inf
    return time.perf_counter() - start


def report(name: str) -> None:
    made = CASES.get(name) or functools.partial(qt.example, name)  # a new problem has nothing cached
    problem = made()
    qt.simulate(
        problem.with_steps(min(problem.steps, 1)), device="cpu", relative_to="input", strict=False
    )  # to compile
    if name in CASES:
        qt.simulate(made(), device="cpu")  # the weights of a growth bound have a kernel of their own
    problem, start = made(), time.perf_counter()
    plan = qt.plan(problem, device="cpu")
    result, seconds = plan.run(), time.perf_counter() - start
    others = {method: _seconds(made(), method, seconds) for method in ("march", "leap", "dense")}
    best = min(others, key=others.__getitem__)
    quickest = f"{best} {others[best]:.2f} s" if others[best] < np.inf else "none is quicker"
    route = plan.method + "".join(f" > {turn['to']}" for turn in result.details.get("handovers", ()))
    ratio = (plan.seconds or 0) / seconds
    print(f"{name:14}{route:16}{seconds:7.2f} s{ratio:10.2f}{result.certified!s:>11}   {quickest}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(describe_machine())
    print(f"{'case':14}{'auto':16}{'time':>9}{'plan/time':>10}{'certified':>11}   best single method")
    for case in sys.argv[1:] or [*CASES, *qt.example_names()]:
        report(case)
