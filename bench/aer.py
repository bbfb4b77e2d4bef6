"""Our exported circuit on Qiskit Aer, beside method="dilated" on the same whole state, on one thread."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import qiskit
from qiskit_aer import AerSimulator

import qlbm_tn as qt
from common import Row, hill

STEPS, EPSILON = 7, 1e-8


def _dilated(problem: qt.Problem, epsilon: float) -> Any:
    return qt.simulate(problem, epsilon, "dilated", "cpu")


def circuits() -> Iterator[Row]:
    """Handing Aer the initial state and transpiling are not timed. Its MPS runs the smallest case alone."""
    for bits in (3, 6, 8):
        problem = hill(bits, "uniform", STEPS)
        result = min((_dilated(problem, EPSILON) for _ in range(2)), key=lambda run: run.seconds)
        exact, qubits = _dilated(problem, 1e-11).statevector(), result.details["qubits"]
        first = _dilated(problem.replace(steps=0), 1e-12).statevector()
        common = {"case": f"{2**bits} x {2**bits}", "qubits": qubits}
        error = float(np.linalg.norm(result.statevector() - exact))
        yield common | {"method": "qlbm-tn dilated", "seconds": result.seconds, "true_error": error, "ratio": 1.0}
        for method in ("statevector", "matrix_product_state")[: 2 if bits == 3 else 1]:
            simulator = AerSimulator(method=method, max_parallel_threads=1)
            body = qiskit.transpile(
                qt.circuit(problem, prepare=False).to_qiskit(),
                simulator,
                optimization_level=1,
                qubits_initially_zero=False,
            )
            seconds = []
            for gates in (body.copy_empty_like(), body):
                whole = body.copy_empty_like()
                if method == "statevector":
                    whole.initialize(first / np.linalg.norm(first), range((len(first) - 1).bit_length()))
                else:
                    loading = dataclasses.replace(qt.circuit(problem), steps=0).to_qiskit()
                    whole.compose(qiskit.transpile(loading, basis_gates=["u", "cx"]), inplace=True)
                whole.compose(gates, inplace=True)
                whole.save_statevector()
                start = time.perf_counter()
                state = simulator.run(whole, shots=1).result().get_statevector()
                seconds.append(time.perf_counter() - start)
            phase = np.vdot(state, exact)  # transpiling and initialize lose the global one
            error = float(np.linalg.norm(np.asarray(state) * phase / abs(phase) - exact))
            taken = seconds[1] - seconds[0]
            yield common | {
                "method": f"Aer {method}",
                "seconds": taken,
                "true_error": error,
                "ratio": taken / result.seconds,
            }
