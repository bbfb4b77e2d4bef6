"""A vector as a matrix product state.

    left --[core]-- right
             |
          physical

Site 0 is the most significant digit of the vector's index.
"""

import math
from typing import Any

from qlbm_tn.backends.linalg import qr
from qlbm_tn.errors import InputError
from qlbm_tn.support.arrays import namespace, to_host
from qlbm_tn.support.floats import Array, norm, scale, split_scale, times_power_of_two
from qlbm_tn.tensor import exchange
from qlbm_tn.tensor.chain import Chain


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

    def norm(self) -> float:
        """The 2-norm. It comes from QR factors, so the norm of a difference is accurate too."""
        canonical = self.left_orthonormal()
        return times_power_of_two(norm(canonical.cores[-1]), canonical.exponent)

    def log10_norm(self) -> float:
        """The logarithm of the norm, for norms outside the range of a float."""
        canonical = self.left_orthonormal()
        mantissa = norm(canonical.cores[-1])
        return math.log10(mantissa) + canonical.exponent * math.log10(2) if mantissa else -math.inf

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

    def to_quimb(self) -> Any:
        """A ``quimb.tensor.MatrixProductState`` of the same value, on copies of the cores."""
        return exchange.to_quimb(self.cores, self.exponent)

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
