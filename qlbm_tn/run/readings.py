"""Collecting what a run reads at its probes and its faces."""

import array
from typing import NamedTuple

import numpy as np

from qlbm_tn.problem.probing import closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.probes import Probes
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.mps import MPS


class Reading(NamedTuple):
    """A row of ``Probes``. Its bounds are absolute."""

    phi: Array
    error_bound: float
    fluxes: Array
    flux_bounds: Array
    profiles: tuple[MPS, ...] = ()


def bytes_of_a_row(problem: Problem, settings: Settings) -> int:
    return 8 * (len(settings.probes) + 2 + 2 * len(closed_faces(problem)))


class Readings:
    """Without probes, a run only reads its faces at the last step."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._places, self.faces = problem, settings.probes, len(closed_faces(problem))
        self._steps, self._rows = array.array("q"), array.array("d")
        self._profiles: tuple[MPS, ...] = ()

    def wanted(self, step: int) -> bool:
        return bool(self._places or (self.faces and step == self._problem.steps))

    def wants_profiles(self, step: int) -> bool:
        return bool(self.faces) and step == self._problem.steps and len(self._problem.shape) == 2

    def add(self, step: int, reading: Reading) -> None:
        self._profiles = reading.profiles
        self._steps.append(step)
        self._rows.extend([*reading.phi, reading.error_bound, *reading.fluxes, *reading.flux_bounds])

    def carry_on(self, earlier: Probes | None) -> None:
        if earlier and earlier.places == self._places:
            self._profiles = earlier.profiles
            self._steps.extend(earlier.step.tolist())
            self._rows.extend(
                np.column_stack([earlier.phi, earlier.error_bound, earlier.fluxes, earlier.flux_bounds]).ravel()
            )

    def series(self) -> Probes | None:
        if not self._steps:
            return None
        rows = np.array(self._rows).reshape(len(self._steps), -1)
        phi, bound, fluxes, flux_bounds = np.split(rows, np.cumsum([len(self._places), 1, self.faces]), axis=1)
        return Probes(
            self._problem, self._places, np.array(self._steps), phi, bound[:, 0], fluxes, flux_bounds, self._profiles
        )
