"""The leap in uniform flow: each wanted step is reached from step 0 at once.

Where few modes survive, or the field has few, they are multiplied by the response. Otherwise the response is cut to
a window of nodes, turned into an MPO and applied to the field.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qlbm_tn.floats import norm
from qlbm_tn.lbm.dispersion import Dispersion, Response
from qlbm_tn.methods.job import Job
from qlbm_tn.methods.leap.landing import Landing, exact_landing
from qlbm_tn.tensor.compress import Approximation
from qlbm_tn.tensor.convolution import convolution, shift
from qlbm_tn.tensor.fourier import Band, Spectrum, synthesise
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.product import Multiplier, Resident
from qlbm_tn.tensor.simplify import merge_repeats

# Up to this many modes, multiplying them is quicker than any MPO.
FEW_MODES = 2**17
_MOST_REACH = 2**13
_SECONDS_A_MODE = 8e-6
_BYTES_A_MODE = 700


class _Route(NamedTuple):
    band: Band
    origin: tuple[int, ...] | None  # of the window, if there is one


class UniformLeap:
    def __init__(self, job: Job) -> None:
        self._job, self._dispersion = job, Dispersion(job.problem)
        self._tolerance = job.settings.epsilon / 16
        self._spectrum = Spectrum(job.field.state, job.layout)
        self._tail = functools.cache(self._spectrum.tail)
        self._coefficients = functools.lru_cache(maxsize=1)(self._spectrum.coefficients)
        self._response: Response | None = None
        self._routes = {step: self._route(step) for step in sorted({*job.settings.snapshots, job.problem.steps} - {0})}
        sizes = [route.band.size for route in self._routes.values()] or [0]
        self.seconds = sum(0.3 + _SECONDS_A_MODE * size for size in sizes)
        self.modes = max(sizes)
        self.fits = self.modes * _BYTES_A_MODE <= job.settings.max_memory * 2**30
        windowed = any(route.origin is not None for route in self._routes.values())
        self.details = {"route": "window" if windowed else "modes", "modes": self.modes}
        self.obstacle: str | None = None

    @functools.cached_property
    def _field_reach(self) -> list[int]:
        shape = self._job.problem.shape
        found = [self._spectrum.reach(axis, self._tolerance / 2, _MOST_REACH) for axis in range(len(shape))]
        return [length if reach is None else reach for reach, length in zip(found, shape, strict=True)]

    def _route(self, steps: int) -> _Route:
        shape, dispersion = self._job.problem.shape, self._dispersion
        surviving = dispersion.band(shape, steps, self._tolerance)
        band = Band.within(shape, [*map(min, surviving.reach, self._field_reach)])
        if band.size <= FEW_MODES:
            return _Route(band, None)
        windows = [dispersion.window(axis, steps, self._tolerance / 2) for axis in range(len(shape))]
        sides = [min(n, 1 << (w.stop - w.start - 1).bit_length()) for w, n in zip(windows, shape, strict=True)]
        windowed = dispersion.band(sides, steps, self._tolerance / math.sqrt(math.prod(sides)))
        if band.size <= windowed.size:
            return _Route(band, None)
        # The window is centred, so that it cuts the periodic response where that is least.
        return _Route(windowed, tuple((w.start + w.stop - n) // 2 for w, n in zip(windows, sides, strict=True)))

    def _shared_response(self, band: Band) -> Response:
        """Bands narrow as time goes on, so that of an earlier step often serves."""
        known = self._response
        if not known or known.band.shape != band.shape or not band.size <= known.band.size <= 8 * band.size:
            known = self._response = Response(self._dispersion, band)
        return known

    def _by_modes(self, steps: int, band: Band) -> Approximation:
        response = self._shared_response(band)
        band, axes = response.band, range(len(band.shape))
        coefficients = self._coefficients(band)
        values, errors = response.at(steps, [0 for _ in axes], self._tolerance / 4)
        error = norm(errors * np.abs(coefficients)) + self._spectrum.rounding
        for axis in axes:
            beyond = self._dispersion.beyond(band, axis, steps)
            error += beyond if beyond <= self._tolerance else min(beyond, self._tail(band, axis))
        state, dropped = synthesise(values * coefficients, band, 4 * self._tolerance)
        return Approximation(state, error + dropped)

    def _by_window(self, steps: int, band: Band, origin: tuple[int, ...]) -> Approximation:
        """The norm of a convolution is at most the 1-norm of its kernel, so at most the 2-norm of its modes."""
        job, tolerance, response = self._job, self._tolerance, self._shared_response(band)
        band, window = response.band, Layout(band.shape)
        root = math.sqrt(math.prod(band.shape))
        values, errors = response.at(steps, origin, tolerance / (4 * math.sqrt(band.size)))
        error = norm(errors) + root * max(self._dispersion.beyond(band, axis, steps) for axis in range(len(origin)))
        error += tolerance * sum(side < n for side, n in zip(band.shape, job.problem.shape, strict=True))

        # The envelope is cautious, so most of its band can go.
        strong = np.linalg.norm(values, axis=0).reshape(band.counts) > tolerance / (4 * math.sqrt(band.size))
        narrow = Band.within(band.shape, [int((np.abs(modes) * strong).max()) for modes in band.frequencies])
        kept = narrow.take(values, band)
        kernel, dropped = synthesise(kept, narrow, 4 * tolerance)
        error += norm(values - band.take(kept, narrow)) + dropped

        state = Resident.load(job.backend, job.field.state * (1 / job.reference_norm))
        for operator in (
            merge_repeats(shift(job.layout, origin)),
            convolution(kernel * (1 / root), window, job.layout),
        ):
            state, dropped, rounding = Multiplier(operator).apply(state, 2 * tolerance)
            error += dropped + rounding
        return Approximation(state.to_mps(), error * (1 + error))

    def landings(self) -> Iterator[Landing]:
        for step, (band, origin) in self._routes.items():
            found = self._by_modes(step, band) if origin is None else self._by_window(step, band, origin)
            yield exact_landing(self._job, step, found.state, found.error + self._job.loading_error)
