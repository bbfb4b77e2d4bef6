"""Reading the probes and the faces of a dense grid, without waiting for its device."""

from typing import Any

import numpy as np

from qlbm_tn.problem.probing import Stencils, closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.scheme.dense.cells import Cells, Links
from qlbm_tn.support.arrays import to_host
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.compress import from_vector
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mps import MPS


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
        self._problem, self._nodes = problem, cells.nodes(links.owners[crossing])

    def read(self, buffer: Array) -> Array:
        """The probes and then the faces, from the buffer that the present populations were pulled from."""
        found = [(buffer[self._probes[0]].sum(axis=2) * self._probes[1]).sum(axis=1)]
        if self._faces:
            leaving, entering, shares = self._faces
            found.append(shares @ (buffer[leaving] - buffer[entering]))
        return self._xp.concatenate(found)

    def profiles(self, buffer: Array) -> list[MPS]:
        """What left each node of the faces of a plane."""
        assert self._faces is not None
        leaving, entering, shares = self._faces
        found = []
        for (axis, _), amounts in zip(
            closed_faces(self._problem), to_host(shares * (buffer[leaving] - buffer[entering])), strict=True
        ):
            layout = Layout((self._problem.shape[1 - axis],))
            line = np.bincount(self._nodes[1 - axis], amounts, layout.padded[0]).astype(float)
            found.append(from_vector(line, layout.sizes(), 0.0).state)
        return found
