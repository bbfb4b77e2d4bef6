"""The leap in smooth non-uniform flow: a band of Fourier modes, advanced a slab of steps at a time.

The band widens when mass leaks out of it, and narrows when its edge is empty. ``Pace`` sets the length of a slab.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qlbm_tn.errors import NotApplicableError
from qlbm_tn.methods.leap.forming import formed_state
from qlbm_tn.methods.leap.harmonics import MOST_TERMS, Harmonics, harmonics
from qlbm_tn.methods.leap.pace import SHORTEST_SLAB, Pace
from qlbm_tn.methods.leap.slab import DEGREE, Slab
from qlbm_tn.methods.leap.spectral import Defect, Modes, SpectralStep
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.run.route import Reached, Route, States
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import UNIT_ROUNDOFF, exp
from qlbm_tn.tensor.fourier import Band, Spectrum, synthesise

_WIDENING = 1.3
_MOST_REACH = 2**13
# Parts of epsilon: for the trajectory, and for turning a state into an MPS.
_TRAJECTORY, _CONVERSION = 0.75, 0.15


class _Stretch(NamedTuple):
    """Up to ``length`` steps, each of which adds ``defect``, after a ``jump`` from the state before."""

    length: int
    at: Callable[[int], Modes]
    defect: Defect
    jump: float


class SmoothLeap:
    def __init__(self, inputs: Inputs) -> None:
        """Raises ``InputError``, with the reason, unless the flow and the field are smooth."""
        self._inputs, problem = inputs, inputs.problem
        self._velocity: list[Harmonics] = []
        for source in problem.velocity:
            if not (found := harmonics(source)):
                raise NotApplicableError(
                    "leap", f"{source.key} is not smooth and periodic enough for {MOST_TERMS} Fourier modes"
                )
            self._velocity.append(found)
        self._spectrum = Spectrum(inputs.field.state, inputs.layout)
        reach = [
            self._spectrum.reach(axis, inputs.epsilon_at_start / 100, _MOST_REACH) for axis in range(len(problem.shape))
        ]
        self._first = Band.within(problem.shape, [(k or 0) + 2 for k in reach])
        if None in reach or not self._affords(self._first):
            raise NotApplicableError(
                "leap",
                "the flow is not uniform, and initial is not smooth on the scale of the grid: its Fourier modes do not "
                f"fit in max_memory = {inputs.settings.max_memory:g} GiB",
            )

    def _affords(self, band: Band) -> bool:
        """By an estimate of the work arrays of a slab, and of the fill of its four factorisations."""
        offsets = np.unique(np.concatenate([part.frequencies for part in self._velocity]), axis=0)
        spread = np.abs(offsets).max(axis=0, initial=0)
        outer = Band.within(band.shape, (band.reach + spread).tolist())
        banded = 2 * min(k * band.size // n for k, n in zip(spread + 1, band.counts, strict=True))
        fill = min(banded, 1.5 * (len(offsets) + 1) * math.log2(band.size + 1))
        return bool(
            5000 * outer.size + (80 * fill + 150 * len(offsets)) * band.size <= self._inputs.settings.max_memory * 2**30
        )

    def route(self) -> Route:
        """With estimates of the time, and of whether the filaments will fit in memory."""
        problem = self._inputs.problem
        shape = np.array(problem.shape)
        strain = sum(np.abs(u.values) @ np.abs(2 * np.pi * u.frequencies / shape).max(axis=1) for u in self._velocity)
        finest = math.sqrt(12 * strain / problem.diffusivity) / (2 * np.pi) * shape  # where diffusion stops them
        first = np.array(self._first.reach)
        last = Band.within(
            problem.shape, np.maximum(np.minimum((first + 4) * (1 + strain * problem.steps), finest), first)
        )
        turning = sum(u.size * 2 * np.pi * k / n for u, k, n in zip(self._velocity, last.reach, shape, strict=True))
        slabs = 10 + min(problem.steps / SHORTEST_SLAB, turning * problem.steps / 4)
        terms = sum(len(u.values) for u in self._velocity)
        outgrows = None if self._affords(last) else "the filaments would outgrow max_memory in a leap"
        return Route(self._states, 1.5 + slabs * (0.005 + (3e-6 + 1e-7 * terms) * last.size), outgrows)

    def _allowed(self, time: int, length: int, bound: float) -> float:
        """The defect a step that a stretch may have. Half of the room is shared by steps, and half by doublings."""
        inputs, steps = self._inputs, self._inputs.problem.steps
        room = _TRAJECTORY * inputs.settings.epsilon / exp(inputs.growth.log_step_norm * (steps - time)) - bound
        if room <= 0:
            return inputs.settings.epsilon / steps
        length = min(length, steps - time)
        doublings = math.log1p(length / (time + 1)) / math.log1p((steps - time) / (time + 1))
        return room * (length / (steps - time) + doublings) / (2 * length * exp(inputs.growth.log_step_norm * length))

    def _stretches(self, step: SpectralStep, state: Modes, bound: float) -> Iterator[tuple[SpectralStep, _Stretch]]:
        """Accepted stretches, end to end. They stop early only at the memory limit."""
        steps, log_growth = self._inputs.problem.steps, self._inputs.growth.log_step_norm
        time, jump, narrow_from, pace = 0, 0.0, 0, Pace(log_growth)
        slab: Slab | None = None
        while time < steps:
            length = pace.length
            allowed = self._allowed(time, length, bound + jump)
            if length == 1:
                new, defect = step.step(state)
                stretch = _Stretch(1, lambda _, new=new: new, defect, jump)  # type: ignore[misc]
            else:
                if not slab or slab.step is not step or slab.length != length:
                    slab = None  # its factors go before the next are made
                    slab = Slab(step, length)
                path, defect = slab.path(state, allowed / 2)
                missed = step.size(Modes(*map(np.subtract, slab.at(path, 0), state)))
                missed += 4 * DEGREE * UNIT_ROUNDOFF * step.size(state)
                stretch = _Stretch(min(length, steps - time), functools.partial(slab.at, path), defect, jump + missed)
            half = max(allowed - defect.rounding, 2 * defect.rounding) / 2

            if not defect.inside <= half:
                pace.fail()
                continue
            band = step.band
            if np.linalg.norm(defect.leaks) > half:
                leaking = defect.leaks >= defect.leaks.max() / 10
                band = Band.within(band.shape, np.where(leaking, _WIDENING * np.array(band.reach) + 2, band.reach))
                if not self._affords(band):
                    return
                narrow_from = 2 * time
            if band == step.band:
                yield step, stretch
                bound = (bound + stretch.jump + stretch.length * defect.total) * exp(log_growth * stretch.length)
                state, time, jump = stretch.at(stretch.length), time + stretch.length, 0.0
                easy = length > 1 and defect.inside <= max(half / 2**DEGREE, defect.rounding)
                still = easy and step.size(Modes(path.phi[1], path.rest[1])) < 1e-2 * step.size(state)
                pace.succeed(steps - time, easy, still)
                if time >= narrow_from:
                    band, narrow_from = self._narrower(step, state, allowed), time + max(time // 4, SHORTEST_SLAB)
            if band != step.band:
                source, step = step, self._step(band)
                state, lost = step.adopt(state, source)
                jump += lost

    def _narrower(self, step: SpectralStep, state: Modes, allowed: float) -> Band:
        band = step.band
        reach = list(band.reach)
        for axis, modes in enumerate(band.frequencies):
            inner = band.reach[axis] / _WIDENING**2
            if inner > 4 and np.linalg.norm(state.phi.reshape(band.counts) * (np.abs(modes) > inner)) < allowed:
                reach[axis] = math.ceil(inner * _WIDENING)
        return Band.within(band.shape, reach)

    def _step(self, band: Band) -> SpectralStep:
        return SpectralStep(self._inputs.problem, self._velocity, coefficient_ranges(self._inputs.problem)[0], band)

    def _formed(self, ledger: Ledger, time: int, step: SpectralStep, state: Modes, bound: float) -> Reached:
        inputs = self._inputs
        h, error = step.weighted(state)
        field, dropped = synthesise(h, step.outer, _CONVERSION * inputs.settings.epsilon)
        formed = formed_state(ledger, time, field, bound + error + dropped)
        return formed._replace(dropped=formed.dropped + dropped)

    def _passing(self, ledger: Ledger, time: int, step: SpectralStep, state: Modes, bound: float) -> Reached:
        def snapshot() -> Snapshot:
            return self._formed(ledger, time, step, state, bound).snapshot()

        scale = self._inputs.reference_norm
        mass = scale * math.sqrt(math.prod(step.band.shape)) * float(state.phi[0].real)
        return Reached(time, 0, 0.0, bound, mass, scale * float(np.linalg.norm(state.phi)), snapshot)

    def _states(self, ledger: Ledger) -> States:
        inputs, band, details = self._inputs, self._first, ledger.details
        details |= {"route": "slabs", "modes": band.size, "slabs": 0, "plain_steps": 0}
        for source, part in zip(inputs.problem.velocity, self._velocity, strict=True):
            if not part.proved:
                ledger.add_caveats(f"the Fourier series of {source.key} was only checked on samples")
        settings, steps, log_growth = inputs.settings, inputs.problem.steps, inputs.growth.log_step_norm
        step = self._step(band)
        state = Modes(
            self._spectrum.coefficients(band), np.zeros((inputs.problem.lattice.size, step.outer.size), complex)
        )
        tails = sum(self._spectrum.tail(band, axis) for axis in range(len(band.shape)))
        time, bound = 0, inputs.loading_error + self._spectrum.rounding + tails
        wanted = sorted({*settings.snapshots, steps} - {0}, reverse=True)
        stretches = self._stretches(step, state, bound)
        pending = formed = False
        while time < steps:
            if settings.strict and bound * exp(log_growth * (steps - time)) > settings.epsilon:
                break
            following = next(stretches, None)
            if following is None:
                ledger.shortfall = (
                    f"the filaments need more than {step.band.size:,} Fourier modes, which is all that max_memory = "
                    f"{settings.max_memory:g} GiB holds. Raise max_memory or epsilon, or use fewer steps"
                )
                break
            if pending:
                yield self._passing(ledger, time, step, state, bound)
            step, stretch = following
            details["slabs" if stretch.length > 1 else "plain_steps"] += 1
            details["modes"] = max(details["modes"], step.band.size)
            start, before = time, bound + stretch.jump
            while time < start + stretch.length:
                time = min(wanted[-1], start + stretch.length)
                state = stretch.at(time - start)
                bound = (before + (time - start) * stretch.defect.total) * exp(log_growth * (time - start))
                if formed := time == wanted[-1]:
                    yield self._formed(ledger, wanted.pop(), step, state, bound)
            pending = not formed and (stretch.length > 1 or time % SHORTEST_SLAB == 0)
        if time and not formed:
            yield self._formed(ledger, time, step, state, bound)
