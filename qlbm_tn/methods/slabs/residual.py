"""Bounds on the residual f(t + 1) - B f(t) of a path on the whole grid, sorted by what could reduce them.

The solver is not trusted: whatever path it gives is measured here. docs/leap.md derives each charge.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.linalg import triangle
from qlbm_tn.bases.axis import Waves
from qlbm_tn.methods.slabs import terms
from qlbm_tn.methods.slabs.slab import Allowance, Charge, Slab, added
from qlbm_tn.methods.slabs.step import ROUNDING, TIME, BasisStep, Collided, locating
from qlbm_tn.methods.slabs.terms import StateFields
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, allowance
from qlbm_tn.tensor.kronecker import along, frobenius, image_norm, slice_norms
from qlbm_tn.tensor.mosaic import rule


class Drain:
    """The faces of ``axis`` on these ``sides`` hold values. Its methods bound a flux that drains a mass."""

    def __init__(self, step: BasisStep, axis: int, sides: list[int]) -> None:
        self._step, self.axis, basis = step, axis, step.axes[axis]
        points = rule(basis.breaks, basis.terms)
        distances = basis.breaks[1:], basis.length - basis.breaks[:-1]
        self._reaches = 2.0 * np.min([distances[side] for side in sides], axis=0)
        self._factor = triangle(basis.weighted(points) * self._reaches[basis.cells(points.anchors), None])
        # The flux of each function alone, and what the rounding of the factor could hide of it.
        self.weights = np.linalg.norm(self._factor, axis=0)
        self._doubt = basis.noise * self._reaches.max() + allowance(basis.size) * self.weights.max()

    @staticmethod
    def of(step: BasisStep) -> "Drain | None":
        """Along the axis on which such a face is nearest."""
        held = [[side for side in (0, 1) if pair[side].rule == "value"] for pair in step.model.problem.boundary]
        lengths = {axis: step.axes[axis].length / len(sides) for axis, sides in enumerate(held) if sides}
        return Drain(step, axis := min(lengths, key=lengths.__getitem__), held[axis]) if lengths else None

    def _along_drain(self, field: Array, matrix: Array) -> Array:
        return along(self._step.xp.asarray(matrix), field, self.axis + 1)

    def of_field(self, mass: Array) -> float:
        """For one field of a path."""
        return frobenius(self._along_drain(mass, self._factor)) + self._doubt * frobenius(mass)

    def of_rounding(self, axis: int, stack: Array) -> float:
        """For the rounding of the differences along ``axis``, which act on ``stack``."""
        basis = self._step.axes[axis]
        errors = basis.differences.rounding
        if axis != self.axis:  # a matrix errs alike on every line, and its products err independently
            matrices = self._factor, np.diag(self.weights)
            sizes = sum(slice_norms(self._along_drain(stack, one), axis + 1) for one in matrices)
            sizes = sizes + self._doubt * slice_norms(stack, axis + 1)
        else:
            sizes, by_cell = slice_norms(stack, axis + 1), basis.differences.cell_rounding
            if by_cell is None:
                errors = errors * self._reaches.max()
            else:
                products = np.linalg.norm((self.weights + self._doubt)[:, None] * basis.differences.matrix, axis=0)
                errors = np.linalg.norm(self._reaches[:, None] * by_cell, axis=0) + allowance(basis.size) * products
        return float(np.linalg.norm(errors * sizes))


class Part(NamedTuple):
    """As a ``LeftOut``, with the cheapest way to book it."""

    cause: int
    charge: Charge
    where: Callable[[], Array] | None = None


def _rounding_of(errors: Array, field: Array, axis: int) -> float:
    """The rounding of a matrix along ``axis``, whose columns have these independent errors."""
    return float(np.linalg.norm(errors * slice_norms(field, axis)))


class Residual:
    """Of ``path`` on ``slab``. ``inside`` is its part within the bases. A ``drain`` adds ways to book mass."""

    def __init__(
        self, step: BasisStep, slab: Slab, allowed: Allowance, path: Array, inside: Array, drain: Drain | None = None
    ) -> None:
        self._step, self._model, self._slab, self._allowed = step, step.model, slab, allowed
        self._path, self._inside, self._drain = path, inside, drain

    def parts(self) -> Iterator[Part]:
        step, model, slab, count = self._step, self._model, self._slab, len(self._step.axes)
        sizes, inside = ([*map(frobenius, fields)] for fields in (self._path, self._inside))
        # The difference in time leaves the constant polynomial out. A single step rounds its sum.
        moving = [frobenius(field[1:]) for field in self._path] if slab.length > 1 else sizes
        in_time = slab.noise * float(np.linalg.norm(slab.difference, 2)) if slab.length > 1 else UNIT_ROUNDOFF
        sums = [
            in_time * moved + 8 * UNIT_ROUNDOFF * size * bool(k)
            for k, (moved, size) in enumerate(zip(moving, sizes, strict=True))
        ]
        source = 0.0 if (entering := step.entering(slab)) is None else frobenius(entering)
        sums[0] += 4 * UNIT_ROUNDOFF * (-math.expm1(-model.decay) * sizes[0] + source)
        for cause, norms in ((TIME, inside), (ROUNDING, sums)):
            mass, evens, currents = StateFields.of(norms)
            others = model.off_equilibrium([mass, *evens, *[0.0] * count])
            flux = self._drain.of_field(self._inside[0]) if self._drain and cause == TIME else None
            ways = self._with_drain(Charge(mass, others), flux)  # a flux carries the mass, which is c phi
            yield self._part(cause, [ways[0], *(way.times(model.problem.capacity_gain) for way in ways[1:])])
            for axis, size in enumerate(currents):
                yield self._part(cause, self._current(axis, Charge(before=model.per_pair * size)))
        gain = self._allowed.stability.streaming_norm * math.sqrt(model.problem.lattice.moving_weight / model.least)
        for cause, size, where in step.left_of_sources(slab):
            yield Part(cause, Charge(gain * size), where)
        for cause, size, where in step.left_of_mass(self._path, slab):  # it is in the resting population alone
            yield Part(cause, Charge(model.per_rest * size), where)
        losses = step.damped(self._path[0], slab)
        for axis, collided in enumerate(step.collide(step.sources(self._path, slab), slab)):
            yield from self._collision(axis, sizes[0], StateFields.of(sizes).currents[axis])
            yield from self._streaming(axis, collided, losses.get(axis))
            yield from self._faces(axis, collided)
            yield from self._interfaces(axis, collided)

    def _part(self, cause: int, options: list[Charge], where: Callable[[], Array] | None = None) -> Part:
        return Part(cause, self._allowed.cheapest(options), where)

    def _current(self, axis: int, charge: Charge, rough: float = 0.0) -> list[Charge]:
        """The ways to book an error in the j or the J of an axis.

        If it consists of slow waves, but for a part ``rough``, the path can be corrected by the j that would balance
        it. What is left is its change along the axis and in time.
        """
        basis, band, slab = self._step.axes[axis], self._model.bandwidths[axis], self._slab
        if not (band and isinstance(basis, Waves) and slab.length > 1):
            return [charge]
        corrector = (charge.before + charge.after + rough) / (1 - self._model.keep * self._model.problem.omega)
        wavenumber = 2 * np.pi * (basis.reach + band.reach) / basis.length
        ends = slab.peak + max(slab.peak, float(np.linalg.norm(slab.after(slab.length))))
        rate = wavenumber + float(np.linalg.norm(slab.difference, 2)) + ends / self._allowed.remembered
        return [charge, Charge(rate * corrector, after=rough)]

    def _collision(self, axis: int, phi_size: float, j_size: float) -> Iterator[Part]:
        """s and J are not quite what a collision gives, since u phi and the products with a medium leave the bases."""
        model, band, velocity = self._model, self._model.bandwidths[axis], self._model.velocity[axis]
        weight = model.per_pair * model.keep / model.problem.taus[0]
        for cause, size, where in self._step.left_out(velocity, self._path[0], self._slab):
            if cause == ROUNDING:
                size += 4 * UNIT_ROUNDOFF * (j_size + velocity.largest * phi_size) * model.problem.taus[0]
            rough = weight * band.error * phi_size if band and cause == ROUNDING else 0.0
            yield self._part(cause, self._current(axis, Charge(after=weight * size), rough), where)
        weights = math.hypot(model.per_pair, model.per_rest), model.per_pair  # the resting population makes up for s
        for weight, target in zip(weights, (terms.sums(axis), terms.currents(axis)), strict=True):
            errors = self._step.left_of_terms(target, self._path, self._slab)
            yield from (self._part(cause, [Charge(after=weight * size)], where) for cause, size, where in errors)

    def _as_flux(self, mass: float, flux: float) -> Charge:
        """A change of mass with this norm, which is the divergence of a flux with that norm."""
        moved = self._model.per_pair * flux + self._model.per_rest * mass / 2
        return Charge(0.0, moved, moved)

    def _with_drain(self, charge: Charge, flux: float | None) -> list[Charge]:
        """The ways to book a charge whose linear part is a mass, which a flux of this norm would drain."""
        if flux is None:
            return [charge]
        return [charge, added([charge._replace(linear=0.0), self._as_flux(charge.linear, flux)])]

    def _spread_rounding(self, rounding: Charge, axis: int, stack: Array) -> list[Charge]:
        """Rounding lies on the shortest cells. A flux can spread it along the axis, which leaves only its mean."""
        basis = self._step.axes[axis]
        if not self._drain or (by_cell := basis.differences.cell_rounding) is None:
            return []
        absolute_sum = _rounding_of(np.sqrt(np.diff(basis.breaks)) @ by_cell + basis.product_rounding, stack, axis + 1)
        mean, flux = absolute_sum / math.sqrt(basis.length), absolute_sum * math.sqrt(basis.length / 3 + 1)
        return [added([rounding._replace(linear=mean), self._as_flux(rounding.linear, flux)])]

    def _streaming(self, axis: int, collided: Collided, loss: Array | None) -> Iterator[Part]:
        step, model, place = self._step, self._model, axis + 1
        differences, (of_sums, of_currents) = step.axes[axis].differences, step.stacked(collided, axis)
        rounding, turned = (_rounding_of(differences.rounding, stack, place) for stack in (of_sums, of_currents))
        whole = Charge(rounding, 2 * (model.per_pair + model.per_rest) * rounding)
        flux = self._drain.of_rounding(axis, of_sums) if self._drain else None
        yield self._part(ROUNDING, [*self._with_drain(whole, flux), *self._spread_rounding(whole, axis, of_sums)])
        yield self._part(ROUNDING, self._current(axis, Charge(before=model.per_pair * turned)))
        if not (differences.leak and differences.flux):
            return
        assert differences.mean is not None and differences.flux_rounding is not None
        pairs = (differences.leak, of_sums), (differences.leak, of_currents), (differences.flux, of_sums)
        mass, current, flux = (image_norm(step.placed(leak.factor(step.xp)), stack, place) for leak, stack in pairs)
        mean = frobenius(along(step.placed(differences.mean), of_sums, place))
        flux += _rounding_of(differences.flux_rounding, of_sums, place)
        linear, spread = Charge(mass), added([Charge(mean), self._as_flux(mass, flux)])
        charge = self._allowed.cheapest([linear, spread])
        yield Part(place, charge, locating(differences.flux if charge == spread else differences.leak, of_sums, place))
        if loss is not None:
            lost = frobenius(loss) + _rounding_of(
                allowance(len(step.dampers[axis])) * np.linalg.norm(step.dampers[axis], axis=0), self._path[0], place
            )
            yield self._part(place, [Charge(lost, lost * model.per_rest)], locating(differences.leak, of_sums, place))
        for size, stack in ((mass, of_sums), (current, of_currents)):
            yield self._part(place, [Charge(before=model.per_pair * size)], locating(differences.leak, stack, place))

    def _interfaces(self, axis: int, collided: Collided) -> Iterator[Part]:
        """The rounding of the jumps. What that of s takes from the node on one side, it gives to the other."""
        for doubts in self._step.axes[axis].jumps[1]:
            sums, currents = (_rounding_of(doubts, field, axis + 1) for field in collided[:2])
            yield self._part(
                ROUNDING, [added([self._as_flux(sums, sums / 2), Charge(before=self._model.per_pair * sums)])]
            )
            yield self._part(ROUNDING, self._on_plane(axis, currents))

    def _on_plane(self, axis: int, size: float, drains: bool = False) -> list[Charge]:
        """The ways to book an error in what enters the nodes of one plane. A flux can spread it over many nodes, or
        take it straight out again through a face that ``drains``, as one that holds a value does.
        """
        problem = self._model.problem
        remembered = min(problem.steps, self._allowed.stability.halving)
        reach = min(problem.shape[axis], math.ceil(2 * math.sqrt(problem.diffusivity * remembered)))
        own = Charge(before=size / math.sqrt(self._model.least))
        spread = [Charge(size / math.sqrt(reach)), self._as_flux(size, size * math.sqrt(reach / 3)), own]
        whole = self._with_drain(own._replace(linear=size), size if drains else None)
        return [whole[0], added(spread), *whole[1:]]

    def _faces(self, axis: int, collided: Collided) -> Iterator[Part]:
        step, basis = self._step, self._step.axes[axis]
        others = [other for other in step.axes if other is not basis]
        for side, face in enumerate(self._model.faces[axis]):
            sums, currents = (_rounding_of(basis.end_rounding[side], field, axis + 1) for field in collided[:2])
            excess = face.excess.largest if face.excess else 0.0
            rounding = (abs(face.of_sum) + excess) * sums + (abs(face.of_current) + excess) * currents
            noise = sum(other.noise for other in others) + 4 * UNIT_ROUNDOFF
            rounding += abs(face.injected) * math.sqrt(math.prod(self._model.problem.shape) / basis.length) * noise
            drains = self._model.problem.boundary[axis][side].rule == "value"
            yield self._part(ROUNDING, self._on_plane(axis, rounding, drains))
            for cause, size, where in step.left_at_face(collided, axis, side, self._slab):
                yield self._part(cause, self._on_plane(axis, size, drains), where)


class Trial(NamedTuple):
    """A path with the parts of its residual. A load is the share of the allowance that some of them take."""

    slab: Slab
    allowed: Allowance
    path: Array
    parts: list[Part]
    following: Array | None = None  # the state after a single step
    jump: float = 0.0
    iterations: int = 0

    def load(self, cause: int) -> float:
        own = self.allowed.load(added(part.charge for part in self.parts if part.cause == cause))
        return own + self.jump / self.allowed.linear * (cause == TIME)

    @property
    def space_loads(self) -> list[float]:
        return [self.load(place) for place in range(1, self.path.ndim - 1)]

    def squared_loads(self, axis: int, cells: int) -> Array:
        """The squared load of an axis, shared among its cells."""
        squares, whole = np.zeros(cells), self.load(axis + 1)
        for cause, charge, where in self.parts:
            if cause == axis + 1 and where and (load := self.allowed.load(charge)) > 1e-3 * whole:
                shares = where()
                squares += load**2 * shares / (shares.sum() or 1.0)
        return squares * whole**2 / (squares.sum() or 1.0)
