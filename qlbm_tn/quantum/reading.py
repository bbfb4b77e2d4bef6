"""Reading a quantity off the flagged branch, as a quantum computer would. docs/circuit-costs.md derives it.

A quantity is the overlap of g with a weight. A Hadamard test gives +1 or -1, whose mean is that overlap over the norm
of the weight and the norm that the circuit started from.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.expression.tree import as_node, total
from qlbm_tn.loading.fields import load_field
from qlbm_tn.problem.probing import Sum, Targets
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.shapes import between
from qlbm_tn.problem.sources import Formula
from qlbm_tn.scheme.flow import coefficient_ranges
from qlbm_tn.support.floats import Array
from qlbm_tn.support.values import read_choice, refusal
from qlbm_tn.tensor.layout import Layout

CONFIDENCE = 0.95
# One estimation of an amplitude succeeds with probability 8 / pi^2, and the median of this many with 97%.
_ESTIMATES = 7


class Weight(NamedTuple):
    """The quantity is a multiple of the sum of ``field`` times the populations of these ``directions``.

    ``norm`` bounds its size for a g of norm 1, in the case's own units.
    """

    field: Formula
    directions: Array
    norm: float


def weight_of(problem: Problem, settings: Settings, name: str, key: str = "name") -> Weight:
    """For a case that has a circuit. ``key`` is what a refusal calls the name."""
    if not settings.quantities:
        raise refusal(key, name, 'the setting "quantities" names none. Add this one to it.')
    targets, shape = Targets.of(problem, settings), problem.shape
    column, factor = targets.columns[read_choice(key, name, settings.quantities)]
    directions, points = np.ones(problem.lattice.size, bool), len(targets.stencils.nodes)
    if points <= column < targets.first_patch:
        one = targets.sums[column - points]
    else:
        if column < points:
            corners = zip(
                targets.stencils.nodes[column].tolist(), targets.stencils.weights[column].tolist(), strict=True
            )
            blocks = [([range(k, k + 1) for k in node], share) for node, share in corners]
        else:
            # What left through a face that is held at zero is minus twice what came back. A wall lets nothing out.
            face, region = targets.patches[column - targets.first_patch]
            assert face is not None
            blocks, directions = [*region.blocks()], problem.lattice.directions[:, face[0]] == 1 - 2 * face[1]
            high = float(coefficient_ranges(problem)[1][directions].sum())
            factor *= (1 - problem.boundary[face[0]][face[1]].law.reflected) * math.sqrt(high)
        boxes = [math.prod(map(between, range(len(shape)), nodes), start=as_node(share)) for nodes, share in blocks]
        one = Sum(Formula(f"quantities.{name}", shape, None, total(boxes)))
    state, error, _ = load_field([one.weight], Layout(shape), 1e-10)
    factor *= one.factor(lambda nodes: math.prod(map(len, nodes)))
    return Weight(one.weight, directions, factor * (state.norm() + error))


def hadamard_test(value: float, scale: float, shots: int, random: np.random.Generator) -> tuple[float, float]:
    """What so many shots make of a value, and its distance from the far end of Clopper and Pearson's interval."""
    from scipy.special import betaincinv

    if not scale:
        return 0.0, 0.0
    plus = int(random.binomial(shots, min(max((1 + value / scale) / 2, 0.0), 1.0)))
    pairs: Any = (plus, shots - plus), (shots - plus, plus)
    reach = max(own / shots - betaincinv(own, other + 1, (1 - CONFIDENCE) / 2) for own, other in pairs if own)
    return scale * (2 * plus / shots - 1), 2 * scale * float(reach)


def log10_runs(log10_error: float) -> tuple[float, float]:
    """To find the mean of the test within this error, with 95% confidence: by sampling, and by amplitude estimation.

    The first is Hoeffding's bound. In the second, M reflections of two runs each find the probability of +1 within
    pi / M + (pi / M)^2 (Brassard, Hoyer, Mosca and Tapp, 2002), and half the error is allowed for that.
    """
    sampling = math.log10(2 * math.log(2 / (1 - CONFIDENCE))) - 2 * log10_error
    return sampling, math.log10(_ESTIMATES * (4 * math.pi + 4 * math.pi * 10 ** min(log10_error, 0.0))) - log10_error
