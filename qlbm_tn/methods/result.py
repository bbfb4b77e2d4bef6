"""What a run returns."""

import functools
import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.floats import Array, exp
from qlbm_tn.lbm.growth import Growth
from qlbm_tn.lbm.operators import require_scaled_form
from qlbm_tn.methods.field import Field, TrainField, draws
from qlbm_tn.methods.observer import History
from qlbm_tn.methods.populations import Populations
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.values import read_count, refusal
from qlbm_tn.tensor import readout
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.version import __version__

# The part of epsilon that turning the marched state into g or psi may use.
READOUT_SHARE = 0.02


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """A quantum state's blocks, g or psi, within ``error_bound`` times the run's reference norm."""

    state: MPS
    layout: Layout
    error_bound: float

    def __len__(self) -> int:
        return self.state.sizes[self.layout.centre]

    def __getitem__(self, block: int) -> Field:
        return TrainField(self.state.map_site(self.layout.centre, np.eye(len(self))[block][None]), self.layout)

    def norm(self) -> float:
        return self.state.norm()

    def to_numpy(self) -> Array:
        """Indexed ``[block, x, y]``."""
        return np.stack([self[block].to_numpy() for block in range(len(self))])


@dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    """The solution at one step: ``|phi - exact LBM| <= error_bound * reference_norm`` in the 2-norm."""

    problem: Problem
    settings: Settings
    step: int
    populations: Populations
    population_bound: float  # ``error_bound``, less any part that only g and psi need
    reference_norm: float
    estimates: tuple[str, ...]  # the reasons, if any, why the bound is only an estimate

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(shape={self.problem.shape}, step={self.step}, error_bound={self.error_bound:.3g})"
        )

    @property
    def error_bound(self) -> float:
        return self.population_bound

    @property
    def certified(self) -> bool:
        """False when any part of the bound is only an estimate."""
        return not self.estimates

    @property
    def layout(self) -> Layout:
        return Layout(self.problem.shape)

    @functools.cached_property
    def phi(self) -> Field:
        return self.populations.combine(np.ones(self.problem.lattice.size))

    @property
    def mass(self) -> float:
        return self.phi.sum()

    def population(self, direction: int) -> Field:
        """f_i, for the directions rest, +x, -x, +y, -y and so on. The error bound holds for it too."""
        count = self.problem.lattice.size
        if read_count("direction", direction, 0) >= count:
            raise refusal("direction", direction, f"expected 0 to {count - 1}.")
        return self.populations.combine(np.eye(count)[int(direction)])

    @property
    def state(self) -> MPS:
        """The MPS h, with f_i = ``state_weights[i]`` h_i. In uniform flow it is the flagged branch g itself."""
        return self.populations.weighted()[0].state

    @property
    def state_weights(self) -> Array:
        return self.populations.weighted()[1]

    def _relative(self, error: float) -> float:
        return error and error / self.reference_norm

    @functools.cached_property
    def _amplitudes(self) -> Amplitudes:
        state, error = self.populations.amplitudes(READOUT_SHARE / 2 * self.settings.epsilon * self.reference_norm)
        return Amplitudes(state, self.layout, self.population_bound + self._relative(error))

    def amplitudes(self) -> Amplitudes:
        """The flagged branch g_i = f_i / sqrt(a_i), unnormalised. It exists for every tau."""
        return self._amplitudes

    def psi(self) -> Amplitudes:
        """The paper's scaled state W [f; phi], for tau > 1."""
        require_scaled_form(self.problem, "psi")
        count, omega, centre = self.problem.lattice.size, self.problem.omega, self.layout.centre
        g = self.amplitudes()
        (h, error), weights = self.populations.weighted()
        last = math.sqrt(1 - omega) * np.outer(np.eye(count + 1)[count], weights)
        state = g.state.map_site(centre, math.sqrt(omega) * np.eye(count + 1, count)) + h.map_site(centre, last)
        return Amplitudes(state, self.layout, g.error_bound + self._relative(error))

    def sample(self, shots: int, seed: Any = None) -> tuple[Array, Array]:
        """Measure the flagged branch. Returns (shots, d) nodes and (shots,) directions."""
        count, random = draws(shots, seed, len(self.layout.sites))
        g = self.amplitudes()
        if g.norm() == 0:
            raise InputError("the field is zero everywhere, so there is nothing to sample.")
        digits = readout.sample(g.state, count, random)
        return self.layout.nodes(digits), digits[:, self.layout.centre].astype(np.int64)

    def distance(self, other: "Snapshot | Field") -> float:
        """The 2-norm of the difference in phi."""
        return self.phi.distance(other.phi if isinstance(other, Snapshot) else other)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Snapshot):
    """The last snapshot of a run, and the record of how it was reached."""

    method: str
    reason: str  # why that method ran
    device: str
    history: History
    snapshots: dict[int, Snapshot]
    growth: Growth
    log10_success_probability: float
    seconds: float
    details: dict[str, Any]  # plain values that only this method has
    tensors: dict[str, MPS]  # and its further states
    version: str = __version__

    @property
    def error_bound(self) -> float:
        """The promise, for phi, each population and psi."""
        return float(self.history.error_bound[-1])

    @property
    def steps(self) -> int:
        """The steps taken: fewer than the problem's only in the result of a ``BudgetError``."""
        return self.step

    @property
    def max_bond(self) -> int:
        """The largest bond dimension reached, or 0 for the dense method."""
        return int(self.history.bond.max())

    @property
    def success_probability(self) -> float:
        """Of the flagged branch. Under the tight encoding it is |g(T)|^2 / (|g(0)| step_norm^T)^2."""
        return 10.0**self.log10_success_probability

    @property
    def rho_h(self) -> float:
        """The paper's bound on the norm of a step."""
        return exp(self.growth.log_rho)

    @property
    def gamma(self) -> float:
        """The paper's Gamma, rho_h^steps."""
        return exp(self.growth.log_rho * self.step)

    @property
    def step_norm(self) -> float:
        """The tight bound on the norm of a step, which the budget uses."""
        return exp(self.growth.log_step_norm)

    @property
    def tight_gamma(self) -> float:
        """step_norm^steps."""
        return exp(self.growth.log_step_norm * self.step)

    def summary(self) -> dict[str, Any]:
        """The headline numbers as plain values. One that is not finite becomes None, as JSON needs."""
        names = (
            "method reason device steps max_bond error_bound reference_norm certified success_probability "
            "log10_success_probability mass rho_h gamma step_norm tight_gamma seconds version"
        )
        values = {name: getattr(self, name) for name in names.split()}
        values |= {
            "shape": list(self.problem.shape),
            **self.problem.regime._asdict(),
            "units": self.problem.units and self.problem.units._asdict(),
            "epsilon": self.settings.epsilon,
        }
        values |= {"norm": self.phi.norm(), "estimates": list(self.estimates), "details": self.details}
        return _finite(values)

    # The methods below are the only places where an import points up the layers.

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file that ``qlbm_tn.load`` reads. An earlier file stays whole until this one is."""
        from qlbm_tn.output.resultfile import save

        save(self, path)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A Matplotlib figure of the field, the bond dimension and the spent budget, saved if a path is given."""
        from qlbm_tn.output import picture, plots

        figure = plots.result_figure(picture.picture(self))
        if path is not None:
            plots.save_figure(figure, path)
        return figure

    def export(self, path: str | os.PathLike[str], **selection: Any) -> None:
        """Write .pvd or .vti for ParaView, .npy, or .nc. ``selection`` is as for ``to_xarray``."""
        from qlbm_tn.output.export import Selection, export

        export(self, path, Selection.read(self, **selection))

    def to_xarray(self, *, window: Any = None, coarsen: Any = 1, populations: bool = False) -> Any:
        """A ``Dataset`` of the snapshots and the last step. ``window`` is a slice of nodes for each axis."""
        from qlbm_tn.output.export import Selection, to_xarray

        return to_xarray(self, Selection.read(self, window=window, coarsen=coarsen, populations=populations))

    def animate(self, path: str | os.PathLike[str]) -> None:
        """Write the snapshots and the last step as an animated GIF."""
        from qlbm_tn.output.animation import animate

        animate(self, path)
