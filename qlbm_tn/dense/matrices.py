"""A step in steady flow as sparse matrices, on the populations of the fluid nodes in the order [direction, node]."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from qlbm_tn.dense.cells import Cells, Links
from qlbm_tn.dense.terms import mixing_terms
from qlbm_tn.problem.problem import Problem
from qlbm_tn.support.floats import Array


def multigrid(matrix: Any, axes: int = 2) -> Any:
    """One V-cycle, as an operator that nearly inverts a matrix like a Laplacian."""
    import pyamg

    matrix = sparse.csr_matrix(matrix)
    matrix.indices, matrix.indptr = (part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr))
    options: dict[str, Any] = {"max_levels": 30, "max_coarse": 200, "coarse_solver": "splu"}
    options["presmoother"] = "gauss_seidel", {"sweep": "forward"}
    options["postsmoother"] = "gauss_seidel", {"sweep": "backward"}
    if axes == 3:  # the classical levels are quicker, but there they take half as much memory again
        options |= {"smooth": ("jacobi", {"weighting": "local"}), "improve_candidates": None}
        return pyamg.smoothed_aggregation_solver(matrix, **options).aspreconditioner()
    return pyamg.ruge_stuben_solver(matrix, interpolation="direct", **options).aspreconditioner()


def shifted_inverse(matrix: Any, shift: float) -> Callable[[Array], Array]:
    """Solves ((1 + shift) I - matrix) x = b."""
    return splu(((1 + shift) * sparse.eye_array(matrix.shape[0]) - matrix).tocsc()).solve


class StepMatrices:
    """``velocity`` holds each component at the fluid nodes. Nothing enters, and nothing decays."""

    def __init__(self, problem: Problem, cells: Cells, links: Links, velocity: Array) -> None:
        self._problem, self._cells, self._links, self._lattice = problem, cells, links, problem.lattice
        self._fluid, self._numbers = np.flatnonzero(cells.fluid), np.cumsum(cells.fluid) - 1
        self.nodes, self.equilibrium = len(self._fluid), problem.lattice.equilibrium([*velocity])
        self.link_rows = links.directions * self.nodes + self._numbers[links.owners]

    @functools.cached_property
    def streaming(self) -> Any:
        """With the faces and the obstacles."""
        cells, links, count = self._cells, self._links, self.nodes
        columns = np.ravel([k * count + self._numbers[self._fluid - offset] for k, offset in enumerate(cells.offsets)])
        directions, origins = np.divmod(links.origins, cells.stride)
        columns[self.link_rows], gains = directions * count + self._numbers[origins], np.ones(len(columns))
        entering, leaving = self.equilibrium.ravel()[[self.link_rows, columns[self.link_rows]]]
        gains[self.link_rows] = links.gains * np.where(links.balanced, entering / leaving, 1.0)
        return sparse.csr_array((gains, columns.clip(0), np.arange(len(gains) + 1)), shape=(len(gains),) * 2)

    @functools.cached_property
    def keeping(self) -> Any:
        """What a collision keeps of the excess over equilibrium."""
        same, fluid = np.eye(self._lattice.size), self._cells.view(self._cells.fluid)
        pairs = zip((same, same[self._lattice.opposite]), mixing_terms(self._problem, np)[0], strict=False)
        lines = ((m, np.broadcast_to(one.values, fluid.shape)[fluid]) for m, one in pairs)
        parts = [sparse.kron(m, sparse.diags_array(line)) for m, line in lines]
        return sum(parts[1:], parts[0]).tocsr()

    @functools.cached_property
    def summing(self) -> Any:
        """From f to phi."""
        return sparse.kron(np.ones((1, self._lattice.size)), sparse.eye_array(self.nodes)).tocsr()

    @property
    def collision(self) -> Any:
        balanced = sparse.diags_array(self.equilibrium.ravel()) @ self.summing.T @ self.summing
        return balanced + self.keeping @ (sparse.eye_array(balanced.shape[0]) - balanced)
