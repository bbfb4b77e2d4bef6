"""The equation for phi within each box between the interfaces of a medium at rest, solved with the others held at 0.

The shortest waves of a spline diffuse by the weight w in any material, which the five-point equation cannot know. In
one box the equation is a sum of terms of one axis each, so this solve mends what the five-point one leaves there.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from qlbm_tn.bases.splines import Pieces
from qlbm_tn.loading.expansion import Expansion
from qlbm_tn.methods.slabs.elimination import Elimination
from qlbm_tn.methods.slabs.slab import Slab
from qlbm_tn.methods.slabs.step import BasisStep
from qlbm_tn.methods.slabs.terms import MASS, PHI
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.kronecker import LinearMap, along, along_each


def has_regions(step: BasisStep) -> bool:
    """Whether nothing flows, and the medium is level between its interfaces."""
    model, cut = step.model, {k: basis for k, basis in enumerate(step.axes) if isinstance(basis, Pieces)}
    coefficients = [model.collision.response, *(term.coefficient for term in model.terms)]
    products = [product for one in coefficients if isinstance(one, Expansion) for product in one.products]
    level = all(k in cut and cut[k].is_exact_for(line) for one in products for k, line in one.lines.items())
    return bool(cut) and level and not (model.couples_axes or any(part.products for part in model.velocity))


class Regions:
    def __init__(self, step: BasisStep, settled: Sequence[Elimination]) -> None:
        self._xp, still, gains = step.xp, Slab(0, 1), np.zeros((1, *(basis.size for basis in step.axes)))
        self._boxes: list[tuple[tuple[slice, ...], dict[int, Array]]] = []
        for box in itertools.product(*(getattr(basis, "functions", [slice(0, basis.size)]) for basis in step.axes)):
            blocks = [one.gain_through([own.start for own in box])[box[k], box[k]] for k, one in enumerate(settled)]
            rates, vectors = zip(*(np.linalg.eigh((block + block.T) / 2) for block in blocks), strict=True)
            gains[0, *box] = sum(np.ix_(*(np.minimum(own, 0.0) for own in rates)))
            self._boxes.append((box, dict(enumerate(map(step.xp.asarray, vectors), 1))))
        self._rates = step.times(step.model.collision.response or 1.0, step.xp.asarray(gains), still)
        self._rates += step.summed(MASS, {PHI: step.xp.ones(gains.shape)}, still) + math.expm1(-step.model.decay)

    def _rotate(self, path: Array, back: bool = False) -> Array:
        rotated = self._xp.zeros_like(path)
        for box, vectors in self._boxes:
            matrices = {place: own if back else own.T for place, own in vectors.items()}
            rotated[:, *box] = along_each(matrices, self._xp.ascontiguousarray(path[:, *box]))
        return rotated

    def on(self, slab: Slab) -> LinearMap:
        """The inverse for the phi of a path on ``slab``."""
        shifts, forth, back = map(self._xp.asarray, (slab.modes.shifts, slab.modes.forth, slab.modes.back))
        inverses = 1 / (shifts.reshape(-1, *[1] * (self._rates.ndim - 1)) - self._rates)
        return lambda path: self._rotate(along(back, inverses * along(forth, self._rotate(path), 0), 0).real, back=True)
