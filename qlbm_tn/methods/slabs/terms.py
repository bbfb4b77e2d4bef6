"""The collision of a leap's step, as terms on named fields. The step, its residual and its solver all read this list.

A state holds phi, then for each axis m = f+ + f- - 2 w phi, then for each axis j = f+ - f-. Each term adds a
coefficient times one of these sources to one of these targets:

    sources    PHI, even(axis) = m, carried(axis) = u phi, excess(axis) = j - u phi
    targets    sums(axis)       s = f+ + f- after the collision, at the cost of the resting population
               currents(axis)   J = f+ - f- after the collision
               MASS             the resting population alone

The least rate of decay, the sources of the case, the capacity and the streaming are the same for any list.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qlbm_tn.errors import NotApplicableError
from qlbm_tn.expression.evaluation import NEGLIGIBLE, peak, whole_grid
from qlbm_tn.expression.tree import as_node
from qlbm_tn.loading.expansion import MOST_PRODUCTS, Expansion, Line, Product, expand
from qlbm_tn.problem.medium import Medium, Rule
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula, Source
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array

Coefficient: TypeAlias = float | Expansion
# An axis may be cut at this many interfaces, and a jump of a coefficient by this part of its size is one.
MOST_INTERFACES, _JUMP = 32, 1e-9


def expanded(source: Source) -> Expansion:
    if (found := expand(source)) is None:
        reason = f"{source.key} is too rough for {MOST_PRODUCTS} products of smooth functions of one coordinate"
        other = "dense" if source.key[0] in "dc" else "march"
        raise NotApplicableError("leap", reason, f'Use method "{other}".')
    return found


def scaled(expansion: Expansion, factor: float) -> Expansion:
    products = [product._replace(scale=product.scale * factor) for product in expansion.products]
    error = abs(factor) * (expansion.error + 4 * UNIT_ROUNDOFF * expansion.largest)
    return Expansion(products, error, expansion.proved)


def of_any_size(source: Source, factor: float, accuracy: float = 0.0) -> Expansion:
    """The expansion of a field that may be far from 1 in size, times ``factor``, from samples of that ``accuracy``."""
    if isinstance(source, Formula):
        exponent = math.frexp(max(peak(source.tree, whole_grid(source.shape)).found, NEGLIGIBLE))[1]
        source = Formula(source.key, source.shape, None, source.tree * as_node(2) ** -exponent)
        source.accuracy = max(source.accuracy, accuracy)
        return scaled(expanded(source), math.ldexp(factor, exponent))
    return scaled(expanded(source), factor)


@dataclasses.dataclass(frozen=True, eq=False)
class _Restricted(Line):
    """A line on some nodes, and zero on the others."""

    whole: Line = dataclasses.field(kw_only=True)
    nodes: range = dataclasses.field(kw_only=True)

    def at(self, anchors: Array, offsets: Array) -> Array:
        return self.whole.at(anchors, offsets) * ((anchors >= self.nodes.start) & (anchors < self.nodes.stop))


@functools.lru_cache(maxsize=1024)
def _restrict_line(line: Line | None, nodes: range, length: int) -> Line:
    whole = line or Line(np.array([0, length]), np.ones((1, 1)))
    breaks = np.union1d(whole.breaks, [nodes.start, nodes.stop])
    return _Restricted(breaks, whole.coefficients, whole.error, whole=whole, nodes=nodes)


def on_boxes(parts: Iterable[tuple[Sequence[range] | None, Expansion]], shape: Sequence[int]) -> Expansion:
    """Each expansion on its own box, where None is the whole grid. The boxes do not overlap."""
    own, products = list(parts), []
    for box, expansion in own:
        for scale, lines in expansion.products:
            cut = {axis: nodes for axis, nodes in enumerate(box or ()) if len(nodes) < shape[axis]}
            cuts = {axis: _restrict_line(lines.get(axis), nodes, shape[axis]) for axis, nodes in cut.items()}
            products.append(Product(scale, lines | cuts))
    return Expansion(products, max(one.error for _, one in own), all(one.proved for _, one in own))


def added(first: Expansion, second: Expansion) -> Expansion:
    return Expansion([*first.products, *second.products], first.error + second.error, first.proved and second.proved)


def _drop_least_products(expansion: Expansion, part: float) -> Expansion:
    """Without its least products, which add up to this part of it at most."""
    products = sorted(expansion.products, key=lambda product: product.largest)
    sums = np.cumsum([0.0, *(product.largest for product in products)]) * (1 + 1e-12)
    count = int(np.searchsorted(sums[1:], part * expansion.largest))
    return Expansion(products[count:], expansion.error + float(sums[count]), expansion.proved)


def _coefficient(medium: Medium, accuracy: float, key: str, rule: Rule, factor: float) -> Expansion:
    """On the largest region, and then what each other region adds to that."""
    regions = list(medium.regions(key, rule))
    if len(regions) > (MOST_INTERFACES + 1) ** 2:
        raise NotApplicableError("leap", "material has too many edges", 'Use method "dense".')
    known = functools.cache(lambda source: _drop_least_products(of_any_size(source, factor, accuracy / 100), accuracy))
    trees: dict[object, Source] = {}
    each = [(box, trees.setdefault(getattr(source, "tree", source), source)) for box, source in regions]
    counts = [sum(own is source for _, own in each) for source in trees.values()]
    common = [*trees.values()][int(np.argmax(counts))]
    base = known(common)
    others = [(box, _difference(known(source), base)) for box, source in each if source is not common]
    return added(base, on_boxes(others, medium.shape)) if others else base


def _difference(first: Expansion, second: Expansion) -> Expansion:
    """Two numbers make one product."""
    both = added(first, scaled(second, -1.0))
    if any(product.lines for product in both.products):
        return both
    number = Product(sum(product.scale for product in both.products), {})
    return Expansion([number], both.error + UNIT_ROUNDOFF * both.largest)


class Collision(NamedTuple):
    """What a collision and decay keep. Those that are None play no part.

    Attributes:
        keep: what the least rate of decay leaves.
        even: of the sum of two opposite populations, beyond its equilibrium.
        odd: by two axes, in the current along the first, of that along the second beyond its equilibrium.
        lost: the part of everything that decay takes, beyond what its least rate takes.
        capacity: c.
        response: 1 / c.
    """

    keep: float
    even: Coefficient
    odd: dict[tuple[int, int], Coefficient]
    lost: Expansion | None = None
    capacity: Expansion | None = None
    response: Expansion | None = None

    @staticmethod
    def of(problem: Problem, keep: float, accuracy: float) -> "Collision":
        """Each coefficient may be off by a part ``accuracy`` of its size, which is then its error."""
        axes = range(len(problem.shape))
        if (medium := problem.medium) is None:
            return Collision(keep, keep * problem.even_omega, {(axis, axis): keep * problem.omega for axis in axes})

        coefficient = functools.partial(_coefficient, medium, accuracy)

        def kept(rule: Rule) -> Expansion:
            decayed: Rule = lambda parts, call: medium.kept(parts, call) * rule(parts, call)  # noqa: E731
            return coefficient("diffusivity", decayed if medium.has_varying_decay else rule, keep)

        odd: dict[tuple[int, int], Coefficient] = medium.by_pairs(kept)
        sign, first = {None: 1.0, 0.25: -1.0}.get(problem.magic) if not medium.has_tensor else None, odd[0, 0]
        even = scaled(first, sign) if sign and isinstance(first, Expansion) else kept(medium.even)
        lost = coefficient("decay", medium.lost, keep) if medium.has_varying_decay else None
        if not medium.has_capacity:
            return Collision(keep, even, odd, lost)
        capacity = coefficient("capacity", lambda parts, _: parts["capacity"], 1.0)
        response = coefficient("capacity", lambda parts, _: parts["capacity"] ** -1, 1.0)
        return Collision(keep, even, odd, lost, capacity, response)


def interfaces(expansions: Iterable[Expansion], axis: int, length: int) -> list[int]:
    """The first nodes after the jumps of some coefficients along an axis. A table of values has none."""
    lines = {product.lines[axis] for one in expansions for product in one.products if axis in product.lines}
    found = sorted({node for line in lines if len(line.breaks) <= length for node in line.jumps(_JUMP)})
    return found if len(found) <= MOST_INTERFACES else []


class StepField(NamedTuple):
    name: str
    axis: int | None = None


PHI, MASS = StepField("phi"), StepField("mass")
even, carried, excess = partial(StepField, "even"), partial(StepField, "carried"), partial(StepField, "excess")
sums, currents = partial(StepField, "sums"), partial(StepField, "currents")


class StepTerm(NamedTuple):
    target: StepField
    coefficient: Coefficient
    source: StepField

    @property
    def couples_axes(self) -> bool:
        return self.source.axis not in (None, self.target.axis)


def relaxation(problem: Problem, collision: Collision) -> Iterator[StepTerm]:
    """The equilibrium current, and the part of each excess over equilibrium that a collision keeps."""
    for axis in range(len(problem.shape)):
        yield StepTerm(sums(axis), collision.even, even(axis))
        yield StepTerm(currents(axis), collision.keep, carried(axis))
    for (axis, other), rate in collision.odd.items():
        yield StepTerm(currents(axis), rate, excess(other))


def varying_decay(problem: Problem, collision: Collision) -> Iterator[StepTerm]:
    """What decay takes of the equilibrium, beyond its least rate."""
    if lost := collision.lost:
        yield StepTerm(MASS, scaled(lost, -1.0), PHI)
        for axis in range(len(problem.shape)):
            yield StepTerm(sums(axis), scaled(lost, -2 * problem.lattice.moving_weight), PHI)
            yield StepTerm(currents(axis), scaled(lost, -1.0), carried(axis))


RULES: list[Callable[[Problem, Collision], Iterator[StepTerm]]] = [relaxation, varying_decay]


class StateFields(NamedTuple):
    """The parts of a state or a path, or of a list with an entry for each of its fields. Those of arrays are views."""

    phi: Any
    evens: Any
    currents: Any

    @staticmethod
    def of(fields: Any) -> "StateFields":
        count = len(fields) // 2
        return StateFields(fields[0], fields[1 : 1 + count], fields[1 + count :])
