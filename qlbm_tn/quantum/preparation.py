"""Getting into and out of a circuit: gates that load a state from its MPS, and the test that reads a quantity.

A quantity is the overlap of g with a weight. A Hadamard test gives +1 or -1, whose mean is that overlap over the norm
of the weight and the norm that the circuit started from.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends import get_backend
from qlbm_tn.errors import InputError
from qlbm_tn.expression.tree import as_node, total
from qlbm_tn.loading.fields import load_field
from qlbm_tn.problem.entries import between
from qlbm_tn.problem.probing import Sum, Targets
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.sources import Formula, Source, all_nodes
from qlbm_tn.quantum import gates
from qlbm_tn.quantum.gates import Gate, Register
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.scheme.flow import Flow, coefficient_ranges, rescale
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.support.values import read_choice, refusal
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.compress import Approximation, compress, orthonormalisation_allowance
from qlbm_tn.tensor.layout import Layout

CONFIDENCE = 0.95
# One estimation of an amplitude succeeds with probability 8 / pi^2, and the median of this many with 97%.
_ESTIMATES = 7
_MOST_GATES = 2**22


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
            corners = zip(*(part[column].tolist() for part in targets.stencils), strict=True)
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


class Preparation(NamedTuple):
    """The gates take |0> to within ``error`` of the normalised initial state."""

    gates: tuple[Gate, ...]
    error: float


def _mixed(grid: Grid, encoding: str, weight: Weight | None) -> Array:
    """From the blocks of g and phi to those of the system."""
    count, omega = grid.problem.lattice.size, grid.problem.omega
    scales = [*[math.sqrt(omega)] * count, math.sqrt(1 - omega)] if encoding == "paper" else [*[1.0] * count, 0.0]
    if weight and not weight.directions.all():
        scales = [*weight.directions * 1.0, 0.0]
    return np.eye(2 ** len(grid.block), count + 1) * scales


def _initial_state(grid: Grid, fields: Sequence[Source], mixing: Array, epsilon: float) -> Approximation:
    """With norm 1 but for its error, unless ``mixing`` leaves directions out, and one site for each qubit."""
    problem, layout = grid.problem, Layout(grid.problem.shape)
    field, flow = load_field(fields, layout, epsilon / 50), Flow.load(problem, epsilon / 50)
    if not (size := field.state.norm()):
        raise InputError("initial is zero everywhere, so there is no quantum state to prepare.")
    if sampled := field.estimated + flow.estimated:
        cause = f"{sampled[0]} could only be sampled, so no error can be stated for loading it"
        raise InputError(f"{cause}. Use prepare=False or --no-prepare.")
    phi = field.state.to_host() * (1 / size)
    g, error = rescale(flow.start() @ phi, flow, -0.5, epsilon / 10, get_backend("cpu"))
    blocks = g.map_site(layout.centre, mixing[:, :-1]) + phi.map_site(layout.centre, mixing[:, -1:])
    cores, centre = list(blocks.cores), blocks.cores[layout.centre]
    split = [np.eye(len(centre) << k + 1).reshape(len(centre) << k, 2, -1) for k in range(len(grid.block) - 1)]
    cores[layout.centre : layout.centre + 1] = [*split, centre.reshape(-1, 2, centre.shape[2])]
    state, dropped = compress(MPS(cores, blocks.exponent), epsilon / 4, 2.0)
    error += dropped + flow.defect + field.error / size
    return Approximation(state, error + 2 * orthonormalisation_allowance(state))


def _isometry(columns: Array, places: Array, register: Register) -> list[Gate]:
    """Gates that take the basis states ``places`` of ``register`` to these orthonormal real columns.

    Givens rotations clear one column after another, between states that are neighbours in Gray code.
    """
    # In this code the first qubit changes most often, so the places, whose last qubits are 0, come first.
    side, count = len(columns), len(register)
    gray = [int(f"{k ^ (k >> 1):0{count}b}"[::-1], 2) for k in range(side)]
    position, rest, undoing = np.argsort(gray), columns[gray], []
    for column in np.argsort(position[places]):
        home = int(position[places[column]])
        if home == side - 1 and rest[home, column] < 0:  # no rotation is left to turn its sign
            undoing.append(Gate("z", register[-1], controls=gates.holding(register[:-1], 0)))
        for row in range(side - 1, home, -1):
            if rest[row, column] or (row == home + 1 and rest[home, column] < 0):
                angle = math.atan2(rest[row, column], rest[row - 1, column])
                cos, sin = math.cos(angle), math.sin(angle)
                rest[row - 1 : row + 1] = np.array([[cos, sin], [-sin, cos]]) @ rest[row - 1 : row + 1]
                sign, target, others = gates.between_neighbours(gray[row - 1], gray[row], register)
                undoing.append(Gate("ry", target, 2 * angle * sign, controls=others))
    return undoing[::-1]


def _staircase(state: MPS, qubits: Register) -> list[Gate]:
    """The bond to the right of each site waits on the qubits that follow it."""
    cores, found = state.right_orthonormal().cores, []
    # The bond on the left of a site fills the first qubits of that site's register, and that on its right the rest.
    widths = [(len(core) - 1).bit_length() for core in cores] + [0]
    for site in range(len(cores)):
        widths[site + 1] = max(widths[site + 1], widths[site] - 1)
    for site, core in enumerate(cores):
        before, after = widths[site : site + 2]
        padded = np.pad(core / np.linalg.norm(core[0]), ((0, 0), (0, 0), (0, 2**after - core.shape[2])))
        columns = padded.reshape(len(core), -1)
        if len(core) < 2**before:  # any further orthonormal columns will do for the values that the bond never has
            spare = np.linalg.qr(columns.T, mode="complete")[0][:, len(core) : 2**before]
            columns = np.vstack([columns, spare.T])
        found += _isometry(columns.T, np.arange(len(columns)) << after + 1 - before, qubits[site : site + after + 1])
    return found


def prepared(grid: Grid, encoding: str, epsilon: float, weight: Weight | None = None) -> Preparation:
    """The initial state, or else a ``weight``. On a small grid a rough field takes fewer gates node by node."""
    problem, mixing = grid.problem, _mixed(grid, encoding, weight)
    fields = [weight.field] if weight else problem.initial
    state, error = _initial_state(grid, fields, mixing, epsilon)
    if 2 * error > epsilon:
        raise InputError(f"epsilon = {epsilon:g} is too small: loading the initial state costs {2 * error:.2g}.")
    expected = sum(2 * core.size for core in state.cores)
    if math.prod(problem.shape) <= gates.TABLE_LIMIT and 2**grid.qubits < 2 * expected:
        nodes = all_nodes(problem.shape)
        phi = sum((source.at(nodes) for source in fields), np.zeros(problem.shape))
        blocks = [*(np.sqrt(grid.coefficient(i, nodes)) * phi for i in range(problem.lattice.size)), phi]
        found = gates.prepare(np.tensordot(mixing, blocks, 1).ravel(), tuple(range(grid.qubits)))
    elif expected > _MOST_GATES:
        cause = f"the initial state has the bond {state.max_bond}, and loading it takes {expected:,} gates."
        raise InputError(f"{cause} Raise epsilon, or use prepare=False or --no-prepare.")
    else:
        found = _staircase(state, sum(map(grid.qubits_of, Layout(problem.shape).sites), ()))
    return Preparation(tuple(found), 2 * error + 4 * UNIT_ROUNDOFF * len(found))
