"""The sweep at large bonds: products and QR factorisations, the kernels of kernels/wide.cu, and one read.

It is the sweep of kernels/sweep.cu. A basis comes from a round of subspace iteration, which orders its columns by
weight, and the residual is then measured. The host would have to wait for each rank, so every shape is fixed
beforehand, and the columns that are not wanted are set to zero on the device. They are cut off after the read.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qlbm_tn.backends.base import Request, Sweeps
from qlbm_tn.backends.cuda.loader import Attempt, CudaOperator, Kernels, State, blocks_for
from qlbm_tn.backends.linalg import SOLVER_FAILURES, cores_in
from qlbm_tn.support.floats import ROUNDOFFS, Array

# A factorisation whose check is off by more than this many units of roundoff, for each site, has failed.
_WORST_MISFIT = 100
# Of a kernel that adds up.
_MOST_BLOCKS = 256
# The columns of the kernel's ledger.
_TOLERANCE, _NOISE, _DROPPED, _RANK, _NORM, _SHORT, _STRETCHED, _LEDGER = 1, 3, 4, 5, 6, 7, 8, 9

Shape = tuple[int, ...]


def _ends(shapes: Sequence[Shape]) -> list[int]:
    return [0, *itertools.accumulate(map(math.prod, shapes))]


def _table(padded: Sequence[Shape], cut: Sequence[Shape]) -> Array:
    rows = zip(_ends(padded), _ends(cut), cut, padded, strict=False)
    return np.array([(start, target, *shape, whole[2]) for start, target, shape, whole in rows], np.int64)


def _summing_blocks(count: int) -> int:
    return min(blocks_for(count // 8 + 1), _MOST_BLOCKS)


class _Pass:
    """One factor, whose product lies in ``values`` once it has run. Its numbers stay on the device until the read."""

    def __init__(self, sweeper: "Sweeper", operator: CudaOperator, cores: Sequence[Array]) -> None:
        xp, dtype = sweeper.xp, cores[0].dtype
        if dtype not in operator.uploaded:
            operator.uploaded[dtype] = [xp.asarray(core.astype(dtype, "C")) for core in operator.cores]
        self._sweeper, self._xp, self._dtype, self._parts = sweeper, xp, dtype, 1 + (dtype.kind == "c")
        self._operator, self._left_norms, self._cores = operator.uploaded[dtype], operator.left_norms, cores
        self._sums = xp.zeros((len(cores), _MOST_BLOCKS, 3))
        # For each site: the terms of its sums going left, and the columns of its factorisation if it has one.
        self._terms, self._checked = np.zeros(len(cores)), np.zeros(len(cores))
        self._counts, self._capped = [0] * (len(cores) - 1), [False] * (len(cores) - 1)

    def _joined(self, site: int, carry: Array, leftwards: bool, into: Array | None = None) -> Array:
        """[(row, out), (channel, bond)] on the far side of a site, from carry[row, (channel, bond)]."""
        weights, (left, ins, right) = self._operator[site], self._cores[site].shape
        core = self._cores[site].reshape(-1, right).T if leftwards else self._cores[site].reshape(left, -1)
        (before, outs, _, after), far = weights.shape, left if leftwards else right
        spare, shape = carry.reshape(-1, len(core)) @ core, (len(carry) * outs, (before if leftwards else after) * far)
        joined = self._xp.empty(shape, self._dtype) if into is None else into
        sizes = len(carry), outs, ins, before, after, far, int(leftwards), self._parts
        self._sweeper.launch("mix_channels", blocks_for(joined.size), weights, spare, joined, *sizes)
        return joined

    def _factors(self) -> list[Array]:
        """For each site, the R of all that lies to its right."""
        xp, factors = self._xp, [self._xp.ones((1, 1), self._dtype)]
        for site in reversed(range(len(self._cores))):
            self._terms[site] = 2 * (self._cores[site].shape[2] + len(factors[-1]))
            factor = packed = matrix = self._joined(site, factors[-1], True)
            n, m = matrix.shape
            if rank := m * (site > 0 and n > m):
                packed, factor = xp.linalg.qr(matrix, mode="raw")[0], xp.empty((m, m), self._dtype)
            self._checked[site], probe = rank, self._sweeper.random(m, self._dtype.char.lower())
            arrays = matrix, packed, probe, factor, self._sums[site]
            self._sweeper.launch("take_factor", _summing_blocks(n * m), *arrays, n, m, rank, self._parts)
            factors.append(factor)
        return factors[-2::-1]

    def _settle(self, site: int, matrix: Array, core: Array) -> None:
        """A square basis shows the residual in its own last rows, which saves a product."""
        xp, (n, m), width = self._xp, matrix.shape, core.shape[2]
        basis = xp.linalg.qr(matrix @ self._sweeper.random(m * width, self._dtype).reshape(m, width))[0]
        turned = matrix @ (basis.conj().T @ matrix).conj().T
        basis = xp.linalg.qr(turned, mode="complete" if n <= 4 * width else "reduced")[0]
        rest, count = basis.conj().T @ matrix, basis.shape[1]
        outside = rest if count == n else matrix - basis @ rest
        self._counts[site], blocks = count, _summing_blocks(n * max(m, count))
        probe, squares = self._sweeper.random(count, self._dtype.char.lower()), xp.empty(count + 2 * blocks)
        arrays = xp.ascontiguousarray(basis.T), rest, outside, probe, core
        sizes = count, n, m, n * m * (count < n), width, self._parts
        self._sweeper.launch("settle_site", blocks, *arrays, squares, self._ledger[site : site + 2], *sizes)

    def run(self, tolerance: float, caps: Sequence[int], max_bond: int) -> list[Array]:
        xp, factors, last = self._xp, self._factors(), len(self._cores) - 1
        ledger, self.shapes, left = np.zeros((last + 1, _LEDGER)), [], 1
        for site, (factor, weights) in enumerate(zip(factors, self._operator, strict=True)):
            n = left * weights.shape[1]
            allowed = min(n, len(factor), max_bond)
            self.shapes.append((left, weights.shape[1], left := min(allowed, caps[site + 1])))
            if site < last:
                noise = self._sweeper.unit * (2 + math.sqrt(n + factor.shape[1]))
                ledger[site + 1, _TOLERANCE : _NOISE + 1] = tolerance**2, last - site, noise
                self._capped[site] = left < allowed
        self._ledger, self.values = xp.asarray(ledger), xp.empty(_ends(self.shapes)[-1], self._dtype)
        new, carry = cores_in(self.values, self.shapes), xp.ones((1, 1), self._dtype)
        for site in range(last):
            joined = self._joined(site, carry, False)
            self._settle(site, joined @ factors[site].T, new[site])
            carry = new[site].reshape(len(joined), -1).conj().T @ joined
        self._joined(last, carry, False, new[last])
        return new

    def numbers(self) -> list[Array]:
        return [self._sums.sum(axis=1).ravel(), self._ledger.ravel()]

    def settled(self, read: Array) -> tuple[tuple[float, float], list[int], float, bool]:
        """From ``numbers`` on the host: the two errors, the bonds, the misfit, and whether a cap was too low."""
        sites = len(self._cores)
        (squares, theirs, ours), ledger = read[: 3 * sites].reshape(-1, 3).T, read[3 * sites :].reshape(sites, -1)
        weights, cuts = np.sqrt(squares), ledger[1:]
        leftwards = (2 + np.sqrt(self._terms)) * self._left_norms[:sites] @ np.maximum(weights, [*weights[1:], 1.0])
        rounding = self._sweeper.unit * leftwards + cuts[:, _NOISE] @ np.sqrt(cuts[:, _NORM])
        misfit = (abs(theirs - ours) * (self._checked > 0) / (squares * np.sqrt(self._checked) + 1e-300)).sum()
        misfit += abs(cuts[:, _STRETCHED] / self._sweeper.squared_lengths(self._counts) - 1).sum()
        errors, starved = (math.sqrt(ledger[-1, _DROPPED]), float(rounding)), bool(cuts[:, _SHORT] @ self._capped)
        return errors, [1, *cuts[:, _RANK].astype(np.int64).tolist(), 1], float(misfit), starved


class Sweeper:
    def __init__(self, xp: Any, kernels: Kernels, dtype: str) -> None:
        self.xp, self._kernels, self._dtype = xp, kernels, dtype
        self.unit = ROUNDOFFS[dtype]
        self._drawn = np.zeros(0, np.float32)
        self._uploaded: dict[Any, Array] = {}

    def launch(self, name: str, blocks: int, first: Array, *others: Any) -> None:
        """In the precision of ``first``. The kernels take a complex array as pairs of reals."""
        real = np.dtype(first.dtype.char.lower())
        arguments = (one.view(real) if getattr(one, "dtype", real).kind == "c" else one for one in (first, *others))
        self._kernels.launch("wide", name, blocks, *arguments, dtype=real.name)

    def random(self, count: int, dtype: Any) -> Array:
        """The same numbers at every call, so that a run can be repeated."""
        if count > len(self._drawn):
            self._drawn, self._uploaded = np.random.default_rng(0).standard_normal(2 * count + 2**16, np.float32), {}
        if (kind := np.dtype(dtype)) not in self._uploaded:
            self._uploaded[kind] = self.xp.asarray(self._drawn.astype(kind))
        return self._uploaded[kind][:count]

    def squared_lengths(self, counts: Sequence[int]) -> Array:
        """Of ``random(count)`` for each count."""
        return np.cumsum(self._drawn[: max(counts, default=0)].astype(float) ** 2)[np.array(counts, int) - 1]

    def observed(self, values: Array, shapes: Sequence[Shape], site: int, weights: Array) -> list[Array]:
        """See ``Backend.observe``. The cores lie end to end in ``values``, and each result is an array of one."""
        xp, cores, widest = self.xp, cores_in(values, shapes), max(shape[0] for shape in shapes)
        marking, table, sums = xp.asarray(weights.astype(values.dtype)), _table(shapes, shapes), xp.empty(2 * widest)
        self.launch("sum_cores", 1, values, xp.asarray(table), marking, sums, len(cores), site, widest)
        gram = xp.ones((1, 1), values.dtype)
        for core in [*cores[:site:-1], marking @ cores[site]]:
            gram = (core.reshape(-1, len(gram)) @ gram).reshape(len(core), -1) @ core.reshape(len(core), -1).T
        return [sums[:1], xp.sqrt(abs(gram.trace())).astype(np.float64, copy=False).reshape(1)]

    def run(self, request: Request, *, roomy: bool) -> Attempt:
        """It takes one step, even where the request would repeat it."""
        try:
            return self._run(request, roomy)
        except SOLVER_FAILURES:
            return Attempt(None, False, False)

    def _run(self, request: Request, roomy: bool) -> Attempt:
        xp, (operators, state, tolerances, max_bond, probe, _) = self.xp, request
        real = state.data.dtype.kind == "f" and all(operator.real for operator in operators)
        cores = state.cores(np.result_type(self._dtype, np.float32 if real else np.complex64))
        caps = [2**30 if roomy else bond + max(8, bond // 4) for bond in state.reached.tolist()]
        passes = []
        for operator, tolerance in zip(operators, tolerances, strict=True):
            passes.append(last := _Pass(self, operator, cores))
            cores = last.run(tolerance, caps, max_bond or 2**30)
        head = [xp.linalg.norm(cores[-1].ravel()).astype(np.float64, copy=False).reshape(1)]
        head += self.observed(last.values, last.shapes, *probe) if probe else []
        read = xp.concatenate([*head, *(part for one in passes for part in one.numbers())]).get()
        if not np.isfinite(read).all():
            return Attempt(None, False, False)

        tables = zip(passes, read[len(head) :].reshape(len(passes), -1), strict=True)
        errors, bonds, misfits, starved = zip(*(one.settled(table) for one, table in tables), strict=True)
        if max(misfits) > _WORST_MISFIT * self.unit * len(cores):
            return Attempt(None, False, False)
        (norm, exponent), sizes = math.frexp(read[0]), operators[-1].outs
        shapes = list(zip(bonds[-1], sizes.tolist(), bonds[-1][1:], strict=False))
        values, table = xp.empty(_ends(shapes)[-1], cores[0].dtype), xp.asarray(_table(last.shapes, shapes))
        blocks = blocks_for(max(map(math.prod, shapes)))
        self.launch("cut_cores", blocks, last.values, table, values, len(cores), -exponent, 2 - real)
        new = State(values, 0, np.array(bonds[-1]), sizes, np.max(bonds, axis=0))
        seen = (math.ldexp(read[1], -exponent), math.ldexp(read[2], -exponent)) if probe else None
        return Attempt(Sweeps(new, exponent, norm, max(bonds[-1]), errors, seen), True, any(starved))
