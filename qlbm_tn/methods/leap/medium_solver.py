"""The path of a slab where the coefficients of the step vary, so that m and j cannot be eliminated exactly.

GMRES then sees all the fields. Its preconditioner still eliminates m and j along their own axis, with the coefficients
of each line, and solves the five-point equation for phi.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.bases.axis import Axis
from qlbm_tn.loading.expansion import Expansion
from qlbm_tn.loading.lines import Line
from qlbm_tn.methods.leap.coarse import values_at
from qlbm_tn.methods.leap.materials import Coefficient
from qlbm_tn.methods.leap.slab import Slab
from qlbm_tn.methods.leap.solver import SlabSolver, streaming_matrix
from qlbm_tn.methods.leap.step import Step
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.kronecker import along, along_each, frobenius, halves
from qlbm_tn.tensor.krylov import gmres

# The length of a cycle of GMRES in a slab, and in a steady state, whose vectors are a tenth of the size.
RESTART, STEADY_RESTART = 30, 120
# Lines share their matrices if the logarithms of their diffusivities are this near, or if more would take more than so
# many multiplications to invert.
_ALIKE, _MOST_WORK = 0.05, 1.5e9
# While a slab's fastest rate is below this part of that at which m and j relax, they are taken to follow phi at once.
_SLOW = 0.3
_MIXED_PASSES = 2


@functools.lru_cache(maxsize=3)
def _collocation(basis: Axis) -> tuple[Array, Array]:
    """Nodes, and orthonormal functions that are each concentrated at one. They diagonalise the coordinate."""
    places, functions = np.linalg.eigh(basis.times(Line(np.array([0, basis.length]), np.eye(2)[1:])).matrix)
    return np.rint(((places + 1) * basis.length - 1) / 2).astype(np.int64).clip(0, basis.length - 1), functions


def _groups(signatures: Array, most: int) -> tuple[list[int], Array]:
    """Some of the rows, and for each row the nearest of those. The next is always the one that is served worst."""
    chosen, gaps = [len(signatures) // 2], []
    while True:
        gaps.append(abs(signatures - signatures[chosen[-1]]).max(axis=1))
        if len(chosen) >= most or (nearest := np.min(gaps, axis=0)).max() <= _ALIKE:
            return chosen, np.argmin(gaps, axis=0)
        chosen.append(int(nearest.argmax()))


class _Lines(NamedTuple):
    """For one axis: into the functions that pick out lines across it, and for each group of lines its numbers and the
    inverse of its equations for (m, j) at each shift.
    """

    into: dict[int, Array]
    groups: list[tuple[Array, Array]]


def _lines(step: Step, axis: int, shifts: Array) -> _Lines:
    model, basis, others = step.model, step.axes[axis], [k for k in range(len(step.axes)) if k != axis]
    rates = model.collision.even, model.collision.odd[axis, axis]
    excesses = [face.excess or 0.0 for face in model.faces[axis]]
    varying = {
        k for one in (*rates, *excesses) if isinstance(one, Expansion) for _, lines in one.products for k in lines
    }
    nodes = [
        _collocation(own)[0] if k in varying or k == axis else np.zeros(own.size, int)
        for k, own in enumerate(step.axes)
    ]

    def by_line(coefficient: Coefficient, count: int | None = None) -> Array:
        own = [*nodes[:axis], nodes[axis][:count], *nodes[axis + 1 :]]
        return np.moveaxis(values_at(coefficient, own, step.axes), axis, -1).reshape(-1, len(own[axis]))

    on_faces = [by_line(one, 1) for one in excesses]
    signatures = np.hstack(
        [2 * np.arctanh(by_line(one).clip(-1 + 1e-15, 1 - 1e-15)) for one in rates] + [4 * one for one in on_faces]
    )
    most = max(int(_MOST_WORK / (2 * basis.size) ** 3 / (1 if len(shifts) == 1 else 4 * len(shifts))), 4)
    chosen, numbers = _groups(signatures, most)

    def matrix(coefficient: Coefficient, line: int) -> Array:
        if not isinstance(coefficient, Expansion):
            return coefficient * np.eye(basis.size)
        places = dict(zip(others, np.unravel_index(line, [len(nodes[k]) for k in others] or 1), strict=False))
        total = np.zeros((basis.size,) * 2)
        for scale, lines in coefficient.products:
            scale *= math.prod(lines[k].at(nodes[k][[places[k]]], np.zeros(1)).item() for k in lines.keys() - {axis})
            total += scale * (basis.times(lines[axis]).matrix if axis in lines else np.eye(basis.size))
        return total

    groups, same = [], np.eye(2 * basis.size)
    for number, line in enumerate(chosen):
        moving = same + streaming_matrix(basis, model.faces[axis], [one[line].item() for one in on_faces])
        kept = np.hstack([half @ matrix(one, line) for half, one in zip(np.hsplit(moving, 2), rates, strict=True)])
        inverses = np.linalg.inv([(1 + shift) * same - kept for shift in shifts])
        groups.append((step.xp.asarray(np.flatnonzero(numbers == number)), step.xp.asarray(inverses)))
    into = {
        k + 1: step.xp.asarray(_collocation(step.axes[k])[1].T.copy())
        for k in others
        if k in varying and len(groups) > 1
    }
    return _Lines(into, groups)


class MediumSolver(SlabSolver):
    def __init__(self, step: Step) -> None:
        super().__init__(step)
        self._linear = Step(step.model.undriven, step.axes, step.xp, step.damping)

    @functools.cached_property
    def _settled_lines(self) -> list[_Lines]:
        return [_lines(self._step, axis, np.zeros(1)) for axis in range(len(self._step.axes))]

    def _lines_for(self, slab: Slab) -> list[_Lines]:
        step, shifts = self._step, slab.modes.shifts
        quick = slab.size > 1 and abs(shifts).max() > _SLOW * (1 - step.model.slowest_relaxation)
        return [_lines(step, axis, shifts) for axis in range(len(step.axes))] if quick else self._settled_lines

    def _operator(self, path: Array, slab: Slab) -> Array:
        return along(self._step.xp.asarray(slab.matrix), path, 1) - self._linear.increment(path, slab)

    def _along_lines(self, lines: _Lines, loads: Sequence[Array], axis: int, slab: Slab) -> tuple[Array, Array]:
        xp = self._step.xp
        stack = along_each(lines.into, xp.concatenate(loads, axis + 1))
        by_mode = len(lines.groups[0][1]) > 1
        stack = xp.moveaxis(along(xp.asarray(slab.modes.forth), stack, 0) if by_mode else stack, axis + 1, -1)
        rows = xp.ascontiguousarray(stack).reshape(len(stack), -1, stack.shape[-1])
        for numbers, inverses in lines.groups:
            rows[:, numbers] = rows[:, numbers] @ inverses.swapaxes(1, 2)
        stack = xp.ascontiguousarray(xp.moveaxis(rows.reshape(stack.shape), -1, axis + 1))
        stack = xp.ascontiguousarray(along(xp.asarray(slab.modes.back), stack, 0).real) if by_mode else stack
        return halves(along_each({k: matrix.T for k, matrix in lines.into.items()}, stack), axis + 1)

    def _eliminated(self, load: Array, slab: Slab) -> Array:
        """The m and j that take this load off their own equations, in a path whose phi is zero.

        A multiple of the equation for phi is added to those for m, so that each holds only its own axis.
        """
        step, model, count, found = self._step, self._step.model, len(self._step.axes), self._step.xp.zeros_like(load)
        mixed = [pair for pair in model.collision.odd if pair[0] != pair[1]]
        for number in range(_MIXED_PASSES if mixed else 1):
            for axis, lines in enumerate(self._for_slab(slab, self._lines_for)):
                current = load[1 + count + axis]
                for first, second in (pair for pair in mixed if pair[0] == axis and (number or pair[1] < axis)):
                    current = current + step.times(model.collision.odd[first, second], found[1 + count + second], slab)
                own = self._along_lines(lines, [load[1 + axis] + model.pair_weight * load[0], current], axis, slab)
                found[1 + axis], found[1 + count + axis] = own
        return found

    def _precondition(self, load: Array, slab: Slab) -> Array:
        self.iterations += 1
        found, level = self._eliminated(load, slab), self._step.xp.zeros_like(load)
        level[0] = self._for_slab(slab, self._coarse)(load[0] - self._operator(found, slab)[0])
        return level + found - self._eliminated(self._operator(level, slab), slab)

    def weighted_correction(
        self, slab: Slab, load: Array, weights: tuple[Array | float, float], reduction: float
    ) -> Array:
        scales = self._step.xp.full(load.shape, weights[1])
        scales[0] = weights[0]
        if not (size := frobenius(target := scales * load)):
            return load
        return gmres(
            lambda path: scales * self._operator(path, slab),
            lambda vector: self._precondition(vector.reshape(load.shape) / scales, slab),
            target.ravel(),
            reduction * size,
            RESTART if slab.size > 1 else STEADY_RESTART,
        )

    def _improvement(self, slab: Slab, unsolved: Array, aim: float, cost: float) -> Array:
        return self.weighted_correction(
            slab, unsolved, (slab.length, 4 * math.sqrt(slab.length)), min(max(aim / cost / 2, 1e-7), 0.1)
        )


def solver_for(step: Step) -> SlabSolver:
    return MediumSolver(step) if step.model.varies else SlabSolver(step)
