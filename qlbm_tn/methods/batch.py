"""Many marches in lockstep, so that a GPU takes a step of all of them in one launch."""

from collections.abc import Sequence

from qlbm_tn.errors import BudgetError, DeviceMemoryError
from qlbm_tn.methods.march import March
from qlbm_tn.problem.methods import METHODS
from qlbm_tn.results.result import Result
from qlbm_tn.run.driver import Recorder
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.run.stepping import in_lockstep


def run(runs: Sequence[Inputs]) -> list[Result]:
    ledgers = [Ledger(inputs) for inputs in runs]
    recorders = [Recorder(ledger, METHODS["march"], "it was asked for") for ledger in ledgers]
    marches = [March(ledger) for ledger in ledgers]
    try:
        for index, state, dropped in in_lockstep([march.stepper for march in marches]):
            recorders[index].record(marches[index].reached(state, dropped))
    except DeviceMemoryError as error:
        error.result = [recorder.rescued() for recorder in recorders]
        raise
    results, failures = [], []
    for index, recorder in enumerate(recorders):
        try:
            results.append(recorder.settled())
        except BudgetError as error:
            results.append(error.result)
            failures.append(f"problems[{index}]: {error}")
    if failures:
        raise BudgetError(f"{len(failures)} of {len(runs)} runs missed their budget. {failures[0]}", results)
    return results
