"""Collecting what a run reads at its probes, at its faces and for its quantities."""

import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.problem.probing import closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.quantities.balance import ErrorSizes, ReadingErrors
from qlbm_tn.results.field import MpsField
from qlbm_tn.results.quantities import LastStep, Probes, Quantity
from qlbm_tn.results.result import Result
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import orthonormalisation_allowance
from qlbm_tn.tensor.indicator import box
from qlbm_tn.tensor.layout import Layout


class Reading(NamedTuple):
    """A value and an absolute bound for each of a run's ``Targets``, in nodes and steps, and the bound of all phi."""

    values: Array
    bounds: Array
    field_bound: float
    last_step: LastStep | None = None


def read_at_nodes(face: float, lines: Sequence[MPS]) -> LastStep | None:
    """From what left the nodes of each face, and a bound on the 2-norm of the error of any of those lines."""
    return LastStep(ErrorSizes(0.0, 0.0), ReadingErrors(face=face), lines) if lines else None


def nothing_left(problem: Problem) -> LastStep | None:
    """For a plane through whose faces no mass has gone."""
    return read_at_nodes(
        0.0, [box(Layout((problem.shape[1 - axis],)), [range(0)]) for axis, _ in closed_faces(problem)]
    )


def read_field(inputs: Inputs, phi: MpsField, error: float) -> tuple[list[float], list[float]]:
    """The values and the bounds of the points and the sums, for a field with this error in the 2-norm."""
    stencils = inputs.targets.stencils
    values = stencils.mixed(phi.at(stencils.flat)).tolist()
    bounds = [error] * len(values)
    for weight, doubt, _ in inputs.weights:
        values.append(float(weight.dot(phi.state.to_host())))
        size = weight.norm()
        doubt += size * (orthonormalisation_allowance(weight) + orthonormalisation_allowance(phi.state))
        bounds.append(size * error + doubt * (phi.norm() + error))
    return values, bounds


def bytes_of_a_row(inputs: Inputs) -> int:
    return 8 * (len(inputs.settings.probes) + 2 + 2 * (len(closed_faces(inputs.problem)) + len(inputs.targets.columns)))


class Readings:
    """Without probes or quantities, a run only reads its faces at the last step."""

    def __init__(self, inputs: Inputs) -> None:
        problem, self._settings, self._targets = inputs.problem, inputs.settings, inputs.targets
        self._problem, faces = problem, closed_faces(problem)
        self._faces = slice(self._targets.first_patch, self._targets.first_patch + len(faces))
        self._steps, self._rows, self._at_faces = array.array("q"), array.array("d"), bool(faces)
        self._last_step: LastStep | None = None

    @property
    def only_walls(self) -> bool:
        """Whether no mass can cross any patch."""
        rules = {face.rule for pair in self._problem.boundary for face in pair}
        return rules <= {"periodic", "wall"} and not any(entry.extras for entry in self._problem.obstacle)

    def wanted(self, step: int) -> bool:
        return self._settings.keeps_series or (self._at_faces and step == self._problem.steps)

    def wants_profiles(self, step: int) -> bool:
        return self._at_faces and step == self._problem.steps and len(self._problem.shape) == 2

    def quantities(self, reading: Reading, certified: bool) -> dict[str, Quantity]:
        values, bounds = reading.values.tolist(), reading.bounds.tolist()
        columns = self._targets.columns.items()
        return {name: Quantity(unit * values[k], unit * bounds[k], certified) for name, (k, unit) in columns}

    def add(self, step: int, reading: Reading) -> None:
        """The bound of a row's probes is the largest of theirs, and without any that of the whole field."""
        (values, bounds, field_bound, self._last_step), count = reading, len(self._settings.probes)
        self._steps.append(step)
        self._rows.extend([*values[:count], max(bounds[:count], default=field_bound)])
        self._rows.extend(self._problem.capacity_unit * one for row in (values, bounds) for one in row[self._faces])
        self._rows.extend(unit * row[k] for k, unit in self._targets.columns.values() for row in (values, bounds))

    def carry_on(self, result: Result) -> None:
        asked = [(settings.probes, [*settings.quantities.items()]) for settings in (result.settings, self._settings)]
        if (earlier := result.readings) and asked[0] == asked[1]:
            self._last_step, named = earlier.last_step, [own.T for own in earlier.named.values()]
            self._steps.extend(earlier.step.tolist())
            self._rows.extend(
                np.column_stack([earlier.phi, earlier.error_bound, earlier.fluxes, earlier.flux_bounds, *named]).ravel()
            )

    def series(self) -> Probes | None:
        if not self._steps:
            return None
        rows, places = np.array(self._rows).reshape(len(self._steps), -1), self._settings.probes
        faces = self._faces.stop - self._faces.start
        phi, bound, fluxes, flux_bounds, rest = np.split(rows, np.cumsum([len(places), 1, faces, faces]), axis=1)
        named = {name: rest[:, 2 * k : 2 * k + 2].T for k, name in enumerate(self._targets.columns)}
        return Probes(
            self._problem, places, np.array(self._steps), phi, bound[:, 0], fluxes, flux_bounds, self._last_step, named
        )
