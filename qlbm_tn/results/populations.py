"""The populations at one step, as a method leaves them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlbm_tn.backends import holder
from qlbm_tn.problem.lattice import Lattice
from qlbm_tn.results.field import ArrayField, Field, MpsField
from qlbm_tn.scheme.flow import Flow
from qlbm_tn.scheme.roots import rescale
from qlbm_tn.support.arrays import namespace, to_host
from qlbm_tn.support.floats import Array, norm
from qlbm_tn.tensor.compress import Approximation, from_vector
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mps import MPS


@dataclass(frozen=True, eq=False)
class MpsPopulations:
    state: MPS
    flow: Flow
    fluid: MPS | None = None  # 0 inside obstacles

    def combine(self, factors: Array) -> Field:
        """The sum of factors[i] f_i."""
        layout = self.flow.layout
        return MpsField(self.state.map_site(layout.centre, (factors * self.flow.weights)[None]), layout, self.fluid)

    def weighted(self) -> tuple[Approximation, Array]:
        """An MPS h and constants w, with f_i = w_i h_i. Its error is in the norm of g."""
        return Approximation(self.state, 0.0), self.flow.weights

    def amplitudes(self, tolerance: float) -> Approximation:
        """g_i = f_i / sqrt(a_i), within about the absolute ``tolerance``."""
        return rescale(self.state, self.flow, -0.5, tolerance, holder(self.state.cores[0]))


@dataclass(frozen=True, eq=False)
class ArrayPopulations:
    """The same calls as ``MpsPopulations`` has, on a plain array."""

    values: Array  # f, indexed [direction, x, y, z]
    velocity: Sequence[Array]  # each broadcasts to the grid
    lattice: Lattice

    def _equilibrium(self) -> Array:
        return self.lattice.equilibrium(self.velocity)

    def combine(self, factors: Array) -> Field:
        return ArrayField(namespace(self.values).tensordot(namespace(self.values).asarray(factors), self.values, 1))

    def _compressed(self, values: Array, tolerance: float) -> Approximation:
        layout = Layout(values.shape[1:])
        return from_vector(layout.to_vector(values), layout.sizes(len(values)), tolerance)

    @functools.cached_property
    def _weighted(self) -> tuple[Approximation, Array]:
        weights = self._equilibrium().reshape(len(self.values), -1).min(axis=1) ** 0.5
        return self._compressed((self.values.T / weights).T, 1e-14), to_host(weights)

    def weighted(self) -> tuple[Approximation, Array]:
        return self._weighted

    def amplitudes(self, tolerance: float) -> Approximation:
        size = self.amplitude_norm()
        return self._compressed(self.values / self._equilibrium() ** 0.5, tolerance / size if size else 0.0)

    def amplitude_norm(self) -> float:
        return norm(np.array([norm(f / a**0.5) for f, a in zip(self.values, self._equilibrium(), strict=True)]))


Populations = MpsPopulations | ArrayPopulations
