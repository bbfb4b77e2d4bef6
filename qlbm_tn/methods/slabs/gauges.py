"""Reading a run's targets from the coefficients of a leap."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from qlbm_tn.bases.axis import Axis
from qlbm_tn.bases.given import GivenField, Projection
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.slab import Slab
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.methods.slabs.terms import MASS
from qlbm_tn.methods.slabs.trajectory import Position
from qlbm_tn.problem.probing import Stencils, closed_faces
from qlbm_tn.quantities.balance import Balance, ReadingErrors, StepTransport
from qlbm_tn.quantities.face_fluxes import flux_gain
from qlbm_tn.quantities.roughness import ErrorSizes, point_bound
from qlbm_tn.results.quantities import LastStep
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.readings import Reading
from qlbm_tn.scheme.open_faces import largest_ratio
from qlbm_tn.support.arrays import to_host
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, allowance
from qlbm_tn.tensor.kronecker import frobenius


def _noise(axes: Sequence[Axis], field: Array) -> float:
    """Of the values that are read from it, in the 2-norm."""
    return sum(basis.noise + allowance(basis.size) for basis in axes) * frobenius(field)


def _interpolated(axes: Sequence[Axis], phi: Array, stencils: Stencils) -> Array:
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
        self._balance, self._step = Balance(inputs.problem), functools.lru_cache(maxsize=1)(self._step_on)
        self._projected = functools.lru_cache(maxsize=1)(self._weights_on)

    def _step_on(self, *axes: Axis) -> BasisStep:
        return BasisStep(self._model, axes, np)

    def _weights_on(self, *axes: Axis) -> list[Projection | None]:
        return [weight.projected(axes) if weight else None for weight in self._weights]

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
            found += zip(_interpolated(position.axes, phi, stencils).tolist(), bounds, strict=True)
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
