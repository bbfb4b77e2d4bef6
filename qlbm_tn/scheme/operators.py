"""The paper's operators, as MPOs to inspect. Blocks 0 to q - 1 are the populations, and block q is phi."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.series import Series, closed_form
from qlbm_tn.loading.bounded import BoundedField, Norms, series_field
from qlbm_tn.loading.sampling import sampled_field
from qlbm_tn.problem.problem import Problem, require_problem
from qlbm_tn.problem.scheme import EVERY_LATTICE, Feature
from qlbm_tn.problem.sources import Formula, Function
from qlbm_tn.scheme.flow import Flow, coefficient_ranges, expand_power
from qlbm_tn.scheme.streaming import streaming
from qlbm_tn.support.floats import Array
from qlbm_tn.support.values import Positive, read, read_count, refusal
from qlbm_tn.tensor.chain import MPO, unscaled
from qlbm_tn.tensor.compress import merge_repeats, simplify
from qlbm_tn.tensor.indicator import local
from qlbm_tn.tensor.layout import Layout

_MOST_TERMS = 1500
_MOST_DEGREE = 64


class Powers:
    """Fourier series where the velocity is one, which hold on any grid, and samples otherwise."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._problem, self._tolerance = problem, tolerance
        self._low, self._high = coefficient_ranges(problem)

    def product(self, direction: int, here: float, there: float) -> BoundedField:
        """a_i(x)^here a_i(x + e_i)^there."""
        problem = self._problem
        lattice, layout = problem.lattice, Layout(problem.shape)
        if self._low[direction] == self._high[direction]:
            return series_field(Series.constant(problem.shape, float(self._low[direction] ** (here + there))), layout)
        offset = lattice.directions[direction]
        axis = (direction - 1) // 2
        source, slope = problem.velocity[axis], lattice.drift * int(offset[axis])
        velocity = closed_form(source.tree, problem.shape) if isinstance(source, Formula) else None
        if velocity and velocity.periodic:
            coefficient = velocity * slope + Series.constant(problem.shape, lattice.moving_weight)
            near, far = (self._power(coefficient, direction, power) for power in (here, there))
            if near and far:
                return series_field((near * far.shifted(offset.tolist())).pruned(self._tolerance / 4), layout)

        def values(*coordinates: Array) -> Array:
            nodes = [c.astype(np.int64) for c in coordinates]
            moved = [(c + step) % length for c, step, length in zip(nodes, offset, problem.shape, strict=True)]
            a, b = (lattice.moving_weight + slope * source.at(place) for place in (nodes, moved))
            return a**here * b**there

        field = sampled_field(Function(source.key, problem.shape, values), self._tolerance, pointwise=True)
        inherited = 2 * abs(slope) * source.error / float(self._low[direction]) * field.size.largest
        return dataclasses.replace(field, error=field.error.plus(Norms.everywhere(inherited, layout)))

    def _power(self, coefficient: Series, direction: int, power: float) -> Series | None:
        """By Clenshaw's recurrence on the series. None if it grows too long."""
        shape = coefficient.shape
        if power in (0.0, 1.0):
            return coefficient if power else Series.constant(shape, 1)
        low, slack = self._low[direction], coefficient.error
        expansion = expand_power(low - slack, self._high[direction] + slack, power, self._tolerance / 16)
        if len(expansion.coefficients) > _MOST_DEGREE:
            return None
        variable = (Series(shape, coefficient.terms) + Series.constant(shape, -expansion.middle)) * (1 / expansion.half)
        error = expansion.error + slack / (low - slack) ** 1.5
        last = before = Series(shape, {})
        for k, value in reversed(list(enumerate(expansion.coefficients.tolist()))):
            term = variable * last * (2.0 if k else 1.0) + before * -1.0 + Series.constant(shape, value)
            term = term.pruned(self._tolerance / (16 * len(expansion.coefficients)))
            if len(term.terms) > _MOST_TERMS:
                return None
            error += term.error  # it reaches the result through T_k, which stays within 1
            last, before = Series(shape, term.terms), last
        return Series(shape, last.terms, error)


class Operator(MPO):
    """One of the paper's matrices, as an MPO on a grid.

    Attributes:
        error: a bound on its distance from the paper's matrix, in the operator norm.
        certified: False if that bound rests on samples.
    """

    def __init__(self, mpo: MPO, layout: Layout, error: float = 0.0, certified: bool = True) -> None:
        super().__init__(simplify(mpo).cores, mpo.exponent)
        self.layout, self.error, self.certified = layout, error, certified

    def _like(self, cores: Iterable[Array], exponent: int) -> Any:
        return MPO(cores, exponent)

    def to_matrix(self) -> Array:
        """The dense matrix in the paper's order: block by block, each over the nodes [x, y] in C order."""
        by_site = self.to_numpy()
        centre = self.cores[self.layout.centre]
        matrix = np.empty_like(by_site)
        matrix[np.ix_(self.layout.site_order(centre.shape[1]), self.layout.site_order(centre.shape[2]))] = by_site
        return matrix


def require_scaled_form(problem: Problem, what: str) -> None:
    if problem.varying_diffusivity:
        raise InputError(f"{what} needs one relaxation time, and the diffusivity varies. Use amplitudes() instead.")
    if problem.tau <= 1:
        raise InputError(
            f"tau = {problem.tau}: {what} exists only for tau > 1, because W is singular at 1 and imaginary below. "
            "phi, the populations and the amplitudes g exist for every tau."
        )


class Operators:
    """Builds the paper's matrices for a problem. Blocks 0 to q - 1 are the populations, and block q is phi.

    Args:
        problem: a periodic case in a steady flow.
        tolerance: the error to aim at wherever a coefficient is not exact.

    Raises:
        InputError: for a case beyond the paper's scheme.
    """

    def __init__(self, problem: Problem, tolerance: float = 1e-12) -> None:
        require_problem(problem).scheme.require_within(EVERY_LATTICE - {Feature.D2Q9}, "Operators")
        self._problem = problem
        self._tolerance = read("tolerance", tolerance, Positive, "a finite number above 0")
        self._flow = Flow.load(problem, self._tolerance)
        self._count = problem.lattice.size
        self.layout = self._flow.layout

    def _direction(self, direction: int) -> int:
        if read_count("direction", direction, 0) >= self._count:
            raise refusal("direction", direction, f"expected 0 to {self._count - 1}.")
        return int(direction)

    def _with_flow_error(self, mpo: MPO, error: float) -> Operator:
        return Operator(mpo, self.layout, error, not self._flow.estimated)

    def shift(self, direction: int) -> Operator:
        """Build P_i, which moves a field one node along e_i.

        Args:
            direction: the number i.

        Returns:
            An operator on a scalar field.
        """
        offset = self._problem.lattice.directions[self._direction(direction)]
        return Operator(streaming(self._problem.scheme, [offset]), self.layout)

    def equilibrium(self, direction: int) -> Operator:
        """Build A_i, the diagonal of a_i.

        Args:
            direction: the number i.

        Returns:
            An operator on a scalar field.
        """
        index = self._direction(direction)
        pick = np.eye(self._count)[index][None, None]
        return self._with_flow_error(self._flow.coefficients(pick), float(self._flow.error[index]))

    def collision(self) -> Operator:
        """A, which takes [f; phi] to the populations after collision."""
        count, omega = self._count, self._problem.omega
        relaxed = (1 - omega) * np.eye(count)[:, None, :] * np.eye(count + 1)[count][:, None]
        mpo = local(self.layout, omega * np.eye(count, count + 1)) + self._flow.coefficients(relaxed)
        return self._with_flow_error(mpo, (1 - omega) * float(np.linalg.norm(self._flow.error)))

    def streaming(self) -> Operator:
        """P, the block diagonal of the shifts."""
        return Operator(streaming(self._problem.scheme), self.layout)

    def summation(self) -> Operator:
        """E_I, which adds the populations up to phi."""
        return Operator(local(self.layout, np.ones((1, self._count))), self.layout)

    def step(self) -> Operator:
        """M = [P A; E_I P A], one step of [f; phi]."""
        collision = self.collision()
        stack = local(self.layout, np.vstack([np.eye(self._count), np.ones(self._count)]))
        return self._with_flow_error(stack @ self.streaming() @ collision, math.sqrt(self._count + 1) * collision.error)

    def scaling(self) -> Operator:
        """W, which takes [f; phi] to psi. Needs tau > 1."""
        require_scaled_form(self._problem, "W")
        omega, count = self._problem.omega, self._count
        powers = Powers(self._problem, self._tolerance)
        blocks = [(i, i, math.sqrt(omega), powers.product(i, -0.5, 0.0)) for i in range(count)]
        last = np.diag(np.eye(count + 1)[count] * math.sqrt(1 - omega))
        mpo = self._diagonals(blocks) + local(self.layout, last)
        return Operator(mpo, self.layout, _largest_error(blocks), all(block[3].proved for block in blocks))

    def scaled_step(self) -> Operator:
        """B-hat = W M W^-1, one step of psi. Needs tau > 1."""
        require_scaled_form(self._problem, "B-hat")
        omega, count = self._problem.omega, self._count
        mixed = math.sqrt(omega * (1 - omega))
        powers = Powers(self._problem, self._tolerance / 8)
        # Each block of R P~ R^T is a sum over i of P_i times a diagonal: a power of a_i(x) times one of a_i(x + e_i).
        # Rows i hold what stays in population i, and rows q + i what is then added into phi.
        kinds = [
            [(i, i, omega, powers.product(i, 0.5, -0.5)) for i in range(count)],
            [(i, count, mixed, powers.product(i, 1.0, -0.5)) for i in range(count)],
            [(count + i, i, mixed, powers.product(i, 0.5, 0.0)) for i in range(count)],
            [(count + i, count, 1 - omega, powers.product(i, 1.0, 0.0)) for i in range(count)],
        ]
        blocks = [block for kind in kinds for block in kind]
        gather = np.vstack([np.eye(count, 2 * count), np.repeat([0.0, 1.0], count)])
        twice = np.tile(self._problem.lattice.directions, (2, 1))
        moves = local(self.layout, gather) @ streaming(self._problem.scheme, twice)
        error = float(np.dot([1, math.sqrt(count), math.sqrt(count), count], [*map(_largest_error, kinds)]))
        mpo = merge_repeats(moves) @ self._diagonals(blocks, 2 * count)
        return Operator(mpo, self.layout, error, all(block[3].proved for block in blocks))

    def _diagonals(self, blocks: list[tuple[int, int, float, BoundedField]], rows: int | None = None) -> MPO:
        """The operator whose block (row, column) is ``factor`` times the diagonal of ``field``."""
        shape = (rows or self._count + 1, self._count + 1)

        def placed(row: int, column: int, factor: float, field: BoundedField) -> MPO:
            diagonal = MPO.diagonal(unscaled(field.state, self.layout.centre))
            block = np.zeros(shape)
            block[row, column] = factor
            return diagonal.with_core(self.layout.centre, diagonal.cores[self.layout.centre] * block[..., None])

        return functools.reduce(lambda a, b: merge_repeats(a + b), (placed(*b) for b in blocks))


def _largest_error(blocks: list[tuple[int, int, float, BoundedField]]) -> float:
    return max(factor * field.error.largest for _, _, factor, field in blocks)
