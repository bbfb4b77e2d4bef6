"""An oracle's matrices as an MPS: compressed node by node on a small grid, and interpolated on a large one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.loading.bounded import waves_state
from qlbm_tn.quantum.gates import TABLE_LIMIT, Oracle, Register
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import from_vector
from qlbm_tn.tensor.fourier import Band, resized, synthesise
from qlbm_tn.tensor.layout import Layout

_SAMPLES = (16, 32, 64, 128)
_CHECKS = 256
# An interpolant that is further off than this is not converging.
_ROUGH = 1e-4


class Tabulated(NamedTuple):
    """A site for each slot: the value of a node's qubit, or (out, in) of some targets."""

    state: MPS
    error: float  # in the operator norm
    proved: bool


class WaveSum(NamedTuple):
    """The Fourier series of an oracle that stands for some gates, and is within ``error`` of those.

    Given a tolerance, ``series`` gives the coefficients [out, in, k], with k = 0 in the middle of each axis, and a
    bound on their error at any node.
    """

    series: Callable[[float], tuple[Array, float]]
    periods: tuple[int, ...]
    error: float


@dataclass(frozen=True)
class WaveOracle(Oracle):
    waves: WaveSum = field(kw_only=True)


def tabulate(oracle: Oracle, slots: Sequence[Register], tolerance: float) -> Tabulated:
    """``slots`` orders the oracle's qubits. Each is one qubit of a node, or a group of targets."""
    own = oracle.waves.error if isinstance(oracle, WaveOracle) else 0.0
    if math.prod(oracle.shape) > TABLE_LIMIT:
        layout = Layout(oracle.shape)
        wanted = [oracle.targets if site is None else (oracle.axes[site[0]][-1 - site[1]],) for site in layout.sites]
        if list(slots) != wanted:
            raise InputError(
                f"the oracle {oracle.name} reads more than {TABLE_LIMIT:,} nodes, too many for an MPO in this order of "
                "sites. qlbm_tn.Operators gives the paper's matrices as MPOs on any grid."
            )
        if not isinstance(oracle, WaveOracle):
            return _interpolated(oracle, tolerance)
        coefficients, error = oracle.waves.series(tolerance)
        state, rounding = waves_state(coefficients.reshape(-1, *coefficients.shape[2:]), oracle.waves.periods, layout)
        return Tabulated(state, own + error + rounding, True)
    qubits, count = oracle.qubits, len(oracle.targets)
    order, sizes = [], []
    for slot in slots:
        outs = [qubits.index(qubit) for qubit in slot]
        legs = [*outs, *(leg + count for leg in outs)] if slot[0] in oracle.targets else outs
        order += legs
        sizes.append(2 ** len(legs))
    values = oracle.table().reshape([2] * len(order)).transpose(order).ravel()
    state, error = from_vector(values, sizes, tolerance / float(np.linalg.norm(values)))
    return Tabulated(state, own + error, True)


def _interpolated(oracle: Oracle, tolerance: float) -> Tabulated:
    """A Fourier series through equally spaced nodes. Its error at random nodes is an estimate."""
    nodes = np.random.default_rng(0).integers(oracle.shape, size=(_CHECKS, len(oracle.shape)))
    truth = oracle.at(list(nodes.T))
    found: list[tuple[float, Array, Band]] = []
    for count in _SAMPLES:
        modes, band = _modes(oracle, count)
        waves = np.exp(1j * nodes @ band.wavenumbers)
        gaps = (waves @ modes.T).real.reshape(truth.shape) - truth
        found.append((float(np.linalg.norm(gaps, axis=(1, 2)).max()), modes, band))
        stalled = len(found) > 1 and found[-2][0] / 2 < found[-1][0] < _ROUGH  # on the noise of the samples
        if stalled:
            found.pop()
        if stalled or found[-1][0] <= tolerance:
            break
    error, modes, band = found[-1]
    if error > _ROUGH:
        raise InputError(
            f"the oracle {oracle.name} has no short Fourier series, so it needs a grid of at most {TABLE_LIMIT:,} "
            'nodes. Use encoding "smooth", or method "march".'
        )
    size, allowed = float(np.linalg.norm(modes)), max(tolerance, error) / 4
    state = synthesise(modes / size, band, allowed / size).state * (size * math.sqrt(math.prod(oracle.shape)))
    return Tabulated(state, error + allowed, False)


def _modes(oracle: Oracle, count: int) -> tuple[Array, Band]:
    counts = [min(count, length) for length in oracle.shape]
    samples = oracle.at(np.ix_(*(np.arange(m) * (n // m) for m, n in zip(counts, oracle.shape, strict=True))))
    entries = np.moveaxis(samples.reshape(*counts, -1), -1, 0)
    band = Band.within(oracle.shape, [m // 2 - (m < n) for m, n in zip(counts, oracle.shape, strict=True)])
    modes = np.fft.fftn(entries, axes=range(1, entries.ndim), norm="forward")
    return resized(modes, band.counts).reshape(len(entries), -1), band
