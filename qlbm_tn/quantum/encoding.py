"""A block encoding as a value, and its algebra."""

import cmath
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.quantum.circuit import Circuit, relocation
from qlbm_tn.quantum.gates import Controls, Gate, Operation, Oracle, Register, Shift, holding, inverse, prepare
from qlbm_tn.quantum.wiring import Wiring
from qlbm_tn.support.floats import Array
from qlbm_tn.support.values import Finite, Positive, read, read_count, refusal
from qlbm_tn.tensor.chain import MPO
from qlbm_tn.tensor.compress import merge_repeats, simplify

_MOST_MATRIX_QUBITS = 6


@dataclass(frozen=True, eq=False, repr=False)
class BlockEncoding:
    """A unitary whose block with every ancilla at |0>, times ``alpha``, is within ``precision`` of a matrix.

    ``@``, ``+``, ``-`` and ``*`` with a number encode the product, the sum, the difference and the multiple.

    Attributes:
        gates: the operations, in their order. They act on the system's qubits, of which 0 is the most significant, and
            on the ancillas, which are numbered after them.
        qubits: how many the system has.
        ancillas: how many further qubits the gates use.
        alpha: the factor by which the block is smaller than the matrix.
        precision: a bound on the 2-norm of the error of the matrix.

    Example:
        >>> right = qt.BlockEncoding.shift(3)
        >>> (right + right.adjoint()).alpha
        2.0
    """

    gates: Sequence[Operation]
    qubits: int
    ancillas: int = 0
    alpha: float = 1.0
    precision: float = 0.0
    _composed: Callable[[], MPO] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        fields = self.__dict__  # the dataclass is frozen
        fields["gates"] = tuple(self.gates)
        fields["qubits"] = read_count("qubits", self.qubits, 1)
        fields["ancillas"] = read_count("ancillas", self.ancillas, 0)
        fields["alpha"] = read("alpha", self.alpha, Positive, "a finite number above 0")
        if read("precision", self.precision, Finite, "a finite number") < 0:
            raise refusal("precision", self.precision, "expected 0 or more.")
        known = set(range(self.qubits + self.ancillas))
        for index, gate in enumerate(self.gates):
            if not isinstance(gate, Operation):
                raise refusal(f"gates[{index}]", gate, "expected a Gate, a Shift or an Oracle.")
            distinct = len(known.intersection(gate.touched)) == len(gate.touched)
            if not distinct or any(value not in (0, 1) for _, value in gate.controls):
                raise InputError(
                    f"gates[{index}] = {gate}: expected distinct qubits from 0 to {len(known) - 1}, "
                    "with controls on 0 or 1."
                )

    def __repr__(self) -> str:
        return (
            f"BlockEncoding(qubits={self.qubits}, ancillas={self.ancillas}, alpha={self.alpha:.10g}, "
            f"precision={self.precision:.3g}, {len(self.gates)} gates)"
        )

    @property
    def system(self) -> Register:
        """The numbers of the system's qubits."""
        return tuple(range(self.qubits))

    @property
    def ancilla(self) -> Register:
        """The numbers of the ancillas."""
        return tuple(range(self.qubits, self.qubits + self.ancillas))

    @staticmethod
    def identity(qubits: int) -> "BlockEncoding":
        """Encode the identity.

        Args:
            qubits: how many the system has.

        Returns:
            An encoding without gates or ancillas.
        """
        return BlockEncoding((), qubits)

    @staticmethod
    def shift(qubits: int) -> "BlockEncoding":
        """Encode the shift of |k> to |k + 1>, and of the last state to the first.

        Args:
            qubits: how many the system has.

        Returns:
            An encoding without ancillas.
        """
        return BlockEncoding([Shift(tuple(range(read_count("qubits", qubits, 1))))], qubits)

    @staticmethod
    def from_matrix(matrix: Any) -> "BlockEncoding":
        """Encode a small matrix.

        Args:
            matrix: real and square, with a side that is a power of two up to 64.

        Returns:
            An encoding with one ancilla, whose alpha is the norm of the matrix.

        Raises:
            InputError: for any other matrix.
        """
        values = np.array(matrix)
        qubits = (len(np.atleast_1d(values)) - 1).bit_length()
        square = values.shape == (2**qubits,) * 2 and 1 <= qubits <= _MOST_MATRIX_QUBITS
        if not square or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise refusal("matrix", matrix, "expected finite real numbers, in a square of side 2, 4, ... or 64.")
        alpha = float(np.linalg.norm(values * 1.0, 2)) or 1.0
        unitary = dilation(values / alpha)
        return BlockEncoding([Oracle("matrix", (), (qubits, *range(qubits)), lambda _: unitary)], qubits, 1, alpha)

    @functools.cached_property
    def mpo(self) -> MPO:
        """``alpha`` times the block, with one site for each qubit of the system."""
        if self._composed:
            return merge_repeats(self._composed())
        wiring = Wiring([(qubit,) for qubit in (*self.ancilla, *self.system)])
        block = MPO(np.eye(2)[None, :, : 1 if k < self.ancillas else 2, None] for k in range(len(wiring.sites)))
        for factor in wiring.layers(self.gates, selected=self.ancilla).factors:
            block = simplify(factor @ block)
        closed = functools.reduce(np.matmul, (c[:, 0, 0] for c in block.cores[: self.ancillas]), np.ones((1, 1)))
        first, *rest = block.cores[self.ancillas :]
        return merge_repeats(MPO([np.tensordot(closed, first, 1), *rest], block.exponent) * self.alpha)

    def to_matrix(self) -> Array:
        """Return alpha times the block, as a dense matrix.

        Raises:
            InputError: if that would not fit in memory.
        """
        return self.mpo.to_numpy()

    def unitary_mpos(self) -> list[MPO]:
        """The whole unitary, as factors in the order that they apply. Their sites are the ancillas, then the system."""
        return Wiring([(qubit,) for qubit in (*self.ancilla, *self.system)]).layers(self.gates).factors

    def circuit(self, steps: int | None = None) -> Circuit:
        """Build a circuit of this unitary.

        Args:
            steps: how often to apply it, each time followed by the relocation on a counter. Left out, it is applied
                once, without a counter.

        Returns:
            The circuit.
        """
        registers = {"ancilla": self.ancilla, "system": self.system}
        if steps is None:
            return Circuit(registers, (), tuple(self.gates), 1, step_error=self.precision)
        count, start = read_count("steps", steps, 0), self.qubits + self.ancillas
        counter = tuple(range(start, start + count.bit_length()))
        step = (*self.gates, *relocation(counter, self.ancilla))
        return Circuit({"counter": counter} | registers, (), step, count, step_error=self.precision)

    def placed(self, system: int, ancilla: int, controls: Controls = ()) -> list[Operation]:
        """Move the gates to other qubits.

        Args:
            system: the new number of the system's first qubit.
            ancilla: that of the first ancilla.
            controls: pairs of a qubit and a value, which every gate gains as controls.

        Returns:
            The moved gates.
        """
        places = dict(enumerate([*range(system, system + self.qubits), *range(ancilla, ancilla + self.ancillas)]))
        return [gate.moved(places).controlled(controls) for gate in self.gates]

    def adjoint(self) -> "BlockEncoding":
        """Return the encoding of the conjugate transpose."""
        return dataclasses.replace(self, gates=inverse(self.gates), _composed=lambda: self.mpo.adjoint())

    def _joined(self, other: "BlockEncoding", offset: int, mpo: Callable[[], MPO]) -> "BlockEncoding":
        """``other``, from qubit ``offset`` on, and then this one. Each has its own ancillas."""
        qubits = offset + other.qubits
        gates = [*other.placed(offset, qubits), *self.placed(0, qubits + other.ancillas)]
        precision = (self.alpha + self.precision) * other.precision + other.alpha * self.precision
        ancillas = self.ancillas + other.ancillas
        return BlockEncoding(gates, qubits, ancillas, self.alpha * other.alpha, precision, _composed=mpo)

    def __matmul__(self, other: "BlockEncoding") -> "BlockEncoding":
        _require_alike([self, other])
        return self._joined(other, 0, lambda: self.mpo @ other.mpo)

    def tensor(self, other: "BlockEncoding") -> "BlockEncoding":
        """Encode a Kronecker product.

        Args:
            other: the second factor, whose qubits follow those of this one.

        Returns:
            The encoding of the product.
        """
        _require_alike([other])

        def product() -> MPO:
            return MPO([*self.mpo.cores, *other.mpo.cores], self.mpo.exponent + other.mpo.exponent)

        return self._joined(other, self.qubits, product)

    def __add__(self, other: "BlockEncoding") -> "BlockEncoding":
        return self.linear_combination([1, 1], [self, other])

    def __sub__(self, other: "BlockEncoding") -> "BlockEncoding":
        return self.linear_combination([1, -1], [self, other])

    def __mul__(self, factor: complex) -> "BlockEncoding":
        return self.linear_combination([factor], [self])

    __rmul__ = __mul__
    __array_ufunc__ = None

    def __neg__(self) -> "BlockEncoding":
        return self * -1

    @staticmethod
    def linear_combination(
        coefficients: Iterable[complex], encodings: Iterable["BlockEncoding"], alpha: float | None = None
    ) -> "BlockEncoding":
        """Encode a weighted sum. The terms share their ancillas.

        Args:
            coefficients: the weight y_j of each term.
            encodings: the terms, which all have the same number of qubits.
            alpha: the factor of the result, if it is to be above the least, which is the sum of |y_j| alpha_j.

        Returns:
            The encoding of the sum.

        Raises:
            InputError: if the terms do not match, or ``alpha`` is too small.
        """
        factors, terms = list(coefficients), list(encodings)
        finite = all(isinstance(y, numbers.Complex) and cmath.isfinite(y) for y in factors)
        if len(factors) != len(terms) or not finite or not any(factors):
            raise refusal("coefficients", factors, f"expected {len(terms)} finite numbers, not all zero.")
        _require_alike(terms)
        weights = np.array([abs(y) * term.alpha for y, term in zip(factors, terms, strict=True)])
        least = float(weights.sum())
        scale = least if alpha is None else read("alpha", alpha, Positive, "a finite number above 0")
        if scale < least * (1 - 1e-14):
            raise refusal("alpha", alpha, f"these terms need at least {least:.17g}.")
        slack = scale > least * (1 + 1e-14)
        qubits, shared = terms[0].qubits, max(term.ancillas for term in terms)
        selector = tuple(range(qubits + shared, qubits + shared + max((len(terms) - 1).bit_length(), slack)))
        before, after = _preparation_pair(weights / scale) if slack else (np.sqrt(weights),) * 2
        gates: list[Operation] = [*prepare(before, selector)]
        for index, (y, term) in enumerate(zip(factors, terms, strict=True)):
            controls = holding(selector, index)
            gates += [*term.placed(0, qubits, controls), *_phase(cmath.phase(y), controls)]
        gates += inverse(prepare(after, selector))
        precision = sum(abs(y) * term.precision for y, term in zip(factors, terms, strict=True))

        def mpo() -> MPO:
            return functools.reduce(MPO.__add__, (term.mpo * y for y, term in zip(factors, terms, strict=True)))

        return BlockEncoding(gates, qubits, shared + len(selector), scale, precision, _composed=mpo)


def dilation(contractions: Array) -> Array:
    """Halmos's orthogonal matrix with each of ``contractions`` as its top left block."""
    u, s, vt = np.linalg.svd(contractions)
    # The root would turn the rounding of a singular value of 1 into noise of 1e-8.
    rest = np.sqrt(np.maximum((1 - s) * (1 + s) - 4e-15, 0.0))[..., None, :]
    right, below = ((basis * rest) @ basis.swapaxes(-1, -2) for basis in (u, vt.swapaxes(-1, -2)))
    return np.block([[contractions, right], [below, -contractions.swapaxes(-1, -2)]])


def _require_alike(encodings: Sequence[BlockEncoding]) -> None:
    for one in encodings:
        if not isinstance(one, BlockEncoding):
            raise refusal("encoding", one, "expected a BlockEncoding.")
    if len(sizes := {one.qubits for one in encodings}) > 1:
        raise InputError(f"the encodings act on {sorted(sizes)} qubits: they must all act on the same number.")


def _preparation_pair(shares: Array) -> tuple[Array, Array]:
    """Two unit vectors whose entries multiply to ``shares``, which add up to less than 1."""
    first, others = shares[0], float(shares[1:].sum())
    rest = np.sqrt(shares[1:] / others) if others else np.ones(1)
    mean, half = math.acos(first - others) / 2, math.acos(first + others) / 2
    one, two = (np.r_[math.cos(angle), math.sin(angle) * rest] for angle in (mean + half, mean - half))
    return one, two


def _phase(angle: float, controls: Controls) -> list[Gate]:
    """Multiply by exp(i angle) where the controls hold. A sign stays real."""
    if not angle:
        return []
    if abs(angle) == math.pi:
        return [Gate("ry", 0, 2 * math.pi, controls=controls)]
    return [Gate("rz", 0, -2 * angle, controls=controls), Gate("p", 0, 2 * angle, controls=controls)]
