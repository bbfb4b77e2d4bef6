"""Powers of a_i. Their bonds are not bounded as those of a_i are, so they come from Chebyshev series."""

import math
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.base import Backend
from qlbm_tn.scheme.flow import Flow
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.chebyshev import clenshaw
from qlbm_tn.tensor.compress import Approximation
from qlbm_tn.tensor.indicator import without_padding
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.nodewise import constant
from qlbm_tn.tensor.product import Multiplier
from qlbm_tn.tensor.simplify import simplify

_MOST_DEGREE = 2000


class PowerSeries(NamedTuple):
    """a^power is within ``error`` of the sum of coefficients[k] T_k((a - middle) / half)."""

    middle: float
    half: float
    coefficients: Array
    error: float


def expand_power(low: float, high: float, power: float, tolerance: float) -> PowerSeries:
    """For ``|power| <= 1`` on an interval of positive numbers, to the absolute ``tolerance`` if possible.

    With z = cos(theta), a is a constant times |1 + r exp(i theta)|^2. The binomial series of that factor and of
    its conjugate multiply to the Chebyshev series, and none of their coefficients exceeds 1 in size.
    """
    middle = (low + high) / 2
    half = (high - low) / 2 + 1e-7 * low
    r = half / (middle + math.sqrt((middle - half) * (middle + half)))
    size = (middle / (1 + r * r)) ** power
    tail = 2 * size / ((1 - r) * (1 - r * r))
    degree = min(max(math.ceil(math.log(max(tolerance, 1e-17) / tail) / math.log(r)) - 1, 0), _MOST_DEGREE)
    count = min(math.ceil(-25 / math.log(r)), 50 * _MOST_DEGREE) + 1
    n = np.arange(count + degree - 1)
    binomial = np.cumprod(np.r_[1.0, (power - n) / (n + 1) * r])
    coefficients = 2 * size * np.correlate(binomial, binomial[:count])
    coefficients[0] /= 2
    rounding = 1e-15 * float(np.abs(coefficients).sum())
    return PowerSeries(middle, half, coefficients, tail * (r ** (degree + 1) + r ** (2 * count)) + rounding)


def rescale(state: MPS, flow: Flow, power: float, tolerance: float, backend: Backend) -> Approximation:
    """Multiply block i by (a_i / low_i)^power, within about the absolute ``tolerance``.

    The power -1/2 takes the marched h to the paper's g, and 1/2 takes it back.
    """
    norm = state.norm()
    if flow.uniform or norm == 0:
        return Approximation(state, 0.0)
    centre, weights = flow.layout.centre, flow.low**-power
    low = np.maximum(flow.low - flow.error, flow.low / 2)
    series = [
        expand_power(least, most, power, tolerance / (2 * norm * weight))
        for least, most, weight in zip(low, flow.high + flow.error, weights, strict=True)
    ]
    degree = max(len(one.coefficients) for one in series) - 1
    table = np.array([np.pad(one.coefficients, (0, degree + 1 - len(one.coefficients))) for one in series])
    table *= weights[:, None]
    error = norm * float(np.max(weights * ([one.error for one in series] + flow.error * low ** (power - 1) / 2)))

    centred = simplify(
        flow.equilibrium + constant(flow.equilibrium.sizes, centre, -np.array([one.middle for one in series]))
    )
    centred = without_padding(centred, flow.layout)
    variable = Multiplier(MPO.diagonal(centred.map_site(centre, np.diag([1 / s.half for s in series]))))

    def term(k: int) -> tuple[MPS, float]:
        return state.map_site(centre, np.diag(table[:, k])), norm * float(np.abs(table[:, k]).max())

    summed = clenshaw(backend, [variable], term, degree, tolerance / 2)
    return Approximation(summed.state, summed.error + error)
