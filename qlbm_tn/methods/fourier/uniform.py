"""The leap in uniform flow: each wanted step is reached from step 0 at once.

Where few modes survive, or the field has few, they are multiplied by the response. Otherwise the response is cut to
a window of nodes, turned into an MPO and applied to the field.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends import get_backend
from qlbm_tn.methods.fourier.dispersion import Dispersion, Response
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger, Route, States, formed_state
from qlbm_tn.support.floats import norm
from qlbm_tn.support.timings import TIMINGS
from qlbm_tn.tensor.compress import Approximation, merge_repeats
from qlbm_tn.tensor.fourier import Band, Spectrum, synthesis_bytes, synthesise
from qlbm_tn.tensor.indicator import convolution, shift
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.product import DeviceState, Multiplier

# Up to this many modes, multiplying them is quicker than any MPO.
FEW_MODES = 2**17
_MOST_REACH = 2**13
_BYTES_A_MODE = 700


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
        directions = self._inputs.problem.lattice.size
        needed = [
            max(_BYTES_A_MODE * way.band.size, synthesis_bytes(way.band, directions)) for way in self._ways.values()
        ]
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
        for operator in (
            merge_repeats(shift(inputs.layout, origin)),
            convolution(kernel * (1 / root), window, inputs.layout),
        ):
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
