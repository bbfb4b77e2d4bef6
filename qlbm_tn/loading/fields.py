"""A source into a plain array, or into an MPS by the first of these routes that is accurate enough.

1. A closed form (polynomials times waves) is built exactly.
2. The formula is separated, and each factor becomes piecewise polynomials with a proved remainder.
3. It is visited at every node, or at every node where interval bounds cannot show it to be negligible.
4. It is interpolated, which proves nothing.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from flint import arb

from qlbm_tn.backends import holder
from qlbm_tn.errors import InputError
from qlbm_tn.expression.enclosure import exact, magnitude, value_at
from qlbm_tn.expression.evaluation import binary_size
from qlbm_tn.expression.series import closed_form
from qlbm_tn.expression.tree import Node, as_node, separate, summands
from qlbm_tn.loading.bounded import BoundedField, Norms, NotFiniteError, piecewise_field, series_field
from qlbm_tn.loading.geometry import sphere
from qlbm_tn.loading.sampling import located_field, sampled_field, tile_values
from qlbm_tn.problem.entries import Sphere, inside
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import QUICK_SCAN, Carried, Formula, Samples, Source, all_nodes, combined, tiles
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, norm, to_host
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.compress import Approximation, add, compress, orthonormalisation_allowance, simplify, term_norm
from qlbm_tn.tensor.indicator import without_padding
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.product import DeviceState, Multiplier

# Norms outside this range would take errors, a few digits further down, out of the range of float64.
NORM_RANGE = (1e-270, 1e270)
# An entry with a smaller 2-norm than this counts as zero. Beside any norm in that range, rounding is larger.
ZERO_NORM = 1e-286
_LARGEST_TERM = 1e290
# What rounding alone may cost a route whose terms do not cancel. It is not worth trying another route for less.
_ROUNDING_PASSES, _LINE_ROUNDING, _COEFFICIENT_ROUNDING = 50, 1e-13, 3e-14


class LoadedField(NamedTuple):
    state: MPS
    error: float  # in the 2-norm
    estimated: tuple[str, ...]  # the keys of the sources whose error is only an estimate


def require_in_range(norm: float, key: str = "initial") -> None:
    if norm and not NORM_RANGE[0] <= norm <= NORM_RANGE[1]:
        cause = f"{key} has a 2-norm of {norm:.3g}, outside {NORM_RANGE[0]:.0e} to {NORM_RANGE[1]:.0e}."
        raise InputError(f"{cause} The equation is linear, so scale the amplitude.")


def load_field(sources: Sequence[Source], layout: Layout, tolerance: float, fluid: MPS | None = None) -> LoadedField:
    """The sum of ``sources``, to about ``tolerance`` times its 2-norm, with zeros where ``fluid`` has them."""
    entries = [_entry(source, layout, tolerance) for source in combined(sources)]
    terms = [Approximation(state, error) for state, error, _ in entries if state.norm() + error > ZERO_NORM]
    estimated = tuple(key for entry in entries for key in entry.estimated)
    if not terms:
        return LoadedField(MPS(np.zeros((1, size, 1)) for size in layout.sizes()), 0.0, estimated)
    state, error = add(terms, 0.0)
    if fluid is not None and (size := state.norm()):
        loaded = DeviceState.load(holder(state.cores[0]), state)
        kept, dropped, rounding = Multiplier(MPO.diagonal(fluid)).apply(loaded, tolerance * size / 10)
        error += dropped + rounding + orthonormalisation_allowance(state) * size
        state = kept.to_mps()
    return LoadedField(state, error, estimated)


def _entry(source: Source, layout: Layout, tolerance: float) -> LoadedField:
    """By the first route that is accurate enough, or else by the best of those that give a proof."""
    tried = []
    for parts in _routes(source, tolerance / 2, pointwise=False):
        terms = []
        for field in parts:
            state, error = compress(without_padding(field.state, layout), 0.0, field.size.two)
            terms.append(Approximation(state, error + field.error.two))
        tried.append(LoadedField(*add(terms, 0.0), (source.key,) * (not all(field.proved for field in parts))))
        found, size = tried[-1], tried[-1].state.norm()
        rounding = _ROUNDING_PASSES * orthonormalisation_allowance(found.state)
        if not found.estimated and found.error <= max(max(tolerance / 100, rounding) * size, ZERO_NORM - size):
            break
        if not found.estimated and not source.scannable and found.error <= tolerance * size:
            break
    best = min(tried, key=lambda one: (one.error > one.state.norm(), bool(one.estimated), one.error))
    require_in_range(max(best.state.norm(), 1.0), source.key)
    return best


def _routes(source: Source, tolerance: float, *, pointwise: bool) -> Iterator[list[BoundedField]]:
    """For each route that applies, terms that add up to the source. ``pointwise`` is as in ``sampled_field``."""
    layout, built = Layout(source.shape), None
    if isinstance(source, Carried):
        state = source.given.masked_state()
        yield [BoundedField(state, layout, Norms(math.inf, term_norm(state)), Norms(0.0, 0.0))]
        return
    if isinstance(source, Sphere):
        ball = sphere(source, layout)
        yield [BoundedField(ball, layout, Norms(1.0, ball.norm()), Norms(0.0, 0.0)).scaled(source.given["amplitude"])]
        return
    if isinstance(source, Formula) and (closed := _closed(source)) is not None:
        yield [closed]
    # On a small grid, sampling a coefficient is as quick and gives lower bonds.
    if isinstance(source, Formula) and not (pointwise and math.prod(source.shape) <= QUICK_SCAN):
        if built := _separated(source, tolerance if pointwise else None):
            yield built
        wanted = not source.scannable and not (pointwise and built)
        if wanted and (terms := _term_by_term(source, tolerance, pointwise=pointwise)):
            yield (built := terms)
    if source.scannable or not built:
        yield [sampled_field(source, tolerance, pointwise=pointwise)]


def load_coefficient(source: Source, tolerance: float) -> BoundedField:
    """One field, within about the absolute ``tolerance`` at every node."""
    tried = []
    for parts in _routes(source, tolerance, pointwise=True):
        tried.append(field := functools.reduce(operator.add, parts))
        if field.proved and field.error.largest <= max(tolerance, _COEFFICIENT_ROUNDING):
            break
    return min(tried, key=lambda field: (not field.proved, field.error.largest))


def _closed(source: Formula) -> BoundedField | None:
    layout = Layout(source.shape)
    series = closed_form(source.tree, layout.padded)
    return series_field(series, layout) if series and series.size < _LARGEST_TERM else None


def _term_by_term(source: Formula, tolerance: float, *, pointwise: bool) -> list[BoundedField] | None:
    """A formula that is negligible on most of the grid, or a sum of such terms and separable ones."""
    if whole := located_field(source, tolerance, pointwise=pointwise):
        return [whole]
    trees, parts = summands(source.tree), []
    for tree in trees if len(trees) > 1 else ():
        term, share = Formula(source.key, source.shape, None, tree), tolerance / len(trees)
        if separated := _separated(term, share if pointwise else None):
            parts += separated
        elif located := located_field(term, share, pointwise=pointwise):
            parts.append(located)
        else:
            return None
    return parts or None


@exact()
def _separated(source: Formula, tolerance: float | None) -> list[BoundedField] | None:
    """A sum of products of functions of one coordinate. ``tolerance`` is as in ``piecewise_field``."""
    layout, terms = Layout(source.shape), separate(source.tree, len(source.shape))
    if terms is None:
        return None
    parts = []
    for term in terms:
        # A factor may lie outside the range of a float where the product does not, so each is brought near 1.
        trees = [tree.on_first_axis() for tree in term.factors]
        shifts = [*map(_binary_size, trees, source.shape)]
        constant = value_at(term.constant, ()) * arb(2) ** sum(shifts)
        if not magnitude(constant) < _LARGEST_TERM:
            return None
        share = None if tolerance is None else tolerance / (4 * len(terms) * max(magnitude(constant), 1e-300))
        factors = []
        for axis, (tree, shift, length) in enumerate(zip(trees, shifts, source.shape, strict=True)):
            try:
                factors.append(_on_line(source.key, tree * as_node(2) ** -shift if shift else tree, length, share))
            except NotFiniteError as error:
                # The whole formula may be finite where one factor is not. If it is not, this raises.
                source.at([np.array([error.args[0] * (other == axis)]) for other in range(len(source.shape))])
                return None
        product = BoundedField.outer(factors, layout)
        if not magnitude(constant) * product.size.two < _LARGEST_TERM:
            return None
        scaled = product.scaled(float(constant))
        doubt = product.size.scaled(magnitude(constant - float(constant)))
        parts.append(dataclasses.replace(scaled, error=scaled.error.plus(doubt)))
    return None if source.scannable and not all(field.proved for field in parts) else parts


_binary_size = functools.lru_cache(maxsize=64)(binary_size)


@functools.lru_cache(maxsize=64)
def _on_line(key: str, tree: Node, length: int, tolerance: float | None) -> BoundedField:
    line = Formula(key, (length,), None, tree)
    if (closed := _closed(line)) is not None:
        if tolerance is None:
            accurate = closed.error.two <= _LINE_ROUNDING * without_padding(closed.state, closed.layout).norm()
        else:
            accurate = closed.error.largest <= max(tolerance, _COEFFICIENT_ROUNDING)
        if accurate:
            return closed
    if found := piecewise_field(tree, length, tolerance) or closed:
        return found
    if tree.op in ("add", "mul"):  # a fast wave has no such pieces, but may be a closed form of its own
        parts = [_on_line(key, arg, length, tolerance) for arg in tree.args]
        if all(part.size.two < math.sqrt(_LARGEST_TERM) for part in parts):
            whole = functools.reduce(operator.add if tree.op == "add" else operator.mul, parts)
            return dataclasses.replace(whole, state=simplify(whole.state))
    if tree.op == "neg":
        return _on_line(key, tree.args[0], length, tolerance).scaled(-1.0)
    return sampled_field(line, tolerance or 1e-14, pointwise=True)


def summed(entries: Sequence[Source], shape: tuple[int, ...], xp: Any, tolerance: float) -> tuple[Array, float]:
    """The sum, and the 2-norm of its error, which aims at ``tolerance`` times the norm of each entry."""
    total, error, parts = xp.zeros(shape), 0.0, combined(entries)
    for entry in parts:
        if isinstance(entry, Samples):
            total += (given := xp.asarray(entry.given) if xp is not np else to_host(entry.given))
            error += (len(parts) - 1) * UNIT_ROUNDOFF * norm(given) if len(parts) > 1 else 0.0
            continue
        if isinstance(entry, Carried):
            total += xp.asarray(entry.given.to_numpy())
            error += entry.given.rounding + len(parts) * UNIT_ROUNDOFF * entry.given.norm()
            continue
        own = 0.0
        for tile in tiles(shape):
            values, evaluation = tile_values(entry, tile, tolerance)
            total[tuple(slice(axis.flat[0], axis.flat[-1] + 1) for axis in tile)] += xp.asarray(values)
            adding = (len(parts) - 1) * UNIT_ROUNDOFF * norm(values) if len(parts) > 1 else 0.0
            own = math.hypot(own, evaluation + adding)
        error += own
    return (total, error) if error + norm(total) > ZERO_NORM else (0 * total, 0.0)


def held_values(problem: Problem) -> Array | None:
    """What each solid node is held at, by the last entry that holds it, and NaN elsewhere. None if none is held."""
    holding = [entry for entry in problem.obstacle if "value" in entry.extras]
    if not holding:
        return None
    values = np.full(problem.shape, np.nan)
    for entry in holding:
        for part, holds in inside(entry):
            np.copyto(values[part], entry.extras["value"], where=holds)
    return values


def velocity_at(problem: Problem, step: int, xp: Any) -> tuple[list[Array], list[float]]:
    """Each component, as an array that broadcasts to the grid, and its largest error."""
    nodes, parts, errors = all_nodes(problem.shape), [], []
    for source in problem.frozen(step).velocity:
        stays = isinstance(source, Samples) and xp is not np
        values, error = (source.resident(nodes), np.zeros(())) if stays else source.measured(nodes)
        parts.append(xp.asarray(values))
        errors.append(float(error.max()))
    return parts, errors
