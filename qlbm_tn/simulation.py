"""The one entry point: check the settings, choose a method and a device, and run."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterable
from typing import Any

from qlbm_tn.backends import blas
from qlbm_tn.checkpoint import RESUMABLE, Keeper
from qlbm_tn.errors import InputError
from qlbm_tn.methods import batch
from qlbm_tn.methods.job import Job
from qlbm_tn.methods.observer import Progress
from qlbm_tn.methods.planning import Plan, choose
from qlbm_tn.methods.result import Result, Snapshot
from qlbm_tn.problem.problem import Problem, require_problem
from qlbm_tn.problem.sources import Samples
from qlbm_tn.problem.values import refusal

Callback = Callable[[Progress[Snapshot]], Any]
Destination = str | os.PathLike[str]

CHECKPOINT_SECONDS = 600.0
_LARGE_ARRAY = 2**22


def plan(
    problem: Problem,
    *,
    callback: Callback | None = None,
    checkpoint: Destination | bool | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    earlier: Result | None = None,
    **settings: object,
) -> Plan:
    """What ``simulate`` would do with these keywords, and why. ``Plan.run()`` then does it, once."""
    job = Job(
        require_problem(problem), (earlier.settings if earlier else problem.solver).updated(settings), callback, earlier
    )
    chosen = _guarded(job, choose(job))
    optional = checkpoint is True or job.settings.method == "auto"
    if not checkpoint or (optional and chosen.method not in RESUMABLE):
        return chosen
    keeper = Keeper(job, chosen.method, None if checkpoint is True else checkpoint, checkpoint_every)
    return dataclasses.replace(chosen, run=functools.partial(keeper.run, chosen.run))


def _blas_threads(jobs: Iterable[Job]) -> contextlib.AbstractContextManager[None]:
    """Threads only cost time on the small matrices of a run, but they help to compress a large array."""
    large = any(isinstance(one, Samples) and one.given.size >= _LARGE_ARRAY for job in jobs for one in job.entries)
    return contextlib.nullcontext() if large else blas.one_thread(needs_scipy=False)


def _guarded(job: Job, chosen: Plan) -> Plan:
    def run() -> Result:
        with job.backend.guarded(), _blas_threads([job]):
            return chosen.run()

    return dataclasses.replace(chosen, run=run)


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
    jobs = [Job(problem, require_problem(problem).solver.updated(chosen)) for problem in problems]
    with _blas_threads(jobs):
        return batch.run(jobs)


def plan_resuming(
    earlier: Result | Destination, steps: int | None = None, *, problem: Problem | None = None, **options: Any
) -> Plan:
    """As ``plan``, for ``resume``."""
    if not isinstance(earlier, Result):
        from qlbm_tn.output.resultfile import load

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
    if earlier.method not in RESUMABLE or options.get("method") not in (None, earlier.method):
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
