"""Sums of Pauli strings, and their expectation values in an MPS."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qlbm_tn.support.floats import Array
from qlbm_tn.support.values import refusal
from qlbm_tn.tensor.mps import MPS

PAULIS = {"X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}
# Qiskit's letters for the projectors on their eigenstates.
PAULIS |= {
    letter: (np.eye(2) + sign * PAULIS[name]) / 2
    for name, pair in zip("XYZ", ("+-", "rl", "01"), strict=True)
    for letter, sign in zip(pair, (1, -1), strict=True)
}

Term = tuple[complex, dict[int, Array]]  # the coefficient, and the matrix on each qubit that has one


def read_observable(observable: Any, qubits: int) -> list[Term]:
    pairs: Iterable[tuple[Any, Any]]
    if isinstance(observable, str):
        pairs = [(observable, 1.0)]
    elif isinstance(observable, Mapping):
        pairs = observable.items()
    elif hasattr(observable, "to_label"):
        pairs = [(observable.to_label().lstrip("-i"), (-1j) ** observable.phase)]
    else:
        pairs = observable.to_list() if hasattr(observable, "to_list") else [(None, 0)]
    terms = []
    for label, coefficient in pairs:
        if not (isinstance(label, str) and len(label) == qubits and set(label) <= {"I", *PAULIS}):
            expected = f"a SparsePauliOp, or strings of {qubits} letters from I, X, Y and Z, with the qubit 0 last"
            raise refusal("observable", label or observable, f"expected {expected}.")
        try:
            number = complex(coefficient)
        except (TypeError, ValueError):
            number = complex(np.nan)
        if not np.isfinite(number):
            raise refusal(f'the coefficient of "{label}"', coefficient, "expected a finite number.")
        terms.append((number, {qubit: PAULIS[letter] for qubit, letter in enumerate(reversed(label)) if letter != "I"}))
    return terms


def _carried(environment: Array, core: Array, matrix: Array | None = None) -> Array:
    ket = (environment @ core.reshape(len(core), -1)).reshape(core.shape)
    return core.reshape(-1, core.shape[2]).conj().T @ (ket if matrix is None else matrix @ ket).reshape(
        -1, core.shape[2]
    )


def expectations(state: MPS, sites: Sequence[int], terms: Sequence[Term]) -> list[complex]:
    """Of each term without its coefficient, in the normalised state. ``sites`` holds the site of each qubit."""
    cores, lefts = state.to_host().right_orthonormal().cores, [np.ones((1, 1))]
    for core in cores:
        lefts.append(_carried(lefts[-1], core))
    found = []
    for _, matrices in terms:
        placed = {sites[qubit]: matrix for qubit, matrix in matrices.items()}
        environment = lefts[min(placed, default=0) if placed else -1]
        for site in range(min(placed, default=0), max(placed, default=-1) + 1):
            environment = _carried(environment, cores[site], placed.get(site))
        found.append(complex(np.trace(environment) / lefts[-1].item()))
    return found
