"""Powers of a_i. Their bonds are not bounded as those of a_i are, so they come from Chebyshev series."""

import math
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.base import Backend
from qlbm_tn.floats import Array
from qlbm_tn.lbm.flow import Flow, constant
from qlbm_tn.tensor.compress import Approximation, orthonormalisation_allowance
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.product import Multiplier, Resident
from qlbm_tn.tensor.simplify import simplify

_MOST_DEGREE = 2000


class Expansion(NamedTuple):
    """a^power is within ``error`` of the sum of coefficients[k] T_k((a - middle) / half)."""

    middle: float
    half: float
    coefficients: Array
    error: float


def expand_power(low: float, high: float, power: float, tolerance: float) -> Expansion:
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
    return Expansion(middle, half, coefficients, tail * (r ** (degree + 1) + r ** (2 * count)) + rounding)


def to_amplitudes(state: MPS, flow: Flow, tolerance: float, backend: Backend) -> Approximation:
    """The paper's g from the marched h, within about the absolute ``tolerance``."""
    norm = state.norm()
    if flow.uniform or norm == 0:
        return Approximation(state, 0.0)
    centre = flow.layout.centre
    low = np.maximum(flow.low - flow.error, flow.low / 2)
    series = [
        expand_power(least, most, -0.5, tolerance / (2 * norm * weight))
        for least, most, weight in zip(low, flow.high + flow.error, flow.weights, strict=True)
    ]
    degree = max(len(one.coefficients) for one in series) - 1
    table = np.array([np.pad(one.coefficients, (0, degree + 1 - len(one.coefficients))) for one in series])
    table *= flow.weights[:, None]
    error = norm * float(np.max(flow.weights * ([one.error for one in series] + flow.error / (2 * low**1.5))))

    centred = simplify(flow.equilibrium + constant(flow.layout, -np.array([one.middle for one in series])))
    variable = Multiplier(backend, MPO.diagonal(centred.map_site(centre, np.diag([1 / s.half for s in series]))))
    identity = Multiplier(backend, MPO.identity(state.sizes))
    share = tolerance / (6 * (degree + 1))
    # Clenshaw's recurrence. An error in term k reaches the result through T_k, whose norm is at most 1.
    recent: list[Resident] = []
    for k in range(degree, -1, -1):
        total = state.map_site(centre, np.diag(table[:, k]))
        size = norm * float(np.abs(table[:, k]).max())
        if recent:
            product = variable.apply(recent[0], share)
            total = total + product.state.to_mps() * (2.0 if k else 1.0)
            error += 2 * (product.dropped + product.rounding)
            size += 2 * product.state.norm
        if len(recent) == 2:
            total = total - recent[1].to_mps()
            size += recent[1].norm
        rounded = identity.apply(Resident.load(backend, total), share)
        error += rounded.dropped + rounded.rounding + orthonormalisation_allowance(total) * size
        recent = [rounded.state, *recent[:1]]
    return Approximation(recent[0].to_mps(), error)
