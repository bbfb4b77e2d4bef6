"""Fit the timings from which plans are estimated, and check them on cases that they were not fitted on.

python bench/refit.py            # only checks the present table
python bench/refit.py --write    # fits first, and rewrites qlbm_tn/support/timings.py
"""

import functools
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

import qlbm_tn as qt
from common import FLOWS, describe_machine, described, run_process
from qlbm_tn.growth.weighted import weighted_growth, weighting_seconds
from qlbm_tn.planning.attempts import first_inputs
from qlbm_tn.planning.choice import choose
from qlbm_tn.support import timings
from qlbm_tn.support.timings import TIMINGS
from refit_cases import FAMILIES

# A timing that the cases say little about stays near its value. This is the weight of that wish, beside one case.
_INERTIA = 0.25


class Sample(NamedTuple):
    estimate: Callable[[], float]  # under the table as it then stands
    seconds: float
    doubted: bool = False


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _run(make: Callable[[], Any]) -> Sample:
    problem, settings = make()
    settings |= {"device": "cpu", "strict": False}
    seconds = _seconds(lambda: qt.simulate(problem, **settings))
    inputs = first_inputs(problem, problem.solver.updated(settings))
    return Sample(lambda: choose(inputs).route.seconds or 0.0, seconds, bool(choose(inputs).route.doubt))


def _family(family: Callable[[Any, int], Any], count: int, seed: int) -> Iterator[Sample]:
    for number in range(count):
        make = functools.partial(lambda k: family(np.random.default_rng([seed, k]), k), number)
        sample = _run(make)
        yield _run(make) if sample.seconds < 0.3 or not number else sample  # the first time may load a kernel


def _parts() -> Iterator[Sample]:
    """The work that is estimated in the course of a run: weights of growth, their bursts, and wide steps."""
    importing = run_process(["-c", "import scipy.sparse.linalg"])[0] - run_process(["-c", "import numpy"])[0]
    for shape in ([200], [20000], [40, 40], [120, 120]):
        problem = qt.Problem(shape, 0.8, 10**8, [0.01] + [0] * (len(shape) - 1), "1", boundary={"x": "wall"})
        seconds = importing + _seconds(functools.partial(weighted_growth, problem, 1e9))
        yield Sample(functools.partial(weighting_seconds, problem), seconds)
    for rows, columns in ((100, 1), (20000, 20)):
        matrix = scipy.sparse.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(rows, rows)).tocsr()
        seconds = min(_seconds(functools.partial(matrix.dot, np.ones((rows, columns)))) for _ in range(9))
        yield Sample(
            functools.partial(lambda n: TIMINGS.sparse_step + TIMINGS.sparse_entry * n, 5 * rows * columns), seconds
        )
    rough = qt.Problem([64, 64], 0.8, 50, FLOWS["vortex"], np.random.default_rng(0).random((64, 64)))
    result = min((qt.simulate(rough, method="march", device="cpu") for _ in range(2)), key=lambda one: one.seconds)
    yield Sample(lambda: TIMINGS.march_wide * float((result.history.bond**3).sum()), result.seconds)


def _terms(sample: Sample) -> list[float]:
    """The seconds that each timing adds to the estimate. Only those that it reads are tried."""
    read: set[str] = set()

    class Watched(timings.Timings):
        def __getattribute__(self, name: str) -> Any:
            read.add(name)
            return object.__getattribute__(self, name)

    TIMINGS.__class__ = Watched
    whole, TIMINGS.__class__ = sample.estimate(), timings.Timings
    terms = []
    for name, value in vars(TIMINGS).items():
        setattr(TIMINGS, name, value * 1.01)
        terms.append((sample.estimate() - whole) * 100 if name in read else 0.0)
        setattr(TIMINGS, name, value)
    return terms


def fit() -> None:
    samples = [*(one for family, count, _ in FAMILIES for one in _family(family, count, 0)), *_parts()]
    terms, seconds = np.array([*map(_terms, samples)]), np.array([one.seconds for one in samples])

    def misses(logs: Any) -> Any:
        return np.r_[np.log(terms @ np.exp(logs) / seconds), _INERTIA * logs]

    factors = np.exp(scipy.optimize.least_squares(misses, np.zeros(terms.shape[1])).x)
    text = (path := Path(timings.__file__)).read_text()
    for (name, value), factor, used in zip(vars(TIMINGS).items(), factors, np.ravel(terms.any(axis=0)), strict=True):
        setattr(TIMINGS, name, float(f"{value * factor:.2g}"))
        text = re.sub(rf"(?<=\b{name}: float = )\S+", repr(getattr(TIMINGS, name)).replace("e-0", "e-"), text)
        print(f"{name:24}{value:9.2g} -> {getattr(TIMINGS, name):.2g}" + " (no case reads it)" * (not used))
    path.write_text(text)


def check() -> None:
    for family, _, count in FAMILIES:
        samples = [*_family(family, count, 1)]
        ratios = np.array([one.estimate() / one.seconds for one in samples])
        near, doubted = abs(np.log(ratios)) <= np.log(3), np.array([one.doubted for one in samples])
        row = {"within a factor of 3": f"{near.sum()} of {count}", "least": ratios.min(), "most": ratios.max()}
        row |= {"in doubt": doubted.sum(), "misses among those": (doubted & ~near).sum()}
        print(family.__name__, described(row), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(describe_machine("scipy"))
    if "--write" in sys.argv:
        fit()
    check()
