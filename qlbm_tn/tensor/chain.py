"""Matrix product states and operators. Each is a row of cores, times a power of two.

                                                out
                                                 |
    left --[core of an MPS]-- right     left --[core of an MPO]-- right          axes: (left, out, in, right)
                  |                              |
               physical                          in

Site 0 is the most significant digit of an index. The out and in sizes of a site may differ, and a value of an MPO's
bond is called a channel. The exponent keeps norms on 2**80 nodes, and after many steps, inside the range of a float.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self, overload

import numpy as np

from qlbm_tn.backends.devices import Placed, where_held
from qlbm_tn.backends.linalg import qr
from qlbm_tn.errors import InputError
from qlbm_tn.support.floats import Array, namespace, norm, on_device, scale, split_scale, times_power_of_two, to_host
from qlbm_tn.support.memory import require_memory
from qlbm_tn.tensor import exchange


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
            cause = f"cores do not join: their left bonds are {lefts} and their right bonds are {list(self.bonds[1:])}."
            raise InputError(f"{cause} Neighbours must agree, and both ends must be 1.")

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

    def to_quimb(self) -> Any:
        """A ``MatrixProductState`` or ``MatrixProductOperator`` of ``quimb.tensor``, on copies of the cores."""
        return exchange.to_quimb(self.cores, self.exponent)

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


class MPS(Chain):
    """Holds a vector as a matrix product state: a chain with one small tensor for each site.

    ``+``, ``-`` and ``*`` with a number are exact, so the bonds of a sum add up.

    Args:
        cores: a NumPy or CuPy array for each site, with the axes (left bond, physical, right bond). The bonds at both
            ends are 1.
        exponent: the vector is the contraction of the cores, times 2 to this power.

    Raises:
        InputError: if the cores do not join, or are not finite.

    Example:
        >>> qt.MPS([np.ones((1, 2, 1))] * 40).norm() ** 2 / 2**40 > 0.999
        True
    """

    legs = ("left", "physical", "right")

    @property
    def sizes(self) -> tuple[int, ...]:
        """The physical dimension of each site."""
        return tuple(core.shape[1] for core in self.cores)

    def left_orthonormal(self) -> "MPS":
        """The same vector with every core but the last an isometry, and the last of norm about 1."""
        cores: list[Array] = []
        carry, exponent = self.xp.ones((1, 1)), self.exponent
        for core in self.cores:
            joined, shift = split_scale(self.xp.tensordot(carry, core, 1))
            exponent += shift
            if len(cores) == len(self) - 1:
                cores.append(joined)
            else:
                basis, carry = qr(joined.reshape(-1, joined.shape[2]))
                cores.append(basis.reshape(*joined.shape[:2], -1))
        return MPS(cores, exponent if cores[-1].any() else 0)

    def right_orthonormal(self) -> "MPS":
        """The mirror image of ``left_orthonormal``: the first core carries the norm."""
        return self.mirrored().left_orthonormal().mirrored()

    @functools.cached_property
    def _norm_parts(self) -> tuple[float, int]:
        canonical = self.left_orthonormal()
        return norm(canonical.cores[-1]), canonical.exponent

    def norm(self) -> float:
        """The 2-norm. It comes from QR factors, so the norm of a difference is accurate too."""
        return times_power_of_two(*self._norm_parts)

    def log10_norm(self) -> float:
        """The logarithm of the norm, for norms outside the range of a float."""
        mantissa, exponent = self._norm_parts
        return math.log10(mantissa) + exponent * math.log10(2) if mantissa else -math.inf

    def dot(self, other: "MPS") -> Any:
        """Take the inner product, with this state conjugated.

        Args:
            other: a state on the same sites.

        Returns:
            A float, or a complex number.

        Raises:
            InputError: if the sites differ.
        """
        if self.sizes != other.sizes:
            raise InputError(f"the sites of the two states differ: {self.sizes} and {other.sizes}.")
        xp = namespace(self.cores[0], other.cores[0])
        carry, exponent = xp.ones((1, 1)), self.exponent + other.exponent
        for mine, theirs in zip(map(xp.asarray, self.cores), map(xp.asarray, other.cores), strict=True):
            carry, shift = split_scale(xp.tensordot(mine.conj(), xp.tensordot(carry, theirs, 1), ((0, 1), (0, 1))))
            exponent += shift
        return scale(carry, exponent).item()

    def map_site(self, site: int, matrix: Array) -> "MPS":
        """Apply a matrix to one site.

        Args:
            site: which one, from 0.
            matrix: of shape (new size, old size).

        Returns:
            A new state with the same bonds.
        """
        return self.with_core(site, self.xp.asarray(matrix) @ self.cores[site])

    def to_numpy(self) -> Array:
        """The whole vector."""
        return to_host(self._expand())

    @classmethod
    def from_quimb(cls, state: Any) -> "MPS":
        """Copy a state from quimb, with its exponent.

        Args:
            state: a ``quimb.tensor.MatrixProductState`` with open boundaries.

        Returns:
            The same state.

        Raises:
            InputError: for anything else.
        """
        return cls(*exchange.from_quimb(state, operator=False))


class MPO(Chain):
    """Holds an operator as a matrix product operator: a chain with one small tensor for each site.

    ``+``, ``-``, ``*`` with a number and ``@`` with an MPS or an MPO are exact, so their bonds grow.

    Args:
        cores: an array for each site, with the axes (left bond, out, in, right bond). The bonds at both ends are 1.
        exponent: the operator is the contraction of the cores, times 2 to this power.

    Raises:
        InputError: if the cores do not join, or are not finite.
    """

    legs = ("left", "out", "in", "right")

    @property
    def out_sizes(self) -> tuple[int, ...]:
        """The dimension of each site of a product with this operator."""
        return tuple(core.shape[1] for core in self.cores)

    @property
    def in_sizes(self) -> tuple[int, ...]:
        """The dimension of each site of the states that it acts on."""
        return tuple(core.shape[2] for core in self.cores)

    @staticmethod
    def identity(sizes: Sequence[int]) -> "MPO":
        """Build the identity.

        Args:
            sizes: the dimension of each site.

        Returns:
            An operator of bond dimension 1.
        """
        return MPO(np.eye(size)[None, :, :, None] for size in sizes)

    @staticmethod
    def diagonal(state: MPS) -> "MPO":
        """Build a diagonal matrix.

        Args:
            state: its entries.

        Returns:
            An operator with the bonds of ``state``.
        """
        cores = (np.einsum("asb,st->astb", core, np.eye(core.shape[1])) for core in state.to_host().cores)
        return MPO(cores, state.exponent)

    def adjoint(self) -> "MPO":
        """Return the conjugate transpose."""
        return MPO((core.swapaxes(1, 2).conj() for core in self.cores), self.exponent)

    @overload
    def __matmul__(self, other: MPS) -> MPS: ...
    @overload
    def __matmul__(self, other: "MPO") -> "MPO": ...
    def __matmul__(self, other: "MPS | MPO") -> "MPS | MPO":
        """The exact product. Its bonds are the products of the two chains' bonds."""
        if not isinstance(other, MPS | MPO):
            return NotImplemented
        self.require_input(tuple(core.shape[1] for core in other.cores))
        pairs = list(zip(self.cores, other.cores, strict=True))
        size = sum(16 * a.size * b.size // a.shape[2] ** 2 for a, b in pairs)
        advice = "Use qlbm_tn.march, which compresses as it multiplies."
        require_memory(size, f"the exact product of {self!r} and {other!r}", advice)
        cores = []
        for mine, theirs in pairs:
            joined = other.xp.einsum("aoib,ci...d->aco...bd", other.xp.asarray(mine), theirs)
            cores.append(joined.reshape(len(mine) * len(theirs), *joined.shape[2:-2], -1))
        return (MPS if isinstance(other, MPS) else MPO)(cores, self.exponent + other.exponent)

    def require_input(self, sizes: tuple[int, ...]) -> None:
        """Check that this operator can act on a state.

        Args:
            sizes: the dimension of each site of that state.

        Raises:
            InputError: if they are not ``in_sizes``.
        """
        if self.in_sizes != sizes:
            raise InputError(f"the operator acts on sites of sizes {self.in_sizes}, and was given {sizes}.")

    def to_numpy(self) -> Array:
        """The whole matrix, with site 0 as the most significant digit of both indices."""
        legs = [(k % 2, size) for core in self.cores for k, size in enumerate(core.shape[1:3]) if size > 1]
        dense = self._expand().reshape([size for _, size in legs])
        order = sorted(range(len(legs)), key=lambda k: legs[k][0])
        return dense.transpose(order).reshape(int(np.prod(self.out_sizes)), -1)

    @staticmethod
    def from_quimb(operator: Any) -> "MPO":
        """Copy an operator from quimb, with its exponent.

        Args:
            operator: a ``quimb.tensor.MatrixProductOperator`` with open boundaries.

        Returns:
            The same operator.

        Raises:
            InputError: for anything else.
        """
        return MPO(*exchange.from_quimb(operator, operator=True))


def unscaled(chain: Chain, site: int = -1) -> Any:
    """The same chain with exponent 0. Its power of two goes into the core of ``site``."""
    return type(chain)(chain.with_core(site % len(chain.cores), scale(chain.cores[site], chain.exponent)).cores)
