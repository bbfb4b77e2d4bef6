"""A smooth periodic velocity component as a short Fourier series, with a bound that holds at every node."""

import functools
import math
from typing import NamedTuple

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.enclosure import exact, magnitude
from qlbm_tn.expression.points import value_at
from qlbm_tn.expression.separation import separate
from qlbm_tn.expression.series import closed_form, whole_turns
from qlbm_tn.expression.tree import PI, call, coordinate, total
from qlbm_tn.loading.piecewise import piecewise_field
from qlbm_tn.problem.sources import Formula, Source, probes, tiles
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array

MOST_TERMS = 1200
_MOST_SAMPLES = 512
_ROUGH = 1e-11
# The terms of a velocity that add up to more than this cancel, and their rounding would show.
_LARGE = 100.0
_SHORT_LINE = 2**16


class Harmonics(NamedTuple):
    """The sum of values[j] exp(2 pi i frequencies[j] . x / N)."""

    frequencies: Array  # (term, axis)
    values: Array
    error: float  # at any node, apart from the rounding of ``values``
    proved: bool = True

    @property
    def size(self) -> float:
        return float(np.abs(self.values).sum())

    def pruned(self) -> "Harmonics":
        """Without the terms that are no larger than the rounding of the largest."""
        keep = np.abs(self.values) > UNIT_ROUNDOFF * np.abs(self.values).max(initial=0.0)
        error = self.error + float(np.abs(self.values[~keep]).sum())
        return Harmonics(self.frequencies[keep], self.values[keep], error, self.proved)

    def on_mesh(self, mesh: tuple[Array, ...], shape: tuple[int, ...]) -> Array:
        waves, places = [], []
        for nodes, length, column in zip(mesh, shape, self.frequencies.T, strict=True):
            distinct, place = np.unique(column, return_inverse=True)
            turns = (np.outer(distinct, nodes) + length // 2) % length / length - 0.5 * (length > 1)
            waves.append(np.exp(2j * np.pi * turns))
            places.append(place)
        table = np.zeros([len(wave) for wave in waves], dtype=complex)
        np.add.at(table, tuple(places), self.values)
        return functools.reduce(lambda values, wave: np.tensordot(values, wave, (0, 0)), waves, table).real


@exact()
def harmonics(source: Source) -> Harmonics | None:
    """None if the component is not smooth and periodic enough for ``MOST_TERMS`` terms."""
    found = (route(source) for route in (_closed, _separated, _sampled))
    return next(
        (one for one in found if one and len(one.values) <= MOST_TERMS and one.error <= _ROUGH and one.size < _LARGE),
        None,
    )


def _closed(source: Source) -> Harmonics | None:
    series = closed_form(source.tree, source.shape) if isinstance(source, Formula) else None
    if not series or not series.periodic:
        return None
    frequencies = [
        [(whole_turns(k, n) + n // 2) % n - n // 2 for (k, _), n in zip(key, source.shape, strict=True)]
        for key in series.terms
    ]
    values = np.array([*map(complex, series.terms.values())], dtype=complex)
    return Harmonics(
        np.array(frequencies, dtype=np.int64).reshape(-1, len(source.shape)), values, series.error + 1e-31 * series.size
    )


def _separated(source: Source) -> Harmonics | None:
    """A sum of products of functions of one coordinate, each of which can be proved on its own line."""
    shape = source.shape
    terms = separate(source.tree, len(shape)) if isinstance(source, Formula) and len(shape) > 1 else None
    if not terms:
        return None
    parts = []
    for term in terms:
        constant = value_at(term.constant, ())
        if not magnitude(constant) < 1e100:
            return None
        part = Harmonics(
            np.zeros((1, 0), dtype=np.int64), np.array([complex(constant)]), magnitude(constant - float(constant))
        )
        for tree, length in zip(term.factors, shape, strict=True):
            line = Formula(source.key, (length,), None, tree.on_first_axis())
            try:
                factor = _closed(line) or _sampled(line)
            except InputError:  # the whole may be finite where one factor is not
                return None
            if not factor or not factor.size < 1e60:
                return None
            old, new = np.indices((len(part.values), len(factor.values))).reshape(2, -1)
            error = part.error * (factor.size + factor.error) + part.size * factor.error
            frequencies = np.hstack([part.frequencies[old], factor.frequencies[new]])
            values = part.values[old] * factor.values[new]
            part = Harmonics(frequencies, values, error, part.proved and factor.proved).pruned()
        parts.append(part)
    modes, amplitudes, errors, proofs = zip(*parts, strict=True)
    return Harmonics(np.concatenate(modes), np.concatenate(amplitudes), sum(errors), all(proofs))


def _sampled(source: Source) -> Harmonics | None:
    """Interpolate on a coarse lattice, and then bound the difference."""
    shape = source.shape
    sides = [min(length, _MOST_SAMPLES) for length in shape]
    samples = source.at(np.ix_(*(np.arange(side) * (n // side) for side, n in zip(sides, shape, strict=True))))
    spectrum = np.fft.fftn(samples, norm="forward")
    places = np.argwhere(np.abs(spectrum) > UNIT_ROUNDOFF * np.abs(samples).max())
    if len(places) > MOST_TERMS:
        return None
    found = Harmonics((places + np.array(sides) // 2) % sides - np.array(sides) // 2, spectrum[tuple(places.T)], 0.0)

    def largest_gap(mesh: tuple[Array, ...]) -> float:
        values, errors = source.measured(mesh, 8 * UNIT_ROUNDOFF)
        return float((np.abs(found.on_mesh(mesh, shape) - values) + errors).max()) + 8 * UNIT_ROUNDOFF * found.size

    if (seen := largest_gap(probes(shape))) > _ROUGH:
        return None
    if isinstance(source, Formula) and len(shape) == 1 and shape[0] > _SHORT_LINE:
        angle = PI * 2 * coordinate(0) / shape[0]
        waves = [
            call("cos", angle * int(k)) * float(value.real) - call("sin", angle * int(k)) * float(value.imag)
            for k, value in zip(found.frequencies[:, 0], found.values, strict=True)
        ]
        if gap := piecewise_field(total([-source.tree, *waves]), shape[0], max(seen, 1e-300)):
            return found._replace(error=gap.size.largest + gap.error.largest)
    if source.scannable:
        return found._replace(error=max(map(largest_gap, tiles(shape))))
    return found._replace(error=math.sqrt(2) * seen, proved=False)
