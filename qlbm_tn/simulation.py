"""The one entry point: check the settings, choose a method and a device, and run."""

import dataclasses
import os
import time
from collections.abc import Iterable
from typing import Any

from qlbm_tn.errors import InputError
from qlbm_tn.methods import batch
from qlbm_tn.planning import Plan, choose
from qlbm_tn.problem.methods import METHODS
from qlbm_tn.problem.problem import Problem, require_problem
from qlbm_tn.results.result import Result
from qlbm_tn.run.checkpoint import Checkpoints
from qlbm_tn.run.driver import Recorder, blas_threads, drive
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Callback, Ledger
from qlbm_tn.run.observer import require_callback
from qlbm_tn.support.values import refusal

Destination = str | os.PathLike[str]

CHECKPOINT_SECONDS = 600.0


def plan(
    problem: Problem,
    *,
    callback: Callback | None = None,
    checkpoint: Destination | bool | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    earlier: Result | None = None,
    **settings: object,
) -> Plan:
    """What ``simulate`` would do with these keywords, and why. ``Plan.run()`` then does it."""
    began = time.perf_counter()
    require_callback(callback)
    solver = earlier.settings if earlier else require_problem(problem).solver
    inputs = Inputs(require_problem(problem), solver.updated(settings), earlier)
    with inputs.backend.guarded():
        method, route, reason = choose(inputs)
    checkpoints = None
    if checkpoint and (method.resumable or not (checkpoint is True or inputs.settings.method == "auto")):
        checkpoints = Checkpoints.read(method, None if checkpoint is True else checkpoint, checkpoint_every)
    spent = time.perf_counter() - began

    def run() -> Result:
        ledger = Ledger(inputs, callback)
        return drive(ledger, route, Recorder(ledger, method, reason, spent), checkpoints)

    return Plan(method.name, reason, route.seconds, run)


def simulate_batch(
    problems: Iterable[Problem], epsilon: float | None = None, device: str | None = None, **settings: object
) -> list[Result]:
    """March all ``problems`` together. They may differ in every key. The other keywords are settings of ``simulate``.

    If any run misses its budget, the ``result`` of the ``BudgetError`` is the whole list.
    """
    if isinstance(problems, Problem | str) or not isinstance(problems, Iterable):
        raise refusal("problems", problems, "expected a list of Problem objects.")
    chosen = {"method": "march", "epsilon": epsilon, "device": device} | settings
    if chosen["method"] != "march":
        raise refusal("method", chosen["method"], 'a batch is always marched. Leave it out, or use "march".')
    runs = [Inputs(problem, require_problem(problem).solver.updated(chosen)) for problem in problems]
    for inputs in runs:
        choose(inputs)
    with blas_threads(runs):
        return batch.run(runs)


def plan_resuming(
    earlier: Result | Destination, steps: int | None = None, *, problem: Problem | None = None, **options: Any
) -> Plan:
    """As ``plan``, for ``resume``."""
    if not isinstance(earlier, Result):
        from qlbm_tn.results.opening import load

        earlier = load(earlier)
    case = earlier.problem if problem is None else require_problem(problem)
    if (case.shape, case.tau, case.lattice) != (earlier.problem.shape, earlier.problem.tau, earlier.problem.lattice):
        raise InputError(f"problem = {case!r} is not the case of the earlier run, {earlier.problem!r}.")
    case = case if steps is None else case.with_steps(steps)
    if case.steps < earlier.step:
        raise refusal(
            "steps", case.steps, f"the run is already at step {earlier.step}. Give the total number of steps."
        )
    if earlier.method == "leap":  # it costs no more from the start, and has the whole budget there
        return plan(case, **dataclasses.asdict(earlier.settings) | {k: v for k, v in options.items() if v is not None})
    if not METHODS[earlier.method].resumable or options.get("method") not in (None, earlier.method):
        raise InputError(f'a run of method "{earlier.method}" cannot be resumed that way. Run the case again.')
    options["method"] = earlier.method
    return plan(case, earlier=earlier, **options)


def resume(earlier: Result | Destination, steps: int | None = None, **options: Any) -> Result:
    """Finish a run, or extend it to ``steps`` in all. What it has spent still counts against ``epsilon``.

    The keywords are those of ``simulate``, and ``problem`` supplies a case whose functions a file could not hold.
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
    callback: Callback | None = None,
    checkpoint: Destination | bool | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
) -> Result:
    """Solve ``problem``. An argument left out comes from its ``solver`` table, or else is the default below.

    Args:
        epsilon: the budget for ``error_bound`` (1e-6).
        method: "march", "leap", "dilated", "linear-system", "dense", or "auto" for the quicker of the first two.
        device: "cpu", "cuda", "cuda:N", or "auto" for the GPU where it should win.
        max_bond: a cap on the bond dimension (none).
        strict: whether a missed budget raises ``BudgetError`` (it does), or only warns.
        snapshots: steps whose solution is kept in ``Result.snapshots``.
        max_memory: the GiB that the Fourier modes of a leap may fill (3).
        encoding: the block encoding of a step, "tight" or "paper". It sets the success probability.
        amplification: for the paper's encoding, "none", "auto", "recurrence" or "singular-values".
        dtype: "float64", or "float32" for the steps that a GPU takes.
        callback: called with a ``Progress`` for each entry of the history.
        checkpoint: a file for ``resume``. It is written every ``checkpoint_every`` seconds, and on Ctrl-C or SIGTERM,
            which then raise ``Interrupted``. With True nothing is written, and ``Interrupted`` holds the state.
    """
    return plan(
        problem,
        callback=callback,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        epsilon=epsilon,
        method=method,
        device=device,
        max_bond=max_bond,
        strict=strict,
        snapshots=snapshots,
        max_memory=max_memory,
        encoding=encoding,
        amplification=amplification,
        dtype=dtype,
    ).run()
