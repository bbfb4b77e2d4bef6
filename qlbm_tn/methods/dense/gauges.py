"""Reading a run's targets on a dense grid, without waiting for its device."""

import math
from typing import Any

import numpy as np

from qlbm_tn.dense.cells import Cells, Links
from qlbm_tn.loading.fields import summed
from qlbm_tn.problem.probing import Patch, closed_faces
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.support.floats import Array, allowance, norm, to_host
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import from_vector
from qlbm_tn.tensor.layout import Layout


class Gauges:
    """It reads from the buffer that the present populations were pulled from."""

    def __init__(self, inputs: Inputs, cells: Cells, links: Links, xp: Any) -> None:
        problem, (stencils, sums, patches, _), lattice = inputs.problem, inputs.targets, inputs.problem.lattice
        self._problem, self._cells, self._xp, self._points = problem, cells, xp, len(stencils.nodes)
        places = cells.of(stencils.flat.T).reshape(stencils.weights.shape)
        starts = np.arange(lattice.size) * cells.stride - cells.offsets
        self._probes = xp.asarray(places[..., None] + starts), xp.asarray(stencils.weights * cells.fluid[places])

        fluid, self._weights, self._sizes = cells.view(cells.fluid), [], []
        for one in sums:
            values, error = summed([one.weight], problem.shape, np, inputs.weight_accuracy)
            factor = one.factor(lambda nodes: int(fluid[tuple(slice(n.start, n.stop) for n in nodes)].sum()))
            self._weights.append(xp.asarray(values := values * fluid * factor))
            self._sizes.append((norm(values), error * factor + 4 * allowance(fluid.size) * norm(values)))

        # Mass only passes the links through a face, and those from an obstacle that is held at a value.
        passing = links.crossed.any(axis=(0, 1)) | (links.gains == -1)
        self._crossed, self._nodes = links.crossed[..., passing], cells.nodes(links.owners[passing])
        self._solids = (self._nodes - lattice.directions[links.directions[passing]].T) % np.c_[problem.shape,]
        shares = np.array([*map(self._shares, patches)])
        leaving = lattice.opposite[links.directions] * cells.stride + links.owners
        parts = leaving[passing], links.targets(cells)[passing], shares
        self._faces = [*map(xp.asarray, parts)] if patches else None
        pairs = zip(patches, shares, strict=True)
        self._patch_norms = [patch.region.norm if patch.face else norm(own) for patch, own in pairs]

    def _shares(self, patch: Patch) -> Array:
        faces = self._crossed.sum(axis=(0, 1))
        own = self._crossed[patch.face] / np.maximum(faces, 1) if patch.face else faces == 0
        nodes = self._nodes if patch.face else self._solids
        return np.asarray(own * math.prod(patch.region.shares(axis, row) for axis, row in enumerate(nodes)))

    def read(self, buffer: Array) -> Array:
        """The value of each target."""
        found = [(buffer[self._probes[0]].sum(axis=2) * self._probes[1]).sum(axis=1)]
        if self._weights:
            phi = sum(self._cells.pulled(buffer, direction) for direction in range(self._problem.lattice.size))
            found.append(self._xp.stack([(weight * phi).sum() for weight in self._weights]))
        if self._faces:
            leaving, entering, shares = self._faces
            found.append(shares @ (buffer[leaving] - buffer[entering]))
        return self._xp.concatenate(found)

    def bounds(self, size: float, error: float, face: float) -> Array:
        """Of those, for a phi of this ``size`` and ``error``. ``face`` is the error of what leaves, in the 2-norm."""
        sums = [own * error + doubt * (size + error) for own, doubt in self._sizes]
        return np.array([*[error] * self._points, *sums, *(face * own for own in self._patch_norms)])

    def profiles(self, buffer: Array) -> list[MPS]:
        """What left each node of the faces of a plane."""
        assert self._faces is not None
        leaving, entering, shares = self._faces
        found = []
        for (axis, _), amounts in zip(
            closed_faces(self._problem), to_host(shares * (buffer[leaving] - buffer[entering])), strict=False
        ):
            layout = Layout((self._problem.shape[1 - axis],))
            line = np.bincount(self._nodes[1 - axis], amounts, layout.padded[0]).astype(float)
            found.append(from_vector(line, layout.sizes(), 0.0).state)
        return found
