"""The path of a slab. The m and j of each axis are eliminated with matrices of that axis, and GMRES solves for phi.

Nothing here has to be exact, since the residual of the path is measured afterwards.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qlbm_tn.bases.axis import Axis
from qlbm_tn.methods.leap.coarse import coarse_solver
from qlbm_tn.methods.leap.model import FaceTerm
from qlbm_tn.methods.leap.preconditioner import Preconditioner
from qlbm_tn.methods.leap.slab import Slab
from qlbm_tn.methods.leap.sparse_inverse import SparseInverse, pays
from qlbm_tn.methods.leap.step import Step
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.tensor.kronecker import along, frobenius, halves
from qlbm_tn.tensor.krylov import gmres

RESTART, STEADY_RESTART = 42, 150
_MOST_CYCLES = 16
# The reduction that one cycle can reach with a single pass of Gram-Schmidt.
_DEEPEST = 1e-7
# While a slab's fastest rate is below this part of that at which m and j relax, they are taken to follow phi at once.
_SLOW = 0.1

Built = TypeVar("Built")


class Elimination(NamedTuple):
    """For one axis: from (phi, u phi), or from the loads on (m, j), to the mass that a node gains, or to (m, j).

    Each is one matrix, or one for each of a slab's ``TimeModes``.
    """

    gain: Array
    gain_of_load: Array
    pair: Array
    pair_of_load: Array


def streaming_matrix(basis: Axis, faces: Sequence[FaceTerm], excesses: Sequence[float] = (0.0, 0.0)) -> Array:
    """From (s, J) after a collision to the changes of f+ + f- and of j, where each face has this excess."""
    size, matrix, jumps = basis.size, basis.differences.matrix, basis.jumps[0]
    across = np.hsplit(matrix[:, matrix.shape[1] - 2 * len(jumps) :], 2)
    second, first = matrix[:, :size] + across[0] @ jumps, matrix[:, size : 2 * size] + across[1] @ jumps
    streaming = np.block([[second, first], [first, second]])
    for face, end, excess in zip(faces, basis.ends, excesses, strict=False):
        shares = face.of_sum + face.reflected * excess / 2, face.of_current + face.outward * face.reflected * excess / 2
        streaming += np.outer(
            np.concatenate([end, -face.outward * end]), np.concatenate([share * end for share in shares])
        )
    return streaming


def _eliminated(step: Step, axis: int, shift: complex) -> Elimination:
    """At a balanced face, the excess is taken to act on an equilibrium. The cycles of the solver correct that."""
    model, problem, basis = step.model, step.model.problem, step.axes[axis]
    size, keep, streaming = basis.size, model.keep, streaming_matrix(basis, model.faces[axis])
    carried = np.zeros_like(streaming)
    for face, end in zip(model.faces[axis], basis.ends, strict=False):
        if face.excess:
            carried[:, size:] -= keep * face.reflected * face.outward * np.outer(np.r_[end, -face.outward * end], end)
    kept = np.repeat([keep * problem.even_omega, keep * problem.omega], size)
    driving = streaming * np.repeat([keep * model.pair_weight, keep / problem.tau], size) + carried
    local = np.repeat([(math.expm1(-model.decay) - shift) * model.pair_weight, keep / problem.tau], size)
    pair_of_load = np.linalg.inv(np.diag(1 + shift - kept) - streaming * kept)
    gain_of_load, forcing = streaming[:size] * kept @ pair_of_load, driving + np.diag(local)
    gain = driving[:size] + gain_of_load @ forcing
    gain[:, :size] -= step.dampers.get(axis, 0.0)
    return Elimination(gain, gain_of_load, pair_of_load @ forcing, pair_of_load)


def _iterated(
    inverse: Callable[[Array], Array], tolerance: float, exact: bool, operator: Callable[[Array], Array], target: Array
) -> Array:
    """One cycle of GMRES. An ``exact`` inverse needs none."""
    size = frobenius(target)
    if exact or not size:
        return inverse(target)
    aim = min(max(tolerance / 2, _DEEPEST * size), size / 10)
    return gmres(operator, lambda vector: inverse(vector.reshape(target.shape)), target.ravel(), aim, RESTART)


class Solved(NamedTuple):
    path: Array
    inside: Array  # its residual within the bases
    jump: Array  # from the state before to its start
    iterations: int = 0


class SlabSolver:
    """Finds the paths of slabs on the bases of one ``Step``."""

    def __init__(self, step: Step) -> None:
        self._step, self.iterations = step, 0
        self._known: dict[str, tuple[Slab, Any]] = {}

    def _for_slab(self, slab: Slab, build: Callable[[Slab], Built]) -> Built:
        """What a method builds for a slab, which is kept until the next."""
        if self._known.get(build.__name__, [None])[0] is not slab:
            self._known.pop(build.__name__, None)
            self._known[build.__name__] = slab, build(slab)
        found: Built = self._known[build.__name__][1]
        return found

    @functools.cached_property
    def _settled(self) -> list[Elimination]:
        return [_eliminated(self._step, axis, 0.0) for axis in range(len(self._step.axes))]

    @functools.cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(self._step, [part.gain for part in self._settled])

    @functools.cached_property
    def _sparse_inverse(self) -> SparseInverse:
        return SparseInverse(self._step, [part.gain for part in self._settled])

    def _eliminations(self, slab: Slab) -> list[Elimination]:
        step, problem = self._step, self._step.model.problem
        omegas = [problem.omega, problem.even_omega]
        if min(np.diff(basis.breaks).min() for basis in step.axes) <= 2:  # a wave of two nodes turns their signs
            omegas = [*map(abs, omegas)]
        if abs(slab.modes.shifts).max() <= _SLOW * (1 - max(*omegas, 0.0)):
            return [Elimination(*map(step.placed, part)) for part in self._settled]
        each = [[_eliminated(step, axis, shift) for shift in slab.modes.shifts] for axis in range(len(step.axes))]
        return [Elimination(*(step.xp.asarray(np.array(part)) for part in zip(*modes, strict=True))) for modes in each]

    def solve(self, slab: Slab, start: Array, aim: float, guess: Array | None = None) -> Solved:
        """From the state ``start``. What is left unsolved should add no more than ``aim`` to the bound."""
        step, xp = self._step, self._step.xp
        if guess is None:
            guess = xp.zeros((len(start), slab.size, *start.shape[1:]))
            guess[:, 0] = start
        difference, first = xp.asarray(slab.difference), xp.asarray(slab.first)
        path, best, least, self.iterations = guess, None, math.inf, 0
        aim = max(aim, 30 * UNIT_ROUNDOFF * frobenius(start))
        for _ in range(_MOST_CYCLES):
            jump = along(first[None], path, 1) - start[:, None]
            solved = Solved(path, along(difference, path, 1) - step.increment(path, slab), jump[:, 0])
            unsolved = solved.inside + along(first[:, None] / slab.length, jump, 1)
            cost = slab.length * frobenius(unsolved[0]) + 4 * math.sqrt(slab.length) * frobenius(unsolved[1:])
            stalled = not cost < least / 2
            if best is None or cost < least:
                best, least = solved, cost
            if stalled or cost <= max(aim, frobenius(jump) / 4):
                break
            path = path - self._improvement(slab, unsolved, aim, cost)
        assert best is not None
        self._known.clear()
        return best._replace(iterations=self.iterations)

    def _inverse(self, slab: Slab) -> Callable[[Array], Array]:
        return (self._sparse_inverse if pays(self._step, slab) else self._preconditioner).on(slab)

    def _improvement(self, slab: Slab, unsolved: Array, aim: float, cost: float) -> Array:
        """The change of a path that should bring the ``cost`` of what is ``unsolved`` down to ``aim``."""
        solved = functools.partial(
            _iterated, self._for_slab(slab, self._inverse), aim / slab.length, pays(self._step, slab)
        )
        return self._correction(slab, self._for_slab(slab, self._eliminations), unsolved, solved)

    def _coarse(self, slab: Slab) -> Callable[[Array], Array]:
        return coarse_solver(self._step.model, self._step.axes, slab)

    def weighted_correction(
        self, slab: Slab, load: Array, weights: tuple[Array | float, float], reduction: float
    ) -> Array:
        """The change of a path that takes all but a part ``reduction`` of ``load`` off its residual.

        That is in the norm with these ``weights``, on the equation for phi and on the others.
        """
        inverse, own = self._for_slab(slab, self._coarse), weights[0]

        def cycle(operator: Callable[[Array], Array], target: Array) -> Array:
            if not (norm := frobenius(weighted := own * target)):
                return target
            return gmres(
                lambda phi: own * operator(phi),
                lambda vector: inverse(vector.reshape(target.shape) / own),
                weighted.ravel(),
                reduction * norm,
                STEADY_RESTART,
            )

        return self._correction(slab, self._eliminations(slab), load, cycle)

    def _across(self, matrix: Array, fields: Sequence[Array], axis: int, slab: Slab) -> Array:
        """A matrix of an ``Elimination`` on two fields of a path."""
        xp = self._step.xp
        stack = xp.concatenate(fields, axis + 1)
        if matrix.ndim == 2:
            return along(matrix, stack, axis + 1)
        modes = along(xp.asarray(slab.modes.forth), stack, 0)
        images = xp.stack([along(own, mode, axis) for own, mode in zip(matrix, modes, strict=True)])
        return xp.ascontiguousarray(along(xp.asarray(slab.modes.back), images, 0).real)

    def _correction(
        self,
        slab: Slab,
        eliminations: Sequence[Elimination],
        load: Array,
        solved: Callable[[Callable[[Array], Array], Array], Array],
    ) -> Array:
        step, model, xp, count = self._step, self._step.model, self._step.xp, len(eliminations)
        in_time = xp.asarray(slab.matrix - math.expm1(-model.decay) * np.eye(slab.size))
        loads = [(load[1 + axis] + model.pair_weight * load[0], load[1 + count + axis]) for axis in range(count)]

        def drivers(phi: Array, axis: int) -> tuple[Array, Array]:
            return phi, step.times(model.velocity[axis], phi, slab)

        def operator(phi: Array) -> Array:
            self.iterations += 1
            image = along(in_time, phi, 0)
            for axis, part in enumerate(eliminations):
                image = image - self._across(part.gain, drivers(phi, axis), axis, slab)
            return image

        target = load[0]
        for axis, part in enumerate(eliminations):
            target = target + self._across(part.gain_of_load, loads[axis], axis, slab)
        phi = solved(operator, target)
        correction = xp.zeros_like(load)
        correction[0] = phi
        for axis, part in enumerate(eliminations):
            pair = self._across(part.pair, drivers(phi, axis), axis, slab)
            pair = pair + self._across(part.pair_of_load, loads[axis], axis, slab)
            correction[1 + axis], correction[1 + count + axis] = halves(pair, axis + 1)
        return correction
