"""Many marches in lockstep, so that a GPU takes a step of all of them in one launch."""

from collections.abc import Sequence

from qlbm_tn.errors import BudgetError, DeviceMemoryError
from qlbm_tn.methods.job import Job
from qlbm_tn.methods.march import March
from qlbm_tn.methods.result import Result
from qlbm_tn.methods.stepping import in_lockstep


def run(jobs: Sequence[Job]) -> list[Result]:
    marches = [March(job, job.settings.epsilon) for job in jobs]
    try:
        for index, state, dropped in in_lockstep([march.stepper for march in marches]):
            marches[index].record(state, dropped)
    except DeviceMemoryError as error:
        error.result = [march.rescued() for march in marches]
        raise
    results, failures = [], []
    for index, march in enumerate(marches):
        try:
            results.append(march.settled())
        except BudgetError as error:
            results.append(error.result)
            failures.append(f"problems[{index}]: {error}")
    if failures:
        raise BudgetError(f"{len(failures)} of {len(jobs)} runs missed their budget. {failures[0]}", results)
    return results
