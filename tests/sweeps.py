"""What the tests of the CPU's sweeps share."""

import numpy as np

from qlbm_tn.backends.cpu import CpuBackend

TIERS = {
    "compiled": CpuBackend(lapack_from=10**9, tiled_from=10**9),
    "tiled": CpuBackend(lapack_from=10**9, tiled_from=0),
    "lapack": CpuBackend(lapack_from=0),
}


def exact_product(operator, state):
    """In long double, from both ends towards the middle."""
    cores = [np.einsum("kotl,atb->kaolb", w.astype(np.longdouble), a) for w, a in zip(operator, state, strict=True)]
    cores = [core.reshape(len(core) * core.shape[1], core.shape[2], -1) for core in cores]
    left = right = np.ones((1, 1), np.longdouble)
    for core in cores[: len(cores) // 2]:
        left = (left @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
    for core in reversed(cores[len(cores) // 2 :]):
        right = (core.reshape(-1, core.shape[2]) @ right).reshape(len(core), -1)
    return (left @ right).ravel()


def in_poisoned_space(self, kernel, *arguments, most):
    """Exactly as much space as the kernel asks for, full of NaN, between two margins that must stay as they are."""
    margin, size = 2**14, -kernel(*arguments, 0, 0)
    raw = np.full(size + 2 * margin + 8, 7.0)
    first = margin + -raw.ctypes.data % 64 // 8
    space = raw[first : first + size]
    space[:] = np.nan
    end = kernel(*arguments, space.ctypes.data, size)
    assert np.all(raw[:first] == 7)
    assert np.all(raw[first + size :] == 7)
    return space[:end]
