"""Many steps as one polynomial in time, collocated at Radau points: the paper's L Psi = F on a slab of steps."""

import numpy as np
from numpy.polynomial import chebyshev, legendre

from qlbm_tn.methods.leap.spectral import Defect, Modes, SpectralStep
from qlbm_tn.support.floats import Array

DEGREE = 8


class Slab:
    """Paths over ``length`` steps, as Chebyshev series in 2 s / length - 1. Making one costs four factorisations."""

    def __init__(self, step: SpectralStep, length: int) -> None:
        self.step, self.length = step, length
        unit, spacing = np.eye(DEGREE + 1), 2 / length
        derivative = np.vstack([chebyshev.chebder(unit), np.zeros(DEGREE + 1)])
        self._difference, term = 0 * unit, unit
        for order in range(1, DEGREE + 1):  # Taylor's series, which ends, and does not cancel
            term = derivative @ term * (spacing / order)
            self._difference += term

        radau = legendre.legroots(unit[DEGREE] - unit[DEGREE - 1])
        at_nodes = chebyshev.chebvander(-1 + (radau + 1) * (1 - spacing / 2), DEGREE)
        from_start = np.vstack([-((-1.0) ** np.arange(1, DEGREE + 1)), np.eye(DEGREE)])  # these vanish at s = 0
        project = np.linalg.solve(at_nodes @ from_start, at_nodes)
        shifts, vectors = np.linalg.eig(project @ self._difference @ from_start)
        upper = shifts.imag >= 0  # for real fields, each of the others gives the mirror image of its conjugate
        self._gather = -np.linalg.solve(vectors, project)[upper]
        self._scatter = (from_start @ vectors)[:, upper] * np.where(shifts[upper].imag > 0, 1.0, 0.5)
        self._solvers = [step.resolvent(shift) for shift in shifts[upper]]

    def path(self, start: Modes, aim: float) -> tuple[Modes, Defect]:
        """The path from ``start``, and its defect at any step. It is refined if rounding keeps that above ``aim``."""
        constant = Modes(start.phi[None], start.rest[None])
        correction = self._correction(self.step.residual(constant, np.zeros((1, 1)))[0])
        for coefficients, first in zip(correction, start, strict=True):
            coefficients[0] += first
        residual, defect = self.step.residual(correction, self._difference)
        if aim < defect.inside < 1e-8 / self.length:
            correction = Modes(*map(np.add, correction, self._correction(residual)))
            defect = self.step.residual(correction, self._difference)[1]
        return correction, defect

    def _correction(self, residual: Array) -> Modes:
        loads = np.tensordot(self._gather[:, : len(residual)], residual, 1)
        solved = zip(*(solve(load) for solve, load in zip(self._solvers, loads, strict=True)), strict=True)
        halves = [np.tensordot(self._scatter, np.array(parts), 1) for parts in solved]
        bands = self.step.band, self.step.outer
        return Modes(*(half + half.take(band.opposite, -1).conj() for half, band in zip(halves, bands, strict=True)))

    def at(self, path: Modes, steps: int) -> Modes:
        weights = chebyshev.chebvander(2 * steps / self.length - 1, DEGREE)[0]
        return Modes(*(np.tensordot(weights, part, 1) for part in path))
