"""Whether the default thread settings ever cost time."""

import math
import statistics
from collections.abc import Iterator

from scipy.stats import t as student

from common import Row, hill, run_case

PAIRS = 16
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")

CASES = {
    "march, small bonds": (hill(20, "vortex", 1500), "march"),
    "march, large bonds": (hill(10, "vortex", 10).replace(initial="sin(x*y/20000)"), "march"),
    "march, a field on every node": (hill(9, "uniform", 2).replace(initial="abs(sin(x/25+y*y/25000))**3"), "march"),
    "leap": (hill(20, "vortex", 2**20), "leap"),
    "dilated": (hill(6, "uniform", 15), "dilated"),
    "linear-system": (hill(12, "uniform", 200), "linear-system"),
    "dense, 384 x 384": (hill(9, "vortex", 2000).replace(shape=[384, 384]), "dense"),
    "dense, 1024 x 1024": (hill(10, "vortex", 200), "dense"),
}


def default_over_one() -> Iterator[Row]:
    """Whole processes with the default settings over the same on one thread: a geometric mean, and its 95% interval."""
    for name, (problem, method) in CASES.items():
        run_case(problem, "--method", method)  # it may compile
        times: dict[bool, list[float]] = {False: [], True: []}
        for pair in range(PAIRS):
            for single in (False, True)[:: (-1) ** pair]:  # so that a drift in the machine's speed favours neither
                times[single].append(run_case(problem, "--method", method, **(ONE_THREAD if single else {}))[0])
        logs = [math.log(default / one) for default, one in zip(times[False], times[True], strict=True)]
        mean, margin = statistics.fmean(logs), student.ppf(0.975, PAIRS - 1) * statistics.stdev(logs) / PAIRS**0.5
        row = {"case": name, "seconds": statistics.median(times[False]), "ratio": math.exp(mean)}
        yield row | {"ratio_from": math.exp(mean - margin), "ratio_to": math.exp(mean + margin)}
