"""Many marches in lockstep, so that a GPU takes many steps of all of them in one launch."""

from collections.abc import Sequence

from qlbm_tn.errors import DeviceMemoryError
from qlbm_tn.methods.march import March
from qlbm_tn.problem.methods import METHODS
from qlbm_tn.results.records import History
from qlbm_tn.run.driver import Recorder
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.run.outcome import Outcome
from qlbm_tn.run.stepping import in_lockstep


def run(runs: Sequence[Inputs]) -> list[Outcome]:
    ledgers = [Ledger(inputs) for inputs in runs]
    recorders = [Recorder(ledger, METHODS["march"], "it was asked for") for ledger in ledgers]
    marches = []
    for ledger in ledgers:
        with ledger.inputs.backend.guarded():
            marches.append(March(ledger))
    try:
        for index, state, taken in in_lockstep([one.stepper for one in marches], lambda k: marches[k].same_until()):
            with state.backend.guarded():
                dropped = marches[index].passed(taken) if isinstance(taken, History) else taken
                recorders[index].record(marches[index].reached(state, dropped))
    except DeviceMemoryError as error:
        error.result = [recorder.rescued() for recorder in recorders]
        raise
    return [recorder.finished() for recorder in recorders]
