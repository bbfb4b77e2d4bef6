"""Ten physical cases on huge grids: their time and memory, and how the time grows with the grid.

python bench/large.py [--only cases|sizes]        # "sizes" writes bench-results/sizes.png
"""

import argparse
import json
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import qlbm_tn as qt
from common import Row, describe_machine, run_process, step_seconds


def _hill(center: list[float], sigma: float, **more: bool) -> list[Row]:
    return [{"kind": "gaussian", "center": center, "sigma": sigma, **more}]


def _vortex(turns: int) -> list[str]:
    return [f"sin({turns}*pi*x)*cos({turns}*pi*y)", f"-cos({turns}*pi*x)*sin({turns}*pi*y)"]


_SQUARE = {"length": [1, 1], "time": 1, "diffusivity": 1e-3}
_CAVITY = _SQUARE | {"velocity": _vortex(1), "boundary": {"x": "wall", "y": "wall"}, "initial": _hill([0.5, 0.3], 0.05)}
_CHANNEL = {"length": [1, 0.25], "time": 2, "diffusivity": 1e-3, "velocity": ["4*y/Ly*(1 - y/Ly)", 0]}
_CLEAN_INLET = {"x": [{"value": 0.0}, "open"], "y": "wall"}
_FAST = {"time": 0.2, "diffusivity": 1e-6}
_ABC = [f"sin(2*pi*{a}) + cos(2*pi*{b})" for a, b in ("zy", "xz", "yx")]

# Each with its epsilon, which is relative to the result.
CASES: dict[str, tuple[Row, float]] = {
    "cavity": (_CAVITY, 1e-5),
    "fast cavity": (_CAVITY | _FAST, 1e-5),
    "fast channel": (_CHANNEL | _FAST | {"boundary": _CLEAN_INLET, "initial": _hill([0.2, 0.125], 0.025)}, 1e-5),
    "plume": (_CHANNEL | {"boundary": _CLEAN_INLET, "decay": 0.5, "source": _hill([0.2, 0.1], 0.025)}, 1e-5),
    "stirred": (
        _CAVITY
        | {
            "velocity": [
                "(sin(pi*x) + 0.25*sin(2*pi*t)*sin(2*pi*x))*cos(pi*y)",
                "-(cos(pi*x) + 0.5*sin(2*pi*t)*cos(2*pi*x))*sin(pi*y)",
            ]
        },
        1e-5,
    ),
    "front": (_CHANNEL | {"time": 0.7, "boundary": _CLEAN_INLET | {"x": [{"value": 1.0}, "open"]}}, 1e-3),
    "heated walls": (_CHANNEL | {"boundary": _CLEAN_INLET | {"y": {"value": 1.0}}}, 1e-3),
    "round numbers": (
        _SQUARE
        | {
            "shape": [10**6] * 2,
            "decay": 0.3,
            "collision": "trt",
            "velocity": [1, 0.4],
            "source": _hill([0.3, 0.45], 0.03),
        },
        1e-5,
    ),
    "box in a vortex": (
        _SQUARE
        | {"time": 0.5, "velocity": _vortex(2), "initial": [{"kind": "box", "lo": [0.1, 0.1], "hi": [0.3, 0.2]}]},
        1e-3,
    ),
    "ABC flow in 3D": (
        {
            "length": [1] * 3,
            "time": 0.3,
            "diffusivity": 1e-2,
            "velocity": _ABC,
            "initial": _hill([0.5] * 3, 0.1, periodic=True),
        },
        1e-4,
    ),
}
_SAMPLE_STEPS = 60


def case_at(name: str, bits: int = 20) -> Row:
    case, epsilon = CASES[name]
    shape = [round(2**bits * length) for length in case["length"]]
    return {"shape": shape, "tau": 0.8, "solver": {"epsilon": epsilon, "relative_to": "result"}} | case


def run(case: Row, *flags: str) -> tuple[qt.Result, float]:
    """In a process of its own, whose peak megabytes come with the result."""
    with tempfile.TemporaryDirectory() as folder:
        path, out = Path(folder, "case.json"), Path(folder, "out.h5")
        path.write_text(json.dumps(case))
        command = ["-m", "qlbm_tn", "run", str(path), "--quiet", "--device", "cpu", "--out", str(out), *flags]
        megabytes = run_process(command)[1]
        return qt.load(out), megabytes


def stepwise_seconds(problem: qt.Problem, method: str) -> float:
    """From the time of the first steps at a loose tolerance. Those are the cheapest, which flatters a march."""
    return problem.steps * step_seconds(problem.replace(steps=_SAMPLE_STEPS), 1e-7, method)[0]


def report_cases() -> None:
    print(
        f"{'case':17}{'steps':>9}{'method':>8}{'seconds':>9}{'MB':>6}{'bound':>9}{'certified':>10}{'march / this':>14}"
    )
    for name in CASES:
        result, megabytes = run(case_at(name))
        ratio = stepwise_seconds(result.problem, "march") / result.seconds
        print(
            f"{name:17}{result.step:9.1e}{result.method:>8}{result.seconds:9.1f}{megabytes:6.0f}"
            f"{result.relative_error_bound:9.1e}{result.certified!s:>10}{ratio:14.1e}"
        )


def report_sizes() -> None:
    figure, names, all_bits = (
        Figure(figsize=(11, 3.6), layout="constrained"),
        ("cavity", "plume", "stirred"),
        range(10, 21, 2),
    )
    for name, axes in zip(names, figure.subplots(1, 3, sharey=True), strict=True):
        leaps = {bits: run(case_at(name, bits), "--method", "leap")[0] for bits in all_bits}
        axes.loglog([2**bits for bits in leaps], [result.seconds for result in leaps.values()], "o-", label="leap")
        for method, most in (("march", 20), ("dense", 12)):
            times = {2**k: stepwise_seconds(leaps[k].problem, method) for k in all_bits if k <= most}
            axes.loglog(list(times), list(times.values()), "o--", label=f"{method}, from the time of a step")
        axes.set(title=name, xlabel="nodes along x")
        seconds = ", ".join(f"2^{bits}: {result.seconds:.1f} s" for bits, result in leaps.items())
        print(f"{name}: {seconds}. 2^20 costs {leaps[20].seconds / leaps[10].seconds:.2f} times what 2^10 does.")
    figure.axes[0].set_ylabel("seconds")
    figure.axes[0].legend()
    Path("bench-results").mkdir(exist_ok=True)
    figure.savefig("bench-results/sizes.png", dpi=90)


def main() -> None:
    parts = {"cases": report_cases, "sizes": report_sizes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    print(describe_machine("scipy"))
    for name in [only] if only else parts:
        parts[name]()


if __name__ == "__main__":
    main()
