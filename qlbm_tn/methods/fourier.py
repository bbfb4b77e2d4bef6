"""The leap in uniform flow: each wanted step is reached from step 0 at once.

docs/leap.md derives the formulas. Everything is in the frame that moves with the flow, where the terms that decide
the slow eigenvalue are all of second order in k. Their rounding is then relative, and does not grow with t.

Where few modes survive, or the field has few, they are multiplied by the response. Otherwise the response is cut to
a window of nodes, turned into an MPO and applied to the field.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends import get_backend
from qlbm_tn.expression.enclosure import exact, value_at
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger, Route, States, formed_state
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, norm
from qlbm_tn.support.timings import TIMINGS
from qlbm_tn.tensor.compress import Approximation, merge_repeats
from qlbm_tn.tensor.fourier import Band, Spectrum, synthesis_bytes, synthesise
from qlbm_tn.tensor.indicator import convolution, shift
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.product import DeviceState, Multiplier

# Rounding charged to one product of q x q matrices of norm 1, or to one evaluation of the dispersion relation.
_ROUNDING = 16 * UNIT_ROUNDOFF
_CHUNK = 2**14
# Up to this many modes, multiplying them is quicker than any MPO.
FEW_MODES = 2**17
_MOST_REACH = 2**13
_BYTES_A_MODE = 700


@exact()
def _exact_velocity(problem: Problem, rounded: Sequence[float]) -> list[Fraction]:
    """To 256 bits where it is a formula, because the drift u t magnifies its rounding."""
    speeds = []
    for source, speed in zip(problem.velocity, rounded, strict=True):
        if isinstance(source, Formula):
            mantissa, exponent = value_at(source.tree, [0] * len(source.shape)).mid().man_exp()
            speeds.append(int(mantissa) * Fraction(2) ** max(int(exponent), -2000))
        else:
            speeds.append(Fraction(speed))
    return speeds


def _curvature(s: Array, fall: Array) -> Array:
    """exp(-s) - 1 + s, given ``fall`` = 1 - exp(-s)."""
    series = np.ones_like(s)
    for order in range(15, 2, -1):
        series = 1 - series * s / order
    return np.where(np.abs(s) < 0.5, series * s * s / 2, s - fall)


class Dispersion:
    def __init__(self, problem: Problem) -> None:
        lattice, velocity = problem.lattice, problem.uniform_velocity or ()
        self._omega, self._relaxation = problem.omega, 1 / problem.tau
        self.directions = lattice.size
        self._coupling = 2 * lattice.rest_weight * lattice.moving_weight
        self._velocity = _exact_velocity(problem, velocity)
        self._weights = lattice.equilibrium(velocity)
        self._offsets = lattice.directions - np.array(velocity)
        # After this many steps only the slow mode is left.
        decay = -math.log(max(abs(self._omega), 0.01))
        self.settled = 1 << min(math.ceil(math.log2(38 / max(decay, 1e-17))), 62)

    def _relation(self, rate: Array, turns: Array) -> tuple[Array, Array, Array]:
        """For the eigenvalue exp(rate): the mismatch, a bound on its rounding, and the eigenvector over q."""
        s = rate + turns
        fall = -np.expm1(-s)
        gap = self._relaxation + self._omega * fall
        terms = _curvature(s, fall), self._omega * fall * fall / gap
        size = self._weights @ (np.abs(terms[0]) + np.abs(terms[1]) * (1 + np.abs(fall / gap)))
        return rate - self._weights @ (terms[0] + terms[1]), _ROUNDING * size, self._relaxation * (1 - fall) / gap

    def envelope(self, wavenumbers: Array, steps: int) -> Array:
        """A bound on |B(k)^t q| for (axis, mode) wavenumbers. It falls as any |k_axis| rises to pi."""
        omega, relaxation = self._omega, self._relaxation
        versine = 2 * np.sin(wavenumbers / 2) ** 2
        loss = (2 - relaxation) * relaxation * self._coupling * versine.sum(axis=0)
        bound = np.exp(-(steps // 2) * loss / (1 + omega**2 + loss))
        if omega > 0:
            loss = self._coupling * ((1 + omega) * versine / (relaxation**2 + 2 * omega * versine)).sum(axis=0)
            rate = np.log1p(relaxation * loss / (1 + omega * loss))
            bound = np.minimum(bound, (1 + loss) / relaxation * np.exp(-steps * rate))
        return bound * (1 + 1e-12)

    def beyond(self, band: Band, axis: int, steps: int) -> float:
        """The envelope of all modes outside ``band`` on this axis."""
        first = 2 * np.pi * (band.reach[axis] + 1) / band.shape[axis]
        return 0.0 if band.whole(axis) else float(self.envelope(np.array([[first]]), steps)[0])

    def band(self, shape: Sequence[int], steps: int, tolerance: float) -> Band:
        """A band outside which the envelope is within ``tolerance``."""
        trials = np.pi * np.exp2(-np.arange(2048) / 32)
        small = trials[self.envelope(trials[None], steps) <= tolerance]
        return Band.within(shape, [small.min(initial=np.pi) * n / (2 * np.pi) for n in shape])

    def window(self, axis: int, steps: int, tolerance: float) -> range:
        """The displacements along ``axis`` outside which the response has a 1-norm within ``tolerance``."""
        slopes = np.exp2(2 - np.arange(340) / 8)
        margin = math.log(2 / tolerance) + len(self._velocity) / 2 * math.log(2 * steps + 1)
        reaches = []
        for sign in (-1, 1):
            turns = -sign * self._offsets[:, axis, None] * slopes
            trivial = high = -turns.min(axis=0)
            low = high * 1e-30
            for _ in range(24):  # the top eigenvalue of the tilted step, from above
                middle = np.sqrt(low * high)
                with np.errstate(all="ignore"):
                    mismatch, rounding, vector = self._relation(middle, turns)
                above = (mismatch >= rounding) & (vector > 0).all(axis=0)
                low, high = np.where(above, low, middle), np.where(above, middle, high)
            if self._omega < 0:
                high = np.maximum(high, math.log(-self._omega) + trivial)
            reaches.append(math.ceil((1 + (steps * high + margin) / slopes).min() * (1 + 1e-9)))
        drift = math.floor(self._velocity[axis] * steps)
        return range(max(drift - reaches[0], -steps), min(drift + 1 + reaches[1], steps) + 1)

    def drift(self, band: Band, steps: int, origin: Sequence[int]) -> Array:
        """For each mode, the phase that leaves the moving frame for one whose zero is at ``origin``."""
        turns = np.zeros(band.counts)
        for modes, length, speed, zero in zip(band.frequencies, band.shape, self._velocity, origin, strict=True):
            whole, part = divmod(speed * steps - zero, 1)
            # The product may wrap round 2^64, which the length divides.
            turns = turns + (modes * (whole % length) % length + modes * float(part)) / length
        return np.exp(-2j * np.pi * turns.ravel())

    def powered(self, wavenumbers: Array, steps: int) -> tuple[Array, Array]:
        """(direction, mode) by repeated squaring, and its error, which grows with the steps."""
        root = np.sqrt(self._weights)
        collision = self._omega * np.eye(len(root)) + self._relaxation * np.outer(root, root)
        matrices = np.exp(-1j * self._offsets @ wavenumbers).T[:, :, None] * collision
        vectors = np.broadcast_to(root[:, None] + 0j, (len(matrices), len(root), 1))
        for bit in range(steps.bit_length()):
            matrices = matrices @ matrices if bit else matrices
            vectors = matrices @ vectors if steps >> bit & 1 else vectors
        return vectors[:, :, 0].T, np.full(len(matrices), math.expm1(_ROUNDING * (steps + 1)))

    def slow_mode(self, wavenumbers: Array) -> tuple[Array, Array, Array, Array]:
        """The slow mode's rate, its part of the response at step ``settled``, the rest, and its residual a step."""
        turns = 1j * self._offsets @ wavenumbers
        rate = np.zeros(turns.shape[1], dtype=complex)
        with np.errstate(all="ignore"):
            for _ in range(12):  # Newton's method
                mismatch, rounding, vector = self._relation(rate, turns)
                if not (np.abs(mismatch) > rounding + _ROUNDING * np.abs(rate)).any():
                    break
                slope = self._weights @ (vector * (self._relaxation + self._omega * vector))
                rate = rate - mismatch / slope
            rate = np.minimum(rate.real, 0) + 1j * rate.imag
            mismatch, rounding, vector = self._relation(rate, turns)
            vector *= np.sqrt(self._weights)[:, None]
            early, error = self.powered(wavenumbers, self.settled)
            amount = np.sum(vector.conj() * early, axis=0) / np.sum(np.abs(vector) ** 2, axis=0)
            rest = error + np.linalg.norm(early - amount * vector, axis=0)
            residual = np.abs(amount) * (np.abs(mismatch) + rounding + _ROUNDING * np.abs(rate))
            return rate, amount * vector, rest, residual


class Response:
    """B(k)^t q on a band, for any t. What does not depend on t is worked out once."""

    def __init__(self, dispersion: Dispersion, band: Band) -> None:
        self._dispersion, self.band = dispersion, band
        self._wavenumbers = band.wavenumbers
        self._slow: tuple[Array, list[Array]] | None = None

    def at(self, steps: int, origin: Sequence[int], negligible: float) -> tuple[Array, Array]:
        """(direction, mode) as seen from ``origin``, and each mode's error. Call it with rising ``steps``."""
        dispersion, opposite = self._dispersion, self.band.opposite
        values = np.zeros((dispersion.directions, self.band.size), dtype=complex)
        errors = dispersion.envelope(self._wavenumbers, steps)
        half = np.arange(len(opposite)) <= opposite  # the others are their conjugates
        wanted = np.flatnonzero(half & (errors > negligible))
        if steps > 2 * dispersion.settled and len(wanted):
            modes, (rate, part, rest, residual) = self._slow_modes(wanted)
            with np.errstate(all="ignore"):
                bound = rest + residual * np.minimum(steps, -1 / np.minimum(np.expm1(rate.real), -1e-300))
            good = bound < errors[modes]
            values[:, modes[good]] = part[:, good] * np.exp(rate[good] * (steps - dispersion.settled))
            errors[modes[good]] = bound[good]
        wanted = wanted[errors[wanted] > 2 * _ROUNDING * steps]
        for start in range(0, len(wanted), _CHUNK):
            modes = wanted[start : start + _CHUNK]
            values[:, modes], errors[modes] = dispersion.powered(self._wavenumbers[:, modes], steps)
        values *= dispersion.drift(self.band, steps, origin)
        errors += 2 * _ROUNDING * np.linalg.norm(values, axis=0)
        return np.where(half, values, values[:, opposite].conj()), np.where(half, errors, errors[opposite])

    def _slow_modes(self, wanted: Array) -> tuple[Array, list[Array]]:
        if self._slow is None:
            chunks = np.array_split(wanted, -(-len(wanted) // _CHUNK))
            parts = [self._dispersion.slow_mode(self._wavenumbers[:, chunk]) for chunk in chunks]
            self._slow = wanted, [np.concatenate(column, axis=-1) for column in zip(*parts, strict=True)]
        return self._slow


class _Way(NamedTuple):
    band: Band
    origin: tuple[int, ...] | None  # of the window, if there is one


class UniformLeap:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._dispersion = inputs, Dispersion(inputs.problem)
        self._tolerance = inputs.settings.epsilon / 16
        self._spectrum = Spectrum(inputs.field.state, inputs.layout)
        self._tail = functools.cache(self._spectrum.tail)
        self._coefficients = functools.lru_cache(maxsize=1)(self._spectrum.coefficients)
        self._ways = {step: self._way(step) for step in inputs.stops if step}

    def route(self) -> Route:
        sizes = [way.band.size for way in self._ways.values()] or [0]
        seconds = sum(TIMINGS.fourier_stop + TIMINGS.fourier_mode * size for size in sizes)
        directions, bands = self._inputs.problem.lattice.size, [way.band for way in self._ways.values()]
        needed = [max(_BYTES_A_MODE * band.size, synthesis_bytes(band, directions)) for band in bands]
        if max(needed, default=0) <= self._inputs.settings.max_memory * 2**30:
            return Route(self._states, seconds)
        reason = f"the response is still rough, and its {max(sizes):.2g} Fourier modes do not fit in max_memory"
        return Route(self._states, seconds, reason, fits_at_first=False)

    @functools.cached_property
    def _field_reach(self) -> list[int]:
        shape = self._inputs.problem.shape
        found = [self._spectrum.reach(axis, self._tolerance / 2, _MOST_REACH) for axis in range(len(shape))]
        return [length if reach is None else reach for reach, length in zip(found, shape, strict=True)]

    def _way(self, steps: int) -> _Way:
        shape, dispersion = self._inputs.problem.shape, self._dispersion
        surviving = dispersion.band(shape, steps, self._tolerance)
        band = Band.within(shape, [*map(min, surviving.reach, self._field_reach)])
        if band.size <= FEW_MODES:
            return _Way(band, None)
        windows = [dispersion.window(axis, steps, self._tolerance / 2) for axis in range(len(shape))]
        sides = [min(n, 1 << (w.stop - w.start - 1).bit_length()) for w, n in zip(windows, shape, strict=True)]
        windowed = dispersion.band(sides, steps, self._tolerance / math.sqrt(math.prod(sides)))
        if band.size <= windowed.size:
            return _Way(band, None)
        # The window is centred, so that it cuts the periodic response where that is least.
        return _Way(windowed, tuple((w.start + w.stop - n) // 2 for w, n in zip(windows, sides, strict=True)))

    def _by_modes(self, steps: int, response: Response) -> Approximation:
        band, axes = response.band, range(len(response.band.shape))
        coefficients = self._coefficients(band)
        values, errors = response.at(steps, [0 for _ in axes], self._tolerance / 4)
        error = norm(errors * np.abs(coefficients)) + self._spectrum.rounding
        for axis in axes:
            beyond = self._dispersion.beyond(band, axis, steps)
            error += beyond if beyond <= self._tolerance else min(beyond, self._tail(band, axis))
        state, dropped = synthesise(values * coefficients, band, 4 * self._tolerance)
        return Approximation(state, error + dropped)

    def _by_window(self, steps: int, response: Response, origin: tuple[int, ...]) -> Approximation:
        """The norm of a convolution is at most the 1-norm of its kernel, so at most the 2-norm of its modes."""
        inputs, tolerance = self._inputs, self._tolerance
        band, window = response.band, Layout(response.band.shape)
        root = math.sqrt(math.prod(band.shape))
        values, errors = response.at(steps, origin, tolerance / (4 * math.sqrt(band.size)))
        error = norm(errors) + root * max(self._dispersion.beyond(band, axis, steps) for axis in range(len(origin)))
        error += tolerance * sum(side < n for side, n in zip(band.shape, inputs.problem.shape, strict=True))

        # The envelope is cautious, so most of its band can go.
        strong = np.linalg.norm(values, axis=0).reshape(band.counts) > tolerance / (4 * math.sqrt(band.size))
        narrow = Band.within(band.shape, [int((np.abs(modes) * strong).max()) for modes in band.frequencies])
        kept = narrow.take(values, band)
        kernel, dropped = synthesise(kept, narrow, 4 * tolerance)
        error += norm(values - band.take(kept, narrow)) + dropped

        state = DeviceState.load(get_backend("cpu"), inputs.field.state.to_host() * (1 / inputs.reference_norm))
        moving = merge_repeats(shift(inputs.layout, origin))
        for operator in (moving, convolution(kernel * (1 / root), window, inputs.layout)):
            state, dropped, rounding = Multiplier(operator).apply(state, 2 * tolerance)
            error += dropped + rounding
        return Approximation(state.to_mps(), error * (1 + error))

    def _states(self, ledger: Ledger) -> States:
        ways = self._ways.values()
        ledger.placement.stay_on_host("a leap in uniform flow has nothing large to multiply")
        ledger.details["route"] = "modes" if all(way.origin is None for way in ways) else "window"
        ledger.details["modes"] = max((way.band.size for way in ways), default=0)
        yield formed_state(ledger, 0, *self._inputs.start)
        response: Response | None = None
        for step, (band, origin) in self._ways.items():
            # Bands narrow as time goes on, so the response of an earlier step often serves.
            if not response or response.band.shape != band.shape or not 1 <= response.band.size / band.size <= 8:
                response = Response(self._dispersion, band)
            found = self._by_modes(step, response) if origin is None else self._by_window(step, response, origin)
            yield formed_state(ledger, step, found.state, found.error + self._inputs.loading_error)
