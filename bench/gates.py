"""The smooth encoding: its gates, a dilated run through them, Aer on its export, and a noisy run beside Aer's MPS.

python bench/gates.py
"""

import multiprocessing
import resource
import warnings

import numpy as np
import qiskit
from qiskit.quantum_info import random_unitary
from qiskit_aer import AerSimulator, noise

import qlbm_tn as qt
from common import describe_machine, described, hill
from steady import timed


def vortex(bits: int, speed: float, steps: int) -> qt.Problem:
    velocity = [f"{speed}*sin(2*pi*x/Nx)*cos(2*pi*y/Ny)", f"-{speed}*cos(2*pi*x/Nx)*sin(2*pi*y/Ny)"]
    return hill(bits, "uniform", steps, max(2**bits / 20, 4)).replace(velocity=velocity)


def report_gates() -> None:
    for speed in (1e-4, 0.1):
        for bits in (10, 20):
            rows = qt.resources(vortex(bits, speed, 255), simulate=False).columns["smooth"]
            print(f"speed {speed}, 2^{bits}:", {row: one.value for row, one in rows.items() if "per_step" in row})
        problem = vortex(20, speed, 255)
        (seconds, result), marching = (
            timed(qt.simulate, problem, 1e-5, method, encoding="smooth") for method in ("dilated", "march")
        )
        row = {"seconds": seconds, "over a march's": seconds / marching[0], "bound": result.error_bound}
        print(
            "  dilated:",
            described(row | {key: result.details[key] for key in ("state_error_bound", "state_certified")}),
        )


def report_aer() -> None:
    simulator = AerSimulator(method="statevector")
    for bits in (5, 6):
        problem = vortex(bits, 0.1, 7)
        result, circuit = (
            qt.simulate(problem, 0.02, "dilated", encoding="smooth"),
            qt.circuit(problem, "smooth", epsilon=0.02),
        )
        theirs = circuit.to_qiskit()
        theirs.save_statevector()
        state = simulator.run(qiskit.transpile(theirs, simulator, optimization_level=0)).result().get_statevector()
        exact = qt.simulate(problem, 1e-10, "dense")
        gap = np.asarray(state).reshape(circuit.shape)[0, 0, :5] - exact.amplitudes().to_numpy() / exact.reference_norm
        print(
            f"Aer on {2**bits}^2:", described({"from the LBM": float(np.linalg.norm(gap)), "bound": result.error_bound})
        )


def noisy_circuit(name: str) -> qiskit.QuantumCircuit:
    """On 30 qubits: four layers of brickwork, or the preparation and one step of the LBM on 2^13 x 2^12."""
    if name == "a step of the LBM":
        problem = qt.Problem([2**13, 2**12], 0.8, 1, [0.1, 0.05], "2 + cos(2*pi*x/Nx)")
        return qt.circuit(problem, "smooth", epsilon=1e-6).to_qiskit()
    circuit = qiskit.QuantumCircuit(30)
    for layer in range(4):
        for qubit in range(layer % 2, 29, 2):
            circuit.unitary(random_unitary(4, seed=30 * layer + qubit), [qubit, qubit + 1])
    return circuit


def noisy_seconds(name: str, shots: int, ours: bool) -> tuple[int, float]:
    """With the number of CX. Aer's MPS has no limit on its memory, so this runs in a process that has one."""
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(1e-3, 2), "cx")
    model.add_all_qubit_readout_error([[0.99, 0.01], [0.02, 0.98]])
    circuit = qiskit.transpile(
        noisy_circuit(name), basis_gates=model.basis_gates, optimization_level=1, seed_transpiler=0
    )
    circuit.measure_all()
    theirs = {"method": "matrix_product_state", "matrix_product_state_truncation_threshold": 1e-12}
    backend = qt.QiskitBackend(1e-4, noise_model=model) if ours else AerSimulator(noise_model=model, **theirs)
    return circuit.count_ops()["cx"], timed(lambda: backend.run(circuit, shots=shots, seed_simulator=1).result())[0]


def report_noise(patience: float = 5.0) -> None:
    """Aer is stopped after ``patience`` times our own time, or a minute if that is longer."""
    for name, shots in (("brickwork", 1000), ("a step of the LBM", 2)):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            count, seconds = pool.apply(noisy_seconds, (name, shots, True))
            limit = max(patience * seconds, 60)
            try:
                ratio = f"{pool.apply_async(noisy_seconds, (name, shots, False)).get(limit)[1] / seconds:.2g}"
            except multiprocessing.TimeoutError:
                ratio = f"over {limit / seconds:.2g}"
        print(f"noise, {name}: {count} CX and {shots} shots in {seconds:.2g} s. Aer's MPS takes {ratio} times as long.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(describe_machine("qiskit_aer"))
    qt.simulate(vortex(12, 1e-3, 1), 1e-3, "dilated", encoding="smooth")  # to compile
    report_gates()
    report_aer()
    report_noise()
