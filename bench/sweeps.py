"""One step by each sweep of the CPU, to check the thresholds that choose among them on this machine.

    python bench/sweeps.py

A figure is that sweep's time over the time of the default choice, so one well below 1 shows a threshold that is off.
"""

import functools
import math
import warnings

from threadpoolctl import threadpool_limits

import qlbm_tn as qt
from common import describe_machine, described, hill, interleaved_seconds
from qlbm_tn.backends.cpu import CpuBackend, native
from qlbm_tn.scheme.flow import Flow
from qlbm_tn.tensor.compress import compress
from qlbm_tn.tensor.product import DeviceState, apply_in_turn, in_arms

TOLERANCE = 1e-9
NEVER = 2**62
BACKENDS = {
    "default": CpuBackend(),
    "small": CpuBackend(lapack_from=NEVER, tiled_from=NEVER),
    "tiled": CpuBackend(lapack_from=NEVER, tiled_from=0, paired_from=math.inf),
    "tiled on two threads": CpuBackend(lapack_from=NEVER, tiled_from=0, paired_from=0),
    "LAPACK": CpuBackend(lapack_from=0),
}


def compare(name: str, problem: qt.Problem, state: qt.MPS) -> None:
    flow = Flow.load(problem, 1e-14)
    calls = {}
    for sweep, backend in BACKENDS.items():
        held, _ = DeviceState.load(backend, state * (1 / state.norm())).centred(flow.layout.centre)
        factors = in_arms(flow.step(problem), flow.layout.centre)
        calls[sweep] = functools.partial(apply_in_turn, factors, held, TOLERANCE, None)
    seconds = interleaved_seconds(calls, 5)
    default = seconds.pop("default")
    ratios = {sweep: own / default for sweep, own in seconds.items()}
    print(name, described({"bond": state.max_bond, "seconds": default} | ratios), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(describe_machine(), f"with {native.lanes()} lanes")
    vortex = hill(10, "fast vortex", 4700).replace(tau=0.51)
    run = qt.simulate(vortex, 1e-3, "dense", "cpu", snapshots=[500, 800, 1000, 1300, 1600, 2000, 2350, 3200, 4700])
    with threadpool_limits(1):
        for snapshot in run.snapshots.values():
            state = compress(snapshot.state, TOLERANCE).state
            compare("fast vortex", vortex, state)
            compare("uniform", hill(10, "uniform", 1), state)
