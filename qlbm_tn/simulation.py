"""The one entry point: check the settings, choose a method and a device, and run."""

from collections.abc import Callable, Iterable
from typing import Any

from qlbm_tn.backends import get_backend
from qlbm_tn.methods import dense, march
from qlbm_tn.methods.observer import Observer, Progress
from qlbm_tn.methods.result import Result, Snapshot
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.values import refusal

_METHODS = {"auto": march.run, "march": march.run, "dense": dense.run}


def simulate(
    problem: Problem,
    epsilon: float | None = None,
    method: str | None = None,
    device: str | None = None,
    max_bond: int | None = None,
    *,
    strict: bool | None = None,
    snapshots: Iterable[int] | None = None,
    callback: Callable[[Progress[Snapshot]], Any] | None = None,
) -> Result:
    """Solve ``problem``. An argument left out comes from its ``solver`` table, or else is the default below.

    Args:
        epsilon: the budget for ``error_bound`` (1e-6).
        method: "march", "dense", or "auto", which marches.
        device: "cpu" or "auto".
        max_bond: a cap on the bond dimension (none).
        strict: whether a missed budget raises ``BudgetError`` (it does), or only warns.
        snapshots: steps whose solution is kept in ``Result.snapshots``.
        callback: called with a ``Progress`` after loading and after every step.
    """
    if not isinstance(problem, Problem):
        raise refusal("problem", problem, "expected a Problem. Make one with Problem.from_file or Problem.from_dict.")
    settings = problem.solver.updated(
        {
            "epsilon": epsilon,
            "method": method,
            "device": device,
            "max_bond": max_bond,
            "strict": strict,
            "snapshots": snapshots,
        }
    )
    settings.require_snapshots_within(problem.steps)
    observer = Observer(problem.steps, settings.snapshots, callback)
    return _METHODS[settings.method](problem, settings, get_backend(settings.device), observer)
