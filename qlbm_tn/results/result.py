"""What a run returns."""

import math
import os
from dataclasses import dataclass
from typing import Any

from qlbm_tn.errors import InputError
from qlbm_tn.results import storing
from qlbm_tn.results.export import Selection, export, export_format, to_xarray
from qlbm_tn.results.history import History
from qlbm_tn.results.picture import picture, view
from qlbm_tn.results.probes import Probes, face_column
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
    readings: Probes | None = None  # ``probes`` or, without any, the fluxes of the last step

    @property
    def probes(self) -> Probes | None:
        """The series at the places of the setting ``probes``, and those of the faces. None without that setting."""
        return self.readings if self.settings.probes else None

    def _last_readings(self, axis: str, side: int) -> Probes:
        face_column(self.problem, axis, side)
        if not self.readings or self.readings.step[-1] != self.step:
            raise InputError("this result holds no fluxes: its run was stopped early, or an older release saved it.")
        return self.readings

    def flux(self, axis: str, side: int) -> float:
        """What left through a face during the last step. It is negative if more came in.

        Args:
            axis: "x", "y" or "z".
            side: 0 for the low face, and 1 for the high one.

        Returns:
            An amount in the units of ``mass``.

        Raises:
            InputError: if there is no such face, if it is periodic, or if the run did not finish.
        """
        return float(self._last_readings(axis, side).flux(axis, side)[-1])

    def flux_bound(self, axis: str, side: int) -> float:
        """How far ``flux(axis, side)`` may be from that of the exact LBM."""
        return float(self._last_readings(axis, side).flux_bound(axis, side)[-1])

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
        storing.save(path, self, record, self.history, self.snapshots, self.tensors, self.readings)

    def plot(self, path: str | os.PathLike[str] | None = None, *, streamlines: bool = False) -> Any:
        """Draw the field with its faces and obstacles, beside the course of the run.

        Args:
            path: where to save the picture, as .png, .pdf, .svg or .jpg.
            streamlines: whether to draw the flow over a two-dimensional field.

        Returns:
            The Matplotlib figure.
        """
        figure = result_figure(picture(self, self.history, self.probes, streamlines))
        if path is not None:
            require_not_input(path, self.problem.files)
            save_figure(figure, path)
        return figure

    def export(self, path: str | os.PathLike[str], **selection: Any) -> None:
        """Write .pvd or .vti for ParaView, .npy, .nc, or .csv for the probes. ``selection`` is as for ``to_xarray``."""
        if export_format(path) == "csv":
            if not self.probes:
                raise InputError(
                    f'cannot export to {os.fspath(path)}: the run had no "probes". Set some, and run it again.'
                )
            return self.probes.to_csv(path)
        return export(self._frames, self.method, path, Selection.read(self, **selection))

    def to_xarray(self, *, window: Any = None, coarsen: Any = 1, populations: bool = False) -> Any:
        """A ``Dataset`` of the snapshots and the last step. ``window`` is a slice of nodes for each axis."""
        return to_xarray(self._frames, self.method, Selection.read(self, window, coarsen, populations))

    def animate(self, path: str | os.PathLike[str]) -> None:
        """Write the snapshots and the last step as an animated GIF."""
        require_not_input(path, self.problem.files)
        animate([*map(view, self._frames)], path)
