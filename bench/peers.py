"""One step on 2^20 x 2^20 beside quimb and SeeMPS: the same operator, state and tolerance, on one thread.

    pip install -e ".[bench]" && python bench/peers.py

Where we take a step as two factors, each peer is timed on the factors and on their product, and keeps the better.
"""

import functools
import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import quimb.tensor as qtn
import scipy.linalg  # noqa: F401  (so that the thread limit reaches its BLAS)
from seemps.operators import MPO as SeeMPO
from seemps.state import CanonicalMPS, Simplification, Strategy, Truncation
from threadpoolctl import threadpool_limits

import qlbm_tn as qt
from common import FLOWS, describe_machine, hill, interleaved_seconds
from qlbm_tn.backends import get_backend
from qlbm_tn.lbm.flow import Flow
from qlbm_tn.tensor.product import Multiplier, Resident, apply_in_turn
from qlbm_tn.tensor.simplify import simplify

BITS, STEPS, TOLERANCE = 20, 300, 1e-9

# A step to time, and how its result becomes an MPS afterwards.
Contender = tuple[Callable[[], Any], Callable[[Any], qt.MPS]]


def peers(factors: Sequence[qt.MPO], state: qt.MPS, bond: int) -> dict[str, Contender]:
    cutoff = (TOLERANCE / len(factors)) ** 2 / (len(state) - 1)  # the peers limit the squared weight at each bond
    quimb_factors, quimb_state = [factor.to_quimb() for factor in factors], state.to_quimb()
    see_factors = [SeeMPO(list(factor.cores)) for factor in factors]
    see_state = CanonicalMPS([*state.cores[:-1], state.cores[-1] * 2.0**state.exponent], center=0)

    def quimb_step(method: str) -> Any:
        # The randomised method takes a bond dimension in place of a tolerance, so it is given ours.
        options = {"max_bond": bond + 2, "cutoff": 0.0} if method == "src" else {"cutoff": cutoff}
        result = quimb_state
        for factor in quimb_factors:
            result = qtn.tensor_network_1d_compress(
                result.gate_with_op_lazy(factor), method=method, inplace=True, **options
            )
        return result

    def see_step(strategy: Any) -> Any:
        return functools.reduce(lambda result, factor: factor.apply(result, strategy, True), see_factors, see_state)

    found: dict[str, Contender] = {}
    for method in ("direct", "dm", "zipup", "src"):
        found[f"quimb {method}"] = (functools.partial(quimb_step, method), qt.MPS.from_quimb)
    for name, kind in (("canonical", Simplification.CANONICAL_FORM), ("variational", Simplification.VARIATIONAL)):
        strategy = Strategy(method=Truncation.RELATIVE_NORM_SQUARED_ERROR, tolerance=cutoff, simplify=kind)
        found[f"SeeMPS {name}"] = (functools.partial(see_step, strategy), lambda done: qt.MPS(map(np.asarray, done)))
    return found


def compare(flow: str) -> None:
    problem = hill(BITS, flow, 2 * STEPS)
    state = qt.simulate(problem, TOLERANCE * problem.steps, method="march", snapshots=[STEPS]).snapshots[STEPS].state
    state = state * (1 / state.norm())
    factors = Flow.load(problem, 1e-14).step(problem)
    whole = simplify(functools.reduce(operator.matmul, reversed(factors)))
    exact = whole @ state

    backend = get_backend("cpu")
    multipliers = [Multiplier(factor) for factor in factors]
    ours = functools.partial(apply_in_turn, multipliers, Resident.load(backend, state), TOLERANCE, None)
    contenders: dict[str, Contender] = {"qlbm-tn": (ours, lambda product: product.state.to_mps())}
    contenders |= peers([whole], state, ours().state.bond)
    if len(factors) > 1:
        contenders |= {f"{name}, factors": peer for name, peer in peers(factors, state, ours().state.bond).items()}
    with threadpool_limits(1):
        times = interleaved_seconds({name: step for name, (step, _) in contenders.items()})

    print(f"\n{flow}: operator bond {whole.max_bond}, state bond {state.max_bond}, tolerance {TOLERANCE:g}")
    print(f"{'':28}{'ms a step':>10}{'bond':>6}{'true error':>12}")
    for name, (step, convert) in contenders.items():
        result = convert(step())
        print(f"{name:28}{times[name] * 1e3:10.2f}{result.max_bond:6}{(result - exact).norm():12.1e}")
    own = times.pop("qlbm-tn")
    best = min(times, key=times.__getitem__)
    print(f"qlbm-tn is {times[best] / own:.1f} times as fast as the fastest peer ({best})")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Couldn't import `kahypar`")
    print(describe_machine("quimb", "seemps"))
    for name in FLOWS:
        compare(name)
