"""GMRES on the host or on a device."""

from collections.abc import Callable

import numpy as np

from qlbm_tn.support.arrays import namespace, to_host
from qlbm_tn.support.floats import Array

# The residual is only looked at after this many iterations, as that waits for the device. On the host it is looked at
# every time, if a vector is so long that an iteration costs more than the look.
_BETWEEN_READS, _LONG = 6, 20_000

LinearMap = Callable[[Array], Array]


def gmres(
    operator: LinearMap, precondition: LinearMap, target: Array, tolerance: float, length: int, flexible: bool = False
) -> Array:
    """One cycle. SciPy's runs a Python loop over the basis for each vector, and CuPy's cannot stop within a cycle.

    A ``flexible`` cycle keeps its preconditioned vectors, so its preconditioner may itself iterate.
    """
    xp = namespace(target)
    basis, hessenberg = xp.empty((length + 1, len(target)), target.dtype), xp.zeros((length + 1, length), target.dtype)
    size, kept = float(xp.linalg.norm(target)), []
    basis[0], between = target / size, 1 if xp is np and len(target) > _LONG else _BETWEEN_READS
    for count in range(1, length + 1):
        vector, known = operator(trial := precondition(basis[count - 1])).ravel(), basis[:count]
        kept += [trial] * flexible
        hessenberg[:count, count - 1] = along = (known @ vector.conj()).conj()
        vector = vector - along @ known  # one pass of Gram-Schmidt is enough for the few digits of a cycle
        hessenberg[count, count - 1] = norm = xp.linalg.norm(vector)
        basis[count] = vector / (norm + np.finfo(target.dtype).tiny)
        if flexible or count % between == 0 or count == length:
            small, first = to_host(hessenberg[: count + 1, :count]) * np.float64(1), size * np.eye(1, count + 1)[0]
            weights = np.linalg.lstsq(small, first, rcond=1e-14)[0]
            if np.linalg.norm(small @ weights - first) <= tolerance:
                break
    if flexible:
        return sum((weight * one for weight, one in zip(weights.tolist(), kept, strict=True)), xp.zeros_like(trial))
    return precondition(xp.asarray(weights.astype(target.dtype)) @ known)
