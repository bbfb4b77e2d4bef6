"""Populations on a plain array, advanced by the fused kernel of a device."""

import math
from collections.abc import Sequence

import numpy as np

from qlbm_tn.backends.base import LINES, Backend, DenseStep
from qlbm_tn.backends.blas import allowed_threads
from qlbm_tn.dense.cells import Cells, Links
from qlbm_tn.dense.terms import KernelTerm, MediumKernel
from qlbm_tn.problem.problem import Problem
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import Array
from qlbm_tn.support.timings import TIMINGS


class DenseGrid:
    """A step streams what was collided last, and collides again.

    So ``buffer`` holds what the present f was pulled from.

    A ``transposed`` grid takes the transposed steps, with each population in the place of its opposite.
    """

    def __init__(
        self,
        backend: Backend,
        problem: Problem,
        cells: Cells,
        links: Links,
        terms: Sequence[KernelTerm],
        populations: Array,
        keep: float = 1.0,
        transposed: bool = False,
    ) -> None:
        lattice, xp = problem.lattice, backend.xp
        self._cells, self._xp, self._size = cells, xp, lattice.size
        self._constants = np.zeros(LINES)
        for term in terms:
            self._constants[term.line] += term.values if isinstance(term.values, float) else 0.0
        on_cells = [term for term in terms if term.links is None and not isinstance(term.values, float)]
        self._on_cells = sorted(on_cells, key=lambda term: term.line)
        lines, self._factors = np.array([term.line for term in self._on_cells], np.int64), [1.0] * len(on_cells)
        self._fields = xp.zeros((len(on_cells), cells.count))
        self._views = [cells.view(self._fields[index]) for index in range(len(on_cells))]
        for view, term in zip(self._views, self._on_cells, strict=True):
            view[...] = term.values
        self._fixed_amounts, self._on_links = xp.zeros(len(links.owners)), []
        for term in terms:
            if term.links is not None and term.changes:
                self._on_links.append((xp.asarray(term.links), [term.values], term.changes))
            elif term.links is not None:
                self._fixed_amounts[xp.asarray(term.links)] += term.values
        self._amounts, self._gains = self._fixed_amounts.copy(), xp.array(links.gains)

        chosen = np.flatnonzero(links.balanced)
        slopes = np.pad(lattice.slopes / lattice.weights[:, None], ((0, 0), (0, LINES - lattice.dimensions)))
        slopes = slopes[links.directions[chosen]]
        parts = chosen, links.owners[chosen], links.gains[chosen], slopes[:, lines], slopes @ self._constants
        self._balancing, self._steady = [*map(xp.asarray, parts)] if len(chosen) else None, problem.steady

        owners, targets, origins = links.owners, links.targets(cells), links.origins
        low, sign = coefficient_ranges(problem)[0], -1 if transposed else 1
        least = np.minimum(low, low[lattice.opposite])
        if transposed:
            owners, targets, origins = self._turn_links_round(links, lattice.opposite)
        grid, collision = (cells.stride, cells.offsets, cells.fluid), (lattice.weights, sign * lattice.slopes, least)
        fields, linking = (self._constants, self._fields, lines), (owners, targets, origins, self._gains, self._amounts)
        step = DenseStep(*grid, *collision, keep, *fields, *linking, transposed)
        fused = not problem.medium or problem.medium.is_scalar
        self._kernel = backend.dense_kernel(step) if fused else MediumKernel(xp, step, problem, cells)
        for direction in range(lattice.size):
            cells.pulled(self._kernel.buffers[0], direction)[...] = populations[direction]
        self._old = 0
        self._collide(linked=False)
        if not transposed:
            self._balance()

    def _turn_links_round(self, links: Links, opposite: Array) -> tuple[Array, Array, Array]:
        cells, (directions, owners) = self._cells, np.divmod(links.origins, self._cells.stride)
        order = np.argsort(owners, kind="stable")
        self._balance()
        self._gains[:] = self._gains[order]
        targets = opposite[directions] * cells.stride + owners + cells.offsets[directions]
        return owners[order], targets[order], (opposite[links.directions] * cells.stride + links.owners)[order]

    def _balance(self) -> None:
        """Scale the links of open faces by the a_i of the last collision."""
        if self._balancing:
            links, owners, gains, slopes, drift = self._balancing
            if self._factors:
                drift = drift + (slopes * self._fields[:, owners].T) @ self._xp.asarray(np.array(self._factors))
            self._gains[links] = gains * (1 + drift) / (1 - drift)

    def _collide(self, linked: bool) -> None:
        for index, term in enumerate(self._on_cells):
            if term.changes:
                self._factors[index], values = next(term.changes)
                if values is not None:
                    self._views[index][...] = values
        self._kernel.run(self._old, self._factors, linked)

    def step(self) -> None:
        """It does not wait for the device."""
        if self._on_links:
            self._amounts[...] = self._fixed_amounts
            for links, kept, changes in self._on_links:
                factor, values = next(changes)
                kept[0] = kept[0] if values is None else values
                self._amounts[links] += factor * kept[0]
        self._old = 1 - self._old
        self._collide(linked=True)
        if not self._steady:
            self._balance()

    def step_from(self, populations: Array, places: Array) -> Array:
        """One step of any populations, which are indexed [direction, node] and lie in the cells ``places``."""
        starts = (np.arange(self._size) * self._cells.stride - self._cells.offsets).tolist()
        for start, values in zip(starts, populations, strict=True):
            self._kernel.buffers[0][places + start] = values
        self._old = 0
        self._collide(linked=False)
        self.step()
        self.sums()
        after = self._xp.empty(populations.shape)
        for direction, start in enumerate(starts):
            after[direction] = self.buffer[places + start]
        return after

    def sums(self) -> Array:
        """Those of ``DenseKernel``, for the start and for each step that has not been read yet."""
        return self._kernel.sums()

    @property
    def buffer(self) -> Array:
        return self._kernel.buffers[self._old]

    def populations(self) -> Array:
        """A copy of f, indexed ``[direction, x, y, z]``."""
        f = self._xp.stack([self._cells.pulled(self.buffer, direction) for direction in range(self._size)])
        f *= self._xp.asarray(self._cells.view(self._cells.fluid))
        return f

    def close(self) -> None:
        self._kernel.close()


def stepping_seconds(problem: Problem) -> float:
    """A rough estimate of the time of all its steps on a ``DenseGrid``."""
    cells = math.prod(length + 1 for length in problem.shape)
    if problem.medium and not problem.medium.is_scalar:
        return problem.steps * (12 * TIMINGS.dense_launch + TIMINGS.dense_unfused * cells * problem.lattice.size)
    threads = max(1, min(allowed_threads(), cells // 2**16, 4))
    return problem.steps * (TIMINGS.dense_launch + TIMINGS.dense_update * cells * problem.lattice.size / threads)
