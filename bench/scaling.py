"""Whole marches: against the grid, the budget, the steps and the threads, and beside the dense LBM."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import qlbm_tn as qt
from common import Row, hill, interleaved_seconds, run_process, step_seconds
from qlbm_tn.backends import blas, get_backend
from qlbm_tn.lbm.flow import Flow
from qlbm_tn.tensor.product import Multiplier, Resident

FLOWS = ("uniform", "shear", "vortex")


def _process(problem: qt.Problem, *flags: str, **environment: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "case.json")
        case.write_text(json.dumps(problem.to_dict()))
        return run_process(["-m", "qlbm_tn", "run", str(case), "--quiet", "--device", "cpu", *flags], **environment)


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
            yield row | ({"megabytes": _process(problem, "--method", "march")[1]} if bits in (6, 40) else {})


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
        seconds = interleaved_seconds(calls, 1)
        yield from (
            {"case": flow, "change": name, "ratio": seconds[name] / seconds["base"]} for name in list(calls)[1:]
        )
    for steps in (10**3, 10**5):
        flags = "--method", "march", "--epsilon", str(1e-9 * steps)
        yield {
            "case": "uniform",
            "change": f"{steps} steps",
            "megabytes": _process(hill(20, "uniform", steps), *flags)[1],
        }


def threads() -> Iterator[Row]:
    """Whole processes with the default settings, over the same with every library held to one thread."""
    single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    cases = {
        "march, small bonds": (hill(20, "vortex", 1500), "march"),
        "march, large bonds": (hill(10, "vortex", 30).replace(initial="sin(x*y/20000)"), "march"),
        "leap": (hill(20, "vortex", 2**20), "leap"),
        "dilated": (hill(6, "uniform", 15), "dilated"),
        "linear-system": (hill(12, "uniform", 200), "linear-system"),
    }
    for name, (problem, method) in cases.items():
        pairs = [[_process(problem, "--method", method, **chosen)[0] for chosen in ({}, single)] for _ in range(2)]
        default, one = np.min(pairs, axis=0).tolist()
        yield {"case": name, "seconds": default, "ratio": default / one}


def matmul_share() -> Iterator[Row]:
    """The operations of a dense sweep's products and Householder steps, a second, over those of a large matmul."""
    problem, random = hill(16, "uniform", 1), np.random.default_rng(0)
    flow, square = Flow.load(problem, 1e-12), random.random((768, 768))
    step = Multiplier(flow.step(problem)[0])
    for bond in (10, 32, 64, 128):
        bonds = [1, *[bond] * (len(flow.equilibrium) - 1), 1]
        cores = (random.standard_normal((bonds[k], n, bonds[k + 1])) for k, n in enumerate(flow.equilibrium.sizes))
        state = Resident.load(get_backend(), qt.MPS(cores).right_orthonormal())
        operations = 0.0
        for core in state.to_mps().cores:  # two absorptions, the triangular factor, its product, and the new basis
            a, n, b = core.shape
            operations += 24 * n * a * a * b + 54 * (n - 1 / 3) * a * a * b + 36 * n * a * b * b
        calls = {
            "sweep": lambda state=state, bond=bond: step.apply(state, 0.0, bond),
            "matmul": lambda: square @ square,
        }
        with blas.one_thread():
            seconds = interleaved_seconds(calls, 3)  # type: ignore[arg-type]
        rate = 2 * len(square) ** 3 / seconds["matmul"]
        yield {"bond": bond, "matmul_gflops": rate / 1e9, "ratio": operations / seconds["sweep"] / rate}
