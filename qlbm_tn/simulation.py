"""The one entry point: check the settings, choose a method and a device, and run."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from qlbm_tn.errors import AccuracyWarning, BudgetError, InputError, warn
from qlbm_tn.methods import leap, march
from qlbm_tn.planning.attempts import Attempts, first_inputs
from qlbm_tn.planning.choice import Plan, require_bearable
from qlbm_tn.planning.grids import GridCheck, coarser_shapes
from qlbm_tn.problem.comparison import differences
from qlbm_tn.problem.free_grid import FreeGrid
from qlbm_tn.problem.methods import METHODS
from qlbm_tn.problem.problem import Problem, on_grid, require_problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.result import Result
from qlbm_tn.run.advice import flow_doubts
from qlbm_tn.run.driver import Checkpoints, blas_threads
from qlbm_tn.run.ledger import Callback
from qlbm_tn.run.observer import ProgressBar, require_callback
from qlbm_tn.support.values import refusal
from qlbm_tn.writers.atomic import Destination, require_not_input

CHECKPOINT_SECONDS = 600.0
_Kept = tuple[Destination | bool | None, float]  # where checkpoints go, and how often
# Unless max_seconds says otherwise, we choose no finer grid whose estimate is longer than this.
_PATIENCE = 600.0


def plan(
    problem: Problem,
    *,
    callback: Callback | None = None,
    checkpoint: Destination | bool | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    earlier: Result | None = None,
    **settings: object,
) -> Plan:
    """Decide what ``simulate`` would do, without doing it.

    Args:
        problem: the case.
        callback: as for ``simulate``.
        checkpoint: as for ``simulate``.
        checkpoint_every: as for ``simulate``.
        earlier: a result to go on from.
        **settings: the other keywords of ``simulate``.

    Returns:
        The method, the reason for it and an estimate of the time. Its ``run()`` is the run.

    Raises:
        InputError: if the method cannot solve the case, or ``epsilon`` is below what rounding allows.

    Example:
        >>> qt.plan(qt.example("outfall")).method
        'leap'
    """
    require_callback(callback)
    solver = (earlier.settings if earlier else require_problem(problem).solver).updated(settings)
    planned = functools.partial(_plan_on_grid, settings=solver, callback=callback, kept=(checkpoint, checkpoint_every))
    if (free := require_problem(problem).free_grid) is None or earlier:
        first = planned(problem, earlier=earlier)
        return dataclasses.replace(first, run=lambda: _with_grid_errors(first.run()))
    first = planned(on_grid(free, free.first_shape(problem, solver), problem.files))
    return dataclasses.replace(first, run=lambda: _refine_grid(first.run(), free, planned))


def _plan_on_grid(
    problem: Problem, settings: Settings, callback: Callback | None, kept: _Kept, earlier: Result | None = None
) -> Plan:
    began, (checkpoint, every) = time.perf_counter(), kept
    if settings.grid_check:
        coarser_shapes(problem)
    inputs, choice = Attempts().chosen(first_inputs(problem, settings, earlier))
    as_run = problem.until_settled() if problem.steady_state else problem
    for doubt in () if earlier else flow_doubts(as_run, choice.route.seconds or 0.0):
        warn(doubt, AccuracyWarning)
    checkpoints = None
    if checkpoint and (choice.method.resumable or not (checkpoint is True or inputs.settings.method == "auto")):
        checkpoints = Checkpoints.read(choice.method, None if checkpoint is True else checkpoint, every)
        if checkpoint is not True:
            require_not_input(checkpoint, problem.files)
    attempts, spent = Attempts(callback, checkpoints), time.perf_counter() - began

    def run() -> Result:
        require_bearable(choice, inputs.settings)
        return attempts.improved(inputs, attempts.run(inputs, choice, spent)).settled()

    return Plan(choice.method.name, choice.reason, choice.route.seconds, run, choice.route.doubt)


def _solve(problem: Problem, settings: Settings) -> Result:
    return _plan_on_grid(problem, settings, None, (None, CHECKPOINT_SECONDS)).run()


def _with_grid_errors(result: Result) -> Result:
    """With the errors of its grid, if those were asked for."""
    if not result.settings.grid_check or result.step < result.problem.steps:
        return result
    began = time.perf_counter() - result.seconds
    return dataclasses.replace(GridCheck.of(result, _solve).applied(result), seconds=time.perf_counter() - began)


def _refine_grid(result: Result, free: FreeGrid, planned: Callable[[Problem], Plan]) -> Result:
    """On finer grids, until the error of the grid is within epsilon, or no finer one can be run."""
    began, settings = time.perf_counter() - result.seconds, result.settings
    while settings.grid_check and result.step == result.problem.steps:
        check, limit = GridCheck.of(result, _solve), "max_memory"
        for shape in check.finer_shapes(result):
            try:
                finer = planned(on_grid(free, shape, result.problem.files))
                if (finer.seconds or 0.0) <= (settings.max_seconds or _PATIENCE):
                    result = finer.run()
                    break
                limit = "max_seconds"
            except (InputError, BudgetError):  # it does not fit, or its rounding exceeds epsilon
                continue
        else:
            if excess := max((excess for excess, order in check.excesses(result) if order), default=0.0):
                found = f"the grid's error is about {excess * settings.epsilon:.2g} on {list(result.problem.shape)}"
                cause = f"which is above epsilon, and no finer grid could be run. Raise {limit} or epsilon."
                warn(f"{found}, {cause}", AccuracyWarning)
            return dataclasses.replace(check.applied(result), seconds=time.perf_counter() - began)
    return result


def simulate_batch(
    problems: Iterable[Problem], epsilon: float | None = None, device: str | None = None, **settings: object
) -> list[Result]:
    """March many problems together, which a GPU does in one launch.

    Args:
        problems: the cases, which may differ in every key.
        epsilon: the budget of each.
        device: "cpu", "cuda", "cuda:N" or "auto".
        **settings: further settings, as for ``simulate``.

    Returns:
        A result for each, in order.

    Raises:
        BudgetError: if any misses its budget. Its ``result`` is the whole list.
    """
    if isinstance(problems, Problem | str) or not isinstance(problems, Iterable):
        raise refusal("problems", problems, "expected a list of Problem objects.")
    chosen = {"method": "march", "epsilon": epsilon, "device": device} | settings
    if chosen["method"] != "march":
        raise refusal("method", chosen["method"], 'a batch is always marched. Leave it out, or use "march".')
    attempts = Attempts()
    plans = [attempts.chosen(first_inputs(one, require_problem(one).solver.updated(chosen))) for one in problems]
    for inputs, choice in plans:
        require_bearable(choice, inputs.settings)
    runs = [inputs for inputs, _ in plans]
    with blas_threads(runs):
        outcomes = march.run(runs)
    results, failures = [], []
    for index, (inputs, outcome) in enumerate(zip(runs, outcomes, strict=True)):
        try:
            results.append(_with_grid_errors(attempts.improved(inputs, outcome).settled()))
        except BudgetError as error:
            results.append(error.result)
            failures.append(f"problems[{index}]: {error}")
    if failures:
        raise BudgetError(f"{len(failures)} of {len(runs)} runs missed their budget. {failures[0]}", results)
    return results


def plan_resuming(
    earlier: Result | Destination, steps: int | None = None, *, problem: Problem | None = None, **options: Any
) -> Plan:
    """As ``plan``, for ``resume``."""
    if not isinstance(earlier, Result):
        from qlbm_tn.results.opening import load

        earlier = load(earlier)
    case = earlier.problem if problem is None else require_problem(problem)
    if earlier.problem.steady_state or case.steady_state:
        raise InputError("a steady state has no steps to go on with. To start a run from it, give it as initial.")
    if case is not earlier.problem and (key := next(differences(earlier.problem, case, earlier.step), None)):
        raise InputError(
            f"problem = {case!r} is not the case of the earlier run, as its {key} differs before step {earlier.step}. "
            "To go on under other conditions, give the result as the initial field of a new problem."
        )
    case = case if steps is None else case.with_steps(steps)
    if case.steps < earlier.step:
        remedy = f"the run is already at step {earlier.step}. Give the total number of steps."
        raise refusal("steps", case.steps, remedy)
    if earlier.method == "leap" and not leap.can_go_on(earlier, case):
        return plan(case, **dataclasses.asdict(earlier.settings) | {k: v for k, v in options.items() if v is not None})
    if not METHODS[earlier.method].resumable or options.get("method") not in (None, earlier.method):
        raise InputError(f'a run of method "{earlier.method}" cannot be resumed that way. Run the case again.')
    options["method"] = earlier.method
    return plan(case, earlier=earlier, **options)


def resume(earlier: Result | Destination, steps: int | None = None, **options: Any) -> Result:
    """Finish a run, or extend it. What it has spent still counts against ``epsilon``.

    Args:
        earlier: its result, or the file of that.
        steps: the new number of steps in all. Left out, it is the case's own.
        **options: keywords of ``simulate``, and ``problem`` for a case whose functions a file could not hold.

    Returns:
        The result of the whole run.

    Raises:
        InputError: if the method cannot go on, ``problem`` is another case, or the budget is used up.
        BudgetError: if ``epsilon`` cannot be met.
    """
    return plan_resuming(earlier, steps, **options).run()


def simulate(
    problem: Problem,
    epsilon: float | None = None,
    method: str | None = None,
    device: str | None = None,
    max_bond: int | None = None,
    *,
    strict: bool | None = None,
    snapshots: Iterable[int] | None = None,
    max_memory: float | None = None,
    encoding: str | None = None,
    amplification: str | bool | None = None,
    dtype: str | None = None,
    relative_to: str | None = None,
    probes: Iterable[Any] | None = None,
    max_seconds: float | None = None,
    quantities: Mapping[str, Mapping[str, Any]] | None = None,
    grid_check: bool | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    checkpoint: Destination | bool | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
) -> Result:
    """Solve ``problem``. An argument left out comes from its ``solver`` table, or else is the default below.

    Args:
        problem: the case.
        epsilon: the budget for ``error_bound`` (1e-6).
        method: "march", "leap", "dilated", "linear-system", "dense", or "auto" for the quickest of
            march, leap and dense.
        device: "cpu", "cuda", "cuda:N", or "auto" for the GPU where it should win.
        max_bond: a cap on the bond dimension (none).
        strict: whether a missed budget raises ``BudgetError`` (it does), or only warns.
        snapshots: steps whose solution is kept in ``Result.snapshots``.
        max_memory: the GiB that a leap, the linear solver, the probes or a dense run under "auto" may fill (3).
        encoding: the block encoding of a step, "tight", "smooth" or "paper". It sets the success probability.
        amplification: for the paper's encoding, "none", "auto", "recurrence" or "singular-values".
        dtype: "float64", or "float32" for the steps that a GPU takes.
        relative_to: "input", for an epsilon that bounds ``error_bound``. With "result" it bounds the last step's
            ``relative_error_bound``, and with "quantities" the bound of each of those over its value.
        probes: places at which the field is recorded in ``Result.probes``, in the case's own units.
        max_seconds: a run whose estimate is longer than this is refused (a year).
        quantities: the numbers for ``Result.quantities``. Each name has a table such as {"at": [x, y]},
            {"mean": {"x": [a, b]}}, {"integral": "x^2"}, {"flux": "obstacle"} or {"flux": "y-"}. A flux may add
            "between": {"x": [a, b]}.
        grid_check: whether to run two coarser grids too, and estimate each ``grid_error`` from them (no).
        progress: whether to draw a progress bar on standard error.
        callback: called with a ``Progress`` for each entry of the history.
        checkpoint: a file for ``resume``. It is written every ``checkpoint_every`` seconds, and on Ctrl-C or SIGTERM,
            which then raise ``Interrupted``. With True nothing is written, and ``Interrupted`` holds the state.
        checkpoint_every: that interval (600).

    Returns:
        The last state, with its error bound and the record of the run.

    Raises:
        InputError: before the run, if the method cannot solve the case, or rounding alone would exceed ``epsilon``.
        BudgetError: if ``epsilon`` cannot be met. Its ``result`` holds what was computed, with its true bound.
        DeviceError: if the device cannot be used.

    Example:
        >>> problem = qt.Problem([2**30], 0.8, 100, [0.1], {"kind": "gaussian", "center": [1000], "sigma": 5})
        >>> result = qt.simulate(problem, epsilon=1e-8)
        >>> result.error_bound <= 1e-8, round(result.phi.centroid()[0])
        (True, 1010)
    """
    options = {name: value for name, value in locals().items() if name not in ("progress", "callback")}
    require_callback(callback)
    with ProgressBar(callback) if progress else contextlib.nullcontext(callback) as shown:
        return plan(callback=shown, **options).run()
