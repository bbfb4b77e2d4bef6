"""A scheme as the plain numbers that a dense kernel reads."""

import math

import numpy as np

from qlbm_tn.backends.base import DenseStep
from qlbm_tn.problem.scheme import Feature, Scheme
from qlbm_tn.support.floats import Array, scale


def dense_step(scheme: Scheme, solid: Array | None, source: Array | None = None, exponent: int = 0) -> DenseStep:
    """For populations in units of ``2**exponent``."""
    lattice, laws = scheme.lattice, [[face.law for face in pair] for pair in scheme.boundary]
    terms = [
        [(face.law.reflected + face.law.copied, face.law.injected * math.ldexp(face.value, -exponent)) for face in pair]
        for pair in scheme.boundary
    ]
    return DenseStep(
        scheme.shape,
        lattice.directions,
        lattice.weights,
        lattice.slopes,
        scheme.mixing,
        math.exp(-scheme.decay),
        np.array([[law.rank for law in pair] for pair in laws]),
        np.array(terms),
        solid,
        None if source is None else scale(source, -exponent),
        bare=not scheme.beyond({Feature.UNSTEADY, Feature.ANY_LENGTH}),
    )
