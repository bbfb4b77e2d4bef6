"""The smooth encoding: its gates, a dilated run through them, Aer on its export, and a noisy run beside Aer's MPS.

python bench/gates.py
"""

import warnings

import numpy as np
import qiskit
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


def report_noise(shots: int = 100) -> None:
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(1e-3, 2), "cx")
    model.add_all_qubit_readout_error([[0.99, 0.01], [0.02, 0.98]])
    problem = qt.Problem([2**13, 2**12], 0.8, 1, ["1e-3*sin(2*pi*y/Ny)", 0], "2 + cos(2*pi*x/Nx)")
    circuit = qt.circuit(problem, "smooth", epsilon=1e-6).to_qiskit()
    circuit = qiskit.transpile(circuit, basis_gates=model.basis_gates, optimization_level=1, seed_transpiler=0)
    circuit.measure_all()
    backends = {"ours": qt.QiskitBackend(1e-4, noise_model=model)}
    backends["Aer"] = AerSimulator(method="matrix_product_state", noise_model=model)
    seconds = {
        name: timed(lambda own=own: own.run(circuit, shots=shots, seed_simulator=1).result())[0]
        for name, own in backends.items()
    }
    row = {"qubits": circuit.num_qubits, "CX": circuit.count_ops()["cx"], "shots": shots, "seconds": seconds["ours"]}
    print("noise:", described(row | {"times as fast as Aer's MPS": seconds["Aer"] / seconds["ours"]}))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(describe_machine("qiskit_aer"))
    qt.simulate(vortex(12, 1e-3, 1), 1e-3, "dilated", encoding="smooth")  # to compile
    report_gates()
    report_aer()
    report_noise()
