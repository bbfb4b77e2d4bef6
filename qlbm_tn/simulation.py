"""The one entry point: check the settings, choose a method and a device, and run."""

from collections.abc import Callable, Iterable
from typing import Any

from qlbm_tn.methods.job import Job
from qlbm_tn.methods.observer import Progress
from qlbm_tn.methods.planning import Plan, choose
from qlbm_tn.methods.result import Result, Snapshot
from qlbm_tn.problem.problem import Problem, require_problem


def plan(problem: Problem, *, callback: Callable[[Progress[Snapshot]], Any] | None = None, **settings: object) -> Plan:
    """What ``simulate`` would do with these keywords, and why. ``Plan.run()`` then does it, once."""
    return choose(Job(require_problem(problem), problem.solver.updated(settings), callback))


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
    callback: Callable[[Progress[Snapshot]], Any] | None = None,
) -> Result:
    """Solve ``problem``. An argument left out comes from its ``solver`` table, or else is the default below.

    Args:
        epsilon: the budget for ``error_bound`` (1e-6).
        method: "march", "leap", "dilated", "linear-system", "dense", or "auto" for the quicker of the first two.
        device: "cpu" or "auto".
        max_bond: a cap on the bond dimension (none).
        strict: whether a missed budget raises ``BudgetError`` (it does), or only warns.
        snapshots: steps whose solution is kept in ``Result.snapshots``.
        max_memory: the GiB that the Fourier modes of a leap may fill (3).
        encoding: the block encoding of a step, "tight" or "paper". It sets the success probability.
        amplification: for the paper's encoding, "none", "auto", "recurrence" or "singular-values".
        callback: called with a ``Progress`` for each entry of the history.
    """
    return plan(
        problem,
        callback=callback,
        epsilon=epsilon,
        method=method,
        device=device,
        max_bond=max_bond,
        strict=strict,
        snapshots=snapshots,
        max_memory=max_memory,
        encoding=encoding,
        amplification=amplification,
    ).run()
