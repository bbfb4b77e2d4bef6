"""What a collision keeps where the diffusivity varies, as an MPO."""

import functools
from typing import NamedTuple

import numpy as np

from qlbm_tn.loading.fields import load_coefficient
from qlbm_tn.loading.sampling import with_scale_at_centre
from qlbm_tn.problem.diffusivity import VaryingDiffusivity
from qlbm_tn.problem.lattice import Lattice
from qlbm_tn.support.floats import UNIT_ROUNDOFF
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.simplify import merge_repeats


class Rates(NamedTuple):
    """``kept`` acts on the excess over equilibrium, and is within ``error`` in the operator norm."""

    kept: MPO
    error: float
    proved: bool


@functools.lru_cache(maxsize=1)
def load_rates(diffusivity: VaryingDiffusivity, lattice: Lattice, tolerance: float) -> Rates:
    layout, same = Layout(diffusivity.field.shape), np.eye(lattice.size)
    fields = [load_coefficient(source, tolerance) for source in diffusivity.mixing]
    parts = [
        indicator.as_diagonal(
            indicator.without_padding(with_scale_at_centre(field.state.to_host(), layout), layout), layout, matrix
        )
        for field, matrix in zip(fields, (same, same[lattice.opposite]), strict=False)
    ]
    error = sum(field.error.largest + 8 * UNIT_ROUNDOFF for field in fields)
    return Rates(merge_repeats(sum(parts[1:], parts[0])), error, all(field.proved for field in fields))
