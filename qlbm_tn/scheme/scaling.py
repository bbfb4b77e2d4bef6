"""The diagonals of W and B-hat: a power of a_i(x) times a power of a_i(x + e_i)."""

import dataclasses

import numpy as np

from qlbm_tn.expression.series import Series, closed_form
from qlbm_tn.loading.bounded import BoundedField, Norms
from qlbm_tn.loading.sampling import sampled_field
from qlbm_tn.loading.waves import series_field
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula, Function
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.scheme.roots import expand_power
from qlbm_tn.support.floats import Array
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
