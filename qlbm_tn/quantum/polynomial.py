"""Singular value amplification: its odd polynomial, whose bounds docs/quantum.md derives, and its circuit.

It interpolates gain * x times a rectangle with erf edges. In t = gain * x the rectangle ends at ``edge``, over
``width``.
"""

import contextlib
import functools
import io
import math
from dataclasses import dataclass

import numpy as np

from qlbm_tn.errors import Error, InputError, require_extra
from qlbm_tn.quantum.encoding import BlockEncoding
from qlbm_tn.quantum.gates import Gate, Operation, Register, holding, inverse
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.support.memory import require_memory
from qlbm_tn.support.values import Positive, read, refusal

# The polynomial stays accurate this part of delta beyond the norm bound, so that a rounded matrix is covered too.
OVERHANG = 1e-3
MOST_DEGREE = 4001


@dataclass(frozen=True)
class Amplifier:
    """The odd polynomial P that amplifies the singular values of a block encoding.

    P turns an encoding of a matrix A with the factor ``alpha`` into one with the factor ``norm / (1 - delta)``. Making
    one is instant, and gives its ``degree``. The ``coefficients`` are worked out on first use.

    Attributes:
        alpha: the factor of the encoding that is given.
        norm: a bound on the 2-norm of A.
        delta: the margin, between 0 and 1, that the amplified singular values keep from 1.
        precision: the error that is allowed, over ``norm``.
    """

    alpha: float
    norm: float
    delta: float
    precision: float

    def __post_init__(self) -> None:
        for name in ("alpha", "norm", "delta", "precision"):
            value = read(name, getattr(self, name), Positive, "a finite number above 0")
            if name in ("delta", "precision") and value >= 1:
                raise refusal(name, value, "expected a number between 0 and 1.")
        if self.gain <= 1:
            cause = f"alpha = {self.alpha:g} is already within norm / (1 - delta)"
            raise InputError(f"{cause}: there is nothing to amplify.")

    @property
    def new_alpha(self) -> float:
        """The factor of the amplified encoding, norm / (1 - delta)."""
        return self.norm / (1 - self.delta)

    @property
    def gain(self) -> float:
        """What P multiplies a singular value by: ``alpha`` over ``new_alpha``."""
        return self.alpha / self.new_alpha

    @property
    def _cut(self) -> float:
        """What interpolation may add anywhere on [-1, 1]."""
        return min(self.precision * (1 - self.delta) / 4, self.delta / 32)

    @functools.cached_property
    def _rectangle(self) -> tuple[float, float]:
        """(edge - 1, width): the widest edge that is flat up to 1 - delta, and keeps the product below 1 - delta/8."""
        import scipy.special

        flat = float(scipy.special.erfcinv(self.precision / 4))
        z = np.linspace(-flat, 8.0, 2048)
        falls = scipy.special.erfc(-z[:-1]) / 2  # 1 - rectangle is at least this on each cell
        start = -(1 - OVERHANG) * self.delta
        room = (falls - self.delta / 8) / (1 - falls + 1e-16) - start
        width = min(float((room / (z[1:] + flat)).min()), 1 / flat)
        return start + flat * width, width

    @functools.cached_property
    def degree(self) -> int:
        """The least odd one for which some Bernstein ellipse, of log radius s, proves the error of interpolation."""
        sharpness = self.gain / self._rectangle[1]
        s = np.geomspace(0.1, 40, 512) / sharpness
        height = np.sinh(s)
        logs = (sharpness * height) ** 2 + np.log(4 * (1 + self.gain * height) / (np.expm1(s) * self._cut))
        return math.ceil((logs / s).min()) | 1

    def _target(self, x: Array) -> Array:
        import scipy.special

        (beyond, width), t = self._rectangle, self.gain * np.abs(x)
        rectangle = scipy.special.erfc((t - 1 - beyond) / width) - scipy.special.erfc((t + 1 + beyond) / width)
        return self.gain * x * rectangle / 2

    @property
    def rounding(self) -> float:
        """The allowance for rounding in a value of P."""
        return 16 * UNIT_ROUNDOFF * (math.sqrt(self.degree) + 1 / self._rectangle[1])

    @functools.cached_property
    def coefficients(self) -> Array:
        """Of the Chebyshev polynomials T_0 to T_degree."""
        import scipy.fft

        count = self.degree + 1
        require_memory(200 * count, f"a polynomial of degree {self.degree:,}", 'Use fewer steps, or encoding "tight".')
        if self.rounding > self._cut:
            raise InputError(
                f"precision = {self.precision:.3g} for each step is below what float64 can certify at degree "
                f"{self.degree:,}. Use a larger epsilon or fewer steps."
            )
        series = scipy.fft.dct(self._target(_nodes(count))) / count
        series[::2] = 0.0
        error, peak = self._measure(series)
        if error > self.precision or peak > 1:
            raise Error(f"the amplifying polynomial failed its check: error {error:.3g}, largest value {peak:.17g}.")
        series.flags.writeable = False
        return series

    def _measure(self, series: Array) -> tuple[float, float]:
        import scipy.fft

        count = scipy.fft.next_fast_len(4 * len(series))
        t, values = self.gain * _nodes(count), scipy.fft.dct(series, 3, count) / 2
        inside = np.abs(t) <= 1 - self.delta
        return float(np.abs(values - t)[inside].max()) / (1 - self.delta), float(np.abs(values).max())

    def measured(self) -> tuple[float, float]:
        """The error, in units of ``norm``, and the largest |P|, on four times as many points as P has coefficients."""
        return self._measure(self.coefficients)

    def __call__(self, x: Array | float) -> Array:
        """P(x). With x = sin(a), T_(2j+1) is (-1)^j sin((2j+1) a), and j is split into two digits for BLAS."""
        odd = self.coefficients[1::2] * (-1.0) ** np.arange((self.degree + 1) // 2)
        side = math.isqrt(len(odd)) + 1
        square = np.pad(odd, (0, side * side - len(odd))).reshape(side, side)
        angles = np.arcsin(np.ravel(x))[:, None]
        values = np.empty(len(angles))
        for start in range(0, len(angles), 1024):
            own = angles[start : start + 1024]
            coarse, fine = own * (np.arange(side) * 2 * side), own * (np.arange(side) * 2 + 1)
            terms = (np.sin(coarse) @ square) * np.cos(fine) + (np.cos(coarse) @ square) * np.sin(fine)
            values[start : start + 1024] = terms.sum(axis=1)
        return values.reshape(np.shape(x))


def _nodes(count: int) -> Array:
    """Chebyshev's, written with a sine so that those near 0 keep their relative precision."""
    return np.sin(np.pi * (count - 1 - 2 * np.arange(count)) / (2 * count))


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
