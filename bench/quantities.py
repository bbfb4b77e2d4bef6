"""What quantities cost, and how tight their bounds are: in five steady cases and in the ten large ones.

python bench/quantities.py [steady] [large]
"""

import math
import sys
import warnings
from typing import Any

import numpy as np

import large
import qlbm_tn as qt
import steady
from common import Row, describe_machine, described
from steady import timed

_PATCH = {"flux": "y-", "between": {"x": [1.5, 2.5]}}
# Each with its shape, its epsilon and its quantities.
STEADY: dict[str, tuple[Row, Any, float, Row]] = {
    "cell": (steady.CELL, [2**20] * 2, 1e-3, {"cold": {"flux": "x+"}, "near": {"at": [0.1, 1]}}),
    "mixer": (steady.MIXER, None, 1e-3, {"middle": {"at": [8, 0.6]}, "late": {"at": [15, 0.25]}}),
    "graetz": (steady.GRAETZ, [2**22, 2**20], 1e-3, {"outlet": {"flux": "x+"}, "patch": _PATCH}),
    "discs": (steady.DISCS, [1024] * 2, 1e-4, {"through": {"flux": "x+"}}),
    "cylinder": (steady.CYLINDER, [1024] * 2, 1e-3, {"heat": {"flux": "obstacle"}}),
}


def _bounds(result: qt.Result) -> Row:
    return {name: one.relative_bound for name, one in result.quantities.items()}


def report_steady() -> None:
    steady.solved(steady.CELL, 2**10, 1e-2, method="leap"), steady.solved(steady.DISCS, 300, 1e-3)
    for name, (case, shape, epsilon, asked) in STEADY.items():
        problem = qt.Problem(shape, **case, steady=True)
        plain = timed(qt.simulate, problem, epsilon, device="cpu", relative_to="result")[0]
        ours, result = timed(qt.simulate, problem, epsilon, device="cpu", quantities=asked, relative_to="quantities")
        row = {"seconds": ours, "over the field's": ours / plain, "certified": result.certified}
        print(name, described(row | _bounds(result)), flush=True)


def _asked(result: qt.Result, lengths: list[float]) -> Row:
    """A point where the field is at half of its height, and the largest flux, unless none is more than noise."""
    coarse = result.phi.block_average(32)
    inner = coarse[(slice(2, -2),) * coarse.ndim]
    pixel = np.array(np.unravel_index(abs(inner - coarse.max() / 2).argmin(), inner.shape)) + 2.5
    asked: Row = {"point": {"at": (pixel / coarse.shape * lengths).tolist()}}
    fluxes = abs(result.readings.fluxes[-1]) if result.readings else np.zeros(1)
    if result.readings and fluxes.max() * result.step > 1e-6 * result.mass:
        axis, side = result.readings.face_names[fluxes.argmax()].split()
        asked["flux"] = {"flux": axis + "-+"[side == "high"]}
    return asked


def report_large() -> None:
    for name in large.CASES:
        problem = qt.Problem.from_dict(case := large.case_at(name))
        plain, result = timed(qt.simulate, problem, device="cpu")
        asked = _asked(result, case["length"])
        seconds, result = timed(qt.simulate, problem, device="cpu", quantities=asked)
        row = {"time over the field's": seconds / plain, "certified": result.certified} | _bounds(result)
        print(name, described(row), flush=True)
        if max(_bounds(result).values(), default=math.inf) > 0.01:
            seconds, result = timed(
                qt.simulate, problem, 0.01, "auto", "cpu", quantities=asked, relative_to="quantities"
            )
            print(
                "  asking for 1%:", described({"time over the field's": seconds / plain} | _bounds(result)), flush=True
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(describe_machine("scipy"))
    for part, report in (("steady", report_steady), ("large", report_large)):
        if part in sys.argv[1:] or not sys.argv[1:]:
            report()
