"""The CPU back end: the compiled sweep while bonds are small, BLAS and LAPACK beyond."""

import functools
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends import sweep_compiled, sweep_lapack
from qlbm_tn.backends.base import DenseLattice, Sweep
from qlbm_tn.floats import Array

# The largest product of an operator bond and a state bond that the compiled sweep takes.
HANDOVER = 512


class PackedState(NamedTuple):
    data: Array
    bonds: Array
    sizes: Array


class PackedOperator(NamedTuple):
    cores: Sequence[Array]
    values: Array
    entries: Array
    starts: Array
    channels: Array
    out_sizes: Array
    left_norms: Array


def _bonds(cores: Sequence[Array]) -> Array:
    return np.array([1, *(core.shape[-1] for core in cores)], dtype=np.int64)


def _sizes(cores: Sequence[Array]) -> Array:
    return np.array([core.shape[1] for core in cores], dtype=np.int64)


@functools.cache
def _blas_threads() -> Any:
    import scipy.linalg  # noqa: F401  (the controller sees only libraries that are already loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class CpuBackend:
    """See ``Backend``."""

    name = "cpu"

    def __init__(self, handover: int = HANDOVER) -> None:
        self._handover = handover

    def running(self) -> AbstractContextManager[object]:
        # NumPy and SciPy each bring a BLAS, and their two pools of spinning threads starve each other.
        return _blas_threads().limit(limits=1, user_api="blas")

    def load_operator(self, cores: Sequence[Array], left_norms: Array) -> PackedOperator:
        entries = [np.argwhere(core) for core in cores]
        return PackedOperator(
            cores,
            np.concatenate([core[core != 0] for core in cores]),
            np.ascontiguousarray(np.concatenate(entries), dtype=np.int64),
            np.cumsum([0, *map(len, entries)], dtype=np.int64),
            _bonds(cores),
            _sizes(cores),
            left_norms,
        )

    def load_state(self, cores: Sequence[Array]) -> PackedState:
        return PackedState(np.concatenate([core.ravel() for core in cores]), _bonds(cores), _sizes(cores))

    def cores(self, state: PackedState) -> list[Array]:
        shapes = np.stack([state.bonds[:-1], state.sizes, state.bonds[1:]], axis=1)
        pieces = np.split(state.data, np.cumsum(shapes.prod(axis=1))[:-1])
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def sweep(
        self, operator: PackedOperator, state: PackedState, tolerance: float, max_bond: int | None
    ) -> Sweep:
        real = operator.values.dtype.kind == state.data.dtype.kind == "f"
        if not real or (operator.channels * state.bonds).max() > self._handover:
            done = sweep_lapack.sweep(
                operator.cores, operator.left_norms, self.cores(state), tolerance, max_bond
            )
            return done._replace(state=self.load_state(done.state))
        data, bonds, exponent, norm, dropped, rounding = sweep_compiled.sweep(
            *operator[1:], *state, float(tolerance), min(max_bond or 2**62, 2**62)
        )
        new = PackedState(data, bonds, operator.out_sizes)
        return Sweep(new, exponent, norm, dropped, rounding, int(bonds.max()))

    def observe(self, state: PackedState, site: int, weights: Array) -> tuple[float, float]:
        return sweep_compiled.observe(*state, site, weights)

    def dense_lattice(self, phi: Array, weights: Array, drift: Sequence[Array], omega: float) -> DenseLattice:
        from qlbm_tn.backends.dense_compiled import CompiledLattice

        return CompiledLattice(phi, weights, drift, omega)
