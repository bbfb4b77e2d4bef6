"""The solution at one step: its populations, as a method leaves them, and its error bound."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qlbm_tn.backends import holder
from qlbm_tn.backends.devices import Placed
from qlbm_tn.errors import InputError
from qlbm_tn.loading.fields import load_field
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.scheme import Lattice
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.sources import all_nodes
from qlbm_tn.results.field import ArrayField, Field, MpsField, draws
from qlbm_tn.results.quantities import Quantity
from qlbm_tn.scheme.flow import Flow, rescale
from qlbm_tn.scheme.operators import require_scaled_form
from qlbm_tn.support.floats import Array, namespace, norm, times_power_of_two, to_host
from qlbm_tn.support.values import read_count, refusal
from qlbm_tn.tensor import readout
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import Approximation, from_vector, from_vector_allowance
from qlbm_tn.tensor.layout import Layout

_TO_ROUNDING = 1e-14
# The part of epsilon that turning the marched state into g or psi may use.
READOUT_SHARE = 0.02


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


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """The blocks of a quantum state, g or psi. ``len`` counts them, and ``[block]`` gives one as a ``Field``.

    Attributes:
        state: the MPS, whose centre site holds the block.
        layout: the order of its sites.
        error_bound: a bound on the 2-norm of its error, over the run's reference norm.
    """

    state: MPS
    layout: Layout
    error_bound: float

    def __len__(self) -> int:
        return self.state.sizes[self.layout.centre]

    def __getitem__(self, block: int) -> Field:
        return MpsField(self.state.map_site(self.layout.centre, np.eye(len(self))[block][None]), self.layout)

    def norm(self) -> float:
        """Return the 2-norm over all blocks and nodes."""
        return self.state.norm()

    def to_numpy(self) -> Array:
        """Return every amplitude, indexed ``[block, x, y, z]``.

        Raises:
            InputError: if that would not fit in memory.
        """
        return np.stack([self[block].to_numpy() for block in range(len(self))])


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot(Placed):
    """The solution at one step: ``|phi - exact LBM| <= error_bound * reference_norm`` in the 2-norm.

    Attributes:
        problem: the case that was run.
        settings: the settings that it ran under.
        step: the number of steps taken.
        populations: the state as the method left it. Read it through ``phi`` and ``population``.
        population_bound: ``error_bound``, less the part that only g and psi need.
        reference_norm: the 2-norm of the initial field together with all that enters later.
        estimates: the reasons, if there are any, why the bound is only an estimate.
        read_out_bound: the part of ``error_bound`` that only g and psi need.
        quantities: those of the setting of that name, at this step.
    """

    problem: Problem
    settings: Settings
    step: int
    populations: Populations
    population_bound: float
    reference_norm: float
    estimates: tuple[str, ...]
    read_out_bound: float = field(default=0.0, kw_only=True)
    quantities: dict[str, Quantity] = field(default_factory=dict, kw_only=True)

    def _held(self) -> Any:
        return self.populations

    def __repr__(self) -> str:
        figures = f"shape={self.problem.shape}, step={self.step}, error_bound={self.error_bound:.3g}"
        return f"{type(self).__name__}({figures})"

    @property
    def error_bound(self) -> float:
        """The promise, for phi, each population, g and psi."""
        return self.population_bound + self.read_out_bound

    @functools.cached_property
    def relative_error_bound(self) -> float:
        """A bound on the error of phi over the norm of the exact phi. It is infinite where that could be zero."""
        error = self.population_bound * self.reference_norm
        least = self.phi.norm() * (1 - 1e-12) - error
        return error / least if least > 0 else math.inf if error else 0.0

    @property
    def certified(self) -> bool:
        """False when any part of the bound is only an estimate."""
        return not self.estimates

    @property
    def layout(self) -> Layout:
        """The order of the sites of ``state``."""
        return Layout(self.problem.shape)

    @functools.cached_property
    def phi(self) -> Field:
        """The concentration, which is the sum of the populations."""
        return self._combined(np.ones(self.problem.lattice.size))

    def _combined(self, factors: Array) -> Field:
        combined = self.populations.combine(factors)
        combined.periodic = tuple(low.law.wraps for low, _ in self.problem.boundary)
        return combined

    @property
    def mass(self) -> float:
        """The sum of phi over all nodes, each times its capacity."""
        medium, phi = self.problem.medium, self.phi
        if not (medium and medium.has_capacity):
            return phi.sum() * self.problem.capacity_unit
        capacity = medium.field("capacity", lambda parts, _: parts["capacity"])
        if isinstance(phi, MpsField):
            total = load_field([capacity], self.layout, 1e-13).state.to_host().dot(phi.state.to_host())
        else:
            total = (capacity.at(all_nodes(phi.shape)) * phi.to_numpy()).sum()
        return float(total) * self.problem.capacity_unit

    def population(self, direction: int) -> Field:
        """Read one population, f_i. The error bound holds for it too.

        Args:
            direction: 0 for rest, and then +x, -x, +y, -y and so on.

        Returns:
            Its value at each node.

        Raises:
            InputError: if the lattice has no such direction.
        """
        count = self.problem.lattice.size
        if read_count("direction", direction, 0) >= count:
            raise refusal("direction", direction, f"expected 0 to {count - 1}.")
        return self._combined(np.eye(count)[int(direction)])

    @property
    def state(self) -> MPS:
        """The MPS h, with f_i = ``state_weights[i]`` h_i. In uniform flow it is the flagged branch g itself."""
        return self.populations.weighted()[0].state

    @property
    def state_weights(self) -> Array:
        """For each direction, the constant that turns its block of ``state`` into a population."""
        return self.populations.weighted()[1]

    def _relative(self, error: float) -> float:
        return error and error / self.reference_norm

    @functools.cached_property
    def _amplitudes(self) -> Amplitudes:
        allowed = self.read_out_bound or READOUT_SHARE * self.settings.epsilon
        state, error = self.populations.amplitudes(allowed / 2, self.reference_norm)
        # Arrays do not know how far their a_i are off. The run that made them has put that in the read-out bound.
        known = self.read_out_bound * isinstance(self.populations, ArrayPopulations)
        return Amplitudes(state, self.layout, self.population_bound + max(self._relative(error), known))

    def amplitudes(self) -> Amplitudes:
        """The flagged branch g_i = f_i / sqrt(a_i), unnormalised. It exists for every tau."""
        return self._amplitudes

    def psi(self) -> Amplitudes:
        """Return the paper's scaled state W [f; phi].

        Raises:
            InputError: unless tau is above 1.
        """
        require_scaled_form(self.problem, "psi")
        count, omega, centre = self.problem.lattice.size, self.problem.omega, self.layout.centre
        g = self.amplitudes()
        (h, error), weights = self.populations.weighted()
        last = math.sqrt(1 - omega) * np.outer(np.eye(count + 1)[count], weights)
        state = g.state.map_site(centre, math.sqrt(omega) * np.eye(count + 1, count)) + h.map_site(centre, last)
        return Amplitudes(state, self.layout, g.error_bound + self._relative(error))

    def sample(self, shots: int, seed: Any = None) -> tuple[Array, Array]:
        """Measure the flagged branch of the quantum state.

        Args:
            shots: how often.
            seed: for ``numpy.random.default_rng``.

        Returns:
            The nodes, of shape (shots, axes), and the direction of each.

        Raises:
            InputError: if the field is zero.
        """
        count, random = draws(shots, seed, len(self.layout.sites))
        g = self.amplitudes()
        if g.norm() == 0:
            raise InputError("the field is zero everywhere, so there is nothing to sample.")
        digits = readout.sample(g.state, count, random)
        return self.layout.nodes(digits), digits[:, self.layout.centre].astype(np.int64)

    def distance(self, other: "Snapshot | Field") -> float:
        """Compare phi with another field.

        Args:
            other: a result, a snapshot or a field on the same grid.

        Returns:
            The 2-norm of the difference.

        Raises:
            InputError: if the grids differ.
        """
        return self.phi.distance(other.phi if isinstance(other, Snapshot) else other)
