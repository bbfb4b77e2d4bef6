"""The equilibrium coefficients a_i of a flow, and the collision that the march takes with them.

The march steps h_i = f_i / sqrt(low_i), where the constant low_i is at most a_i everywhere. That operator is an
exact MPO, and an error in h bounds the error in the paper's g_i = f_i / sqrt(a_i). In uniform flow h is g.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qlbm_tn.loading.fields import load_coefficient
from qlbm_tn.loading.sampling import with_scale_at_centre
from qlbm_tn.problem.diffusivity import omegas
from qlbm_tn.problem.lattice import Lattice
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.velocity import MOST_ERROR
from qlbm_tn.scheme.rates import Rates, load_rates
from qlbm_tn.scheme.streaming import streaming
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.tensor.indicator import without_padding
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.nodewise import constant, local
from qlbm_tn.tensor.simplify import merge_repeats, simplify


def coefficient_ranges(problem: Problem) -> tuple[Array, Array]:
    """The bounds ``low`` and ``high`` on each a_i, over all nodes and steps."""
    lattice = problem.lattice
    ends = np.array([(span.low, span.high) for span in problem.velocity_ranges])
    room = lattice.speed_limit - np.abs(ends).max(axis=1).sum()
    for axis, span in enumerate(problem.velocity_ranges):
        if not span.proved:  # samples fall short of the extremes
            gaps = np.array([-1, 1]) * lattice.speed_limit - ends[axis]
            ends[axis] += 0.05 * (np.sign(gaps) * room if lattice.diagonal_weight else gaps)
        elif span.low < span.high:  # a scan sees the formula through float64
            ends[axis] += (-MOST_ERROR, MOST_ERROR)
    changes = lattice.slopes[..., None] * ends
    return lattice.weights + changes.min(axis=2).sum(axis=1), lattice.weights + changes.max(axis=2).sum(axis=1)


def coefficient_rounding(problem: Problem) -> Array:
    """A bound on the rounding of each a_i that the flow brings near zero, where its two terms cancel.

    The others are right to a few units in the last place, which the allowance of any step covers, and count as 0.
    """
    lattice = problem.lattice
    cancelled = coefficient_ranges(problem)[0] < lattice.weights / 4
    return 8 * UNIT_ROUNDOFF * lattice.weights * cancelled


@dataclass(frozen=True)
class Flow:
    lattice: Lattice
    layout: Layout
    equilibrium: MPS  # a_i(x), with i at the centre
    low: Array
    high: Array
    error: Array  # the largest error of each a_i in ``equilibrium``
    estimated: tuple[str, ...] = ()  # the keys of the components whose error is only an estimate
    load_rates: Callable[[], Rates] | None = None  # where the diffusivity varies

    @staticmethod
    def load(problem: Problem, tolerance: float) -> "Flow":
        """Of a steady problem, with each velocity component within about ``tolerance`` at every node."""
        lattice, layout = problem.lattice, Layout(problem.shape)
        low, high = coefficient_ranges(problem)
        if not problem.periodic or problem.magic:  # a population that turns into its opposite must keep its weight
            low = np.minimum(low, low[lattice.opposite])
        steady = [span.high if span.uniform else None for span in problem.velocity_ranges]
        equilibrium = constant(layout.sizes(), layout.centre, lattice.equilibrium([part or 0.0 for part in steady]))
        error, estimated = coefficient_rounding(problem), []
        for axis, (source, span) in enumerate(zip(problem.velocity, problem.velocity_ranges, strict=True)):
            if steady[axis] is not None:
                continue
            field = load_coefficient(source, tolerance)
            component = with_scale_at_centre(field.state.to_host(), layout)
            if field.size.largest >= lattice.speed_limit:  # it may be that large on the padding
                component = without_padding(component, layout)
            equilibrium = equilibrium + component.map_site(layout.centre, lattice.slopes[:, axis, None])
            error += np.abs(lattice.slopes[:, axis]) * field.error.largest
            if not (field.proved and span.proved):
                estimated.append(source.key)
        varying = problem.varying_diffusivity
        rates = functools.partial(load_rates, varying, lattice, tolerance) if varying else None
        return Flow(lattice, layout, merge_repeats(equilibrium), low, high, error, tuple(estimated), rates)

    @property
    def rates(self) -> Rates | None:
        """Only a march needs them, so they are loaded when they are first asked for."""
        return self.load_rates() if self.load_rates else None

    @property
    def uniform(self) -> bool:
        return bool((self.low == self.high).all())

    @property
    def weights(self) -> Array:
        """f_i = weights[i] h_i."""
        return np.sqrt(self.low)

    @property
    def defect(self) -> float:
        """The operator-norm error of ``start``."""
        return float(np.linalg.norm(self.error / self.weights))

    def collision_defect(self, problem: Problem) -> float:
        defect = (1 - min(min(omegas(tau, problem.magic)) for tau in problem.taus)) * self.defect
        if self.rates:
            defect += self.rates.error * (1 + float(np.linalg.norm(self.high / self.weights)) + self.defect)
        return math.exp(-problem.decay) * defect

    def coefficients(self, matrix: Array) -> MPO:
        """The diagonal of a_i, where ``matrix[out, in, i]`` says which block of the operator takes which a_i."""
        centre = np.einsum("oki,aib->aokb", matrix, self.equilibrium.cores[self.layout.centre])
        return MPO.diagonal(self.equilibrium).with_core(self.layout.centre, centre)

    def start(self) -> MPO:
        """phi into the h of its equilibrium."""
        return self.coefficients(np.diag(1 / self.weights)[:, None, :])

    def relaxing(self, problem: Problem) -> MPO:
        """The part of a collision, with decay, that is linear in the a_i."""
        same = np.eye(self.lattice.size)
        lost = np.exp(-problem.decay) * (same if self.rates else same - problem.scheme.relaxation)
        relaxing = self.coefficients((lost / self.weights[:, None])[:, None, :] * self.weights[:, None])
        return merge_repeats((local(self.layout, same) - self.rates.kept) @ relaxing) if self.rates else relaxing

    def keeping(self, problem: Problem) -> MPO:
        """The rest of it."""
        if self.rates:
            return local(self.layout, np.exp(-problem.decay) * np.eye(self.lattice.size)) @ self.rates.kept
        return local(self.layout, np.exp(-problem.decay) * problem.scheme.relaxation)

    def collision(self, problem: Problem) -> MPO:
        return merge_repeats(self.keeping(problem) + self.relaxing(problem))

    def step(self, problem: Problem) -> list[MPO]:
        """One step of h on a periodic grid of powers of two, as factors in the order that they apply."""
        return cheapest(self.collision(problem), streaming(problem.scheme))


def cheapest(collision: MPO, moves: MPO) -> list[MPO]:
    """The two or their product: a sweep costs the cube of the operator's bond."""
    options = [[simplify(collision), simplify(moves)]]
    if collision.max_bond <= 3:
        options.append([simplify(moves @ collision)])
    return min(options, key=lambda factors: sum(20 + bond**3 for factor in factors for bond in factor.bonds))
