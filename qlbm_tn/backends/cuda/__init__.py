"""The GPU back end, on CuPy: one fused kernel while bonds are small, cuBLAS and cuSOLVER beyond."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np

from qlbm_tn.backends import blas, sweep_lapack
from qlbm_tn.backends.base import DenseKernel, DenseStep, QubitChain, Request, StateT, Sweeps
from qlbm_tn.backends.cuda import library
from qlbm_tn.backends.cuda.fused import DeviceKernel, Fused
from qlbm_tn.backends.cuda.loader import THREADS, Attempt, CudaOperator, Kernels, State
from qlbm_tn.backends.devices import current
from qlbm_tn.backends.qubit_chain import ArrayChain
from qlbm_tn.errors import DeviceError, DeviceMemoryError
from qlbm_tn.support.floats import ROUNDOFFS, Array, to_host

_POINTS_AT_ONCE = 2**16
# The largest product of the operators' bonds for which a second try takes them all at once.
_WIDEST_CHAIN = 16


class CudaBackend:
    """See ``FusedBackend``. States and operators are multiplied in ``dtype``."""

    fused: Literal[True] = True

    def __init__(self, cupy: Any, index: int, dtype: str = "float64") -> None:
        self.xp, self.name, self.dtype = cupy, f"cuda:{index}", dtype
        self.card = cupy.cuda.runtime.getDeviceProperties(index)
        self.model: str = self.card["name"].decode()
        self.memory: int | None = self.card["totalGlobalMem"]
        self._kernels = Kernels(cupy)
        self._fused = Fused(cupy, self._kernels, dtype, self.card["multiProcessorCount"])
        self._library, self._index = library.Sweeper(cupy, self._kernels, dtype), index

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            with current(self.xp, self._index):
                yield
        except self.xp.cuda.memory.OutOfMemoryError as error:
            raise DeviceMemoryError(
                f'{self.name} is out of memory ({error}). Set max_bond, raise epsilon, or use device "cpu" or "auto".'
            ) from None

    def place(self, state: StateT) -> StateT:
        with self.guarded():
            first = self.xp.asarray(state.cores[0])
        return state.with_core(0, first)

    def load_operator(self, cores: Sequence[Array], left_norms: Array) -> CudaOperator:
        return CudaOperator(cores, left_norms)

    def load_state(self, cores: Sequence[Array]) -> State:
        with self.guarded():
            return State.of(self.xp, cores)

    def cores(self, state: State) -> list[Array]:
        with self.guarded():
            return state.cores()

    def observe(self, state: State, site: int, weights: Array) -> tuple[float, float]:
        with self.guarded():
            values, shapes = state.values.astype(np.float64, copy=False), [core.shape for core in state.cores()]
            total, norm = self.xp.concatenate(self._library.observed(values, shapes, site, weights)).get().tolist()
        return total, norm

    def sweep_all(self, requests: Sequence[Request]) -> list[Sweeps]:
        """At most two reads from the device for each request that is too wide to fuse, and two for all the others.

        The first try leaves the bonds some room to grow. The rare second try leaves them all that they could need.
        """
        with self.guarded():
            small = [index for index, request in enumerate(requests) if self._fused.takes(request)]
            tried = dict(zip(small, self._fused.run([requests[index] for index in small]), strict=True))
            return [self._settled(request, tried.get(index)) for index, request in enumerate(requests)]

    def _settled(self, request: Request, attempt: Attempt | None) -> Sweeps:
        attempt = attempt or self._library.run(request, roomy=False)
        if attempt.sound and attempt.starved:
            if len(request.operators) > 1 and math.prod(one.widest for one in request.operators) > _WIDEST_CHAIN:
                return self._one_by_one(request)
            attempt = self._library.run(request, roomy=True)
        if not attempt.sound or attempt.sweeps is None:
            return self._on_host(request)
        if self.dtype == request.state.data.dtype or self.dtype == "float64":
            return attempt.sweeps
        assert attempt.sweeps.rows is None  # a step is only repeated on a state that this back end has made
        cast = ROUNDOFFS[self.dtype] * float(np.sqrt(request.state.bonds).sum())
        (dropped, rounding), *others = attempt.sweeps.errors
        return attempt.sweeps._replace(errors=[(dropped, rounding + cast), *others])

    def _one_by_one(self, request: Request) -> Sweeps:
        """Room for all that many wide factors could need would multiply up, so here the host sees each rank."""
        state, exponent, reached, errors = request.state, 0, request.state.reached, []
        for index, (operator, tolerance) in enumerate(zip(request.operators, request.tolerances, strict=True), 1):
            probe = request.probe if index == len(request.operators) else None
            limit = math.ldexp(tolerance, -exponent)
            (done,) = self.sweep_all([Request([operator], state, [limit], request.max_bond, probe)])
            errors.append([math.ldexp(error, exponent) for error in done.errors[0]])
            state, exponent, reached = done.state, exponent + done.exponent, np.maximum(reached, done.state.reached)
        return done._replace(state=state._replace(reached=reached), exponent=exponent, errors=errors)

    def _on_host(self, request: Request) -> Sweeps:
        warnings.warn(f"a factorisation on {self.name} failed its check, so LAPACK repeated the step.", stacklevel=2)
        cores, exponent, errors = [to_host(core) for core in request.state.cores()], 0, []
        if not all(np.isfinite(core).all() for core in cores):
            raise DeviceError(f"the state on {self.name} holds NaN or infinity. Check the device with qlbm-tn doctor.")
        for operator, tolerance in zip(request.operators, request.tolerances, strict=True):
            with blas.one_thread():
                limit = math.ldexp(tolerance, -exponent)
                done = sweep_lapack.sweep(operator.cores, operator.left_norms, cores, limit, request.max_bond)
            errors.append((math.ldexp(done.dropped, exponent), math.ldexp(done.rounding, exponent)))
            cores, exponent = done.state, exponent + done.exponent
        return Sweeps(self.load_state(cores), exponent, done.norm, done.bond, errors, None)

    def values_at(self, cores: Sequence[Array], bits: Sequence[tuple[int, int] | None], nodes: Array) -> Array:
        """A real scalar field at (m, d) nodes. ``bits`` gives the axis and the bit of each site."""
        xp, state = self.xp, State.of(self.xp, cores)
        table = np.array([(*core.shape, *(bit or (0, 0))) for core, bit in zip(cores, bits, strict=True)], np.int64)
        sites, widest = xp.asarray(table), int(state.bonds.max())
        nodes, values = xp.asarray(nodes, dtype=np.int64), xp.empty(len(nodes))
        rows = xp.empty(2 * widest * min(len(nodes), _POINTS_AT_ONCE))
        for start in range(0, len(nodes), _POINTS_AT_ONCE):
            part = xp.ascontiguousarray(nodes[start : start + _POINTS_AT_ONCE])
            arguments = state.data, sites, len(cores), part, part.shape[1], len(part), widest, rows, values[start:]
            self._kernels.launch("points", "values_at", -(-len(part) // THREADS), *arguments)
        return values

    def qubit_chain(self, cores: Sequence[Array], centre: int) -> QubitChain:
        with self.guarded():
            return ArrayChain(self.xp, cores, centre)

    def dense_kernel(self, step: DenseStep) -> DenseKernel:
        return DeviceKernel(self.xp, self._kernels, step)
