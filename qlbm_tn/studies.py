"""A scaling study: one case, run for every combination of some keys, into a table that can be resumed."""

import concurrent.futures
import contextlib
import copy
import csv
import hashlib
import io
import itertools
import json
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from qlbm_tn.errors import BudgetError, InputError
from qlbm_tn.extras import require_extra
from qlbm_tn.output.atomic import replacing, require_writable
from qlbm_tn.problem.casefile import read_case
from qlbm_tn.problem.problem import KEYS, Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.text import decode, read_bytes
from qlbm_tn.problem.values import plain, read_count, read_table, refusal, spelling, suggestion
from qlbm_tn.simulation import simulate

MOST_RUNS = 100_000
OUTCOMES = (
    "status",
    "seconds",
    "largest_bond",
    "error_bound",
    "certified",
    "log10_success_probability",
    "mass",
    "norm",
)
_COLUMNS = (*OUTCOMES, "method_used", "device_used", "message", "run")
_SETTINGS = [field.name for field in fields(Settings)]
# A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")

Row = dict[str, Any]


@dataclass(frozen=True)
class Study:
    """One row for each combination of ``keys``. Its ``status`` is "ok", "over budget" or "failed"."""

    keys: tuple[str, ...]
    rows: list[Row]

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Time, bond dimension and error bound against the first key, with a line for each value of the others."""
        from qlbm_tn.output.plots import save_figure, study_figure

        figure = study_figure(self.keys, [row for row in self.rows if row["status"] == "ok"])
        if path is not None:
            save_figure(figure, path)
        return figure


def _varied(case: Mapping[str, Any], choice: Mapping[str, Any]) -> dict[str, Any]:
    """A key is one of a case, a setting, "size" for every axis, or a path such as "initial.0.sigma"."""
    varied = copy.deepcopy(dict(case))
    for key, value in choice.items():
        if key == "size":
            key, value = "shape", [value] * len(varied["shape"])
        varied.pop({"tau": "diffusivity", "diffusivity": "tau"}.get(key, "") if "length" not in varied else "", None)
        *path, last = (f"solver.{key}" if key in _SETTINGS else key).split(".")
        table: Any = varied
        try:
            for part in path:
                table = (
                    table[int(part)] if isinstance(table, list) else table.setdefault(spelling(part, table) or part, {})
                )
            table[int(last) if isinstance(table, list) else spelling(last, table) or last] = value
        except (LookupError, ValueError, TypeError, AttributeError):
            raise InputError(
                f'the key "{key}" leads to nothing in the case. Write it as in "initial.0.sigma".'
            ) from None
    return varied


def _run_one(case: Mapping[str, Any], folder: Path) -> Row:
    try:
        with warnings.catch_warnings(action="ignore"):
            result, message = simulate(Problem.from_dict(case, folder), strict=True), ""
    except BudgetError as error:
        result, message = error.result, str(error)
    except Exception as error:  # it becomes this run's row, and the others go on
        return _failure(error)
    summary = result.summary() | {"status": "over budget" if message else "ok", "largest_bond": result.max_bond}
    return {name: summary[name] for name in OUTCOMES} | {
        "method_used": result.method,
        "device_used": result.device,
        "message": message,
    }


def _failure(error: BaseException) -> Row:
    return {"status": "failed", "message": f"{type(error).__name__}: {error}"}


def _fingerprint(case: Mapping[str, Any]) -> str:
    def described(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return hashlib.sha256(value.tobytes()).hexdigest()
        return getattr(value, "__qualname__", None) or str(value)

    return "r" + hashlib.sha256(json.dumps(case, default=described, sort_keys=True).encode()).hexdigest()[:16]


def _on_processes(cases: Mapping[str, Any], folder: Path, workers: int) -> Iterator[tuple[str, Row]]:
    """Each worker is a pool of its own, so a process that is killed takes only its own run with it."""
    context, waiting = multiprocessing.get_context("spawn"), list(cases)[::-1]
    running: dict[Any, tuple[str, Any]] = {}
    idle: list[Any] = []
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                pool, name = (
                    idle.pop() if idle else concurrent.futures.ProcessPoolExecutor(1, context, _warm_up),
                    waiting.pop(),
                )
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


def _warm_up() -> None:
    """So that no run's time includes loading the kernels."""
    simulate(Problem([4], 1.0, 1, [0.1], "1"), method="march", device="cpu")


def _on_cluster(cases: Mapping[str, Any], folder: Path, cluster: Any) -> Iterator[tuple[str, Row]]:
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


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(_FORMULA) else value
    return "" if value is None else json.dumps(value, default=str)


def _value(cell: str) -> Any:
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(cell.lower() if cell.lower() in ("true", "false") else cell)
    return cell.removeprefix("'")


def _read_rows(path: Path, header: Sequence[str]) -> dict[str, Row]:
    if not path.exists():
        return {}
    try:
        lines = [line for line in csv.reader(io.StringIO(decode(path, read_bytes(path, 2**28, "table")))) if any(line)]
    except csv.Error:
        lines = [[]]
    if lines and (lines[0] != list(header) or any(len(line) != len(header) for line in lines)):
        raise InputError(f"{path} exists, and is not the table of a sweep over these keys. Choose another path.")
    return {line[-1]: dict(zip(header, map(_value, line), strict=True)) for line in lines[1:]}


def _write_rows(path: Path, header: Sequence[str], rows: Iterable[Row]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([header, *([_cell(row.get(name)) for name in header] for row in rows)])
    with replacing(path) as file:
        file.write(text.getvalue().encode())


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


def sweep(
    case: Problem | Mapping[str, Any] | str | os.PathLike[str],
    over: Mapping[str, Iterable[Any]],
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int = 1,
    cluster: Any = None,
    callback: Callable[[Row], Any] | None = None,
) -> Study:
    """Run ``case`` for every combination of the values in ``over``, on local processes or on a Dask ``cluster``.

    The CSV file ``out`` is rewritten after each run. What it already holds is not run again, unless it failed.
    """
    folder = Path(case).parent if isinstance(case, str | os.PathLike) else Path()
    if isinstance(case, str | os.PathLike):
        case = read_case(Path(case), KEYS)
    base = case.to_dict() if isinstance(case, Problem) else dict(read_table("the case", case, KEYS, ["shape"]))
    choices, count = _read_choices(over), read_count("workers", workers, 1)
    cases = [_varied(base, choice) for choice in choices]
    names = [_fingerprint({"case": one, "choice": choice}) for one, choice in zip(cases, choices, strict=True)]
    header = [*choices[0], *_COLUMNS]
    if out is not None:
        require_writable(out)
    rows = {} if out is None else _read_rows(Path(out), header)
    pending = {
        name: one
        for name, one in zip(names, cases, strict=True)
        if rows.get(name, {}).get("status", "failed") == "failed"
    }
    chosen = dict(zip(names, choices, strict=True))
    outcomes = (
        _on_processes(pending, folder.resolve(), count)
        if cluster is None
        else _on_cluster(pending, folder.resolve(), cluster)
    )
    with contextlib.closing(outcomes):  # type: ignore[type-var]
        for name, outcome in outcomes:
            rows[name] = dict.fromkeys(header) | chosen[name] | outcome | {"run": name}
            if out is not None:
                _write_rows(Path(out), header, [rows[key] for key in dict.fromkeys([*names, *rows]) if key in rows])
            if callback:
                callback(rows[name])
    return Study(tuple(choices[0]), [rows[name] | chosen[name] for name in names])
