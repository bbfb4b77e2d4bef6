"""A Qiskit backend."""

import collections
import time
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

from qlbm_tn.circuits.engine import Engine
from qlbm_tn.circuits.program import Program
from qlbm_tn.circuits.reading import read_circuit
from qlbm_tn.circuits.run import CircuitRun, circuit_settings
from qlbm_tn.errors import InputError, require_extra
from qlbm_tn.support.values import read_count, suggestion
from qlbm_tn.version import __version__

require_extra("qiskit", "qiskit", "the Qiskit backend")

from qiskit.circuit import BoxOp, ForLoopOp, IfElseOp, Instruction, library  # noqa: E402
from qiskit.providers import BackendV2, JobStatus, JobV1, Options  # noqa: E402
from qiskit.quantum_info import Statevector  # noqa: E402
from qiskit.result import Result  # noqa: E402
from qiskit.transpiler import Target  # noqa: E402

from qlbm_tn.circuits.from_qiskit import is_from_aer  # noqa: E402

RUN_OPTIONS = {"shots": 1024, "seed_simulator": None, "memory": False, "noise_model": None}
_SAVE = "save_statevector"


class FinishedJob(JobV1):  # type: ignore[misc]
    """The work is done before it is made."""

    def __init__(self, backend: Any, result: Any) -> None:
        super().__init__(backend, result.job_id)
        self._result = result

    def submit(self) -> None:
        """It has already run."""

    def result(self, timeout: float | None = None) -> Any:
        return self._result

    def status(self) -> Any:
        return JobStatus.DONE


def _read_with_saves(circuit: Any, noise_model: Any) -> tuple[Program, dict[str, Program]]:
    """Its program and, for the label of each of Aer's ``save_statevector``, the program that leads up to that."""
    if _SAVE not in getattr(circuit, "count_ops", dict)():
        return read_circuit(circuit, noise_model), {}
    rest, saves = circuit.copy_empty_like(), {}
    for item in circuit.data:
        if not is_from_aer(item.operation, _SAVE):
            rest.append(item)
            continue
        saves[item.label] = program = read_circuit(rest)
        each_shot = getattr(item.operation, "_subtype", "single") != "single"
        if noise_model is not None or program.readout or not program.deterministic or each_shot:
            when = "before any measurement, without noise, and for all shots at once"
            raise InputError(f"{_SAVE} is only supported {when}.")
    return read_circuit(rest), saves


def run_job(backend: Any, engine: Engine, circuits: Any, options: Mapping[str, Any]) -> FinishedJob:
    for name, value in options.items():
        if name not in RUN_OPTIONS and value is not None:
            raise InputError(f'unknown option "{name}". {suggestion(name, RUN_OPTIONS)}')
    given = circuits if isinstance(circuits, Sequence) and not isinstance(circuits, str) else [circuits]
    programs = [_read_with_saves(circuit, options["noise_model"]) for circuit in given]
    shots, first_seed = read_count("shots", options["shots"], 1), options["seed_simulator"]
    first_seed = None if first_seed is None else read_count("seed_simulator", first_seed, 0)
    results: list[dict[str, Any]] = []
    for index, (circuit, (program, saves)) in enumerate(zip(given, programs, strict=True)):
        began, seed = time.perf_counter(), None if first_seed is None else first_seed + index
        saved = {label: CircuitRun(before, engine, 0) for label, before in saves.items()}
        values, bound, bond, device = engine.shots(program, shots, seed)
        bound = max([bound, *(run.error_bound for run in saved.values())])
        data: dict[str, Any] = {"counts": collections.Counter(map(hex, values))} if program.bits else {}
        data |= {"memory": [*map(hex, values)]} if options["memory"] else {}
        data |= {label: Statevector(run.statevector()) for label, run in saved.items()}
        header = {"name": getattr(circuit, "name", f"circuit-{index}"), "metadata": getattr(circuit, "metadata", {})}
        header |= {"memory_slots": program.bits, "n_qubits": len(program.wires)}
        header["creg_sizes"] = [[name, len(bits)] for name, bits in program.registers.items()]
        result = {"shots": shots, "success": True, "status": "DONE", "seed_simulator": seed, "data": data}
        result["metadata"] = {"error_bound": bound, "max_bond": bond, "device": device}
        results.append(result | {"header": header, "time_taken": time.perf_counter() - began})
    whole = {"backend_name": backend.name, "backend_version": __version__, "job_id": str(uuid.uuid4())}
    whole |= {"success": True, "status": "COMPLETED"}
    whole["metadata"] = {"error_bound": max((one["metadata"]["error_bound"] for one in results), default=0.0)}
    return FinishedJob(backend, Result.from_dict(whole | {"results": results}))


def gate_target() -> Any:
    """Any of these on any qubits, so that transpiling leaves them as they are."""
    target = Target(num_qubits=None)
    for name, gate in library.get_standard_gate_name_mapping().items():
        target.add_instruction(gate, name=name)
    controlled = {"mcx": library.MCXGate, "mcphase": library.MCPhaseGate, "mcmt": library.MCMTGate}
    flow = {"if_else": IfElseOp, "for_loop": ForLoopOp, "box": BoxOp}
    for name, kind in (controlled | flow | {"unitary": library.UnitaryGate, _SAVE: Instruction}).items():
        target.add_instruction(kind, name=name)
    return target


class QiskitBackend(BackendV2):  # type: ignore[misc]
    """A Qiskit backend that runs circuits as ``run_circuit`` does. They need no transpiling.

    Each entry of a result's ``results`` has ``error_bound``, ``max_bond`` and ``device`` in its ``metadata``.

    Args:
        epsilon: the budget for the error of the state of each circuit.
        max_bond: a cap on the bond dimension.
        device: "cpu", "cuda", "cuda:N" or "auto".
        strict: whether a missed budget raises ``BudgetError``, or only warns.
        noise_model: Aer's ``NoiseModel``, for every run that is given no other.
    """

    def __init__(
        self,
        epsilon: float = 1e-6,
        max_bond: int | None = None,
        device: str = "auto",
        *,
        strict: bool = True,
        noise_model: Any = None,
    ) -> None:
        description = "Matrix product states with an error bound"
        super().__init__(name="qlbm_tn", description=description, backend_version=__version__)
        self._settings, self._target = circuit_settings(epsilon, max_bond, device, strict), gate_target()
        self.set_options(noise_model=noise_model)

    @classmethod
    def _default_options(cls) -> Any:
        return Options(**RUN_OPTIONS)

    @property
    def target(self) -> Any:
        """Qiskit's standard gates, those with any number of controls, and conditions."""
        return self._target

    @property
    def max_circuits(self) -> None:
        """There is no limit."""

    def run(self, run_input: Any, **options: Any) -> Any:
        """Run circuits.

        Args:
            run_input: one circuit, or a list of them.
            **options: ``shots``, ``seed_simulator``, ``memory`` and ``noise_model``, as for Aer.

        Returns:
            A job that has finished.

        Raises:
            InputError: before any work, for a circuit or a noise model that cannot be run.
            BudgetError: if ``epsilon`` cannot be met.
        """
        return run_job(self, Engine(self._settings), run_input, dict(self.options.items()) | options)
