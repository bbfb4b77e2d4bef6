"""A scaling study: one case, run for every combination of some keys, into a table that can be resumed."""

import concurrent.futures
import contextlib
import copy
import dataclasses
import functools
import hashlib
import itertools
import json
import multiprocessing
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from qlbm_tn.backends.blas import share_cores
from qlbm_tn.errors import AccuracyWarning, BudgetError, Error, InputError, require_extra
from qlbm_tn.problem.outside import locate, named_files
from qlbm_tn.problem.problem import KEYS, Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.readers.text import read_case
from qlbm_tn.simulation import simulate
from qlbm_tn.studies.table import OUTCOMES, PARTS, Row, read_rows, reserved, write_rows
from qlbm_tn.support.values import plain, read_count, read_table, refusal, spelling, suggestion
from qlbm_tn.writers.atomic import Destination, require_not_input, require_writable
from qlbm_tn.writers.figures import save_figure

MOST_RUNS = 100_000
# A longer table is rewritten only as often as keeps its cost to this share of the time.
_SHORT_TABLE, _WRITING_SHARE = 200, 0.05
_COLUMNS = (*OUTCOMES, "method_used", "device_used", "message", "run")
_Runner = Callable[[list[str]], Iterator[tuple[str, Row]]]
_Callback = Callable[[Row], Any]
_SETTINGS = [field.name for field in fields(Settings)]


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
    ran = {"method_used": result.method, "device_used": result.device, "message": message}
    return {name: summary[name] for name in OUTCOMES} | found | ran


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
            client = cluster
            if not isinstance(cluster, distributed.Client):
                client = stack.enter_context(distributed.Client(cluster, timeout=10, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cluster = {cluster!r} cannot be reached: {error}") from None
        futures = {client.submit(_run_one, case, folder, pure=False): name for name, case in cases.items()}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:  # such as a worker that was killed
                yield futures[future], _failure(error)


@dataclass(frozen=True)
class Study:
    """The table of a sweep.

    Attributes:
        keys: those that were varied.
        rows: a dict for each combination, whose ``status`` is "ok", "over budget" or "failed". A quantity
            named "heat" has the columns "heat.value", "heat.bound" and "heat.grid_error".
        files: those that the case was read from, which no picture may replace.
    """

    keys: tuple[str, ...]
    rows: list[Row]
    files: tuple[Path, ...] = dataclasses.field(default=(), compare=False, repr=False)  # that the runs were read from

    def plot(self, path: Destination | None = None) -> Any:
        """Draw the time, the bond and the bound against the first key, with a line for each value of the others.

        Args:
            path: where to save the picture.

        Returns:
            The Matplotlib figure.
        """
        from qlbm_tn.studies.figures import study_figure

        figure = study_figure(self.keys, [row for row in self.rows if row["status"] == "ok"])
        if path is not None:
            require_not_input(path, self.files)
            save_figure(figure, path)
        return figure


def _varied(case: Mapping[str, Any], choice: Mapping[str, Any]) -> dict[str, Any]:
    """A key is one of a case, a setting, "size" for every axis, or a path such as "initial.0.sigma"."""
    varied = copy.deepcopy(dict(case))
    for key, value in choice.items():
        if key == "size":
            key, value = "shape", [value] * np.size(varied.get("shape", varied.get("length", 0)))
        varied.pop({"tau": "diffusivity", "diffusivity": "tau"}.get(key, "") if "length" not in varied else "", None)
        *path, last = (f"solver.{key}" if key.partition(".")[0] in _SETTINGS else key).split(".")
        table: Any = varied
        try:
            for part in path:
                listed = isinstance(table, list)
                table = table[int(part)] if listed else table.setdefault(spelling(part, table) or part, {})
            table[int(last) if isinstance(table, list) else spelling(last, table) or last] = value
        except (LookupError, ValueError, TypeError, AttributeError):
            remedy = 'Write it as in "initial.0.sigma".'
            raise InputError(f'the key "{key}" leads to nothing in the case. {remedy}') from None
    return varied


def _digest(folder: Path, name: str) -> str | None:
    """None for a file that cannot be read here. Its run says why, or finds it on a cluster."""
    with contextlib.suppress(OSError, ValueError):
        if (path := locate(folder, name)).is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def _fingerprint(case: Mapping[str, Any]) -> str:
    def described(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return hashlib.sha256(value.tobytes()).hexdigest()
        return getattr(value, "__qualname__", None) or str(value)

    return "r" + hashlib.sha256(json.dumps(case, default=described, sort_keys=True).encode()).hexdigest()[:16]


def _read_choices(over: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    if not isinstance(over, Mapping) or not over:
        raise refusal("over", over, 'expected keys and their values, such as {"tau": [0.6, 0.8]}.')
    known, lists, count = ["size", *KEYS, *_SETTINGS], {}, 1
    for key, values in over.items():
        head, dot, rest = str(key).partition(".")
        if not (name := spelling(head, known)):
            raise InputError(f"cannot sweep over {key!r}. {suggestion(head, known)}")
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise refusal(key, values, "expected a list of values.")
        lists[name + dot + rest] = [plain(value) for value in itertools.islice(values, MOST_RUNS + 1)]
        count *= len(lists[name + dot + rest])
    if not 0 < count <= MOST_RUNS:
        raise InputError(f"the sweep has {count:,} runs: expected from 1 to {MOST_RUNS:,}.")
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def plan_sweep(
    case: Problem | Mapping[str, Any] | Destination, over: Mapping[str, Iterable[Any]]
) -> tuple[list[dict[str, Any]], list[dict[str, Any]], tuple[Path, ...]]:
    """The values of each run, its case, and all the files that those are read from."""
    folder, files = Path(), [*case.files] if isinstance(case, Problem) else []
    if isinstance(case, str | os.PathLike):
        folder, files, case = Path(case).parent, [Path(case)], read_case(Path(case), KEYS)
    base = case.to_dict() if isinstance(case, Problem) else dict(read_table("the case", case, KEYS))
    choices = _read_choices(over)
    cases = [_varied(base, choice) for choice in choices]
    files += [locate(folder, name) for name in dict.fromkeys(named_files([base, *cases]))]
    return choices, cases, tuple(file.absolute() for file in files)


def sweep(
    case: Problem | Mapping[str, Any] | Destination,
    over: Mapping[str, Iterable[Any]],
    out: Destination | None = None,
    *,
    workers: int = 1,
    cluster: Any = None,
    callback: Callable[[Row], Any] | None = None,
) -> Study:
    """Run a case for every combination of some values. A run that fails becomes a row like any other.

    Args:
        case: a problem, a dict of a case, or the path of a case file.
        over: the values of each key. A key is one of a case, a setting, "size" for every axis, or a path such as
            "initial.0.sigma".
        out: a CSV file, which is rewritten as runs end. What it already holds is not run again, unless it failed, or
            the case or one of its files has changed.
        workers: the number of local processes. In a script, call it under ``if __name__ == "__main__":``.
        cluster: a Dask cluster, client or address, in place of those.
        callback: called with each row once it is finished.

    Returns:
        The table.

    Raises:
        InputError: for an unknown key, a cluster that cannot be reached, or a table that another sweep is writing.
    """
    folder = Path(case).parent if isinstance(case, str | os.PathLike) else Path()
    (choices, cases, files), count = plan_sweep(case, over), read_count("workers", workers, 1)
    digest = functools.cache(functools.partial(_digest, folder))
    names = [
        _fingerprint({"case": one, "choice": choice} | {f"file {name}": digest(name) for name in named_files(one)})
        for one, choice in zip(cases, choices, strict=True)
    ]
    if out is not None:
        require_writable(out)
        require_not_input(out, files)

    def outcomes(pending: Iterable[str]) -> Iterator[tuple[str, Row]]:
        every, place = dict(zip(names, cases, strict=True)), folder.resolve()
        runs = {name: every[name] for name in pending}
        return on_processes(runs, place, count) if cluster is None else on_cluster(runs, place, cluster)

    with contextlib.nullcontext() if out is None else reserved(Path(out)):
        header = [*choices[0], *_COLUMNS, *_quantity_columns(cases, choices[0])]
        rows = _fill_table(out, header, dict(zip(names, choices, strict=True)), outcomes, callback)
    return Study(tuple(choices[0]), [rows[name] for name in names], files)


def _quantity_columns(cases: Iterable[Mapping[str, Any]], keys: Iterable[str]) -> list[str]:
    """A case whose settings cannot be read has none. Its run says why."""
    names: dict[str, Any] = {}
    for case in cases:
        with contextlib.suppress(InputError):
            names |= Settings().updated(case.get("solver") or {}).quantities
    columns = [name + part for name in names for part in PARTS]
    if taken := set(columns) & set(keys):
        raise InputError(f'"{taken.pop()}" would be the column of both a key and a quantity. Rename the quantity.')
    return columns


def _fill_table(
    out: Destination | None, header: list[str], chosen: Mapping[str, Row], run: _Runner, callback: _Callback | None
) -> dict[str, Row]:
    """Make the runs that the table lacks. ``chosen`` holds the values of each run, by its name."""
    rows = {} if out is None else read_rows(Path(out), header)
    outcomes = run([name for name in chosen if rows.get(name, {}).get("status", "failed") == "failed"])
    rows = {name: row | chosen.get(name, {}) for name, row in rows.items()}  # a spreadsheet may have respelt them
    unwritten, next_write = False, 0.0

    def write() -> None:
        nonlocal unwritten, next_write
        if out is not None and unwritten:
            start = time.monotonic()
            write_rows(Path(out), header, [rows[key] for key in dict.fromkeys([*chosen, *rows]) if key in rows])
            unwritten, next_write = False, start + (time.monotonic() - start) / _WRITING_SHARE

    with contextlib.closing(outcomes):  # type: ignore[type-var]
        try:
            for name, outcome in outcomes:
                rows[name], unwritten = dict.fromkeys(header) | chosen[name] | outcome | {"run": name}, True
                if len(rows) <= _SHORT_TABLE or time.monotonic() >= next_write:
                    write()
                if callback:
                    callback(rows[name])
        finally:
            write()
    return rows
