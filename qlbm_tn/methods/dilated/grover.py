"""Amplitude amplification of the flagged branch: by its closed form, or simulated on the dilated state."""

import math
from dataclasses import dataclass

from qlbm_tn.backends import blas
from qlbm_tn.errors import InputError
from qlbm_tn.methods.dilated.stages import initial_blocks, step_of
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.results.kinds import DilatedResult
from qlbm_tn.results.result import Result
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.support.values import read_count, refusal
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.product import DeviceState, Multiplier, apply_in_turn, multipliers

# Unless told otherwise, simulate where that takes at most this many steps, on at most this many qubits.
_MOST_STEPS = 400
_MOST_QUBITS = 18


@dataclass(frozen=True, eq=False)
class Amplified:
    """What ``amplify_amplitude`` returns.

    Attributes:
        rounds: how many were taken.
        success_probability: that of the flagged branch after them.
        simulated: whether they were applied to the state.
        state: the dilated state after them, if they were.
    """

    rounds: int
    success_probability: float
    simulated: bool
    state: MPS | None = None


def log10_best_rounds(log10_probability: float) -> float:
    """Of pi / (4 arcsin sqrt(p)), whose whole part is the best number of rounds."""
    if log10_probability < -30:
        return math.log10(math.pi / 4) - log10_probability / 2
    return math.log10(math.pi / (4 * math.asin(10 ** (log10_probability / 2))))


def amplify_amplitude(result: Result, rounds: int | None = None, *, simulate: bool | None = None) -> Amplified:
    """Raise the probability of the flagged branch by amplitude amplification.

    Args:
        result: any result.
        rounds: how many. Left out, it is the best number.
        simulate: whether the rounds are applied to the dilated state, or only their formula. Left out, a small dilated
            run is simulated.

    Returns:
        The new success probability.

    Raises:
        InputError: if it is to be simulated, and the result has no dilated state.
    """
    if not isinstance(result, Result):
        raise refusal("result", result, "expected the Result of a run.")
    log10 = result.log10_success_probability
    if log10 < -600 or not result.reference_norm:
        remedy = "qlbm_tn.resources gives the rounds as a logarithm."
        raise InputError(f"the flagged branch is zero, or below 1e-300. {remedy}")
    count = math.floor(10 ** log10_best_rounds(log10)) if rounds is None else read_count("rounds", rounds, 0)
    whole = isinstance(result, DilatedResult) and "dilated" in result.tensors and result.steps == result.problem.steps
    if simulate is None:
        simulate = whole and (result.facts.qubits or 0) <= _MOST_QUBITS and 2 * count * result.steps <= _MOST_STEPS
    if not simulate:
        return Amplified(count, math.sin((2 * count + 1) * math.asin(10 ** (log10 / 2))) ** 2, False)
    if not whole or not isinstance(result, DilatedResult):
        raise InputError('simulate = True needs the whole state of a finished run of method "dilated".')
    state = _simulate_rounds(result, count)
    return Amplified(count, result.sites.flagged(state, 2 ** len(Grid(result.problem).block)).norm() ** 2, True, state)


@blas.one_thread()
def _simulate_rounds(result: DilatedResult, rounds: int) -> MPS:
    """Reflect about the flagged branch, undo the circuit, reflect about the initial state, and run it again."""
    inputs, sites, steps = Inputs(result.problem, result.settings), result.sites, result.steps
    tolerance = result.settings.epsilon / (2 * rounds * steps + 1)
    step = step_of(inputs).circuit(steps).step
    factors = sites.wiring.layers(step, tolerance).factors
    forwards = multipliers(factors)
    backwards = multipliers([factor.adjoint() for factor in reversed(factors)])
    start, blocks = sites.embed(initial_blocks(inputs).state), 2 ** len(Grid(inputs.problem).block)

    def through(state: MPS, leg: list[Multiplier]) -> MPS:
        held = DeviceState.load(inputs.backend, state)
        for _ in range(steps):
            held = apply_in_turn(leg, held, tolerance, None).state
        return held.to_mps()

    state = result.dilated_state
    for _ in range(rounds):
        state = through(state - sites.embed(sites.flagged(state, blocks)) * 2.0, backwards)
        state = through(start * (2 * start.dot(state)) - state, forwards)
    return state
