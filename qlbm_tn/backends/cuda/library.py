"""The sweep at large bonds, from products and QR factorisations alone, with one read from the device.

It is the sweep of kernels/sweep.cu. A basis comes from a round of subspace iteration, which orders its columns by
weight, and the residual is then measured. The host would have to wait for each rank, so every shape is fixed
beforehand, and the columns that are not wanted are set to zero on the device. They are cut off after the read.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qlbm_tn.backends.base import Request, Sweeps
from qlbm_tn.backends.cuda.handles import Attempt, Operator, State
from qlbm_tn.support.floats import ROUNDOFFS, Array

# A factorisation whose check is off by more than this many units of roundoff, for each site, has failed.
_WORST_MISFIT = 100


def observed(xp: Any, cores: Sequence[Array], site: int, weights: Array) -> tuple[Array, Array]:
    """See ``Backend.observe``."""
    marked = (xp.asarray(weights.astype(cores[site].dtype)) @ cores[site])[:, None]
    sums, gram = xp.ones(1, marked.dtype), xp.ones((1, 1), marked.dtype)
    for index in reversed(range(len(cores))):
        core = marked if index == site else cores[index]
        sums = core.sum(axis=1) @ sums
        if index >= site:
            gram = xp.tensordot(xp.tensordot(core, gram, 1), core, ((1, 2), (1, 2)))
    return sums[0], xp.sqrt(abs(gram.trace()))


class _Pass:
    """One factor. Every number that it finds is an array on the device."""

    def __init__(self, sweeper: "Sweeper", operator: Operator, dtype: Any) -> None:
        xp = self._xp = sweeper.xp
        if dtype not in operator.uploaded:
            operator.uploaded[dtype] = [xp.asarray(core.astype(dtype)) for core in operator.cores]
        self._operator, self._left_norms = operator.uploaded[dtype], operator.left_norms.tolist()
        self._sweeper, self._dtype, self._unit = sweeper, dtype, sweeper.unit
        self.squared_dropped, self.rounding, self.misfit, self.starved = (
            xp.zeros(()),
            xp.zeros(()),
            xp.zeros(()),
            xp.zeros(()),
        )
        self.ranks: list[Array] = []

    def _norm(self, array: Array) -> Array:
        return self._xp.linalg.norm(array.ravel()).astype(np.float64)

    def _factors(self, cores: Sequence[Array]) -> list[Array]:
        """For each site, the R of all that lies to its right, as (row, channel, bond)."""
        xp = self._xp
        factors, carried = [xp.ones((1, 1, 1), self._dtype)], xp.ones(())
        for site in reversed(range(len(cores))):
            joined = xp.tensordot(
                self._operator[site], xp.tensordot(cores[site], factors[-1], (2, 2)), ((2, 3), (1, 3))
            )
            channels, out, left, rank = joined.shape
            matrix = joined.transpose(3, 1, 0, 2).reshape(rank * out, -1)
            weight, terms = self._norm(matrix), 2 + math.sqrt(2 * (cores[site].shape[2] + rank))
            self.rounding += self._unit * terms * self._left_norms[site] * xp.maximum(weight, carried)
            carried = weight
            if site and len(matrix) > matrix.shape[1]:
                factor, probe = xp.linalg.qr(matrix, mode="r"), self._sweeper.random(matrix.shape[1], 1, self._dtype)
                mine, theirs = (part.conj().T @ (part @ probe) for part in (factor, matrix))
                self.misfit += self._norm(mine - theirs) / (weight**2 * self._norm(probe) + 1e-300)
                matrix = factor
            factors.append(matrix.reshape(-1, channels, left))
        return factors[-2::-1]

    def _basis(self, matrix: Array, width: int) -> Array:
        xp = self._xp
        basis = xp.linalg.qr(matrix @ self._sweeper.random(matrix.shape[1], width, self._dtype))[0]
        basis = xp.linalg.qr(matrix @ xp.linalg.qr(matrix.conj().T @ basis)[0])[0]
        self.misfit += self._norm(basis.conj().T @ basis - xp.eye(width, dtype=self._dtype)) / width
        return basis

    def run(self, cores: Sequence[Array], tolerance: float, caps: Sequence[int], max_bond: int) -> list[Array]:
        xp = self._xp
        new: list[Array] = []
        carry = xp.ones((1, 1, 1), self._dtype)
        for site, factor in enumerate(self._factors(cores)):
            joined = xp.tensordot(xp.tensordot(carry, cores[site], 1), self._operator[site], ((1, 2), (0, 2)))
            left, right, out, channels = joined.shape
            joined = joined.transpose(0, 2, 3, 1).reshape(left * out, -1)
            if site == len(cores) - 1:
                return [*new, joined.reshape(left, out, 1)]
            matrix = joined @ factor.reshape(len(factor), -1).T
            allowed = min(*matrix.shape, max_bond)
            basis = self._basis(matrix, min(allowed, caps[site + 1]))
            rest = basis.conj().T @ matrix
            outside, squares = self._norm(matrix - basis @ rest) ** 2, (abs(rest) ** 2).sum(axis=1, dtype=np.float64)
            noise = self._unit * (2 + math.sqrt(sum(joined.shape))) * self._norm(matrix)
            limit = xp.maximum((tolerance**2 - self.squared_dropped) / (len(cores) - 1 - site), noise**2)
            kept = (xp.cumsum(squares[::-1])[::-1] + outside > limit) & (squares > 0)
            kept = (xp.cumsum(kept[::-1])[::-1] > 0) | (xp.arange(len(kept)) == 0)
            self.squared_dropped += outside + (squares * ~kept).sum()
            self.rounding += noise
            if basis.shape[1] < allowed:
                self.starved += outside > limit
            elif allowed < max_bond:  # the basis should span the whole matrix
                self.misfit += xp.sqrt(outside) / (self._norm(matrix) + 1e-300) / 100
            self.ranks.append(kept.sum(dtype=np.float64))
            basis = basis * kept
            new.append(basis.reshape(left, out, -1))
            carry = (basis.conj().T @ joined).reshape(-1, channels, right)
        raise AssertionError("a chain has at least one site")


class Sweeper:
    def __init__(self, xp: Any, dtype: str) -> None:
        self.xp, self._dtype = xp, dtype
        self.unit = ROUNDOFFS[dtype]
        self._random = xp.zeros((0, 0))

    def random(self, rows: int, columns: int, dtype: Any) -> Array:
        """The same numbers at every call, so that a run can be repeated."""
        if rows > self._random.shape[0] or columns > self._random.shape[1]:
            shape = [
                max(2 * wanted, held) if wanted > held else held
                for wanted, held in zip((rows, columns), self._random.shape, strict=True)
            ]
            self._random = self.xp.asarray(np.random.default_rng(0).standard_normal(shape, np.float32))
        return self._random[:rows, :columns].astype(dtype)

    def run(self, request: Request, *, roomy: bool) -> Attempt:
        try:
            return self._run(request, roomy)
        except (np.linalg.LinAlgError, RuntimeError):  # what cuSOLVER raises when it does notice
            return Attempt(None, False, False)

    def _run(self, request: Request, roomy: bool) -> Attempt:
        xp, (operators, state, tolerances, max_bond, probe) = self.xp, request
        real = state.data.dtype.kind == "f" and all(operator.real for operator in operators)
        dtype = np.result_type(self._dtype, np.float32 if real else np.complex64)
        caps = [2**30 if roomy else bond + max(8, bond // 4) for bond in state.reached.tolist()]
        cores, passes = state.cores(dtype), [_Pass(self, operator, dtype) for operator in operators]
        for one, tolerance in zip(passes, tolerances, strict=True):
            cores = one.run(cores, tolerance, caps, max_bond or 2**30)
        head = [xp.linalg.norm(cores[-1].ravel()), *(observed(xp, cores, *probe) if probe else [xp.zeros(())] * 2)]
        rows = [[one.squared_dropped, one.rounding, one.misfit, one.starved, *one.ranks] for one in passes]
        read = xp.stack([value.astype(np.float64, copy=False) for row in (head, *rows) for value in row]).get()

        (norm, total, probed), table = read[:3].tolist(), read[3:].reshape(len(passes), -1)
        if not np.isfinite(read).all() or table[:, 2].max() > _WORST_MISFIT * self.unit * len(cores):
            return Attempt(None, False, False)
        ranks = np.pad(table[:, 4:].astype(np.int64), ((0, 0), (1, 1)), constant_values=1)
        bonds, (norm, exponent) = ranks[-1].tolist(), math.frexp(norm)
        cores[-1] = cores[-1] * 2.0**-exponent
        new = State.of(xp, [core[: bonds[k], :, : bonds[k + 1]] for k, core in enumerate(cores)], ranks.max(axis=0))
        seen = (math.ldexp(total, -exponent), math.ldexp(probed, -exponent)) if probe else None
        errors = [(math.sqrt(dropped), rounding) for dropped, rounding in table[:, :2].tolist()]
        return Attempt(Sweeps(new, exponent, norm, max(bonds), errors, seen), True, bool(table[:, 3].any()))
