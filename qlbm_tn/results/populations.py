"""The populations at one step, as a method leaves them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlbm_tn.backends import holder
from qlbm_tn.backends.devices import Placed
from qlbm_tn.problem.lattice import Lattice
from qlbm_tn.results.field import ArrayField, Field, MpsField
from qlbm_tn.scheme.flow import Flow
from qlbm_tn.scheme.roots import rescale
from qlbm_tn.support.arrays import namespace, to_host
from qlbm_tn.support.floats import Array, norm, times_power_of_two
from qlbm_tn.tensor.compress import Approximation, from_vector, from_vector_allowance
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mps import MPS

_TO_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class MpsPopulations(Placed):
    state: MPS
    flow: Flow
    fluid: MPS | None = None  # 0 inside obstacles

    def _held(self) -> MPS:
        return self.state

    def combine(self, factors: Array) -> Field:
        """The sum of factors[i] f_i."""
        layout = self.flow.layout
        return MpsField(self.state.map_site(layout.centre, (factors * self.flow.weights)[None]), layout, self.fluid)

    def weighted(self) -> tuple[Approximation, Array]:
        """An MPS h and constants w, with f_i = w_i h_i. Its error is in the norm of g."""
        return Approximation(self.state, 0.0), self.flow.weights

    def amplitudes(self, tolerance: float, most: float) -> Approximation:
        """g_i = f_i / sqrt(a_i), within about ``tolerance`` times its norm, or times ``most`` if that is less."""
        if self.flow.uniform:
            relative = float((self.flow.error / self.flow.low).max())
            return Approximation(self.state, relative and relative * self.state.norm())
        unit = self.state.left_orthonormal().exponent  # decay may have taken the norm out of the range of a float
        state = MPS(self.state.cores, self.state.exponent - unit)
        aim = tolerance * min(state.norm(), times_power_of_two(most, -unit))
        g, error = rescale(state, self.flow, -0.5, aim, holder(state.cores[0]))
        return Approximation(MPS(g.cores, g.exponent + unit), times_power_of_two(error, unit))

    def read_out_error(self, allowed: float, unit: float) -> float:
        """A bound on the error of ``amplitudes(allowed / 2, unit)``, in that unit. It is ``allowed`` if that holds.

        The amplitudes are only worked out where rounding, and the error of a_i, come near that.
        """
        flow = self.flow
        unavoidable = float(((1e-12 * flow.high + flow.error) / flow.low).max()) * self.state.norm()
        if unavoidable <= allowed / 2 * unit:
            return allowed
        return max(allowed, self.amplitudes(allowed / 2, unit).error / unit)


@dataclass(frozen=True, eq=False)
class ArrayPopulations(Placed):
    """The same calls as ``MpsPopulations`` has, on a plain array."""

    values: Array  # f, indexed [direction, x, y, z]
    velocity: Sequence[Array]  # each broadcasts to the grid
    lattice: Lattice

    def _held(self) -> Array:
        return self.values

    def _equilibrium(self) -> Array:
        return self.lattice.equilibrium(self.velocity)

    def combine(self, factors: Array) -> Field:
        return ArrayField(namespace(self.values).tensordot(namespace(self.values).asarray(factors), self.values, 1))

    def _compressed(self, values: Array) -> Approximation:
        layout = Layout(values.shape[1:])
        return from_vector(layout.to_vector(values), layout.sizes(len(values)), _TO_ROUNDING)

    @functools.cached_property
    def _weighted(self) -> tuple[Approximation, Array]:
        weights = self._equilibrium().reshape(len(self.values), -1).min(axis=1) ** 0.5
        return self._compressed((self.values.T / weights).T), to_host(weights)

    def weighted(self) -> tuple[Approximation, Array]:
        return self._weighted

    def amplitudes(self, tolerance: float, most: float) -> Approximation:
        """They are kept to rounding, whatever the tolerance, as the bound of a dense run is of that size."""
        return self._compressed(self.values / self._equilibrium() ** 0.5)

    def amplitude_norm(self) -> float:
        return norm(np.array([norm(f / a**0.5) for f, a in zip(self.values, self._equilibrium(), strict=True)]))


Populations = MpsPopulations | ArrayPopulations


def compression_allowance(shape: Sequence[int], low: Array, high: Array) -> float:
    """What turning arrays into ``amplitudes`` and ``weighted`` may lose, over |g|, for a_i between these bounds."""
    relative = from_vector_allowance(Layout(tuple(shape)).sizes(len(low)), _TO_ROUNDING)
    return relative * (1 + math.sqrt(float((high / low).max())))
