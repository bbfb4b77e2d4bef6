"""How rough the error of a leap is at a step of a slab. docs/quantities.md has the proof.

The change of the error over a step obeys the same equation as the error. Its loads are the change of the residual,
which is a polynomial in time, and that of the flow. What it was some steps earlier has been smoothed since.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qlbm_tn.growth.damping import streaming_norm
from qlbm_tn.loading.expansion import Expansion
from qlbm_tn.loading.lines import Line
from qlbm_tn.methods.slabs.account import Charge, added
from qlbm_tn.methods.slabs.residual import Drain, Residual
from qlbm_tn.methods.slabs.slab import STAGES, Slab, peak
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.methods.slabs.trajectory import Stretch
from qlbm_tn.quantities.roughness import Dissipation, ErrorSizes
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import allowance
from qlbm_tn.tensor.discrete import gram_difference
from qlbm_tn.tensor.kronecker import along, frobenius

# Whatever changes with time is compared with a polynomial of this many terms.
_TERMS = 16
# The steps that are looked back on are so few that a changing flow feeds back at most this part of the change.
_FEEDBACK = 0.2


class Variation(NamedTuple):
    """Of a coefficient over a slab: its distance from a polynomial in time, and its largest change in a step."""

    misfit: float = 0.0
    change: float = 0.0


def _line_variation(line: Line, slab: Slab) -> Variation:
    """A polynomial is at most 1 / cos(pi / 6) times its largest size at three Chebyshev points a term."""
    first, last = slab.start, slab.start + slab.length - 1
    cuts = np.unique(np.clip(line.breaks, first, last + 1))
    places = (chebyshev.chebpts1(3 * max(line.terms, _TERMS)) + 1) / 2
    anchors, offsets = np.repeat(cuts[:-1], len(places)), np.outer(np.diff(cuts) - 1, places).ravel()
    values = line.at(anchors, offsets)
    terms = chebyshev.chebvander(2 * (anchors - first + offsets) / (slab.length - 1) - 1, _TERMS - 1)
    fit = np.linalg.lstsq(terms, values)[0]
    rounding = line.rounding + allowance(_TERMS) * float(abs(fit) @ (1 + np.arange(_TERMS) ** 2))
    misfit = 1.16 * (float(abs(terms @ fit - values).max()) + rounding) + line.error
    return Variation(misfit, 2 * misfit + 2 * float(abs(fit) @ np.arange(_TERMS) ** 2) / (slab.length - 1))


def _variation(coefficient: Expansion, time_axis: int, slab: Slab) -> Variation:
    misfit, change = coefficient.error, 2 * coefficient.error
    for product in coefficient.products:
        if line := product.lines.get(time_axis):
            own, others = _line_variation(line, slab), product.largest / line.largest
            misfit, change = misfit + others * own.misfit, change + others * own.change
    return Variation(misfit, change)


class SlabErrors:
    """For one slab of a leap. ``dissipation_at`` gives that of the flow at a step."""

    def __init__(self, stretch: Stretch, dissipation_at: Callable[[int], Dissipation | None]) -> None:
        self._stretch, self._slab, self._dissipation_at = stretch, stretch.slab, dissipation_at
        self._model, problem = stretch.step.model, stretch.step.model.problem
        low, high = coefficient_ranges(problem)
        # The norm of g follows the flow, so it is changed for that of a flow that is held still.
        self._renormed = 1.0 if problem.steady else math.sqrt(float((high / low).max()))
        changing = () if problem.steady else self._model.velocity
        self._flow = [_variation(part, len(problem.shape), self._slab) for part in changing]
        self._drift = self._model.per_pair / problem.taus[0] * math.hypot(*(part.change for part in self._flow))

    @functools.cached_property
    def _irregular(self) -> float:
        """A bound, at every step, on the part of the residual that is no polynomial in time."""
        model, slab, shape = self._model, self._slab, self._model.problem.shape
        phi = slab.peak * frobenius(self._stretch.path[0])
        found = phi / model.problem.taus[0] * sum(part.misfit for part in self._flow)
        for field, line, during in model.pulses:
            if line and slab.start in during:
                found += field.largest * _line_variation(line, slab).misfit
        for expansion, during in model.moving:
            if slab.start in during:
                found += math.sqrt(math.prod(shape)) * _variation(expansion, len(shape), slab).misfit
        for length, faces, given in zip(shape, model.faces, model.problem.boundary, strict=True):
            for face, own in zip(faces, given, strict=False):
                if face.profile and own.profile and len(own.profile.shape) > len(shape):
                    found += math.sqrt(math.prod(shape) / length) * _variation(face.profile, len(shape), slab).misfit
        return found * streaming_norm(model.problem) / math.sqrt(model.least)

    @functools.cached_property
    def _charge(self) -> Charge:
        """Of the rest of the residual. It is measured again without correctors, which stand for another path."""
        slab, _, step, path, allowed = self._stretch
        step = BasisStep(dataclasses.replace(step.model, bandwidths=[None] * len(step.axes)), step.axes, step.xp)
        inside = along(step.xp.asarray(slab.difference), path, 1) - step.increment(path, slab)
        charges = [part.charge for part in Residual(step, slab, allowed, path, inside, Drain.of(step)).parts()]
        return added([*charges, Charge(self._irregular)]).times(self._renormed * step.model.problem.capacity_gain)

    @functools.cached_property
    def _polynomial(self) -> tuple[float, float]:
        """For that polynomial, its largest size and the size of its change in a step, each over its own size."""
        terms = STAGES + _TERMS - 1 if self._flow else _TERMS if self._irregular else STAGES
        return peak(self._slab.length, terms), float(np.linalg.norm(gram_difference(self._slab.length, terms), 2))

    def sizes(self, steps: int, plain: ErrorSizes, bound_after: Callable[[int], float]) -> ErrorSizes:
        """Improve on the ``plain`` sizes of the error before the step that ends ``steps`` into the slab."""
        model, slab, window = self._model, self._slab, steps
        if self._flow and any(face.excess for pair in model.faces for face in pair):
            return plain  # what an open face turns back would change with the flow too
        if self._drift:
            window = max(min(window, int((_FEEDBACK / 4 / self._drift) ** (2 / 3))), 1)
        if (own := self._dissipation_at(slab.start + steps - window)) is None:
            return plain
        if (log_step := own.log_alpha - model.decay) > 0 and not self._flow:
            window = max(min(window, int(min(0.5 / log_step, 1e30))), 1)
        # In a flow that changes, no error is forgotten, and the bound is convex in the steps of a slab.
        error = max(bound_after(steps - window), plain.norm) * self._renormed
        growth = math.exp(min(max(log_step, 0.0) * window, 100.0))
        if (feedback := growth * own.after * self._drift * window**1.5) >= 1:
            return plain

        # A bound on the change at each of some ages, were the flow held still.
        (linear, before, after), (highest, rate) = self._charge, self._polynomial
        ages = np.array(sorted({window >> k for k in range(window.bit_length())})) - 1
        smoothed, following = own.smoothing(ages), np.append(ages[1:], window)
        of_old = math.exp(log_step) * smoothed + abs(math.expm1(log_step))
        at_start = highest * (linear + np.sqrt(2 * smoothed) * (own.before * before + own.after * after))
        loads = rate * (slab.length * linear + math.sqrt(slab.length) * ((1 + own.before) * before + own.after * after))
        irregular = self._irregular * (1 + of_old @ (following - ages))
        changes = growth * (of_old * error + at_start + loads + irregular)

        most = (float((changes * following).max()) + feedback * error) / (1 - feedback)
        change = float(changes[-1]) + feedback * (error + most) / window
        drifted = self._drift * window * error
        residual = highest * linear + self._irregular + change, highest * before, highest * after + drifted
        found = own.sizes(plain._replace(norm=plain.norm * self._renormed, change=change), residual, model.decay)
        return found._replace(off=found.off + drifted)
