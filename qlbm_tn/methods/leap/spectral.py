"""The step of a smooth flow on a band of Fourier modes, and the residual that certifies a trajectory.

A state is f_i = a_i phi + n_i. phi has the modes of the inner band, and n_i those of the outer one, which is wide
enough to hold a_i phi exactly. Every term of a step is then of the order of the wavenumber, and so is its rounding.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.methods.leap.harmonics import Harmonics
from qlbm_tn.problem.problem import Problem
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, allowance
from qlbm_tn.tensor.fourier import Band

_norm = np.linalg.norm


class Modes(NamedTuple):
    """A state or, with a leading axis, the coefficients of a polynomial in time."""

    phi: Array  # (inner mode)
    rest: Array  # n, as (direction, outer mode)


class Defect(NamedTuple):
    """Bounds on the parts of |g(t + 1) - B g(t)|."""

    inside: float  # the equations are not met
    leaks: Array  # mass has left the band, through each axis
    rounding: float  # with the error of the velocity

    @property
    def total(self) -> float:
        return self.inside + float(_norm(self.leaks)) + self.rounding


class SpectralStep:
    def __init__(self, problem: Problem, velocity: Sequence[Harmonics], low: Array, band: Band) -> None:
        import scipy.sparse

        lattice = problem.lattice
        self._omega, self._relaxation = problem.omega, 1 / problem.tau
        self._lattice_weights, self._scales = lattice.weights[:, None], 1 / np.sqrt(low)
        spread = np.max([np.abs(part.frequencies).max(axis=0, initial=0) for part in velocity], axis=0)
        self.band, self.outer = band, Band.within(band.shape, (band.reach + spread).tolist())

        def places(offset: Array) -> Array:
            moved = [modes + k for modes, k in zip(band.frequencies, offset, strict=True)]
            return np.ravel_multi_index(moved, self.outer.counts, mode="wrap").ravel()

        self._inside = places(0 * spread)
        self._drifts = []  # a_i - w_i for the direction along each axis, from the inner band to the outer
        for part in velocity:
            rows = np.array([places(offset) for offset in part.frequencies], dtype=np.int64).ravel()
            entries = np.repeat(lattice.drift * part.values, band.size), (rows, np.arange(len(rows)) % band.size)
            self._drifts.append(scipy.sparse.csr_array(entries, shape=(self.outer.size, band.size)))
        self._moves = np.expm1(-1j * lattice.directions @ self.outer.wavenumbers)  # P_i - 1
        self._slopes = np.abs(self._moves[1::2, self._inside])
        beyond_x = np.broadcast_to(np.abs(self.outer.frequencies[0]) > band.reach[0], self.outer.counts).ravel()
        self._exits = np.array([beyond_x, ~beyond_x])[: len(velocity)] | (len(velocity) == 1)

        # The error of a_i, and of its change over one link.
        noise = [allowance(len(part.values) + 4) * (lattice.moving_weight + part.size) for part in velocity]
        self._error = max(lattice.drift * part.error + 4 * r for part, r in zip(velocity, noise, strict=True))
        self._jitter = 0.0
        for axis, (part, r) in enumerate(zip(velocity, noise, strict=True)):
            fastest = 2 * np.pi * np.abs(part.frequencies[:, axis]).max(initial=0) / band.shape[axis]
            self._jitter += 2 * (2 * lattice.drift * part.error + r * fastest)

    def equilibrium(self, phi: Array) -> Array:
        """a_i phi."""
        padded = np.zeros(self.outer.size, dtype=complex)
        padded[self._inside] = phi
        result = self._lattice_weights * padded
        for axis, drift in enumerate(self._drifts):
            product = drift @ phi
            result[1 + 2 * axis] += product
            result[2 + 2 * axis] -= product
        return result

    def weighted(self, state: Modes) -> tuple[Array, float]:
        """The modes of h, and their error."""
        h = (self.equilibrium(state.phi) + state.rest) * self._scales[:, None]
        return h, self._error * float(_norm(self._scales) * _norm(h))

    def size(self, state: Modes) -> float:
        """A bound on the norm of g."""
        return float(_norm(state.phi)) + self._weighted_norm(state.rest)

    def _weighted_norm(self, populations: Array) -> float:
        return float(_norm(_norm(populations, axis=-1) * self._scales))

    def adopt(self, state: Modes, source: "SpectralStep") -> tuple[Modes, float]:
        """A state of another band, and the error of moving it. Mass that had leaked goes back into phi."""
        phi, rest = self.band.take(state.phi, source.band), self.outer.take(state.rest, source.outer)
        kept = Modes(source.band.take(phi, self.band), source.outer.take(rest, self.outer))
        lost = source.size(Modes(state.phi - kept.phi, state.rest - kept.rest))
        leaked = rest.sum(axis=0)[self._inside]
        moved = Modes(phi + leaked, rest - self.equilibrium(leaked))
        return moved, lost + self._error * self._scales.sum() * self.size(moved)

    def _defect(self, state: Modes, change: float, inside: float) -> Defect:
        """For a state whose populations change by at most ``change`` a step."""
        mass = state.rest.sum(axis=0)
        leaks = self._relaxation * np.array([_norm(mass[through]) for through in self._exits])
        slopes = float(_norm(self._slopes * state.phi))
        rounding = self._error * 2 * (slopes + change) + self._jitter * float(_norm(state.phi))
        rounding += 16 * UNIT_ROUNDOFF * float(_norm(state.rest))
        return Defect(inside, leaks, rounding * float(self._scales.max()))

    def step(self, state: Modes) -> tuple[Modes, Defect]:
        """One plain step."""
        flux = self._moves * (self.equilibrium(state.phi) + self._omega * state.rest)
        change = flux.sum(axis=0)[self._inside]
        new = Modes(state.phi + change, self._omega * state.rest + flux - self.equilibrium(change))
        defect = self._defect(state, float(_norm(change)), 0.0)
        return new, defect._replace(rounding=defect.rounding + UNIT_ROUNDOFF * float(_norm(new.phi)))

    def residual(self, path: Modes, difference: Array) -> tuple[Array, Defect]:
        """The coefficients of f(t + 1) - B f(t), for a basis of polynomials that stay within 1 in size.

        ``difference`` takes the coefficients of p(t) to those of p(t + 1) - p(t).
        """
        balanced = np.array([self.equilibrium(phi) for phi in path.phi])
        residual = np.tensordot(difference, balanced + path.rest, 1)
        changes = np.abs(difference) @ [self.size(Modes(*term)) for term in zip(*path, strict=True)]
        defects = []
        for j, (phi, rest) in enumerate(zip(*path, strict=True)):
            residual[j] += self._relaxation * rest - self._moves * (balanced[j] + self._omega * rest)
            defects.append(self._defect(Modes(phi, rest), changes[j], self._weighted_norm(residual[j])))
        return residual, Defect(*map(sum, zip(*defects, strict=True)))  # type: ignore[arg-type]

    def resolvent(self, shift: complex) -> Callable[[Array], Modes]:
        """The solver of (1 + shift - B) state = populations.

        Streaming is diagonal, so the directions are eliminated exactly, and only the equation of phi is factorised.
        """
        import scipy.sparse
        import scipy.sparse.linalg

        inverse = 1 / (shift + self._relaxation - self._omega * self._moves)
        gains = (shift - self._moves) * inverse
        inner = gains[:, self._inside]
        matrix = scipy.sparse.diags_array((self._lattice_weights * inner).sum(axis=0))
        for axis, drift in enumerate(self._drifts):
            matrix = matrix + scipy.sparse.diags_array(inner[1 + 2 * axis] - inner[2 + 2 * axis]) @ drift[self._inside]
        factors = scipy.sparse.linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
        )

        def solve(populations: Array) -> Modes:
            free = populations * inverse
            phi = factors.solve(free.sum(axis=0)[self._inside])
            rest = free - gains * self.equilibrium(phi)
            rest[0, self._inside] -= rest.sum(axis=0)[self._inside]
            return Modes(phi, rest)

        return solve
