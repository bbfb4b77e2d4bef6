"""The runs of a study, on local processes or on a Dask cluster. A failure becomes a row like any other."""

import concurrent.futures
import contextlib
import functools
import multiprocessing
import os
import threading
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qlbm_tn.backends.blas import share_cores
from qlbm_tn.errors import AccuracyWarning, BudgetError, Error, InputError
from qlbm_tn.problem.problem import Problem
from qlbm_tn.simulation import simulate
from qlbm_tn.studies.table import OUTCOMES, PARTS, Row
from qlbm_tn.support.extras import require_extra


@functools.cache
def _warm_up(method: str, device: str, dtype: str, axes: int) -> None:
    """Small runs that load the modules and kernels of a method, so that no timed run includes that."""
    uniform = Problem([4] * axes, 0.8, 3, [0.1] + [0] * (axes - 1), "2 + sin(x)")
    varying = uniform.replace(velocity=["0.01 * sin(pi * x / 2)"] + [0] * (axes - 1))
    if method == "dense":
        runs = [(uniform, method), (uniform.replace(decay=0.1), method)]
    else:
        wide = Problem([64, 64], 0.8, 1, [0.1, 0], np.random.default_rng(0).random((64, 64)))
        runs = [(wide, "march"), *((one, "leap" if method == "auto" else method) for one in (uniform, varying))]
    for problem, chosen in runs:
        with contextlib.suppress(Error):  # the run itself reports what concerns it
            simulate(problem, 1e-2, chosen, device, dtype=dtype)


def _run_one(case: Mapping[str, Any], folder: Path) -> Row:
    try:
        with warnings.catch_warnings(record=True, action="always") as said:
            problem = Problem.from_dict(case, folder)
            with warnings.catch_warnings(action="ignore"):
                _warm_up(problem.solver.method, problem.solver.device, problem.solver.dtype, len(problem.shape))
            result, status = simulate(problem, strict=True), "ok"
        message = " ".join(str(one.message) for one in said if issubclass(one.category, AccuracyWarning))
    except BudgetError as error:
        result, status, message = error.result, "over budget", str(error)
    except Exception as error:  # it becomes this run's row, and the others go on
        return _failure(error)
    summary = result.summary() | {"status": status, "largest_bond": result.max_bond}
    found = {name + part: own[part[1:]] for name, own in result.summary()["quantities"].items() for part in PARTS}
    return {name: summary[name] for name in OUTCOMES} | {
        **found,
        "method_used": result.method,
        "device_used": result.device,
        "message": message,
    }


def _failure(error: BaseException) -> Row:
    return {"status": "failed", "message": f"{type(error).__name__}: {error}"}


def _start_worker(workers: int) -> None:
    def end_with_parent(parent: Any) -> None:
        parent.join()
        os._exit(1)

    share_cores(workers)
    # A parent that is killed cannot stop its workers, so each one watches for that.
    threading.Thread(target=end_with_parent, args=(multiprocessing.parent_process(),), daemon=True).start()


def on_processes(cases: Mapping[str, Any], folder: Path, workers: int) -> Iterator[tuple[str, Row]]:
    """Each worker is a pool of its own, so a process that is killed takes only its own run with it."""
    context, waiting = multiprocessing.get_context("spawn"), list(cases)[::-1]
    sharing = (min(workers, len(cases)),)
    new_pool = functools.partial(concurrent.futures.ProcessPoolExecutor, 1, context, _start_worker, sharing)
    running: dict[Any, tuple[str, Any]] = {}
    idle: list[Any] = []
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                pool, name = idle.pop() if idle else new_pool(), waiting.pop()
                running[pool.submit(_run_one, cases[name], folder)] = name, pool
            for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                name, pool = running.pop(future)
                if error := future.exception():
                    pool.shutdown(wait=False)
                else:
                    idle.append(pool)
                yield name, _failure(error) if error else future.result()
    finally:
        for _, pool in running.values():
            for process in list(pool._processes.values()):
                process.terminate()
        for pool in (*idle, *(pool for _, pool in running.values())):
            pool.shutdown()


def on_cluster(cases: Mapping[str, Any], folder: Path, cluster: Any) -> Iterator[tuple[str, Row]]:
    distributed = require_extra("distributed", "dask", "a sweep on a cluster")
    with contextlib.ExitStack() as stack:
        try:
            given = isinstance(cluster, distributed.Client)
            client = (
                cluster if given else stack.enter_context(distributed.Client(cluster, timeout=10, set_as_default=False))
            )
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cluster = {cluster!r} cannot be reached: {error}") from None
        futures = {client.submit(_run_one, case, folder, pure=False): name for name, case in cases.items()}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:  # such as a worker that was killed
                yield futures[future], _failure(error)
