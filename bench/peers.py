"""One step beside quimb and SeeMPS: the same operator, state and true error, with all the cores on offer.

Each peer gets the loosest setting at which its true error is no larger than ours. One that never gets there keeps its
loosest, which is its quickest. Where we take a step as two factors, a peer is tried on them and on their product.
The leaders are timed with BLAS on one thread and on all, and each method keeps its better time.
"""

import functools
import operator
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import quimb.tensor as qtn
from seemps.operators import MPO as SeeMPO
from seemps.state import CanonicalMPS, Simplification, Strategy, Truncation
from threadpoolctl import threadpool_limits

import qlbm_tn as qt
from common import Row, hill, interleaved_seconds
from qlbm_tn.backends import get_backend
from qlbm_tn.backends.blas import allowed_threads
from qlbm_tn.scheme.flow import Flow
from qlbm_tn.tensor.compress import compress, simplify
from qlbm_tn.tensor.product import DeviceState, apply_in_turn, in_arms, multipliers

TOLERANCE = 1e-9
# A peer that is this many times slower than we are is not tuned further, nor timed again unless it leads the others.
HOPELESS = 5.0


class Peer(NamedTuple):
    name: str
    bounds: bool  # whether what it drops bounds its error
    settings: list[Callable[[], Any]]  # from the loosest
    convert: Callable[[Any], qt.MPS]


def peers(factors: Sequence[qt.MPO], state: qt.MPS, bond: int) -> Iterator[Peer]:
    cutoffs = [TOLERANCE**2 / len(factors) ** 2 / share for share in (16, 32, 64, 256)]  # squared weights at a bond
    bonds = [bond + extra for extra in range(-(bond // 10), bond // 2 + 8, bond // 48 + 1)]
    quimb_factors, quimb_state = [factor.to_quimb() for factor in factors], state.to_quimb()
    see_factors = [SeeMPO(list(factor.cores)) for factor in factors]
    see_state = CanonicalMPS([*state.cores[:-1], state.cores[-1] * 2.0**state.exponent], center=0)

    def quimb_step(**options: Any) -> Any:
        result = quimb_state
        for factor in quimb_factors:
            result = qtn.tensor_network_1d_compress(result.gate_with_op_lazy(factor), inplace=True, **options)
        return result

    def see_step(kind: Any, cutoff: float) -> Any:
        strategy = Strategy(method=Truncation.RELATIVE_NORM_SQUARED_ERROR, tolerance=cutoff, simplify=kind)
        return functools.reduce(lambda result, factor: factor.apply(result, strategy, True), see_factors, see_state)

    options: dict[str, list[dict[str, Any]]] = {m: [{"cutoff": c} for c in cutoffs] for m in ("direct", "dm", "zipup")}
    options["src"] = [{"max_bond": size, "cutoff": 0.0, "seed": 0} for size in bonds]
    options["fit"] = [{"max_bond": size, "cutoff": 0.0, "max_iterations": 2, "tn_fit": quimb_state} for size in bonds]
    # dm squares its matrices, so below 1e-8 what it drops says nothing about its error.
    for method, tried in options.items():
        steps: list[Callable[[], Any]] = [functools.partial(quimb_step, method=method, **one) for one in tried]
        yield Peer(f"quimb {method}", method == "direct", steps, qt.MPS.from_quimb)
    for name, kind in (("canonical", Simplification.CANONICAL_FORM), ("variational", Simplification.VARIATIONAL)):
        steps = [functools.partial(see_step, kind, cutoff) for cutoff in cutoffs]
        yield Peer(f"SeeMPS {name}", True, steps, lambda done: qt.MPS(map(np.asarray, done)))


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def compare(case: str, problem: qt.Problem, state: qt.MPS) -> Iterator[Row]:
    state = state * (1 / state.norm())
    flow = Flow.load(problem, 1e-14)
    factors = flow.step(problem)
    whole = simplify(functools.reduce(operator.matmul, reversed(factors)))
    loaded = DeviceState.load(get_backend(), state)
    near_exact = apply_in_turn(multipliers(factors), loaded, TOLERANCE / 1000, None).state.to_mps()
    # A march holds its state with this centre from step to step, as each peer gets the form that it works in.
    held, _ = loaded.centred(flow.layout.centre)
    ours = functools.partial(apply_in_turn, in_arms(factors, flow.layout.centre), held, TOLERANCE, None)
    ours()  # which packs the operators
    product, own_seconds = _timed(ours)
    too_slow = max(0.2, HOPELESS * own_seconds)

    calls: dict[str, Callable[[], Any]] = {"qlbm-tn": ours}
    rows = {"qlbm-tn": {"bounds": True, "true_error": (product.state.to_mps() - near_exact).norm()}}
    for form, given in (("", [whole]), *[(", factors", factors)] * (len(factors) > 1)):
        for name, bounds, settings, convert in peers(given, state, product.state.bond):
            loosest = None
            for call in settings:
                done, seconds = _timed(call)
                if seconds > too_slow and not loosest:  # a first call may compile
                    seconds = min(seconds, _timed(call)[1])
                hopeless = seconds > too_slow
                wide = (found := convert(done)).max_bond > 4 * product.state.bond
                error = np.nan if hopeless and wide else (found - near_exact).norm()
                loosest = loosest or (call, error)
                if error <= rows["qlbm-tn"]["true_error"] or hopeless:
                    break
            else:
                assert loosest is not None
                call, error = loosest
            rows[name + form] = {"bounds": bounds, "true_error": error, "seconds": seconds}
            calls[name + form] = call
    others = sorted(list(rows)[1:], key=lambda name: rows[name]["seconds"])
    leaders = [name for kind in (True, False) for name in [n for n in others if rows[n]["bounds"] == kind][:2]]
    calls = {name: call for name, call in calls.items() if name in leaders or rows[name].get("seconds", 0) <= too_slow}
    alone = interleaved_seconds(calls, 5)  # first, since the threads of BLAS go on spinning after their work
    with threadpool_limits(allowed_threads()):
        for name, seconds in interleaved_seconds(calls, 1).items():
            rows[name]["seconds"] = min(seconds, alone[name])
    for name, row in rows.items():
        ratio = row["seconds"] / rows["qlbm-tn"]["seconds"]
        bonds = {"bond": state.max_bond, "bond_after": product.state.bond}
        yield {"case": case, **bonds, "method": name, **row, "ratio": ratio}


def _marched(problem: qt.Problem) -> qt.MPS:
    """Every step at ``TOLERANCE``. The last steps of ``simulate`` spend what others saved, which hides bonds."""
    start = qt.simulate(problem.with_steps(0), TOLERANCE, "march", "cpu").state
    state = DeviceState.load(get_backend(), start * (1 / start.norm()))
    flow = Flow.load(problem, 1e-14)
    factors = in_arms(flow.step(problem), flow.layout.centre)
    for _ in range(problem.steps):
        state = apply_in_turn(factors, state, TOLERANCE, None).state
    return state.to_mps()


def small_bonds() -> Iterator[Row]:
    """States after 300 steps on 2^20 x 2^20, and four whose bond is nearer to 16."""
    centres = np.random.default_rng(0).uniform(0.3, 0.7, (2, 2)) * 2**20
    hills = [{"kind": "gaussian", "center": centre.tolist(), "sigma": 2**20 / 20} for centre in centres]
    cases = {flow: hill(20, flow, 300) for flow in ("uniform", "shear", "vortex")} | {
        "uniform, two hills": hill(20, "uniform", 100).replace(initial=hills),
        "vortex, 2^10": hill(10, "vortex", 300),
        "vortex, 2^14": hill(14, "vortex", 7000),
        "shear, 2^10": hill(10, "shear", 500),
    }
    for name, problem in cases.items():
        state = _marched(problem)
        with threadpool_limits(1):
            yield from compare(name, problem, state)


def large_bonds() -> Iterator[Row]:
    """States of a fast vortex with little diffusion on 1024 x 1024, whose filaments sharpen as it runs."""
    problem = hill(10, "fast vortex", 4700).replace(tau=0.51)
    for snapshot in qt.simulate(problem, 1e-3, "dense", "cpu", snapshots=[1000, 2350, 4700]).snapshots.values():
        with threadpool_limits(1):
            yield from compare("fast vortex", problem, compress(snapshot.state, TOLERANCE).state)
