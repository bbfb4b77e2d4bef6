"""What a run read at its probes, at its faces and for its quantities, as time series."""

import csv
import dataclasses
import io
import os

from qlbm_tn.errors import InputError
from qlbm_tn.problem.probing import closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.results.quantities import LastStep, Quantity
from qlbm_tn.support.display import as_cell
from qlbm_tn.support.floats import Array
from qlbm_tn.support.values import read_choice, read_count, refusal
from qlbm_tn.writers.atomic import replacing, require_not_input

SERIES = ("step", "phi", "error_bound", "fluxes", "flux_bounds")
_SIDES = ("low", "high")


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

    def quantities_at(self, step: int, certified: bool) -> dict[str, Quantity]:
        """Read one row of ``named``.

        Args:
            step: that of the row.
            certified: whether the run's bounds are proofs.

        Returns:
            Each quantity by its name, or nothing if no row has that step.
        """
        rows = (self.step == step).nonzero()[0][:1]
        return {
            name: Quantity(float(values[row]), float(bounds[row]), certified)
            for row in rows
            for name, (values, bounds) in self.named.items()
        }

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
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            [map(as_cell, columns), *zip(*(column.tolist() for column in columns.values()), strict=True)]
        )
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
