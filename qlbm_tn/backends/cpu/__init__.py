"""The CPU back end: a compiled sweep for small bonds, another for large ones, and LAPACK for what suits neither."""

import contextlib
import ctypes
import functools
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from qlbm_tn.backends import blas, sweep_lapack
from qlbm_tn.backends.base import DenseKernel, DenseStep, QubitChain, StateT, Sweep, TwoArms
from qlbm_tn.backends.cpu import native
from qlbm_tn.backends.cpu.dense import ThreadedKernel
from qlbm_tn.backends.cpu.pairing import Pairing
from qlbm_tn.backends.cpu.qubit_chain import CpuChain
from qlbm_tn.backends.cpu.stages import Stages, one_arm
from qlbm_tn.backends.linalg import cores_in
from qlbm_tn.support.floats import Array, to_host

# The product of an operator bond and a state bond that the sweep for small bonds stops short of.
LAPACK_FROM = 640
# The tiled sweep starts at a state bond of this many registers, where padding each channel costs it little.
_TILED_REGISTERS = 7
# Past LAPACK_FROM, a wider operator gains more from LAPACK's sweep, which already drops on the way left.
_NARROW = 24
_MASK_BITS = 62
# The sum of the cubes of the bonds of a product from which the tiled sweep gains by a second thread.
_PAIRED_FROM = 3e7
# With an arm each, the threads hardly meet, so this part of that work is enough. The smaller arm must have its share.
_APART_FROM, _LEAST_SHARE = 0.25, 0.25
# In float64 values: the most scratch space that is kept between sweeps, and the most that one takes.
_KEPT_SPACE, _MOST_SPACE = 2**26, 2**28


class PackedState(NamedTuple):
    data: Array
    bonds: Array
    sizes: Array
    bond: int  # the largest
    centre: int  # the cores right of it are known to be right-orthonormal


class PackedOperator:
    """An operator's shape, and its ``stages`` once a compiled sweep needs them."""

    def __init__(self, arms: TwoArms) -> None:
        self.arms, self.centre = arms, len(arms.left.cores) - 1
        right = [core.swapaxes(0, 3) for core in reversed(arms.right.cores[:-1])]
        self.cores = cores = [*arms.left.cores[:-1], arms.centre, *right]
        self.channels, self.out_sizes = _bonds(cores), _sizes(cores)
        self.most_channels, self.real = int(self.channels.max()), all(core.dtype == np.float64 for core in cores)
        # The compiled sweep reserves room for full rank at every site, which large sites would make wasteful.
        self.widths = self.channels * -(-max(max(core.shape[1:3]) for core in cores) // 8)
        self.most_width = int(self.widths.max())

    @functools.cached_property
    def stages(self) -> Stages:
        return Stages(self.arms)


def _bonds(cores: Sequence[Array]) -> Array:
    return np.array([1, *(core.shape[-1] for core in cores)], dtype=np.int64)


def _sizes(cores: Sequence[Array]) -> Array:
    return np.array([core.shape[1] for core in cores], dtype=np.int64)


def _address(array: Array) -> int:
    """Of a writable array. NumPy's own way takes as long as a site of a small sweep."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


class _Scratch(threading.local):
    """The kernels' working space: one for each thread, aligned to a cache line."""

    space = np.zeros(0)
    address = 0

    def run(self, kernel: Any, *arguments: Any, most: float = math.inf) -> Array:
        """What ``kernel`` leaves in the space, which grows until it suffices. ``MemoryError`` beyond ``most``."""
        space, address = self.space, self.address
        while (end := kernel(*arguments, address, len(space))) < 0:
            if -end > most:
                raise MemoryError(f"a compiled kernel needs {-end / 2**27:.3g} GiB of scratch space.")
            raw = np.zeros(-end * 5 // 4 + 8)
            space = raw[-raw.ctypes.data % 64 // 8 :]
            address = space.ctypes.data
            if -end <= _KEPT_SPACE:
                self.space, self.address = space, address
        return space[:end]


class CpuBackend:
    """See ``HostBackend``."""

    name = "cpu"
    model = ""
    fused: Literal[False] = False
    memory: int | None = None
    xp: Any = np
    # The seconds for which LAPACK may still stand in for a sweep that has yet to be compiled, which takes far longer.
    patience = 0.0

    def __init__(
        self, lapack_from: int | None = None, tiled_from: int | None = None, paired_from: float = _PAIRED_FROM
    ) -> None:
        """The arguments replace the choice of sweep: by operator bond times state bond, by state bond, and by work."""
        self._lapack_from = lapack_from
        self._tiled_from = _TILED_REGISTERS * native.lanes() if tiled_from is None else tiled_from
        self._scratch, self._pairing, self._paired_from = _Scratch(), Pairing(), paired_from

    def guarded(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def place(self, state: StateT) -> StateT:
        return state.to_host()

    def load_operator(self, cores: Sequence[Array], left_norms: Array) -> PackedOperator:
        return PackedOperator(one_arm(cores, left_norms))

    def load_arms(self, operator: TwoArms) -> PackedOperator:
        return PackedOperator(operator)

    def load_state(self, cores: Sequence[Array]) -> PackedState:
        data = np.concatenate([to_host(core).ravel() for core in cores])
        return PackedState(data, _bonds(cores), _sizes(cores), max(map(len, cores)), len(cores) - 1)

    def cores(self, state: PackedState) -> list[Array]:
        return cores_in(state.data, np.column_stack([state.bonds[:-1], state.sizes, state.bonds[1:]]).tolist())

    def sweep(self, operator: PackedOperator, state: PackedState, tolerance: float, max_bond: int | None) -> Sweep:
        """Multiply and compress, dropping at most ``tolerance`` in 2-norm unless ``max_bond`` binds."""
        waits = self.patience > 0 and not native.is_kept("sweep_tiled" if state.bond >= self._tiled_from else "sweep")
        if not waits and (done := self.sweep_arms(operator, state, tolerance, max_bond)):
            return done
        with blas.one_thread():
            began = time.perf_counter()
            done = sweep_lapack.sweep(operator.cores, operator.arms.left.norms, self.cores(state), tolerance, max_bond)
        self.patience -= time.perf_counter() - began
        return done._replace(state=self.load_state(done.state))

    def sweep_arms(
        self, operator: PackedOperator, state: PackedState, tolerance: float, max_bond: int | None
    ) -> Sweep | None:
        """By a compiled sweep, if one suits."""
        tiled = state.bond >= self._tiled_from and operator.most_channels <= _MASK_BITS
        narrow = tiled and operator.most_channels <= _NARROW and self._lapack_from is None
        limit = LAPACK_FROM if self._lapack_from is None else self._lapack_from
        if not (operator.real and state.data.dtype == np.float64):
            return None
        if not (narrow or operator.most_width * state.bond < limit or (operator.widths * state.bonds).max() < limit):
            return None
        bonds = np.empty_like(state.bonds)
        arguments = _address(state.data), _address(state.bonds), tolerance, max_bond or 2**62, _address(bonds)
        kernel = self._tiled(operator, state) if tiled else native.load("sweep_compiled", "sweep", "IDDIdiIDi")
        try:
            output = self._scratch.run(kernel, *operator.stages.addresses, *arguments, most=_MOST_SPACE)
        except MemoryError:  # it reserves room for full rank, and LAPACK takes only what it uses
            return None
        dropped, rounding, norm, exponent = output[:4].tolist()
        new = PackedState(output[4:].copy(), bonds, operator.out_sizes, max(bonds.tolist()), operator.centre)
        return Sweep(new, int(exponent), norm, dropped, rounding, new.bond)

    def _tiled(self, operator: PackedOperator, state: PackedState) -> Callable[..., int]:
        """The tiled sweep on one thread or two, as a function with the arguments of the other."""
        kernel = native.load("sweep_tiled", "sweep_tiled", "IDDIdiIiIDi")
        work = ((operator.channels * state.bonds * 1.0) ** 3).cumsum()
        apart = bool(_LEAST_SHARE <= work[operator.centre] / work[-1] <= 1 - _LEAST_SHARE)
        worth_two = work[-1] >= self._paired_from * (_APART_FROM if apart else 1)

        def call(*arguments: Any) -> int:
            return self._pairing.call(lambda _, seat: kernel(*arguments[:-2], apart, seat, *arguments[-2:]), worth_two)

        return call

    def observe(self, state: PackedState, site: int, weights: Array) -> tuple[float, float]:
        self.patience = 0.0  # only a march observes, and that is worth compiling for
        kernel = native.load("observe", "observe", "iDIIiiDDi")
        weights = np.array(weights, np.float64)
        arguments = len(state.sizes), *map(_address, state[:3]), state.centre, site, _address(weights)
        total, norm = self._scratch.run(kernel, *arguments).tolist()
        return total, norm

    def qubit_chain(self, cores: Sequence[Array], centre: int) -> QubitChain:
        return CpuChain(cores, centre)

    def dense_kernel(self, step: DenseStep) -> DenseKernel:
        return ThreadedKernel(step)
