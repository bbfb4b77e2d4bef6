"""States and operators as the GPU back end holds them. Their shapes stay on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends.base import Sweeps
from qlbm_tn.support.floats import Array


class State(NamedTuple):
    """Cores end to end in ``data`` from ``offset`` on. The runs of a batch share one array."""

    data: Array
    offset: int
    bonds: Array
    sizes: Array
    reached: Array  # the widest that each bond was during the step that made this state

    @staticmethod
    def of(xp: Any, cores: Sequence[Array], reached: Array | None = None) -> "State":
        flat = [core.ravel() for core in cores]
        on_host = all(isinstance(core, np.ndarray) for core in flat)
        data = xp.asarray(np.concatenate(flat)) if on_host else xp.concatenate([xp.asarray(core) for core in flat])
        bonds = np.array([1, *(core.shape[2] for core in cores)])
        return State(data, 0, bonds, np.array([core.shape[1] for core in cores]), bonds if reached is None else reached)

    @property
    def values(self) -> Array:
        return self.data[self.offset : self.offset + int(self.bonds[:-1] * self.sizes @ self.bonds[1:])]

    def cores(self, dtype: Any = None) -> list[Array]:
        """Views of one array, which has 64-bit parts unless ``dtype`` says otherwise."""
        values, start, cores = self.values, 0, []
        values = values.astype(dtype or np.result_type(values.dtype, np.float64), copy=False)
        for left, size, right in zip(
            self.bonds[:-1].tolist(), self.sizes.tolist(), self.bonds[1:].tolist(), strict=True
        ):
            cores.append(values[start : start + left * size * right].reshape(left, size, right))
            start += left * size * right
        return cores


class CudaOperator:
    """Its cores go to the device when a sweep first needs them."""

    def __init__(self, cores: Sequence[Array], left_norms: Array) -> None:
        self.cores, self.left_norms = cores, np.asarray(left_norms, dtype=np.float64)
        self.channels = np.array([1, *(core.shape[3] for core in cores)])
        self.outs, self.ins = (np.array([core.shape[leg] for core in cores]) for leg in (1, 2))
        self.widest, self.largest_site = int(self.channels.max()), int(max(self.outs.max(), self.ins.max()))
        self.real = all(core.dtype.kind == "f" for core in cores)
        self.uploaded: dict[Any, list[Array]] = {}


class Attempt(NamedTuple):
    sweeps: Sweeps | None
    sound: bool  # every number is finite, and every factorisation passed its check
    starved: bool  # a bond needed more room than it was given
