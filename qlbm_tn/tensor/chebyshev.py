"""A Chebyshev series of an operator, applied to a state by Clenshaw's recurrence."""

from collections.abc import Callable, Sequence

from qlbm_tn.backends.base import Backend
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.compress import Approximation, orthonormalisation_allowance
from qlbm_tn.tensor.product import DeviceState, Multiplier


def clenshaw(
    backend: Backend,
    variables: Sequence[Multiplier],
    term: Callable[[int], tuple[MPS, float] | None],
    degree: int,
    tolerance: float,
    max_bond: int | None = None,
) -> Approximation:
    """The sum of T_k(X) ``term(k)``, dropping about the absolute ``tolerance``. A term comes with a bound on its norm.

    ``variables`` is [X] for a symmetric X of norm at most 1. [A, A^T] with odd terms transforms the singular values
    of A. An error made at k reaches the result through T_k, whose norm is at most 1, so the errors simply add.
    """
    identity, share = None, tolerance / (3 * (degree + 1))
    recent: list[DeviceState] = []
    error = 0.0
    for k in range(degree, -1, -1):
        parts = [given] if (given := term(k)) else []
        if recent:
            product = variables[k % len(variables)].apply(recent[0], share, max_bond)
            factor = 2.0 if k else 1.0
            parts.append((product.state.to_mps() * factor, factor * product.state.norm))
            error += factor * (product.dropped + product.rounding)
        if len(recent) == 2:
            parts.append((-recent[1].to_mps(), recent[1].norm))
        total = sum((state for state, _ in parts[1:]), parts[0][0])
        identity = identity or Multiplier(MPO.identity(total.sizes))
        rounded = identity.apply(DeviceState.load(backend, total), share, max_bond)
        error += rounded.dropped + rounded.rounding
        error += orthonormalisation_allowance(total) * sum(size for _, size in parts)
        recent = [rounded.state, *recent[:1]]
    return Approximation(recent[0].to_mps(), error)
