"""What an MPS and an MPO share: a row of cores and a power of two.

    1 --[core 0]--[core 1]-- ... --[core n-1]-- 1      times 2**exponent
           |         |                 |

The first axis of a core is its left bond and the last is its right bond. The exponent keeps norms on
2**80 nodes, and after many steps, inside the range of a float.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from qlbm_tn.backends.devices import Placed, where_held
from qlbm_tn.errors import InputError
from qlbm_tn.support.arrays import namespace, on_device, to_host
from qlbm_tn.support.floats import Array, scale, split_scale
from qlbm_tn.support.memory import require_memory


def direct_sum(cores: Sequence[Array]) -> Array:
    """One core that carries each of ``cores`` on its own range of both bonds."""
    lefts, rights = ([0, *itertools.accumulate(core.shape[end] for core in cores)] for end in (0, -1))
    xp = namespace(*cores)
    joined = xp.zeros((lefts[-1], *cores[0].shape[1:-1], rights[-1]), np.result_type(*{c.dtype for c in cores}))
    for k, core in enumerate(cores):
        joined[lefts[k] : lefts[k + 1], ..., rights[k] : rights[k + 1]] = xp.asarray(core)
    return joined


class Chain(Placed):
    """Base of ``MPS`` and ``MPO``. Treat the cores as read-only: chains share them.

    An MPS lives on the device if any of its cores was given there. An MPO always lives on the host.
    """

    legs: ClassVar[tuple[str, ...]]
    __array_ufunc__ = None  # so that a NumPy scalar times a chain reaches __rmul__

    def __init__(self, cores: Iterable[Any], exponent: int = 0) -> None:
        given = list(cores)
        xp = namespace(*given) if len(self.legs) == 3 else np
        with where_held(given):
            self.cores: tuple[Array, ...] = tuple(self._as_core(core, site, xp) for site, core in enumerate(given))
        self.exponent = int(exponent)
        if not self.cores:
            raise InputError("cores is empty: a chain needs at least one site.")
        lefts = [core.shape[0] for core in self.cores]
        if [*lefts, 1] != list(self.bonds):
            raise InputError(
                f"cores do not join: their left bonds are {lefts} and their right bonds are "
                f"{list(self.bonds[1:])}. Neighbours must agree, and both ends must be 1."
            )

    def _as_core(self, core: Any, site: int, xp: Any) -> Array:
        array = np.asarray(to_host(core)) if xp is np else xp.asarray(core)
        if array.ndim != len(self.legs) or array.dtype.kind not in "biufc" or array.size == 0:
            raise InputError(
                f"cores[{site}] has shape {array.shape} and type {array.dtype}: "
                f"expected numbers on the axes ({', '.join(self.legs)})."
            )
        if xp is np and not np.isfinite(array).all():
            raise InputError(f"cores[{site}] holds NaN or infinity: every entry must be finite.")
        return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, "C", copy=False)

    def _held(self) -> Any:
        return self.__dict__.get("cores", ())[:1]

    def _like(self, cores: Iterable[Array], exponent: int) -> Self:
        return type(self)(cores, exponent)

    def __len__(self) -> int:
        return len(self.cores)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(sites={len(self)}, max_bond={self.max_bond})"

    @property
    def xp(self) -> Any:
        """NumPy or CuPy, whichever holds the cores."""
        return namespace(self.cores[0])

    @property
    def bonds(self) -> tuple[int, ...]:
        """Every bond dimension, with the 1 at either end."""
        return (1, *(core.shape[-1] for core in self.cores))

    @property
    def max_bond(self) -> int:
        """The largest bond dimension."""
        return max(self.bonds)

    def to_host(self) -> Self:
        """The same chain on NumPy arrays."""
        return self._like(map(to_host, self.cores), self.exponent) if on_device(self.cores[0]) else self

    def with_core(self, site: int, core: Array) -> Self:
        """Replace one core.

        Args:
            site: which one, from 0.
            core: the new one, whose bonds must fit its neighbours.

        Returns:
            A new chain that shares the other cores.
        """
        return self._like([*self.cores[:site], core, *self.cores[site + 1 :]], self.exponent)

    def mirrored(self) -> Self:
        """The same tensor with its sites in the opposite order."""
        return self._like([core.swapaxes(0, -1) for core in reversed(self.cores)], self.exponent)

    def __mul__(self, factor: complex) -> Self:
        mantissa, exponent = split_scale(np.asarray(factor) * 1.0)
        return self._like([*self.cores[:-1], self.cores[-1] * mantissa.item()], self.exponent + exponent)

    __rmul__ = __mul__

    def __neg__(self) -> Self:
        return self * -1.0

    def __add__(self, other: Self) -> Self:
        """The exact sum. Its bonds are the sums of the two chains' bonds."""
        if [core.shape[1:-1] for core in self.cores] != [core.shape[1:-1] for core in other.cores]:
            raise InputError(f"cannot add {self!r} and {other!r}: their sites differ in number or size.")
        exponent = max(self.exponent, other.exponent)
        cores = [direct_sum(pair) for pair in zip(self.cores, other.cores, strict=True)]
        cores[0] = cores[0].sum(axis=0, keepdims=True)
        last = cores[-1]
        cores[-1] = scale(last[..., :1], self.exponent - exponent) + scale(last[..., 1:], other.exponent - exponent)
        return self._like(cores, exponent)

    def __sub__(self, other: Self) -> Self:
        return self + -other

    def _expand(self) -> Array:
        """Every entry, with the physical legs of each site side by side."""
        shape = [size for core in self.cores for size in core.shape[1:-1]]
        require_memory(24 * math.prod(shape), f"{self!r} as an array", "Work with its cores instead.")
        dense = self.xp.ones((1, 1))
        for core in self.cores:
            dense = (dense @ core.reshape(len(core), -1)).reshape(-1, core.shape[-1])
        return scale(dense.ravel(), self.exponent)
