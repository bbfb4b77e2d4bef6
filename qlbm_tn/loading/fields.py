"""A source into an MPS, by the best route that applies.

1. A closed form (polynomials times waves) is built exactly.
2. Otherwise the formula is separated, and each factor covered by polynomials with a proved remainder.
3. Otherwise it is sampled: at every node if the grid allows, which is still a proof, and by interpolation if not.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends import holder
from qlbm_tn.errors import InputError
from qlbm_tn.expression.enclosure import exact, value_at
from qlbm_tn.expression.separation import separate
from qlbm_tn.expression.series import closed_form
from qlbm_tn.expression.tree import Node
from qlbm_tn.loading.bounded import BoundedField, Norms
from qlbm_tn.loading.geometry import sphere
from qlbm_tn.loading.piecewise import NotFiniteError, piecewise_field
from qlbm_tn.loading.sampling import sampled_field
from qlbm_tn.loading.waves import series_field
from qlbm_tn.problem.sources import QUICK_SCAN, Formula, Source, Sphere
from qlbm_tn.tensor.compress import Approximation, add, compress, orthonormalisation_allowance
from qlbm_tn.tensor.indicator import without_padding
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mpo import MPO
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.product import DeviceState, Multiplier
from qlbm_tn.tensor.simplify import simplify

# Norms outside this range would take errors, a few digits further down, out of the range of float64.
NORM_RANGE = (1e-270, 1e270)


class LoadedField(NamedTuple):
    state: MPS
    error: float  # in the 2-norm
    estimated: tuple[str, ...]  # the keys of the sources whose error is only an estimate


def require_in_range(norm: float, key: str = "initial") -> None:
    if norm and not NORM_RANGE[0] <= norm <= NORM_RANGE[1]:
        raise InputError(
            f"{key} has a 2-norm of {norm:.3g}, outside {NORM_RANGE[0]:.0e} to {NORM_RANGE[1]:.0e}. "
            "The equation is linear, so scale the amplitude."
        )


def load_field(sources: Sequence[Source], layout: Layout, tolerance: float, fluid: MPS | None = None) -> LoadedField:
    """The sum of ``sources``, to about ``tolerance`` times its 2-norm, with zeros where ``fluid`` has them."""
    terms, estimated = [], []
    for source in _uncancelled(sources):
        parts = _constructed(source, None) or [sampled_field(source, tolerance / 2, pointwise=False)]
        for field in parts:
            require_in_range(max(field.size.two, 1.0), source.key)
            state, error = compress(without_padding(field.state, layout), 0.0, field.size.two)
            terms.append(Approximation(state, error + field.error.two))
        if not all(field.proved for field in parts):
            estimated.append(source.key)
    if not terms:
        return LoadedField(MPS(np.zeros((1, size, 1)) for size in layout.sizes()), 0.0, ())
    state, error = add(terms, 0.0)
    if fluid is not None and (size := state.norm()):
        loaded = DeviceState.load(holder(state.cores[0]), state)
        kept, dropped, rounding = Multiplier(MPO.diagonal(fluid)).apply(loaded, tolerance * size / 10)
        error += dropped + rounding + orthonormalisation_allowance(state) * size
        state = kept.to_mps()
    return LoadedField(state, error, tuple(estimated))


def load_coefficient(source: Source, tolerance: float) -> BoundedField:
    """One field, within about the absolute ``tolerance`` at every node."""
    if isinstance(source, Formula) and (series := closed_form(source.tree, Layout(source.shape).padded)):
        return series_field(series, Layout(source.shape))
    # Sampling gives lower bonds than a cover does, so it goes first where it is quick.
    parts = None if math.prod(source.shape) <= QUICK_SCAN else _constructed(source, tolerance)
    return functools.reduce(operator.add, parts) if parts else sampled_field(source, tolerance, pointwise=True)


def _uncancelled(sources: Sequence[Source]) -> list[Source]:
    """Leave out entries whose amplitudes add to zero: they would leave rounding noise and no field."""

    def split(source: Source) -> tuple[object, float]:
        if isinstance(source, Formula) and source.tree.op == "mul" and source.tree.args[0].op == "number":
            return source.tree.args[1], source.tree.args[0].value
        return source, 1.0

    amplitudes: dict[object, list[float]] = {}
    for shape, amplitude in map(split, sources):
        amplitudes.setdefault(shape, []).append(amplitude)
    return [source for source in sources if sum(amplitudes[split(source)[0]]) != 0]


@exact()
def _constructed(source: Source, tolerance: float | None) -> list[BoundedField] | None:
    """Terms that add up to a formula. ``tolerance`` is as in ``piecewise_field``."""
    layout = Layout(source.shape)
    if isinstance(source, Sphere):
        ball = sphere(source, layout)
        return [BoundedField(ball, layout, Norms(1.0, ball.norm()), Norms(0.0, 0.0)).scaled(source.given["amplitude"])]
    if not isinstance(source, Formula):
        return None
    if series := closed_form(source.tree, Layout(source.shape).padded):
        return [series_field(series, layout)]
    terms = separate(source.tree, len(source.shape))
    if terms is None:
        return None
    parts = []
    for term in terms:
        constant = float(value_at(term.constant, ()))
        share = None if tolerance is None else tolerance / (4 * len(terms) * max(abs(constant), 1e-300))
        factors = []
        for axis, (tree, length) in enumerate(zip(term.factors, source.shape, strict=True)):
            try:
                factors.append(_on_line(source.key, tree.on_first_axis(), length, share))
            except NotFiniteError as error:
                # The whole formula may be finite where one factor overflows. If it is not, this raises.
                source.at([np.array([error.args[0] * (other == axis)]) for other in range(len(source.shape))])
                return None
        require_in_range(max(abs(constant) * math.prod(factor.size.two for factor in factors), 1.0))
        parts.append(BoundedField.outer(factors, layout).scaled(constant))
    if source.scannable and not all(field.proved for field in parts):
        return None
    return parts


@functools.lru_cache(maxsize=64)
def _on_line(key: str, tree: Node, length: int, tolerance: float | None) -> BoundedField:
    if series := closed_form(tree, Layout((length,)).padded):
        return series_field(series, Layout((length,)))
    if covered := piecewise_field(tree, length, tolerance):
        return covered
    if tree.op in ("add", "mul"):  # a fast wave has no cover, but may be a closed form of its own
        parts = [_on_line(key, arg, length, tolerance) for arg in tree.args]
        whole = functools.reduce(operator.add if tree.op == "add" else operator.mul, parts)
        return BoundedField(simplify(whole.state), whole.layout, whole.size, whole.error, whole.proved)
    if tree.op == "neg":
        return _on_line(key, tree.args[0], length, tolerance).scaled(-1.0)
    return sampled_field(Formula(key, (length,), None, tree), tolerance or 1e-14, pointwise=True)
