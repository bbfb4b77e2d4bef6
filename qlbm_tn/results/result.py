"""What a run returns."""

import math
import os
from dataclasses import dataclass
from typing import Any

from qlbm_tn.results import storing
from qlbm_tn.results.export import Selection, export, to_xarray
from qlbm_tn.results.history import History
from qlbm_tn.results.picture import picture, view
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.scheme.growth import Growth
from qlbm_tn.support.floats import exp
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.version import __version__
from qlbm_tn.writers.animation import animate
from qlbm_tn.writers.atomic import require_not_input
from qlbm_tn.writers.figures import result_figure, save_figure


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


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
        """The promise, for phi, each population, g and psi."""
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
            "method reason device steps max_bond error_bound relative_error_bound reference_norm certified "
            "success_probability log10_success_probability mass rho_h gamma step_norm tight_gamma seconds version"
        )
        values = {name: getattr(self, name) for name in names.split()}
        values |= {
            "shape": list(self.problem.shape),
            **self.problem.regime._asdict(),
            "units": self.problem.units and self.problem.units._asdict(),
            "epsilon": self.settings.epsilon,
            "relative_to": self.settings.relative_to,
        }
        values |= {"norm": self.phi.norm(), "estimates": list(self.estimates), "details": self.details}
        return _finite(values)

    @property
    def _frames(self) -> list[Snapshot]:
        """The snapshots and the last step, in order."""
        return [snapshot for _, snapshot in sorted((self.snapshots | {self.step: self}).items())]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file that ``qlbm_tn.load`` reads. An earlier file stays whole until this one is."""
        require_not_input(path, self.problem.files)
        record = {name: getattr(self, name) for name in storing.RECORDED} | {"growth": self.growth._asdict()}
        storing.save(path, self, record, self.history, self.snapshots, self.tensors)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A Matplotlib figure of the field, the bond dimension and the spent budget, saved if a path is given."""
        figure = result_figure(picture(self, self.history))
        if path is not None:
            require_not_input(path, self.problem.files)
            save_figure(figure, path)
        return figure

    def export(self, path: str | os.PathLike[str], **selection: Any) -> None:
        """Write .pvd or .vti for ParaView, .npy, or .nc. ``selection`` is as for ``to_xarray``."""
        export(self._frames, self.method, path, Selection.read(self, **selection))

    def to_xarray(self, *, window: Any = None, coarsen: Any = 1, populations: bool = False) -> Any:
        """A ``Dataset`` of the snapshots and the last step. ``window`` is a slice of nodes for each axis."""
        return to_xarray(self._frames, self.method, Selection.read(self, window, coarsen, populations))

    def animate(self, path: str | os.PathLike[str]) -> None:
        """Write the snapshots and the last step as an animated GIF."""
        require_not_input(path, self.problem.files)
        animate([*map(view, self._frames)], path)
