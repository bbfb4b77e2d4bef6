"""The exact inverse of a slab's equation, where both axes hold waves and the velocity consists of a few.

Its matrix is then sparse. In a fast flow that the mean does not describe, factorising it takes less time than the
iterations that it saves.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from qlbm_tn.bases.axis import Waves
from qlbm_tn.methods.leap.slab import Slab
from qlbm_tn.methods.leap.step import Step
from qlbm_tn.support.floats import Array

# The most waves of the velocity along an axis, and the least radians by which they must turn a wave within a slab.
_MOST_BANDWIDTH, _LEAST_TURN = 4, 3.0


def pays(step: Step, slab: Slab) -> bool:
    model, waves = step.model, [basis for basis in step.axes if isinstance(basis, Waves)]
    if model.varies or slab.size == 1:
        return False
    if step.xp is not np or len(waves) != len(step.axes) or len(waves) > 2 or not model.problem.steady:
        return False
    if not all(band and band.widest <= _MOST_BANDWIDTH for band in model.bandwidths):
        return False
    spans = zip(model.problem.velocity_ranges, waves, strict=True)
    return (
        slab.length * sum(np.pi * (span.high - span.low) * basis.reach / basis.length for span, basis in spans)
        > _LEAST_TURN
    )


def _sparse(matrix: Array) -> Any:
    return scipy.sparse.csr_array(matrix * (abs(matrix) > 1e-12 * abs(matrix).max()))


class SparseInverse:
    """``gains[axis]`` takes phi and u phi to the mass that a node gains along that axis."""

    def __init__(self, step: Step, gains: Sequence[Array]) -> None:
        units = [np.eye(basis.size) for basis in step.axes]
        terms = []
        for axis, (gain, velocity) in enumerate(zip(gains, step.model.velocity, strict=True)):
            terms.append([gain[:, : len(gain)] if other == axis else unit for other, unit in enumerate(units)])
            for scale, lines in velocity.products:
                factors = [
                    basis.times(lines[k]).matrix if k in lines else units[k] for k, basis in enumerate(step.axes)
                ]
                factors[axis] = scale * gain[:, len(gain) :] @ _sparse(factors[axis])
                terms.append(factors)
        self._matrix: Any = sum(functools.reduce(scipy.sparse.kron, map(_sparse, factors)).tocsc() for factors in terms)
        self._decay = np.expm1(-step.model.decay)

    def on(self, slab: Slab) -> Callable[[Array], Array]:
        unit, options = scipy.sparse.eye_array(self._matrix.shape[0], format="csc"), {"SymmetricMode": True}
        factors = [
            scipy.sparse.linalg.splu(
                (shift - self._decay) * unit - self._matrix, "MMD_AT_PLUS_A", 0.01, options=options
            )
            for shift in slab.modes.shifts.astype(complex)
        ]

        def inverse(path: Array) -> Array:
            modes = slab.modes.forth @ path.reshape(len(path), -1)
            solved = np.array([own.solve(mode) for own, mode in zip(factors, modes, strict=True)])
            return np.ascontiguousarray((slab.modes.back @ solved).real).reshape(path.shape)

        return inverse
