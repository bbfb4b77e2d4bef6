"""Reading the probes and the faces of a dense grid, without waiting for its device."""

from typing import Any

import numpy as np

from qlbm_tn.problem.probing import Stencils, closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.scheme.dense.cells import Cells, Links
from qlbm_tn.support.floats import Array


class Gauges:
    def __init__(self, problem: Problem, stencils: Stencils, cells: Cells, links: Links, xp: Any) -> None:
        lattice, self._xp = problem.lattice, xp
        places = cells.of(stencils.nodes.reshape(-1, len(problem.shape)).T).reshape(stencils.weights.shape)
        starts = np.arange(lattice.size) * cells.stride - cells.offsets
        self._probes = xp.asarray(places[..., None] + starts), xp.asarray(stencils.weights * cells.fluid[places])
        crossing = links.crossed.any(axis=(0, 1))
        leaving = lattice.opposite[links.directions] * cells.stride + links.owners
        crossed = links.crossed[..., crossing]
        shares = np.array([crossed[face] / crossed.sum(axis=(0, 1)) for face in closed_faces(problem)])
        parts = leaving[crossing], links.targets(cells)[crossing], shares
        self._faces = [*map(xp.asarray, parts)] if len(shares) else None

    def read(self, buffer: Array) -> Array:
        """The probes and then the faces, from the buffer that the present populations were pulled from."""
        found = [(buffer[self._probes[0]].sum(axis=2) * self._probes[1]).sum(axis=1)]
        if self._faces:
            leaving, entering, shares = self._faces
            found.append(shares @ (buffer[leaving] - buffer[entering]))
        return self._xp.concatenate(found)
