"""The positions of a leap as states for the driver, with the readings of its targets. See docs/quantities.md.

The change of the error over a step obeys the same equation as the error. Its loads are the change of the residual,
which is a polynomial in time, and that of the flow. What it was some steps earlier has been smoothed since.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qlbm_tn.bases.axis import Axis
from qlbm_tn.bases.given import GivenField
from qlbm_tn.growth.bounds import streaming_norm
from qlbm_tn.growth.magnification import Magnification
from qlbm_tn.loading.expansion import Expansion, Line
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.residual import Drain, Residual
from qlbm_tn.methods.slabs.slab import STAGES, Account, Charge, Slab, added, peak
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.methods.slabs.terms import MASS, StateFields
from qlbm_tn.methods.slabs.trajectory import Position, Stretch, keep_checkpoint
from qlbm_tn.problem.probing import Stencils, closed_faces
from qlbm_tn.quantities.balance import Balance, Dissipation, ErrorSizes, ReadingErrors, StepTransport, point_bound
from qlbm_tn.quantities.face_fluxes import flux_gain
from qlbm_tn.results.quantities import LastStep
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.inputs import Inputs, log10_success_probability
from qlbm_tn.run.ledger import Ledger, Reached, Reading, formed_state, log_level
from qlbm_tn.scheme.flow import coefficient_ranges, largest_ratio
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, allowance, to_host
from qlbm_tn.tensor.compress import Approximation
from qlbm_tn.tensor.kronecker import along, along_each, frobenius
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mosaic import PiecewiseHalving, gram_difference, joined

# Whatever changes with time is compared with a polynomial of this many terms.
_TERMS = 16
# The steps that are looked back on are so few that a changing flow feeds back at most this part of the change.
_FEEDBACK = 0.2
# The part of epsilon for turning a state into an MPS.
CONVERSION = 0.15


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


def _noise(axes: Sequence[Axis], field: Array) -> float:
    """Of the values that are read from it, in the 2-norm."""
    return sum(basis.noise + allowance(basis.size) for basis in axes) * frobenius(field)


def _values_at_points(axes: Sequence[Axis], phi: Array, stencils: Stencils) -> Array:
    nodes = stencils.flat
    first, *others = (basis.at(nodes[:, axis], np.zeros(len(nodes))) for axis, basis in enumerate(axes))
    values = np.tensordot(first, phi, 1)
    for rows in others:
        values = np.einsum("nk,nk...->n...", rows, values)
    return stencils.mixed(values)


class BasisGauges:
    """For one run."""

    def __init__(self, inputs: Inputs, model: Model) -> None:
        self._problem, self._targets, self._model = inputs.problem, inputs.targets, model
        self._weights = [GivenField(one, inputs.layout, 1.0) if one.state.norm() else None for one in inputs.weights]
        latest, self._balance = functools.lru_cache(maxsize=1), Balance(inputs.problem)
        self._step = latest(lambda *axes: BasisStep(model, axes, np))
        self._projected = latest(lambda *axes: [one and one.projected(axes) for one in self._weights])

    def plain_sizes(self, error: float) -> ErrorSizes:
        """Of an error of which only the norm is known."""
        return ErrorSizes(error, flux_gain(self._problem) * (1 + largest_ratio(self._problem)) * error)

    def _crossing(self, before: Position, rise: Array, rise_error: float) -> tuple[StepTransport, ReadingErrors]:
        """The step from ``before``, over which phi gains ``rise``."""
        model, step, slab = self._model, self._step(*before.axes), Slab(before.time, 1)
        path, collision = to_host(before.state)[:, None], model.collision
        collided, source = step.collide(read := step.sources(path, slab), slab), step.entering(slab)
        falls = [math.expm1(-model.decay) * path[0], -rise[None], step.summed(MASS, read, slab)]
        terms = [step.times(collision.capacity or 1.0, fall, slab)[0] for fall in falls]
        terms += [] if source is None else [source[0]]
        rise_error += sum(one.size for one in step.left_of_terms(MASS, path, slab))
        rise_error *= model.problem.capacity_gain**2
        rise_error += sum(one.size for fall in falls for one in step.left_out(collision.capacity, fall, slab))
        fields = np.array([sum(terms), *(one.sums[0] for one in collided), *(one.currents[0] for one in collided)])
        noise, sources = 4 * _noise(before.axes, path), sum(one.size for one in step.left_of_sources(slab))
        currents = sum(one.size for part in model.velocity for one in step.left_out(part, path[0], slab))
        currents, at_faces, leaving = currents / model.problem.taus[0] + sources + noise, [0.0], []
        targets = {term.target for term in model.terms} - {MASS}
        currents += sum(one.size for target in sorted(targets) for one in step.left_of_terms(target, path, slab))
        for axis, side in closed_faces(self._problem):
            own, face = collided[axis], model.faces[axis][side]
            leaving.append((face.outward * step.on_face(own.currents, axis, side) - own.faces[side])[0])
            injected = abs(face.injected) * math.sqrt(math.prod(self._problem.shape) / self._problem.shape[axis])
            left = sum(one.size for one in step.left_at_face(own, axis, side, slab))
            at_faces.append(left + 4 * allowance(path.size) * injected)
        mass = sources + rise_error + 4 * sum(_noise(before.axes, term) for term in terms)
        errors = ReadingErrors(mass, currents, (1 + largest_ratio(self._problem)) * currents + max(at_faces))
        return StepTransport(before.axes, fields, leaving), errors

    def _of_field(self, position: Position, error: float, sizes: ErrorSizes) -> list[tuple[float, float]]:
        """The value and the bound of each point and each sum."""
        problem, (stencils, sums, *_), phi = self._problem, self._targets, to_host(position.state[0])
        noise = _noise(position.axes, position.state)
        found: list[tuple[float, float]] = []
        if len(stencils.nodes):
            bounds = [min(error, point_bound(problem, sizes, nodes)) + noise for nodes in stencils.nodes]
            found += zip(_values_at_points(position.axes, phi, stencils).tolist(), bounds, strict=True)
        for one, weight, projection in zip(sums, self._weights, self._projected(*position.axes), strict=True):
            if not (weight and projection):
                found.append((0.0, 0.0))
                continue
            bound = (weight.size + projection.rounding) * error
            if one.region:  # a mean is no worse than the worst of its nodes
                corners = np.array([(math.floor(low), math.ceil(high) - 1) for low, high in one.region.edges]).T
                bound = min(bound, point_bound(problem, sizes, corners))
            rounding = (projection.rounding + allowance(phi.size) * weight.size) * frobenius(phi) + weight.size * noise
            found.append((float((projection.coefficients * phi).sum()), bound + rounding))
        return found

    def reading(
        self,
        ends: tuple[Position, Position],
        errors: tuple[ErrorSizes, float],
        rise: tuple[Array, float],
        unit: float,
        keep: bool = False,
    ) -> Reading:
        """Read a step, in this ``unit``. With ``keep``, the reading holds what a profile of its fluxes needs.

        Args:
            ends: the positions before it and after it.
            errors: the sizes of the error before it, and the norm of that after it.
            rise: what phi gains in it, and the rounding of that.
        """
        (before, position), (sizes, error) = ends, errors
        found, last = self._of_field(position, error, sizes), None
        if self._targets.patches:
            crossing, doubts = self._crossing(before, *rise)
            found += [self._balance.flux(patch, crossing, sizes, doubts) for patch in self._targets.patches]
            if keep:
                scaled = StepTransport(crossing.axes, unit * crossing.fields, [unit * one for one in crossing.leaving])
                last = LastStep(sizes.times(unit), doubts.times(unit), scaled)
        values, bounds = unit * np.reshape(found, (-1, 2)).T
        return Reading(values, bounds + 4 * UNIT_ROUNDOFF * abs(values) + 1e-300, unit * error, last)


def as_mps(state: Array, axes: Sequence[Axis], model: Model, weights: Array, tolerance: float) -> Approximation:
    """The MPS of h, where f_i = weights[i] h_i, within about the absolute ``tolerance``."""
    phi, m, j = StateFields.of(to_host(state))
    sums = m + model.pair_weight * phi
    f = [model.problem.lattice.rest_weight * phi - m.sum(axis=0)]
    f += [(total + sign * current) / 2 for total, current in zip(sums, j, strict=True) for sign in (1, -1)]
    h = np.stack(f, axis=-1) / weights
    halvings = [PiecewiseHalving(basis.mosaic, basis.weighted(basis.mosaic.rule)) for basis in axes]
    found = joined(h, halvings, Layout(model.problem.shape), tolerance)
    noise = sum(basis.noise for basis in axes) + 8 * UNIT_ROUNDOFF / float(weights.min())
    return Approximation(found.state, found.error * (1 + 1e-9) + noise * frobenius(h))


class Reporter:
    """Errors are taken to grow by the factor of ``grows`` beyond what is booked."""

    def __init__(self, ledger: Ledger, model: Model, account: Account, grows: Magnification) -> None:
        self._ledger, self._model, self._account, self._factor = ledger, model, account, grows.factor
        self.last_formed, assumed = 0, bool(grows.caveat)
        self._dissipation = functools.lru_cache(1)(lambda time: Dissipation.of(model.problem.frozen(time), assumed))
        self._slab_errors: tuple[Stretch, SlabErrors] | None = None

    @functools.cached_property
    def _gauges(self) -> BasisGauges:
        return BasisGauges(self._ledger.inputs, self._model)

    def _bound(self, position: Position) -> float:
        return self._factor * self._account.bound(position.spent)

    def _as_state(self, position: Position) -> Reached:
        inputs = self._ledger.inputs
        tolerance = CONVERSION * inputs.settings.epsilon
        state, dropped = as_mps(position.state, position.axes, self._model, inputs.flow.weights, tolerance)
        formed = formed_state(self._ledger, position.time, state, self._bound(position) + dropped, dropped)
        return formed._replace(log10_probability=self._probability(position))

    def _probability(self, position: Position) -> Callable[[Snapshot], float] | None:
        """Where the state is so near equilibrium that |g| is |phi|, the amplitudes need not be formed."""
        inputs, norms = self._ledger.inputs, [*map(frobenius, position.state)]
        step = BasisStep(self._model, position.axes, np)
        excess = to_host(position.state) - step.at_equilibrium(to_host(position.state[0]), position.time)
        off_equilibrium = self._model.off_equilibrium([0.0, *map(frobenius, excess[1:])])
        if off_equilibrium**2 > inputs.settings.epsilon / 100 * norms[0] * min(norms[0], 1.0) or not norms[0]:
            return None
        size = math.log10(norms[0]) + math.log10(inputs.reference_norm)
        size += log_level(inputs, position.time) / math.log(10)
        return lambda last: log10_success_probability(inputs, inputs.norms, last, size)

    def reading(self, previous: Position, stretch: Stretch, steps: int) -> Reading:
        """Of the step that ends so many ``steps`` into a stretch. The stretch before it ended at ``previous``."""
        inputs, slab, position = self._ledger.inputs, stretch.slab, stretch.at(steps)
        before = stretch.at(steps - 1) if slab.length > 1 else previous
        sizes, phi = self._gauges.plain_sizes(self._bound(before)), to_host(stretch.path[0])
        rise = np.zeros(before.state.shape[1:]), 0.0  # after a single step, fluxes are read at the faces
        if slab.length > 1:
            if not self._slab_errors or self._slab_errors[0] is not stretch:
                varies = not inputs.problem.steady
                self._slab_errors = stretch, SlabErrors(stretch, lambda time: self._dissipation(time * varies))
            sizes = self._slab_errors[1].sizes(steps, sizes, lambda earlier: self._bound(stretch.at(earlier)))
            rounding = slab.noise * slab.peak * float(np.linalg.norm(slab.difference, 2)) * frobenius(phi[1:])
            rise = np.tensordot(slab.after(steps - 1) @ slab.difference, phi, 1), rounding
        unit = math.exp(log_level(inputs, position.time)) * inputs.reference_norm
        keep = self._ledger.readings.wants_profiles(position.time)
        return self._gauges.reading((before, position), (sizes, self._bound(position)), rise, unit, keep)

    def formed(self, position: Position) -> Reached:
        keep_checkpoint(self._ledger, position, self._bound(position))
        self.last_formed = position.time
        return self._as_state(position)

    def passing(self, position: Position) -> Reached:
        """Its MPS is only formed if it is asked for."""
        inputs, phi = self._ledger.inputs, position.state[0]
        keep_checkpoint(self._ledger, position, self._bound(position))
        level = math.exp(log_level(inputs, position.time))
        stored = to_host(phi)
        if capacity := self._model.collision.capacity:
            stored = BasisStep(self._model, position.axes, np).times(capacity, stored[None], Slab(0, 1))[0]
        mass = along_each({axis: basis.one[None] for axis, basis in enumerate(position.axes)}, stored).item()
        mass *= inputs.problem.capacity_unit
        mass, size = (level * inputs.reference_norm * amount for amount in (mass, frobenius(phi)))
        formed = functools.cache(lambda: self._as_state(position).snapshot())
        row = position.time, 0, 0.0, level * self._bound(position), mass, size
        return Reached(*row, formed, formed, self._probability(position))
