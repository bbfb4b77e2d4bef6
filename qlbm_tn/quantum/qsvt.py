"""Singular value amplification as a circuit, with phase angles from the library nlft-qsp."""

import contextlib
import io
import math

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.quantum.encoding import BlockEncoding
from qlbm_tn.quantum.gates import Gate, Operation, Register, holding, inverse
from qlbm_tn.quantum.polynomial import Amplifier
from qlbm_tn.support.extras import require_extra
from qlbm_tn.support.floats import Array

MOST_DEGREE = 4001


def phase_step(angle: float, ancilla: Register, signal: int) -> list[Operation]:
    """exp(i angle (2 Pi - I)), where Pi projects the ancillas on |0>. The signal qubit sets the sign."""
    flip = Gate("x", signal, controls=holding(ancilla, 0))
    return [flip, Gate("rz", signal, 2 * angle), flip]


def phase_angles(amplifier: Amplifier) -> tuple[Array, float]:
    """The degree + 1 angles, and a bound on the distance of their polynomial from P."""
    if amplifier.degree > MOST_DEGREE:
        raise InputError(
            f"the polynomial has degree {amplifier.degree:,}, and phase angles are found up to {MOST_DEGREE:,}. "
            'Use a larger delta or precision. method "dilated" applies P at any degree without them.'
        )
    library = require_extra("nlft_qsp", "phases", "finding phase angles")
    with contextlib.redirect_stdout(io.StringIO()):
        solved = library.QSVTPhaseFactors.solve(library.ChebyshevTExpansion(amplifier.coefficients.tolist()))
    angles = np.real(np.array(solved.phi, dtype=complex))
    # On twice as many Chebyshev nodes as its degree, a polynomial reaches its maximum over sqrt(2) at least.
    turns = np.pi * (np.arange(2 * len(angles)) + 0.5) / (2 * len(angles))
    cos, sin = np.cos(turns), np.sin(turns)
    top, bottom = np.full(len(turns), np.exp(1j * angles[-1])), np.zeros(len(turns))
    for angle in angles[-2::-1]:
        top, bottom = np.exp(1j * angle) * (cos * top + sin * bottom), np.exp(-1j * angle) * (sin * top - cos * bottom)
    return angles, math.sqrt(2) * float(np.abs(top.real - amplifier(cos)).max()) + amplifier.rounding


def amplify(encoding: BlockEncoding, norm: float, delta: float, precision: float) -> BlockEncoding:
    """Amplify the singular values of a block encoding, as a circuit. It needs the extra ``phases``.

    Args:
        encoding: the one to amplify.
        norm: a bound on the 2-norm of its matrix.
        delta: the margin, between 0 and 1, that the singular values keep from 1.
        precision: the error that is allowed, over ``norm``.

    Returns:
        An encoding of the same matrix with alpha = norm / (1 - delta), and one more ancilla.

    Raises:
        InputError: if the polynomial would have a degree above 4,001.
    """
    amplifier = Amplifier(encoding.alpha, norm, delta, precision)
    angles, misfit = phase_angles(amplifier)
    signal = encoding.qubits + encoding.ancillas
    gates: list[Operation] = [Gate("h", signal), *phase_step(angles[-1], encoding.ancilla, signal)]
    for index, angle in enumerate(angles[-2::-1]):
        gates += inverse(encoding.gates) if index % 2 else encoding.gates
        gates += phase_step(angle, encoding.ancilla, signal)
    gates.append(Gate("h", signal))
    error = encoding.precision + precision * norm + misfit * amplifier.new_alpha
    return BlockEncoding(gates, encoding.qubits, encoding.ancillas + 1, amplifier.new_alpha, error)
