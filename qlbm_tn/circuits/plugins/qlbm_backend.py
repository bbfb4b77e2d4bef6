"""A backend for the qlbm package, which only accepts one of Aer's."""

from typing import Any

from qlbm_tn.circuits.engine import Engine
from qlbm_tn.circuits.plugins.backend import RUN_OPTIONS, gate_target, run_job
from qlbm_tn.circuits.run import circuit_settings
from qlbm_tn.errors import require_extra

require_extra("qiskit_aer", "aer", "the backend for the qlbm package")

from qiskit_aer import AerSimulator  # noqa: E402


class QlbmBackend(AerSimulator):  # type: ignore[misc]
    """``QiskitBackend`` in the form that the qlbm package accepts as its ``execution_backend``.

    That package sends the whole circuit again for each step. So the state of the last circuit is kept, and a circuit
    that begins with it goes on from there. Use ``statevector_sampling=False`` and ``statevector_snapshots=False``.

    Args:
        epsilon: the budget for the error of the state, after any number of steps.
        max_bond: a cap on the bond dimension.
        device: "cpu", "cuda", "cuda:N" or "auto".
        seed: for the shots, since qlbm passes none.

    Attributes:
        error_bounds: that of each circuit that has been run, since qlbm keeps only the counts.
    """

    def __init__(
        self, epsilon: float = 1e-6, max_bond: int | None = None, device: str = "auto", seed: int | None = None
    ) -> None:
        super().__init__()
        self._engine, self._seed = Engine(circuit_settings(epsilon, max_bond, device), remembers=True), seed
        self._own_target = gate_target()
        self.error_bounds: list[float] = []

    @property
    def target(self) -> Any:
        """That of ``QiskitBackend``, which has no limit on the qubits."""
        return self._own_target

    def run(self, circuits: Any, parameter_binds: Any = None, **options: Any) -> Any:
        """Run circuits, as ``QiskitBackend.run`` does.

        Args:
            circuits: one circuit, or a list of them.
            parameter_binds: not supported. Assign the parameters first.
            **options: ``shots``, ``seed_simulator``, ``memory`` and ``noise_model``.

        Returns:
            A job that has finished.
        """
        given = {"parameter_binds": parameter_binds}
        given |= {name: getattr(self.options, name) for name in RUN_OPTIONS if getattr(self.options, name) is not None}
        if self._seed is not None:
            given["seed_simulator"] = self._seed + len(self.error_bounds)
        job = run_job(self, self._engine, circuits, RUN_OPTIONS | given | options)
        self.error_bounds += [one.metadata["error_bound"] for one in job.result().results]
        return job
