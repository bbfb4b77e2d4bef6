"""One step of the LBM on the coefficients of a field in the bases of its axes.

A state is an array [field, x, y, z], with the fields that terms.py names. In those, every term of a step is as small
as the field is smooth, and so is its rounding. A path has the polynomials of a slab as one more axis, after the first.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.bases.axis import Axis, Leak, Projected
from qlbm_tn.bases.given import Projection
from qlbm_tn.loading.expansion import Expansion
from qlbm_tn.methods.slabs import terms
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.slabs.slab import Slab
from qlbm_tn.methods.slabs.terms import MASS, PHI, Coefficient, StateFields, StepField
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, allowance
from qlbm_tn.tensor.kronecker import along, along_each, frobenius, image_norm, sketched

# The cause of an error is one of these, or 1 more than the number of the axis whose basis leaves it out.
ROUNDING, TIME = -1, 0


# The cell Peclet number from which the solver damps the shortest waves of a spline, and how strongly.
_UNDAMPED_PECLET, _DAMPING = 30.0, 0.3
# With more products than this, two large multiplications are quicker than many small ones.
_FEW_PRODUCTS = 8


class LeftOut(NamedTuple):
    """``where`` gives numbers for the cells of the cause's basis, in proportion to the squared error on each."""

    cause: int
    size: float
    where: Callable[[], Array] | None


def locating(leak: Leak, field: Array, axis: int) -> Callable[[], Array]:
    return lambda: leak.squares(sketched(field, axis))


class Collided(NamedTuple):
    """For one axis, the sum s and the difference J of its two populations after collision, and each face's term.

    ``even`` is what the collision changes of s, beyond what the least rate of decay and the sources do to phi.
    """

    sums: Array
    currents: Array
    faces: list[Array]
    even: Array


class BasisStep:
    """Arrays are those of ``xp``. Without ``damping`` it has no ``dampers``."""

    def __init__(self, model: Model, axes: Sequence[Axis], xp: Any, damping: bool = True) -> None:
        self.model, self.axes, self.xp, self.damping = model, list(axes), xp, damping
        self._entering: tuple[Slab, dict[Any, Array | None]] | None = None
        self._stacks: dict[int, tuple[Expansion, Expansion, tuple[Array, Array] | None]] = {}
        self._placed: dict[int, tuple[Array, Array]] = {}

    def placed(self, matrix: Array) -> Array:
        """A matrix of the host on the device, where it is kept."""
        if self.xp is np:
            return matrix
        if id(matrix) not in self._placed:
            self._placed[id(matrix)] = matrix, self.xp.asarray(matrix)
        return self._placed[id(matrix)][1]

    def factors(self, coefficient: Expansion, slab: Slab) -> list[dict[int, Projected]]:
        """For each product, the multiplications along the axes of one field of a path. Axis 0 is time."""
        bases = [slab, *self.axes]
        places = [{(axis + 1) % len(bases): line for axis, line in one.lines.items()} for one in coefficient.products]
        return [{place: bases[place].times(line) for place, line in own.items()} for own in places]

    def times(self, coefficient: Coefficient, field: Array, slab: Slab) -> Array:
        """The projection of a coefficient times one field of a path."""
        if not isinstance(coefficient, Expansion):
            return coefficient * field
        total, (few, stacks) = self.xp.zeros_like(field), self._stack_products(coefficient)
        for product, factors in zip(few.products, self.factors(few, slab), strict=True):
            matrices = {axis: self.placed(factor.matrix) for axis, factor in factors.items()}
            lines = product.lines.items()
            exact = [k + 1 for k, line in lines if k < len(self.axes) and self.axes[k].is_exact_for(line)]
            scales = [matrices.pop(k).diagonal().reshape(-1, *[1] * (field.ndim - 1 - k)) for k in exact]
            total += math.prod(scales, start=product.scale) * along_each(matrices, field)
        if stacks and field.any():
            rows = (field @ stacks[1]).reshape(len(field), -1, field.shape[2])
            total += stacks[0] @ rows
        return total

    def _stack_products(self, coefficient: Expansion) -> tuple[Expansion, tuple[Array, Array] | None]:
        """On a plane, many products of x and y are stacked into two matrices. It comes with the other products."""
        if id(coefficient) not in self._stacks:
            many = [one for one in coefficient.products if one.lines.keys() == {0, 1} and len(self.axes) == 2]
            stacks, others = None, coefficient
            if len(many) > _FEW_PRODUCTS and all(max(line.terms for line in one.lines.values()) > 1 for one in many):
                left = np.stack([one.scale * self.axes[0].times(one.lines[0]).matrix for one in many], axis=2)
                right = np.hstack([self.axes[1].times(one.lines[1]).matrix.T for one in many])
                stacks = self.xp.asarray(left.reshape(len(left), -1)), self.xp.asarray(right)
                others = coefficient._replace(products=[one for one in coefficient.products if {*one.lines} != {0, 1}])
            self._stacks[id(coefficient)] = coefficient, others, stacks
        return self._stacks[id(coefficient)][1:]

    def left_out(self, coefficient: Coefficient | None, field: Array, slab: Slab) -> Iterator[LeftOut]:
        """The errors of ``times``, apart from the rounding of a product with a number."""
        if not isinstance(coefficient, Expansion):
            return
        for product, factors in zip(coefficient.products, self.factors(coefficient, slab), strict=True):
            for (place, factor), line in zip(factors.items(), product.lines.values(), strict=True):
                if factor.leak:
                    leaked = image_norm(self.placed(factor.leak.factor(self.xp)), field, place)
                    yield LeftOut(place, leaked * product.largest / line.largest, locating(factor.leak, field, place))
        bases = [*self.axes, slab]
        noise = sum(
            product.largest * (2 * UNIT_ROUNDOFF if own.is_exact_for(line) else 2 * own.noise + allowance(own.size))
            for product in coefficient.products
            for axis, line in product.lines.items()
            for own in [bases[axis]]
        )
        stacked = self.axes[0].size if self._stack_products(coefficient)[1] else 1  # the terms of one sum
        adding = allowance(stacked * len(coefficient.products)) * coefficient.largest
        yield LeftOut(ROUNDING, (coefficient.evaluation_error + noise + adding) * frobenius(field), None)

    def at_equilibrium(self, phi: Array, time: int) -> Array:
        currents = [self.times(part, phi[None], Slab(time, 1))[0] for part in self.model.velocity]
        return self.xp.stack([phi, *[self.xp.zeros_like(phi)] * len(currents), *currents])

    def on_face(self, field: Array, axis: int, side: int) -> Array:
        return along(self.placed(self.axes[axis].ends)[side : side + 1], field, axis + 1)

    @functools.cached_property
    def dampers(self) -> dict[int, Array]:
        """By axis, a loss of phi that is no part of the LBM, and is charged as an error.

        The shortest waves of a spline run against the flow, and would pile up at an inlet where diffusion is too weak
        to damp them. Their slopes leave the basis, so this loss is in proportion to that leak.
        """
        problem, found = self.model.problem, {}
        for axis, basis in enumerate(self.axes if self.damping else ()):
            swept = self.model.speeds(axis, basis.breaks) * np.diff(basis.breaks)
            sweeping = swept - _UNDAMPED_PECLET * problem.diffusivity
            if (leak := basis.differences.leak) and sweeping.max() > 0:
                found[axis] = leak.gram(_DAMPING * np.maximum(sweeping, 0), slice(basis.size, 2 * basis.size))
        return found

    def damped(self, phi: Array, slab: Slab) -> dict[int, Array]:
        """The losses of the phi of a path. A single step has none."""
        dampers = self.dampers.items() if slab.length > 1 else ()
        return {axis: along(self.placed(matrix), phi, axis + 1) for axis, matrix in dampers}

    @functools.cached_property
    def projections(self) -> list[Projection]:
        """Of the field of each pulse."""
        return [pulse.field.projected(self.axes) for pulse in self.model.pulses]

    def ones(self, slab: Slab, axis: int | None = None) -> Array:
        """The field that is 1 throughout a slab: on the grid, or on a face of ``axis``."""
        parts = [np.ones(1) if other == axis else basis.one for other, basis in enumerate(self.axes)]
        return self.xp.asarray(math.prod(np.ix_(np.eye(slab.size)[0], *parts)))

    def entering(self, slab: Slab, face: tuple[int, int] | None = None) -> Array | None:
        """On a slab, the projection of the sources, or of the profile of a face. None where there is none."""
        if self._entering is None or self._entering[0] is not slab:
            self._entering = slab, {}
        if face not in (known := self._entering[1]):
            if face is None:
                parts = list(self._sources(slab))
                known[face] = sum(parts[1:], parts[0]) if parts else None
            else:
                profile = self.model.faces[face[0]][face[1]].profile
                known[face] = self.times(profile, self.ones(slab, face[0]), slab) if profile else None
        return known[face]

    def _sources(self, slab: Slab) -> Iterator[Array]:
        for pulse, projection in zip(self.model.pulses, self.projections, strict=True):
            if slab.start in pulse.during:
                column = slab.times(pulse.line).matrix[:, :1] if pulse.line else np.eye(slab.size, 1)
                yield along(self.xp.asarray(column), self.placed(projection.coefficients)[None], 0)
        for expansion, during in self.model.moving:
            if slab.start in during:
                yield self.times(expansion, self.ones(slab), slab)

    def left_of_sources(self, slab: Slab) -> Iterator[LeftOut]:
        """The errors of the projection of the sources."""
        for (field, line, during), projection in zip(self.model.pulses, self.projections, strict=True):
            if slab.start not in during:
                continue
            doubt = line.error + line.rounding + 2 * slab.noise * line.largest if line else 0.0
            leak = slab.times(line).leak if line else None
            leaked = float(np.linalg.norm(leak.factor(self.xp)[:, 0])) if leak else 0.0
            size = float(np.linalg.norm(slab.times(line).matrix[:, 0])) if line else 1.0
            yield LeftOut(ROUNDING, size * projection.rounding + doubt * (field.size + projection.rounding), None)
            yield LeftOut(TIME, leaked * (field.size + projection.rounding), None)
            for axis, misfit in enumerate(projection.misfits):
                yield LeftOut(axis + 1, size * misfit.error, functools.partial(np.copy, misfit.squares))
        for expansion, during in self.model.moving:
            if slab.start in during:
                yield from self.left_out(expansion, self.ones(slab), slab)

    def left_at_face(self, collided: Collided, axis: int, side: int, slab: Slab) -> Iterator[LeftOut]:
        """The errors of a face's term that come from its profile and its ratio of the a_i."""
        face = self.model.faces[axis][side]
        if face.profile:
            yield from self.left_out(face.profile, self.ones(slab, axis), slab)
        if face.excess:
            leaving = self.on_face(collided.sums + face.outward * collided.currents, axis, side)
            for cause, size, where in self.left_out(face.excess, leaving, slab):
                yield LeftOut(cause, abs(face.reflected) / 2 * size, where)

    def sources(self, path: Array, slab: Slab) -> dict[StepField, Array]:
        """The fields of a path that the terms read."""
        phi, evens, currents = StateFields.of(path)
        found = {PHI: phi}
        for axis, velocity in enumerate(self.model.velocity):
            own = self.times(velocity, phi, slab)
            found |= {terms.even(axis): evens[axis], terms.carried(axis): own, terms.excess(axis): currents[axis] - own}
        return found

    def summed(self, target: StepField, sources: dict[StepField, Array], slab: Slab, coupling: bool = False) -> Array:
        """The sum of the terms of a target, or only of those that couple it to other axes."""
        own = [term for term in self.model.terms_of(target) if term.couples_axes or not coupling]
        parts = [self.times(term.coefficient, sources[term.source], slab) for term in own]
        return sum(parts[1:], parts[0]) if parts else self.xp.zeros_like(sources[PHI])

    def left_of_terms(self, target: StepField, path: Array, slab: Slab) -> Iterator[LeftOut]:
        """The errors of ``summed``."""
        varying = [term for term in self.model.terms_of(target) if isinstance(term.coefficient, Expansion)]
        sources = self.sources(path, slab) if varying else {}
        for term in varying:
            yield from self.left_out(term.coefficient, sources[term.source], slab)

    def collide(self, sources: dict[StepField, Array], slab: Slab) -> list[Collided]:
        model, found = self.model, []
        level = model.keep * model.pair_weight * sources[PHI]
        if (source := self.entering(slab)) is not None:
            level += model.pair_weight * source
        for axis in range(len(self.axes)):
            even, currents = (self.summed(target(axis), sources, slab) for target in (terms.sums, terms.currents))
            faces = self._face_terms(sums := level + even, currents, axis, slab)
            found.append(Collided(sums, currents, faces, even - sources[terms.even(axis)]))
        return found

    def _face_terms(self, sums: Array, currents: Array, axis: int, slab: Slab) -> list[Array]:
        model = self.model
        found = []
        for side, face in enumerate(model.faces[axis]):
            own_sum, own_current = self.on_face(sums, axis, side), self.on_face(currents, axis, side)
            term = face.of_sum * own_sum + face.of_current * own_current
            term += face.injected and face.injected * self.ones(slab, axis)
            if (profile := self.entering(slab, (axis, side))) is not None:
                term += profile
            if face.excess:
                term += face.reflected / 2 * self.times(face.excess, own_sum + face.outward * own_current, slab)
            found.append(term)
        return found

    def stacked(self, collided: Collided, axis: int) -> tuple[Array, Array]:
        """What the ``Differences`` of an axis act on, to give the change of f+ + f- and that of f+ - f-."""
        (sums, currents, faces, _), jumps = collided, self.axes[axis].jumps[0]
        signed = [faces[0], -faces[1]] if faces else []
        across = [along(self.placed(jumps), own, axis + 1) for own in (sums, currents)] if len(jumps) else []
        parts = [sums, currents, *faces, *across], [currents, sums, *signed, *across[::-1]]
        return self.xp.concatenate(parts[0], axis + 1), self.xp.concatenate(parts[1], axis + 1)

    def _stream(self, path: Array, sources: dict[StepField, Array], slab: Slab) -> Array:
        """In the places of phi, each m and each j: the mass that a node gains, and the changes of f+ + f- and of j.

        What decay takes of the mass is left out. So is what its least rate and the sources do to f+ + f-.
        """
        change = self.xp.zeros_like(path)
        (mass, evens, currents), before = StateFields.of(change), StateFields.of(path).currents
        for axis, (basis, collided) in enumerate(zip(self.axes, self.collide(sources, slab), strict=True)):
            matrix = self.placed(basis.differences.matrix)
            gained, turned = (along(matrix, stack, axis + 1) for stack in self.stacked(collided, axis))
            mass += gained
            evens[axis], currents[axis] = gained + collided.even, turned + (collided.currents - before[axis])
        for loss in self.damped(path[0], slab).values():
            mass += -loss
        return change

    def increment(self, path: Array, slab: Slab) -> Array:
        """The projection of what a step adds to the path, less what is ``damped``."""
        model, sources, entering = self.model, self.sources(path, slab), self.entering(slab)
        change = self._stream(path, sources, slab)
        if response := model.collision.response:
            change[0] = self.times(response, change[0] if entering is None else change[0] + entering, slab)
            change[0] += 0.0 if entering is None else -entering
        if model.terms_of(MASS):
            change[0] += self.summed(MASS, sources, slab)
        StateFields.of(change).evens[...] += -model.pair_weight * change[0]
        change[0] += math.expm1(-model.decay) * path[0]
        if entering is not None:
            change[0] += entering
        return change

    def left_of_mass(self, path: Array, slab: Slab) -> Iterator[LeftOut]:
        """The errors in the change of phi that come from a medium."""
        yield from self.left_of_terms(MASS, path, slab)
        if response := self.model.collision.response:
            gained, entering = self._stream(path, self.sources(path, slab), slab)[0], self.entering(slab)
            yield from self.left_out(response, gained if entering is None else gained + entering, slab)
