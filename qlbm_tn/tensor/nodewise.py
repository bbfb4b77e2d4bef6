"""States and operators that are the same at every node."""

from collections.abc import Sequence

import numpy as np

from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS


def constant(sizes: Sequence[int], centre: int, values: Array) -> MPS:
    """The state that holds ``values`` at every node."""
    return MPS(np.ones((1, size, 1)) for size in sizes).with_core(centre, values[None, :, None])


def local(layout: Layout, matrix: Array) -> MPO:
    """The operator that applies ``matrix`` to the directions of every node."""
    return MPO.identity(layout.sizes()).with_core(layout.centre, matrix[None, :, :, None])


def widened(state: MPS, thin: Layout, layout: Layout) -> MPS:
    """A field on ``thin``, repeated along the axes on which that has one node."""
    own, cores, bond = dict(zip(thin.sites, state.cores, strict=True)), [], 1
    for site in layout.sites:
        cores.append(own.get(site, np.repeat(np.eye(bond)[:, None], 2, axis=1)))
        bond = cores[-1].shape[2]
    return MPS(cores, state.exponent)
