"""Linear algebra on plain arrays, on the host or on a device: matrices applied along their axes, and GMRES."""

import itertools
import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from qlbm_tn.backends.blas import allowed_threads
from qlbm_tn.support.floats import Array, namespace, on_device, to_host

# From so many multiplications, half a product takes longer than starting a thread for it.
_SHARED_FROM = 1.5e7
# Smaller entries would make subnormal products in single precision, which are slow.
_LEAST_SINGLE = 1e-28
# The residual is only looked at after this many iterations, as that waits for the device. On the host it is looked at
# every time, if a vector is so long that an iteration costs more than the look.
_BETWEEN_READS, _LONG = 6, 20_000

LinearMap = Callable[[Array], Array]


def like(matrix: Array, array: Array) -> Array:
    """``matrix`` in single precision if ``array`` is, so that their product stays so."""
    if array.dtype.char not in "fF" or matrix.dtype.char in "fF":
        return matrix
    return (matrix * (abs(matrix) > _LEAST_SINGLE)).astype("F" if matrix.dtype.kind == "c" else "f")


def along(matrix: Array, array: Array, axis: int) -> Array:
    """``matrix`` times every line of ``array`` along ``axis``. Nothing is transposed in memory."""
    before, after, matrix = array.shape[:axis], array.shape[axis + 1 :], like(matrix, array)
    rows = math.prod(after) == 1
    lines = array.reshape(-1, array.shape[axis]) if rows else array.reshape(math.prod(before), array.shape[axis], -1)
    if array.size * len(matrix) < _SHARED_FROM or len(lines) < 2 or on_device(array) or allowed_threads() < 2:
        return (lines @ matrix.T if rows else matrix @ lines).reshape(*before, len(matrix), *after)
    product = np.empty((len(lines), len(matrix), *lines.shape[2:]), np.result_type(matrix, array))

    def multiply(part: slice) -> None:
        np.matmul(*((lines[part], matrix.T) if rows else (matrix, lines[part])), out=product[part])

    with ThreadPoolExecutor(1) as partner:  # unlike those of BLAS, this thread never spins on a core that is shared
        half = partner.submit(multiply, slice(len(lines) // 2))
        multiply(slice(len(lines) // 2, None))
        half.result()
    return product.reshape(*before, len(matrix), *after)


def along_each(matrices: Mapping[int, Array], array: Array) -> Array:
    """The Kronecker product of ``matrices[axis]`` times ``array``, in the order that takes the fewest operations.

    Swapping two neighbours shows that a matrix of m rows and n columns goes first if its 1/n - 1/m is the lower.
    """
    for axis in sorted(matrices, key=lambda axis: 1 / array.shape[axis] - 1 / len(matrices[axis])):
        array = along(matrices[axis], array, axis)
    return array


def frobenius(array: Array) -> float:
    return float(namespace(array).linalg.norm(array.ravel()))


def slice_norms(array: Array, axis: int) -> Array:
    """On the host, the norm of each slice across ``axis``."""
    slices = array.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)
    return np.sqrt(to_host(namespace(array).einsum("aib,aib->i", slices, slices)))


def unfolded(array: Array, axis: int) -> Array:
    """A matrix with a row for each slice across ``axis``."""
    return array.swapaxes(0, axis).reshape(array.shape[axis], -1)


def sketched(array: Array, axis: int, columns: int = 8) -> Array:
    """On the host, a few seeded mixtures of the lines along ``axis``. A matrix has about the same effect on them."""
    lines = unfolded(array, axis)
    if lines.shape[1] <= columns:
        return to_host(lines)
    mixture = np.random.default_rng(0).standard_normal((lines.shape[1], columns)) / math.sqrt(columns)
    return to_host(lines @ namespace(array).asarray(mixture))


def halves(array: Array, axis: int) -> tuple[Array, Array]:
    before, middle = (slice(None),) * axis, array.shape[axis] // 2
    return array[(*before, slice(middle))], array[(*before, slice(middle, None))]


def image_norm(triangle: Array, array: Array, axis: int) -> float:
    """The norm of ``along`` for an upper triangular matrix, whose zeros are skipped a third at a time."""
    parts = 3 if array.size * len(triangle) > _SHARED_FROM else 1
    cuts = [len(triangle) * part // parts for part in range(parts + 1)]
    rows = array.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)
    images = (along(triangle[start:stop, start:], rows[:, start:], 1) for start, stop in itertools.pairwise(cuts))
    return math.hypot(*map(frobenius, images))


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
