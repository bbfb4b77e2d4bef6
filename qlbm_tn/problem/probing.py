"""Where the probes of a run lie on its grid, and which of its faces have a flux."""

import itertools
from typing import NamedTuple

import numpy as np

from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.support.floats import Array
from qlbm_tn.support.values import refusal


class Stencils(NamedTuple):
    """Each probe reads the nodes round it, with the weights of linear interpolation."""

    nodes: Array  # (probe, corner, axis)
    weights: Array  # (probe, corner)

    @staticmethod
    def of(problem: Problem, settings: Settings) -> "Stencils":
        shape, units = np.array(problem.shape), problem.units
        places = np.zeros((len(settings.probes), len(shape)))
        for index, given in enumerate(settings.probes):
            if len(given) != len(shape):
                raise refusal(f"probes[{index}]", list(given), f"expected {len(shape)} number(s), one for each axis.")
            places[index] = np.array(given) / units.dx - 0.5 if units else given
            if (abs(places[index] - (shape - 1) / 2) > shape / 2 * (1 + 1e-12)).any():
                ends = f"0 to {(shape * units.dx).tolist()}" if units else f"-0.5 to {(shape - 0.5).tolist()}"
                raise refusal(f"probes[{index}]", list(given), f"it lies outside the grid, which runs from {ends}.")
        below, corners = np.floor(places)[:, None], np.array([*itertools.product((0, 1), repeat=len(shape))])
        nodes, wraps = (below + corners).astype(np.int64), [low.law.wraps for low, _ in problem.boundary]
        weights = (1 - abs(places[:, None] - below - corners)).prod(axis=2)
        return Stencils(np.where(wraps, nodes % shape, nodes.clip(0, shape - 1)), weights)

    def mixed(self, values: Array) -> Array:
        """From the values at all the nodes, in their order."""
        return (values.reshape(self.weights.shape) * self.weights).sum(axis=1)


def closed_faces(problem: Problem) -> list[tuple[int, int]]:
    """The axis and the side of each face that is not periodic."""
    return [(axis, side) for axis, (low, _) in enumerate(problem.boundary) if not low.law.wraps for side in (0, 1)]
