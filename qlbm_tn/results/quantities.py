"""The numbers that a user reports, with their bounds, at one step and as the time series of a run."""

import csv
import dataclasses
import io
import itertools
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.problem.probing import Patch, Region, Side, closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.units import Units
from qlbm_tn.quantities.balance import Balance, ErrorSizes, ReadingErrors, StepTransport
from qlbm_tn.support.display import as_cell, as_html
from qlbm_tn.support.floats import Array
from qlbm_tn.support.values import read_choice, read_count, refusal
from qlbm_tn.tensor import readout
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.writers.atomic import replacing, require_not_input
from qlbm_tn.writers.figures import Panel, panel_figure, save_figure

_MOST_PARTS = 2**14
SERIES = ("step", "phi", "error_bound", "fluxes", "flux_bounds")
_SIDES = ("low", "high")


@dataclasses.dataclass(frozen=True)
class Quantity:
    """A number in the case's own units. ``print`` gives it with its bound.

    Attributes:
        value: the number.
        bound: how far it may be from that of the exact LBM.
        certified: False if that bound is only an estimate.
        grid_error: with ``grid_check``, an estimate of its distance from the differential equation's value. It is
            infinite if the values on coarser grids lead to no limit.
        time: on a result, the times at which it was read.
        series: its value at each of those.
        bounds: the bound at each of those.
    """

    value: float
    bound: float
    certified: bool
    grid_error: float | None = None
    time: Array | None = dataclasses.field(default=None, compare=False, repr=False)
    series: Array | None = dataclasses.field(default=None, compare=False, repr=False)
    bounds: Array | None = dataclasses.field(default=None, compare=False, repr=False)

    @property
    def relative_bound(self) -> float:
        """``bound`` over the size of ``value``."""
        return self.bound and (self.bound / abs(self.value) if self.value else math.inf)

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        digits = 2 - math.floor(math.log10(min(max(self.relative_bound, 1e-11), 0.1)))
        notes = ["proved" if self.certified else "an estimate"]
        if self.grid_error == math.inf:
            notes.append("it has no limit on finer grids")
        elif self.grid_error is not None:
            notes.append(f"the grid adds about {self.grid_error:.2g}")
        return f"{self.value:.{digits}g} +/- {self.bound:.2g} ({'; '.join(notes)})"

    def _repr_html_(self) -> str:
        figure = self.plot() if self.series is not None and len(self.series) > 1 else None
        return as_html("Quantity", [("value", str(self))], figure)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the series, with its bounds as a band.

        Args:
            path: where to save the picture, as .png, .pdf, .svg or .jpg.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: if it has no series, as on a snapshot.
        """
        if self.time is None or self.series is None or self.bounds is None:
            raise InputError("this quantity has no series. Those of a result have one, and those of a snapshot do not.")
        return _drawn(Panel(str(self), self.time, {"": self.series}, bands={"": self.bounds}), "time", path)


def _drawn(panel: Panel, label: str, path: str | os.PathLike[str] | None) -> Any:
    figure = panel_figure(panel, label)
    if path is not None:
        save_figure(figure, path)
    return figure


class Profile(list[Quantity]):
    """A list of what leaves through equal parts of a face.

    Attributes:
        face: its name, such as "y-".
        places: the middle of each part, in the case's own units.
    """

    def __init__(self, parts: Iterable[Quantity], face: str, places: Array) -> None:
        super().__init__(parts)
        self.face, self.places = face, places

    def _repr_html_(self) -> str:
        return as_html("Profile", [("face", self.face), ("parts", str(len(self)))], self.plot())

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the parts along the face, with their bounds as a band.

        Args:
            path: where to save the picture, as .png, .pdf, .svg or .jpg.

        Returns:
            The Matplotlib figure.
        """
        values, bounds = np.array([(part.value, part.bound) for part in self]).T
        panel = Panel(f"leaves through each part of {self.face}", self.places, {"": values}, bands={"": bounds})
        return _drawn(panel, "yx"["xy".index(self.face[0])], path)


class LastStep(NamedTuple):
    """What a run keeps of its last step, so that the flux through any part of a face of a plane can be read later.

    ``leaving`` is that step on bases, or for each closed face an MPS of what left its nodes.
    """

    sizes: ErrorSizes
    errors: ReadingErrors
    leaving: StepTransport | Sequence[MPS]

    def _flux(self, problem: Problem, balance: Balance, patch: Patch) -> tuple[float, float]:
        if isinstance(self.leaving, StepTransport):
            return balance.flux(patch, self.leaving, self.sizes, self.errors)
        assert patch.face is not None
        line, along = self.leaving[closed_faces(problem).index(patch.face)], 1 - patch.face[0]
        layout, runs = Layout((problem.shape[along],)), patch.region.runs(along)
        parts = (share * readout.moment(line, layout, [nodes], np.zeros(1), [0]) for nodes, share in runs)
        return sum(parts), balance.best(patch, self.sizes, self.errors)[1]

    def profile(self, problem: Problem, face: Side, parts: int, certified: bool) -> Profile:
        """A node on the border of two parts is shared between them."""
        along, dt, balance = 1 - face[0], (problem.units or Units()).dt, Balance(problem)
        length = problem.shape[along]
        if (count := read_count("parts", parts, 1)) > (most := min(length, _MOST_PARTS)):
            raise refusal("parts", parts, f"this face takes up to {most:,}.")
        cuts, whole = [k * length / count for k in range(count + 1)], Region.whole(problem.shape)
        patches = [Patch.on(problem.shape, face, whole.with_edges(along, *ends)) for ends in itertools.pairwise(cuts)]
        unit = math.prod(problem.spacing) / dt * problem.capacity_unit
        found = np.array([self._flux(problem, balance, patch) for patch in patches]) * unit
        middles = (np.array(cuts[1:]) - length / count / 2) * problem.spacing[along] - 0.5 * (not problem.units)
        name = "xy"[face[0]] + "-+"[face[1]]
        return Profile((Quantity(value, bound, certified) for value, bound in found.tolist()), name, middles)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Probes:
    """One row for each step of a march or a dense run, and for evenly spaced steps of a leap.

    Attributes:
        problem: the case that was run.
        places: those of the setting ``probes``.
        step: the step of each row.
        phi: the field, indexed ``[row, probe]``.
        error_bound: for each row, how far any of its values of phi may be from those of the exact LBM.
        fluxes: what left through each face that is not periodic, indexed ``[row, face]``. ``flux`` picks one face.
        flux_bounds: the same bound for those.
        last_step: on a grid of two axes, what ``Result.flux_profile`` reads.
        named: for each quantity, its values and its bounds as the two rows of an array.
    """

    problem: Problem
    places: tuple[tuple[float, ...], ...]
    step: Array
    phi: Array
    error_bound: Array
    fluxes: Array
    flux_bounds: Array
    last_step: LastStep | None = None
    named: dict[str, Array] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Probes({len(self.places)} places, {len(self.step)} steps)"

    @property
    def time(self) -> Array:
        """The time of each row: in the case's own units if it has any, and else its step."""
        return self.step * (self.problem.units.dt if self.problem.units else 1)

    @property
    def face_names(self) -> list[str]:
        """A name for each column of ``fluxes``, such as "x low"."""
        return [f"{'xyz'[axis]} {_SIDES[side]}" for axis, side in closed_faces(self.problem)]

    def flux(self, axis: str, side: int) -> Array:
        """What left through a face during the step that ended at each row. It is negative where more came in.

        Args:
            axis: "x", "y" or "z".
            side: 0 for the low face, and 1 for the high one.

        Returns:
            Amounts in the units of ``mass``, with 0 for step 0.

        Raises:
            InputError: if there is no such face, or if it is periodic.
        """
        return self.fluxes[:, face_column(self.problem, axis, side)]

    def flux_bound(self, axis: str, side: int) -> Array:
        """Bound the errors of a face's series.

        Args:
            axis: "x", "y" or "z".
            side: 0 for the low face, and 1 for the high one.

        Returns:
            How far each value of ``flux(axis, side)`` may be from that of the exact LBM.

        Raises:
            InputError: as for ``flux``.
        """
        return self.flux_bounds[:, face_column(self.problem, axis, side)]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the series as a table, with the names of its columns in the first line.

        Args:
            path: the file to write.

        Raises:
            Error: if it cannot be written.
        """
        require_not_input(path, self.problem.files)
        columns = {"step": self.step, "time": self.time}
        columns |= {f"phi_{index}": column for index, column in enumerate(self.phi.T)} | {"phi_bound": self.error_bound}
        for name, flux, bound in zip(self.face_names, self.fluxes.T, self.flux_bounds.T, strict=True):
            columns |= {f"flux_{name.replace(' ', '_')}": flux, f"flux_{name.replace(' ', '_')}_bound": bound}
        for name, (values, bounds) in self.named.items():
            columns |= {f"{name}.value": values, f"{name}.bound": bounds}
        text, rows = io.StringIO(), zip(*(column.tolist() for column in columns.values()), strict=True)
        csv.writer(text, lineterminator="\n").writerows([map(as_cell, columns), *rows])
        with replacing(path) as file:
            file.write(text.getvalue().encode())


def face_column(problem: Problem, axis: str, side: int) -> int:
    names = "xyz"[: len(problem.shape)]
    face = names.index(read_choice("axis", axis, list(names))), read_count("side", side, 0)
    if face[1] > 1:
        raise refusal("side", side, "expected 0 for the low face, or 1 for the high one.")
    if face not in (faces := closed_faces(problem)):
        raise InputError(f"the axis {names[face[0]]} is periodic, so nothing leaves through its faces.")
    return faces.index(face)


def quantities_at(probes: Probes, step: int, certified: bool) -> dict[str, Quantity]:
    """Each by its name, or nothing if no row has that step."""
    rows, series = (probes.step == step).nonzero()[0][:1], probes.named.items()
    return {name: Quantity(float(own[0, row]), float(own[1, row]), certified) for row in rows for name, own in series}
