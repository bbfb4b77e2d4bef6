"""Whole marches: against the grid, the budget and the steps, and beside the dense LBM."""

from collections.abc import Iterator

import qlbm_tn as qt
from common import Row, hill, interleaved_seconds, run_case, step_seconds

FLOWS = ("uniform", "shear", "vortex")


def sizes() -> Iterator[Row]:
    """200 steps at epsilon 1e-6. The dense method uses every core."""
    for flow in FLOWS:
        for bits in (6, 7, 8, 9, 10, 11, 20, 30, 40):
            problem = hill(bits, flow, 200)
            seconds, result = min((step_seconds(problem, 1e-6) for _ in range(2)), key=lambda run: run[0])
            row = {"case": flow, "bits": bits, "bond": result.max_bond, "seconds": seconds}
            if bits <= 11:
                dense = step_seconds(problem.replace(steps=20), 1e-6, "dense")[0]
                row |= {"dense_seconds": dense, "ratio": dense / seconds}
            yield row | ({"megabytes": run_case(problem, "--method", "march")[1]} if bits in (6, 40) else {})


def budgets() -> Iterator[Row]:
    """200 steps on 2^20 x 2^20."""
    for flow in FLOWS:
        for power in (3, 5, 7, 9, 10):
            seconds, result = step_seconds(hill(20, flow, 200), 10.0**-power)
            yield {"case": flow, "epsilon": 10.0**-power, "bond": result.max_bond, "seconds": seconds}


def whole_march() -> Iterator[Row]:
    """The vortex on 8192 x 8192 for 8,192 steps at 1e-6. The dense method is timed on 12 of them, on every core."""
    problem = hill(13, "vortex", 8192)
    result = qt.simulate(problem, 1e-6, "march", "cpu")
    dense = step_seconds(problem.replace(steps=12), 1e-6, "dense")[0]
    row = {"bond": result.max_bond, "seconds": result.seconds, "dense_seconds": dense * problem.steps}
    yield row | {"dense_updates_a_second": 4**13 / dense, "ratio": dense * problem.steps / result.seconds}


def proportion() -> Iterator[Row]:
    """Each step has the same share of the budget. The memory is that of a whole process."""
    for flow in ("uniform", "vortex"):
        calls = {
            name: lambda p=hill(bits, flow, steps): qt.simulate(p, 1e-9 * p.steps, "march", "cpu")  # noqa: B008
            for name, bits, steps in (
                ("base", 20, 200),
                ("ten times the steps", 20, 2000),
                ("twice the sites", 40, 200),
            )
        }
        seconds = interleaved_seconds(calls, 5)
        yield from (
            {"case": flow, "change": name, "ratio": seconds[name] / seconds["base"]} for name in list(calls)[1:]
        )
    for flow in ("uniform", "vortex"):
        times = []
        for steps in (10**3, 10**4, 10**5):
            taken, megabytes = run_case(hill(20, flow, steps), "--method", "march", "--epsilon", str(1e-9 * steps))
            times.append(taken)
            row = {"case": flow, "change": f"a process of {steps} steps", "seconds": taken, "megabytes": megabytes}
            yield row | ({"ratio": taken / times[-2]} if len(times) > 1 else {})
