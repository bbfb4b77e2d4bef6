"""A matrix as a matrix product operator.

            out
             |
    left --[core]-- right          axes: (left, out, in, right)
             |
             in

The out and in sizes of a site may differ. A value of a bond's index is called a channel.
"""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.support.floats import Array
from qlbm_tn.support.memory import require_memory
from qlbm_tn.tensor import exchange
from qlbm_tn.tensor.chain import Chain
from qlbm_tn.tensor.mps import MPS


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
        require_memory(
            sum(16 * a.size * b.size // a.shape[2] ** 2 for a, b in pairs),
            f"the exact product of {self!r} and {other!r}",
            "Use qlbm_tn.march, which compresses as it multiplies.",
        )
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

    def to_quimb(self) -> Any:
        """A ``quimb.tensor.MatrixProductOperator`` of the same value, on copies of the cores."""
        return exchange.to_quimb(self.cores, self.exponent)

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
