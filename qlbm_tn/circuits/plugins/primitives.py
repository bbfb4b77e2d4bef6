"""Qiskit's sampler and estimator."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from qlbm_tn.backends.devices import on_callers_device
from qlbm_tn.circuits.engine import Engine
from qlbm_tn.circuits.reading import read_circuit
from qlbm_tn.circuits.run import CircuitRun, circuit_settings
from qlbm_tn.errors import InputError, require_extra

require_extra("qiskit", "qiskit", "a Qiskit primitive")

from qiskit import primitives  # noqa: E402
from qiskit.primitives.containers.estimator_pub import EstimatorPub  # noqa: E402
from qiskit.primitives.containers.sampler_pub import SamplerPub  # noqa: E402


def _job(each: Callable[..., Any], pubs: list[Any]) -> Any:
    """Every circuit is read first, so that a bad one is refused before any work."""
    bound = (np.ndenumerate(pub.parameter_values.bind_all(pub.circuit)) for pub in pubs)
    programs = [{place: read_circuit(circuit) for place, circuit in circuits} for circuits in bound]
    work = on_callers_device(lambda: primitives.PrimitiveResult([*map(each, pubs, programs)], {"version": 2}))
    job = primitives.PrimitiveJob(work)
    job._submit()
    return job


def _metadata(pub: Any, runs: Iterable[Any]) -> dict[str, Any]:
    return {"circuit_metadata": pub.circuit.metadata, "error_bound": max((r.error_bound for r in runs), default=0.0)}


def _bit_array(values: list[int], bits: list[int], pub: Any) -> Any:
    """Of a register that has these of the classical bits. Qiskit's ``from_samples`` takes nothing that is empty."""
    size = -(-len(bits) // 8)
    numbers = (sum((value >> bit & 1) << k for k, bit in enumerate(bits)) for value in values)
    packed = np.frombuffer(bytearray(b"".join(number.to_bytes(size, "big") for number in numbers)), np.uint8)
    return primitives.BitArray(packed.reshape(*pub.shape, pub.shots, size), len(bits))


class QiskitSampler(primitives.BaseSamplerV2):  # type: ignore[misc]
    """Qiskit's V2 sampler, on ``run_circuit``. The ``metadata`` of each result has its ``error_bound``.

    Args:
        epsilon: the budget for the error of each state.
        max_bond: a cap on the bond dimension.
        device: "cpu", "cuda", "cuda:N" or "auto".
        default_shots: for a run that names none.
        seed: for the shots.

    Attributes:
        default_shots: as it was given.
        seed: as it was given.
    """

    def __init__(
        self,
        epsilon: float = 1e-6,
        max_bond: int | None = None,
        device: str = "auto",
        *,
        default_shots: int = 1024,
        seed: Any = None,
    ) -> None:
        self._engine = Engine(circuit_settings(epsilon, max_bond, device))
        self.default_shots, self.seed = default_shots, seed

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> Any:
        """Sample each circuit at each of its parameter values.

        Args:
            pubs: circuits, or tuples of a circuit, its parameter values and its shots.
            shots: for those that name none.

        Returns:
            A job that runs in a thread. Its ``result()`` waits for it.

        Raises:
            InputError: before any work, for a circuit that cannot be run.
        """
        random = np.random.default_rng(self.seed)

        def sampled(pub: Any, programs: dict[Any, Any]) -> Any:
            runs = [self._engine.shots(program, pub.shots, random) for program in programs.values()]
            values = [value for run in runs for value in run.values]
            places = {own.name: [pub.circuit.find_bit(bit).index for bit in own] for own in pub.circuit.cregs}
            data = {name: _bit_array(values, bits, pub) for name, bits in places.items()}
            metadata = {"shots": pub.shots} | _metadata(pub, runs)
            return primitives.SamplerPubResult(primitives.DataBin(**data, shape=pub.shape), metadata)

        return _job(sampled, [SamplerPub.coerce(pub, self.default_shots if shots is None else shots) for pub in pubs])


class QiskitEstimator(primitives.BaseEstimatorV2):  # type: ignore[misc]
    """Qiskit's V2 estimator, on ``run_circuit``. It draws no shots, so its standard errors are 0.

    The ``metadata`` of each result has the ``error_bound`` of its states, and an ``expectation_bound`` for each value.

    Args:
        epsilon: the budget for the error of each state.
        max_bond: a cap on the bond dimension.
        device: "cpu", "cuda", "cuda:N" or "auto".
        default_precision: for a run that names none.
        seed: as Qiskit's estimator takes one. Nothing is drawn with it.

    Attributes:
        default_precision: as it was given.
        seed: as it was given.
    """

    def __init__(
        self,
        epsilon: float = 1e-6,
        max_bond: int | None = None,
        device: str = "auto",
        *,
        default_precision: float = 0.0,
        seed: Any = None,
    ) -> None:
        self._engine = Engine(circuit_settings(epsilon, max_bond, device))
        self.default_precision, self.seed = default_precision, seed

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> Any:
        """Work out the observables of each circuit at each of its parameter values.

        Args:
            pubs: tuples of a circuit, its observables and its parameter values.
            precision: only recorded, as no shots are drawn.

        Returns:
            A job that runs in a thread. Its ``result()`` waits for it.

        Raises:
            InputError: for a circuit that cannot be run, or that measures in mid-circuit.
        """
        precision = self.default_precision if precision is None else precision
        return _job(self._estimated, [EstimatorPub.coerce(pub, precision) for pub in pubs])

    def _estimated(self, pub: Any, programs: dict[Any, Any]) -> Any:
        runs = np.empty(pub.parameter_values.shape, object)
        for place, program in programs.items():
            if not program.deterministic:
                raise InputError("the estimator takes no measurements or resets in mid-circuit. Use the sampler.")
            runs[place] = CircuitRun(program, self._engine, 0)
        paired = np.broadcast_arrays(runs, np.asarray(pub.observables))
        pairs = list(zip(*(array.ravel() for array in paired), strict=True))
        values = np.reshape([np.real(run.expectation(observable)) for run, observable in pairs], pub.shape)
        bounds = np.reshape([run.expectation_bound(observable) for run, observable in pairs], pub.shape)
        metadata = {"target_precision": pub.precision} | _metadata(pub, runs.flat) | {"expectation_bound": bounds}
        return primitives.PubResult(primitives.DataBin(evs=values, stds=np.zeros(pub.shape), shape=pub.shape), metadata)
