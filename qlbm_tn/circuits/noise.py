"""Aer's ``NoiseModel``, as the channels and the misreadings that belong to each instruction of a circuit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import library
from qiskit.quantum_info import Pauli

from qlbm_tn.circuits.program import Channel, Kraus, Measure, Unitary, packed
from qlbm_tn.errors import InputError
from qlbm_tn.support.values import refusal

# A name or a label, and its qubits. With None for those, the error holds wherever no other does.
_Place = tuple[str, tuple[int, ...] | None]


def _case(instructions: Sequence[Mapping[str, Any]]) -> tuple[Unitary | Measure | Kraus, ...]:
    found: list[Unitary | Measure | Kraus] = []
    standard = library.get_standard_gate_name_mapping()
    for one in instructions:
        name, qubits, params = one["name"], tuple(one["qubits"]), one.get("params", [])
        if name == "reset":
            found.append(Measure(qubits[0], None))
        elif name == "kraus":
            found.append(Kraus(qubits, tuple(map(packed, params))))
        elif name == "pauli":
            letters = zip(qubits, reversed(params[0]), strict=True)
            found += [Unitary((), (k,), packed(Pauli(letter).to_matrix())) for k, letter in letters if letter != "I"]
        elif name == "unitary":
            found.append(Unitary((), qubits, packed(params[0])))
        elif not hasattr(standard.get(name), "__array__"):
            raise InputError(f'noise_model has an error with the instruction "{name}", which is not supported.')
        elif name != "id":
            found.append(Unitary((), qubits, packed(np.asarray(standard[name].base_class(*params)))))
    return tuple(found)


class Noise:
    """``used`` says whether any error has been asked for and found."""

    def __init__(self, model: Any) -> None:
        if not all(hasattr(model, name) for name in ("to_dict", "noise_instructions", "basis_gates")):
            raise refusal("noise_model", model, "expected a NoiseModel of qiskit_aer.noise.")
        self._channels: dict[_Place, Channel] = {}
        self._misread: dict[_Place, tuple[float, float]] = {}
        self.basis_gates, self.used = list(model.basis_gates), False
        self.of_delays = bool(getattr(model, "_custom_noise_passes", None))  # Aer gives those no public name
        for error in model.to_dict()["errors"]:
            places = [
                (name, qubits and tuple(qubits))
                for name in error["operations"]
                for qubits in error.get("gate_qubits", [None])
            ]
            chances = error["probabilities"]
            if error["type"] == "qerror":
                channel = Channel(
                    (), tuple((np.array(chances) / sum(chances)).tolist()), tuple(map(_case, error["instructions"]))
                )
                self._channels |= dict.fromkeys(places, channel)
            elif len(chances) == 2:
                self._misread |= dict.fromkeys(places, (float(chances[0][1]), float(chances[1][0])))
            else:
                raise InputError("noise_model has a read-out error on several qubits, and each is measured on its own.")

    def __bool__(self) -> bool:
        return bool(self._channels or self._misread)

    def channel(self, name: str, qubits: Sequence[int]) -> Channel | None:
        found = self._channels.get((name, tuple(qubits))) or self._channels.get((name, None))
        self.used |= bool(found)
        return found and found._replace(qubits=tuple(qubits))

    def measurement(self, qubit: int, bit: int, name: str = "measure") -> list[Channel | Measure]:
        """As in Aer, its own noise comes before it."""
        misread = self._misread.get(("measure", (qubit,))) or self._misread.get(("measure", None), (0.0, 0.0))
        self.used |= any(misread)
        channel = self.channel(name, [qubit])
        return [*([channel] if channel else []), Measure(qubit, bit, misread)]
