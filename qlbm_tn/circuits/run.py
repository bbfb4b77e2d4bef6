"""``run_circuit``, and what it returns."""

import cmath
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qlbm_tn.backends.devices import Placed
from qlbm_tn.circuits import evolution
from qlbm_tn.circuits.contraction import MOST_GATES, GateNetwork, overlap_of
from qlbm_tn.circuits.engine import Engine, counted, drawn, with_readout
from qlbm_tn.circuits.evolution import Branch, TooWideError
from qlbm_tn.circuits.program import Program, Unitary
from qlbm_tn.circuits.reading import read_circuit
from qlbm_tn.errors import AccuracyWarning, warn
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.field import draws
from qlbm_tn.support.floats import Array
from qlbm_tn.support.memory import require_memory
from qlbm_tn.support.values import refusal
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import orthonormalisation_allowance
from qlbm_tn.tensor.readout import rows_through

PAULIS = {"X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}
# Qiskit's letters for the projectors on their eigenstates.
PAULIS |= {
    letter: (np.eye(2) + sign * PAULIS[name]) / 2
    for name, pair in zip("XYZ", ("+-", "rl", "01"), strict=True)
    for letter, sign in zip(pair, (1, -1), strict=True)
}

Term = tuple[complex, dict[int, Array]]  # the coefficient, and the matrix on each qubit that has one
# An MPS on more qubits than the first is given up at a bond above the second, if the circuit can be contracted.
_FEW_QUBITS, _WIDE = 22, 256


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
    ket = ket if matrix is None else matrix @ ket
    return core.reshape(-1, core.shape[2]).conj().T @ ket.reshape(-1, core.shape[2])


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


class CircuitRun(Placed):
    """The state that a circuit ends in, before the measurements that nothing follows.

    Where it measures or resets earlier than that, the state is that of one run, whose ``outcomes`` were drawn. Under
    noise it is one trajectory, and ``counts`` draws a new one for each shot.

    Attributes:
        method: "mps", or "contraction" for a circuit that is too wide for an MPS but shallow.
        error_bound: a bound on the 2-norm of the error of the state, and so on that of any amplitude.
        certified: False for a contraction, which drops nothing but whose rounding is only estimated.
        max_bond: the largest bond dimension that was reached, or 0 for a contraction.
        outcomes: of the measurements and the resets in mid-circuit, in their order.
        device: where it ran.
        seconds: how long it took.
    """

    def __init__(self, program: Program, engine: Engine, seed: Any) -> None:
        began = time.perf_counter()
        self._program, self._engine = program, engine
        self._network: GateNetwork | None = None
        self._seed = draws(0, seed, 0)[1].integers(2**63)
        self.method, self.certified, self.max_bond, self.device = "mps", True, 0, "cpu"
        self.outcomes: tuple[int, ...] = ()
        self._found: Branch | None = None
        self._may_contract = not (engine.settings.max_bond or program.dynamic) and len(program.wires) > _FEW_QUBITS
        try:
            branch = self._found = self._evolved()
        except TooWideError:
            self.method, self.certified, self.seconds = "contraction", False, time.perf_counter() - began
            return
        self.max_bond, self.device = branch.max_bond, branch.placement.name
        self.outcomes = tuple(draw.value for draw in branch.draws)
        self.error_bound, self.seconds = self._bound(branch), time.perf_counter() - began
        # What counts for noise is the error of all trajectories together, and an unlikely one does not magnify that.
        engine.require_within(program.bound_of(branch.spent) if program.noisy else self.error_bound, branch, self)

    def __repr__(self) -> str:
        figures = f"max_bond={self.max_bond}, error_bound={self.error_bound:.3g}"
        return f"CircuitRun({len(self._program.wires)} qubits, {self.method}, {figures})"

    def _held(self) -> Any:
        return (found := self.__dict__.get("_found")) and found.state

    def _bound(self, branch: Branch) -> float:
        return self._program.bound_of(branch.bound) + 2 * orthonormalisation_allowance(branch.state)

    def _watch(self, bond: int) -> None:
        gates = [one for one in self._program.instructions if isinstance(one, Unitary)] if bond > _WIDE else []
        if self._may_contract and 0 < len(gates) <= MOST_GATES:
            self._may_contract, network = False, GateNetwork(gates, len(self._program.wires))
            if (rounding := network.rounding()) is not None and rounding <= self._engine.settings.epsilon:
                self._network, self.error_bound = network, rounding
                raise TooWideError

    def _evolved(self) -> Branch:
        """An unlikely outcome magnifies the error, so the same draws may be taken again with a tighter budget."""
        share, epsilon, program = 1.0, self._engine.settings.epsilon, self._program
        plain = not (program.noisy or any(any(getattr(one, "misread", ())) for one in program.instructions))
        for _ in range(3):
            ((branch, _),) = self._engine.finished(program, 1, np.random.default_rng(self._seed), share, self._watch)
            if self._bound(branch) > epsilon and plain and len(self._program.wires) <= evolution.MOST_QUBITS:
                branch.bound = min(branch.bound, evolution.conditional_error(self._program, branch.draws, branch.spent))
            if self._bound(branch) <= epsilon or branch.capped or not branch.draws or self._program.noisy:
                break
            share *= epsilon / branch.bound / 4
        return branch

    def _as_mps(self) -> Branch:
        """After a contraction, the MPS is only made if it is asked for, and the bound then covers it too."""
        if self._found is None:
            branch = self._found = self._evolved()
            self.error_bound, self.max_bond = max(self.error_bound, self._bound(branch)), branch.max_bond
            self._engine.require_within(self.error_bound, branch, self)
        return self._found

    @property
    def _sites(self) -> list[int]:
        return [self._as_mps().sites[wire] for wire in self._program.wires]

    @property
    def state(self) -> MPS:
        """The MPS, with one site for each qubit. ``qubits`` gives their order."""
        return self._as_mps().state * cmath.exp(1j * self._program.phase)

    @property
    def qubits(self) -> tuple[int, ...]:
        """The qubit at each site of ``state``."""
        return tuple(np.argsort(self._sites).tolist())

    def statevector(self) -> Array:
        """The whole vector in Qiskit's order, in which the qubit 0 is the least significant bit.

        Raises:
            InputError: if it would not fit in memory.
        """
        count = len(self._program.wires)
        require_memory(48 * 2**count, f"a statevector of {count} qubits", "Use amplitude, counts or expectation.")
        return self.state.to_numpy().reshape([2] * count).transpose(self._sites[::-1]).ravel()

    def amplitude(self, bits: str) -> complex:
        """The amplitude of one basis state, within ``error_bound``.

        Args:
            bits: a 0 or a 1 for each qubit, with the qubit 0 last, as Qiskit writes them.

        Returns:
            That amplitude.

        Raises:
            InputError: for any other string.
        """
        wires, digits = self._program.wires, bits.replace(" ", "")[::-1] if isinstance(bits, str) else ""
        if len(digits) != len(wires) or set(digits) - {"0", "1"}:
            raise refusal("bits", bits, f"expected a string of {len(wires)} zeros and ones, with the qubit 0 last.")
        if self._network:
            value = self._network.amplitude([int(digits[k]) for k in np.argsort(wires)])
            return value * cmath.exp(1j * self._program.phase)
        state, values = self.state.to_host(), np.array([[int(digits[qubit]) for qubit in self.qubits]])
        return complex(rows_through(state.cores, values).item() * 2.0**state.exponent)

    def overlap(self, other: "CircuitRun") -> complex:
        """The inner product <self|other>, within the sum of the two error bounds and their product.

        Args:
            other: a run on as many qubits. Its sites may have any order.

        Returns:
            That product.

        Raises:
            InputError: for anything else, or if the two orders differ so much that the product is out of reach.
        """
        if not isinstance(other, CircuitRun) or len(other.qubits) != len(self.qubits):
            raise refusal("other", other, f"expected the run of a circuit on {len(self.qubits)} qubits.")
        if other.qubits == self.qubits:
            return complex(self.state.to_host().dot(other.state.to_host()))
        return overlap_of((self.state, self.qubits), (other.state, other.qubits))

    def counts(self, shots: int, seed: Any = None) -> dict[str, int]:
        """Run the measurements. Those in mid-circuit are drawn anew for each shot.

        Args:
            shots: how often.
            seed: for ``numpy.random.default_rng``.

        Returns:
            How often each value of the classical bits came up, as in Qiskit's ``get_counts``. A circuit without
            measurements has all its qubits measured.
        """
        program = with_readout(self._program)
        if program.dynamic:
            return counted(self._engine.shots(program, shots, seed).values, program)
        return counted(drawn(self._as_mps(), program, *draws(shots, seed, len(program.wires) + program.bits)), program)

    def expectation(self, observable: Any) -> Any:
        """The expectation value of a sum of Pauli strings, within ``expectation_bound``.

        Args:
            observable: a ``SparsePauliOp``, a ``Pauli``, a string such as "ZZI", or a dict of those with coefficients.

        Returns:
            A float, or a complex number if a coefficient is not real.
        """
        terms, wires = read_observable(observable, len(self._program.wires)), self._program.wires
        if self._program.noisy:
            remedy = "Average it over seeds, or use counts."
            warn(f"under noise this is the value in one trajectory. {remedy}", AccuracyWarning)
        if self._network:
            values = [self._network.expectation({wires[k]: matrix for k, matrix in own.items()}) for _, own in terms]
        else:
            values = expectations(self._as_mps().state, self._sites, terms)
        total = sum(coefficient * value.real for (coefficient, _), value in zip(terms, values, strict=True))
        return total if any(coefficient.imag for coefficient, _ in terms) else float(np.real(total))

    def expectation_bound(self, observable: Any) -> float:
        """Bound the error of an expectation value.

        Args:
            observable: as for ``expectation``.

        Returns:
            How far ``expectation(observable)`` may be from the exact value.
        """
        terms = read_observable(observable, len(self._program.wires))
        return 2 * self.error_bound * sum(abs(coefficient) for coefficient, _ in terms)


def circuit_settings(epsilon: float, max_bond: int | None, device: str, strict: bool = True) -> Settings:
    return Settings().updated({"epsilon": epsilon, "max_bond": max_bond, "device": device, "strict": strict})


def run_circuit(
    circuit: Any,
    epsilon: float = 1e-6,
    max_bond: int | None = None,
    device: str = "auto",
    *,
    seed: Any = None,
    strict: bool = True,
    noise_model: Any = None,
) -> CircuitRun:
    """Simulate a quantum circuit as a matrix product state, with a bound on the error.

    Args:
        circuit: a Qiskit circuit, the text of an OpenQASM 2 or 3 program, or a ``Circuit``.
        epsilon: the budget for the 2-norm of the error of the state.
        max_bond: a cap on the bond dimension.
        device: "cpu", "cuda", "cuda:N", or "auto" for the GPU where it should win.
        seed: for the outcomes of measurements in mid-circuit, and for noise.
        strict: whether a missed budget raises ``BudgetError``, or only warns.
        noise_model: Aer's ``NoiseModel``. One of our own circuits is first transpiled to its ``basis_gates``.

    Returns:
        The run, from which amplitudes, counts and expectation values are read.

    Raises:
        InputError: before any work, for an instruction that is not supported, an unbound parameter or bad text.
        BudgetError: if ``epsilon`` cannot be met. Its ``result`` is the run, with its true bound.

    Example:
        >>> text = 'OPENQASM 2.0; include "qelib1.inc"; qreg q[2]; h q[0]; cx q[0], q[1];'
        >>> round(qt.run_circuit(text).expectation("ZZ"), 6)
        1.0
    """
    settings = circuit_settings(epsilon, max_bond, device, strict)
    return CircuitRun(read_circuit(circuit, noise_model), Engine(settings), seed)
