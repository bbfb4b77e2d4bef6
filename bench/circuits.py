"""run_circuit beside Aer's MPS and quimb's CircuitMPS, and on the circuits of the qlbm package.

    python bench/circuits.py [PART ...]

The parts are fourier, brickwork and qlbm. The last needs that package, and so Python 3.12. A ratio above 1 is in our
favour. Each peer gets the loosest cutoff at which its true error is no larger than ours, or else its quickest.
One that is five times slower even then is not tuned, and its error is not worked out.
"""

import functools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import qiskit
import quimb.tensor as qtn
from qiskit.quantum_info import Operator, random_unitary
from qiskit.synthesis import synth_qft_full
from qiskit_aer import AerSimulator

import qlbm_tn as qt
from common import Row, describe_machine, described, interleaved_seconds

QUBITS, EPSILON = 22, 1e-6
CUTOFFS = (1e-12, 1e-14, 1e-16, 1e-18, 1e-20)  # squared weights at a bond


def _bricks(layers: int) -> Any:
    """Random gates on single qubits, and layers of CZ. Every two layers double the bond."""
    circuit, random = qiskit.QuantumCircuit(QUBITS), np.random.default_rng(0)
    for layer in range(layers):
        for qubit in range(QUBITS):
            circuit.unitary(random_unitary(2, random), [qubit])
        for qubit in range(layer % 2, QUBITS - 1, 2):
            circuit.cz(qubit, qubit + 1)
    return circuit


def _aer(circuit: Any, cutoff: float, vector: bool) -> Any:
    simulator = AerSimulator(method="matrix_product_state", matrix_product_state_truncation_threshold=cutoff)
    whole = circuit.copy()
    whole.save_matrix_product_state()
    sites, weights = simulator.run(whole, shots=1).result().data()["matrix_product_state"]
    if not vector:
        return sites
    cores = [np.stack(site, 1) * weight for site, weight in zip(sites, [*weights, 1.0], strict=True)]
    return qt.MPS(core.T for core in reversed(cores)).to_numpy()


def _quimb(gates: list[tuple[Any, list[int]]], cutoff: float, vector: bool) -> Any:
    run = qtn.CircuitMPS(QUBITS, cutoff=cutoff, gate_opts={"cutoff_mode": "rsum2"})
    for matrix, qubits in gates:
        run.apply_gate_raw(matrix, qubits)
    return np.asarray(run.psi.to_dense([f"k{k}" for k in reversed(range(QUBITS))])).ravel() if vector else run


def compare(case: str, circuit: Any) -> Iterator[Row]:
    whole = circuit.copy()
    whole.save_statevector()
    exact = np.asarray(AerSimulator(method="statevector").run(whole, shots=1).result().get_statevector())
    gates = [(Operator(one.operation).data, [circuit.find_bit(q).index for q in one.qubits][::-1]) for one in circuit]
    run = qt.run_circuit(circuit, EPSILON, device="cpu")
    errors = {"qlbm-tn": float(np.linalg.norm(run.statevector() - exact))}
    calls: dict[str, Callable[[], Any]] = {"qlbm-tn": lambda: qt.run_circuit(circuit, EPSILON, device="cpu")}
    hopeless = {}
    too_slow = max(5 * run.seconds, 1.0)
    for name, peer in {"Aer MPS": functools.partial(_aer, circuit), "quimb": functools.partial(_quimb, gates)}.items():
        loosest = functools.partial(peer, CUTOFFS[0], False)
        taken, _ = _seconds(loosest)
        if taken > too_slow:  # a first call may compile
            taken = min(taken, _seconds(loosest)[0])
        if taken > too_slow:
            hopeless[name], errors[name] = taken, np.nan
            continue
        tried = {}
        for cutoff in CUTOFFS:
            tried[cutoff] = float(np.linalg.norm(peer(cutoff, True) - exact))
            if tried[cutoff] <= errors["qlbm-tn"]:
                break
        else:
            cutoff = CUTOFFS[0]
        errors[name], calls[name] = tried[cutoff], functools.partial(peer, cutoff, False)
    seconds = interleaved_seconds(calls, 3) | hopeless
    for name, taken in seconds.items():
        figures = {"seconds": taken, "true_error": errors[name], "ratio": taken / seconds["qlbm-tn"]}
        yield {"case": case, "bond": run.max_bond, "method": name, **figures}


def fourier() -> Iterator[Row]:
    """The transform of an entangled state, without the swaps that end it."""
    for layers in (2, 4):
        transform = synth_qft_full(QUBITS, do_swaps=False)
        yield from compare(f"{layers} layers and a transform", _bricks(layers).compose(transform))


def brickwork() -> Iterator[Row]:
    for layers in (8, 10, 12, 14):
        yield from compare(f"{layers} layers", _bricks(layers))


def _seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    start, found = time.perf_counter(), call()
    return time.perf_counter() - start, found


def qlbm() -> Iterator[Row]:
    """From the circuit to 1,000 shots. Aer needs it transpiled, which is not timed."""
    from qlbm_cases import whole_circuit

    def ours(circuit: Any) -> Any:
        return qt.QiskitBackend(EPSILON).run(circuit, shots=1000, seed_simulator=0).result()

    circuit, aer = whole_circuit(64, 1), AerSimulator(method="matrix_product_state")
    plain = qiskit.transpile(circuit, aer, optimization_level=0)
    own = min(_seconds(lambda: ours(circuit))[0] for _ in range(4))
    theirs, _ = _seconds(lambda: aer.run(plain, shots=1000).result())
    yield {"case": "64 x 64, one step", "seconds": own, "Aer_seconds": theirs, "ratio": theirs / own}
    for steps in (1, 3, 10):
        circuit = whole_circuit(1024, steps)
        taken, result = _seconds(functools.partial(ours, circuit))
        figures = {key: result.results[0].metadata[key] for key in ("max_bond", "error_bound")}
        yield {"case": "1024 x 1024", "steps": steps, "seconds": taken, "a_step": taken / steps, **figures}


def main() -> None:
    warnings.simplefilter("ignore")
    print(describe_machine("qiskit", "qiskit-aer", "quimb"))
    parts = {part.__name__: part for part in (fourier, brickwork, qlbm)}
    for name in sys.argv[1:] or ["fourier", "brickwork"]:
        for row in parts[name]():
            print(described(row), flush=True)


if __name__ == "__main__":
    main()
