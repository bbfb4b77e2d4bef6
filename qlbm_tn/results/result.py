"""What a run returns."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from qlbm_tn.errors import InputError
from qlbm_tn.growth.bounds import Growth
from qlbm_tn.problem.description import grid_rows
from qlbm_tn.problem.probing import read_face
from qlbm_tn.problem.units import units_table
from qlbm_tn.quantum.algorithm import log_alpha
from qlbm_tn.quantum.grid import require_circuit
from qlbm_tn.quantum.preparation import hadamard_test, weight_of
from qlbm_tn.results import storing
from qlbm_tn.results.export import Selection, export, export_format, to_xarray
from qlbm_tn.results.field import draws
from qlbm_tn.results.picture import picture, view
from qlbm_tn.results.quantities import Probes, Profile, Quantity, face_column, quantities_at
from qlbm_tn.results.records import Facts, History
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.support.display import as_html, as_text
from qlbm_tn.support.floats import Array, exp
from qlbm_tn.support.values import read_count
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.version import __version__
from qlbm_tn.writers.atomic import require_not_input
from qlbm_tn.writers.figures import animate, result_figure, save_figure


def _method_rows(details: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for turn in details.get("handovers", ()):
        yield "handed over", f"from {turn['from']} to {turn['to']} at step {turn['step']}"
    if "weighted_growth" in details:
        yield "weighted growth", f"errors grow by a factor of about {details['weighted_growth']:.3g} at most"
    for move in details.get("device_moves", ()):
        yield f"moved to {move['to']}", f"at step {move['step']}: {move['reason']}"
    if "qubits" in details:
        followed = "the whole state" if "state_error_bound" in details else "the flagged branch alone, rescaled"
        yield "dilated state", f"{details['qubits']} qubits, alpha {details['alpha']:.7g}; followed {followed}"
    if "degree" in details:
        yield "amplification", f"degree {details['degree']:,}, applied by {details['amplification']}"
    if "residual" in details:
        yield "linear system", f"residual {details['residual']:.3g} after {details['sweeps']} sweeps"
        yield "final-time copy", f"probability {details['final_copy_probability']:.6g}"


def _accuracy_rows(result: Any) -> Iterator[tuple[str, str]]:
    """The bound that epsilon holds says so. That of the input is left out where it only served another."""
    settings, relative = result.settings, result.relative_error_bound
    held = result.held_bound
    over = ", OVER BUDGET" * (held > settings.epsilon)
    standing = f" ({'certified' if result.certified else 'an estimate'}{over}; epsilon {settings.epsilon:g})"
    yield from ((name, str(quantity)) for name, quantity in result.quantities.items())
    if settings.relative_to == "quantities":
        yield "quantities", f"each is within {held:.3g} of its value{standing}"
    size = f"{relative:.3g} of the field" if relative < math.inf else "none"
    yield "relative error bound", size + standing * (settings.relative_to == "result")
    if settings.relative_to == "input":
        yield "error bound", f"{result.error_bound:.3g} of the norm {result.reference_norm:.6g}{standing}"
    if result.grid_error is not None:
        yield "grid error", f"about {result.grid_error:.2g} of the field (an estimate, from coarser grids)"
    yield from (("not certified", reason) for reason in result.estimates)


def result_rows(result: Any) -> list[tuple[str, str]]:
    problem, log10 = result.problem, result.log10_success_probability
    rows = [
        *grid_rows(problem, result.steps),
        ("method", f"{result.method} on {result.device}, {result.seconds:.2f} s"),
        ("because", result.reason),
        ("largest bond", f"{result.max_bond or 'none'}"),
        ("success probability", f"{result.success_probability:.6g}" if log10 > -300 else f"10^{log10:.1f}"),
        *_method_rows(result.details),
        ("mass", f"{result.mass:.10g}"),
        ("growth", f"{result.tight_gamma:.7g} (the paper's Gamma {result.gamma:.7g}, rho_h {result.rho_h:.10g})"),
    ]
    hidden = ("success probability", "growth") if problem.steady_state else ()
    return [*_accuracy_rows(result), *(row for row in rows if row[0] not in hidden)]


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True, eq=False, repr=False)
class Result(Snapshot):
    """The last snapshot of a run, and the record of how it was reached. ``print`` gives a summary.

    Attributes:
        method: the method that finished the run.
        reason: why that method ran.
        device: where the work was done.
        history: the bond, the bound, the mass and the norm along the run.
        snapshots: the solution at each step that the setting ``snapshots`` named.
        growth: the bounds on how much a step may magnify an error.
        log10_success_probability: the logarithm of ``success_probability``, which may underflow.
        seconds: how long the run took.
        details: plain values that only this method has. They are only there to be read by the user.
        tensors: further states that only this method has.
        version: of the package that made it.
        readings: ``probes`` or, without any, the fluxes of the last step.
        grid_error: with ``grid_check``, an estimate of the relative distance of phi from the differential equation's.
        facts: what ``resume`` and the bounds of later readings need to know of the run.
        checkpoint: the arrays from which a leap that was stopped goes on.

    Example:
        >>> result = qt.simulate(qt.example("hill-2d"))
        >>> result.certified, result.phi.to_numpy().shape
        (True, (64, 64))
    """

    method: str
    reason: str
    device: str
    history: History
    snapshots: dict[int, Snapshot]
    growth: Growth
    log10_success_probability: float
    seconds: float
    details: dict[str, Any]
    tensors: dict[str, MPS]
    version: str = __version__
    readings: Probes | None = None
    grid_error: float | None = None
    facts: Facts = field(default_factory=Facts)
    checkpoint: dict[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Released programs find a checkpoint among the tensors, as chains of one site.
        self.tensors.update({name: MPS([array.reshape(1, -1, 1)]) for name, array in self.checkpoint.items()})
        if readings := self.readings:  # they give each quantity its series
            self.__dict__["quantities"] = {
                name: replace(self.quantities.get(name, last), time=readings.time, series=values, bounds=bounds)
                for name, last in quantities_at(readings, self.step, self.certified).items()
                for values, bounds in [readings.named[name]]
            }

    def __repr__(self) -> str:
        bounds = f"error_bound={self.error_bound:.3g}, certified={self.certified}"
        ran = f"method={self.method!r}, max_bond={self.max_bond}, seconds={self.seconds:.2g}"
        return f"{type(self).__name__}(shape={self.problem.shape}, step={self.step}, {bounds}, {ran})"

    def __str__(self) -> str:
        return as_text(result_rows(self))

    def _repr_html_(self) -> str:
        return as_html(type(self).__name__, result_rows(self), self.plot())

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
        """Bound the error of a flux.

        Args:
            axis: "x", "y" or "z".
            side: 0 for the low face, and 1 for the high one.

        Returns:
            How far ``flux(axis, side)`` may be from that of the exact LBM.

        Raises:
            InputError: as for ``flux``.
        """
        return float(self._last_readings(axis, side).flux_bound(axis, side)[-1])

    def flux_profile(self, face: str, parts: int) -> Profile:
        """What leaves through equal parts of a face of a plane, in a unit of time, during the last step.

        Take a wall's gradient from this. On a fine grid, the difference of phi next to the wall is all noise.

        Args:
            face: "x-", "x+", "y-" or "y+".
            parts: how many.

        Returns:
            One quantity for each part, from the low end of the face, in the case's own units. The list has a ``plot``.

        Raises:
            InputError: as for ``flux``, and on a grid that has not two axes.
        """
        if len(self.problem.shape) != 2:
            raise InputError(f"flux_profile needs a grid of two axes, and shape is {self.problem.shape}. Use flux.")
        axis, side = read_face(self.problem, "face", face)
        if (last := self._last_readings("xy"[axis], side).last_step) is None:
            raise InputError("this result holds no profiles, as an older release saved it. Run the case again.")
        return last.profile(self.problem, (axis, side), parts, self.certified)

    def measure(self, name: str, shots: int, seed: Any = None) -> Quantity:
        """Read a quantity as a quantum computer would: from the shots of a Hadamard test on the case's circuit.

        Args:
            name: one of ``quantities``.
            shots: how often the circuit runs.
            seed: for ``numpy.random.default_rng``.

        Returns:
            The quantity as it was read. Its bound includes this run's own, and holds with 95% confidence, so it is
            never ``certified``.

        Raises:
            InputError: for another name, or a case that has no circuit.
        """
        require_circuit(self.problem, "measure")
        problem, settings, weight = self.problem, self.settings, weight_of(self.problem, self.settings, name)
        if name not in self.quantities:
            raise InputError(f'this result holds no value of "{name}": its run was stopped early.')
        count, random = read_count("shots", shots, 1), draws(0, seed, 0)[1]
        shrinkage = self.step * log_alpha(problem, self.growth, settings.encoding, settings.amplification != "none")
        if settings.encoding == "paper" and not weight.directions.all():  # psi holds g times sqrt(omega)
            shrinkage -= math.log(problem.omega) / 2
        if shrinkage > 600 or count > 10**15:
            raise InputError('measure takes up to 1e15 shots, of a flagged branch above 1e-260. Use encoding "tight".')
        known, scale = self.quantities[name], weight.norm * self.reference_norm * math.exp(shrinkage)
        value, bound = hadamard_test(known.value, scale, count, random)
        return Quantity(value, bound + known.bound, False)

    @property
    def error_bound(self) -> float:
        """The promise, for phi, each population, g and psi."""
        return float(self.history.error_bound[-1])

    @property
    def mass(self) -> float:
        """The sum of phi over all nodes, each times its capacity."""
        weighed = self.problem.medium and self.problem.medium.has_capacity  # a file may not hold that field
        return float(self.history.mass[-1]) if weighed else self.phi.sum() * self.problem.capacity_unit

    @property
    def held_bound(self) -> float:
        """The bound that ``epsilon`` is to hold at the last step, as the setting ``relative_to`` says."""
        if self.settings.relative_to == "quantities":
            return max((one.relative_bound for one in self.quantities.values()), default=math.inf)
        return self.relative_error_bound if self.settings.relative_to == "result" else self.error_bound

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
        names = "method reason device steps max_bond error_bound relative_error_bound reference_norm certified "
        names += "success_probability log10_success_probability mass rho_h gamma step_norm tight_gamma seconds version"
        parts = "value", "bound", "certified", "grid_error"
        asked = {name: {part: getattr(one, part) for part in parts} for name, one in self.quantities.items()}
        values = {"quantities": asked} | {name: getattr(self, name) for name in (*names.split(), "grid_error")}
        problem, units = self.problem, self.problem.units
        values |= {"shape": list(problem.shape), **problem.regime._asdict()}
        values |= {"units": units and units_table(problem.spacing, units.dt), "steady": problem.steady_state}
        values |= {"epsilon": self.settings.epsilon, "relative_to": self.settings.relative_to}
        values |= {"norm": self.phi.norm(), "estimates": list(self.estimates), "details": self.details}
        return _finite(values)

    @property
    def _frames(self) -> list[Snapshot]:
        """The snapshots and the last step, in order."""
        return [snapshot for _, snapshot in sorted((self.snapshots | {self.step: self}).items())]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file that ``load`` reads. An earlier file stays whole until this one is.

        Args:
            path: the file to write.

        Raises:
            Error: if it cannot be written, or if it is one of the case's own files.
        """
        require_not_input(path, self.problem.files)
        storing.save(path, self)

    def plot(self, path: str | os.PathLike[str] | None = None, *, streamlines: bool = False) -> Any:
        """Draw the field with its faces and obstacles, beside the course of the run.

        Args:
            path: where to save the picture, as .png, .pdf, .svg or .jpg.
            streamlines: whether to draw the flow over a two-dimensional field.

        Returns:
            The Matplotlib figure.
        """
        figure = result_figure(picture(self, self.history, self.readings, streamlines))
        if path is not None:
            require_not_input(path, self.problem.files)
            save_figure(figure, path)
        return figure

    def export(self, path: str | os.PathLike[str], **selection: Any) -> None:
        """Write the field for other programs.

        Args:
            path: ends in .pvd or .vti for ParaView, .npy, .nc, or .csv for the probes and the quantities.
            **selection: ``window``, ``coarsen`` and ``populations``, as for ``to_xarray``.

        Raises:
            Error: for another ending, a selection that would not fit in memory, or a file that cannot be written.
        """
        if export_format(path) == "csv":
            if not (self.readings and self.settings.keeps_series):
                cause = 'the run had no "probes" and no "quantities". Set some, and run it again.'
                raise InputError(f"cannot export to {os.fspath(path)}: {cause}")
            return self.readings.to_csv(path)
        return export(self._frames, self.method, path, Selection.read(self, **selection))

    def to_xarray(self, *, window: Any = None, coarsen: Any = 1, populations: bool = False) -> Any:
        """Gather the snapshots and the last step, in the case's own units. It needs the extra ``xarray``.

        Args:
            window: a slice of nodes for each axis. Left out, it is the whole grid.
            coarsen: the nodes along the side of a block that is averaged, a power of two.
            populations: whether to add each population beside phi.

        Returns:
            An ``xarray.Dataset`` with the axes time, x, y and z.

        Raises:
            InputError: if that would not fit in memory.
        """
        return to_xarray(self._frames, self.method, Selection.read(self, window, coarsen, populations))

    def animate(self, path: str | os.PathLike[str]) -> None:
        """Draw the snapshots and the last step as an animation.

        Args:
            path: the GIF file to write.

        Raises:
            Error: if it cannot be written.
        """
        require_not_input(path, self.problem.files)
        animate([*map(view, self._frames)], path)
