"""Operations as MPOs on a chain whose sites each hold some qubits. All but oracles are exact.

    x coarse ... x fine -- block -- ancillas -- counter, low bit first -- y fine ... y coarse

A lone ancilla shares the block's site, as its leading bit. The counter sits in the middle, because anywhere else the
bonds of a whole axis would have to carry the time.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.loading.bounded import waves_state
from qlbm_tn.quantum.gates import TABLE_LIMIT, Controls, Operation, Oracle, Register, Shift
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, split_scale
from qlbm_tn.support.memory import require_memory
from qlbm_tn.tensor.chain import MPO, MPS, unscaled
from qlbm_tn.tensor.compress import from_vector, merge_repeats, simplify
from qlbm_tn.tensor.fourier import Band, resized, synthesise
from qlbm_tn.tensor.indicator import adder_core
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.readout import left_factor, without_sites

_SAMPLES = (16, 32, 64, 128)
_CHECKS = 256
# An interpolant that is further off than this is not converging.
_ROUGH = 1e-4
# Some qubits of one site, and their core (left, out, in, right).
_Piece = tuple[Register, Array]
# Two layers whose bonds multiply to more than this are never worth fusing.
_WIDEST_FUSION = 64


class Tabulated(NamedTuple):
    """A site for each slot: the value of a node's qubit, or (out, in) of some targets."""

    state: MPS
    error: float  # in the operator norm
    proved: bool


class WaveSum(NamedTuple):
    """The Fourier series of an oracle that stands for some gates, and is within ``error`` of those.

    Given a tolerance, ``series`` gives the coefficients [out, in, k], with k = 0 in the middle of each axis, and a
    bound on their error at any node.
    """

    series: Callable[[float], tuple[Array, float]]
    periods: tuple[int, ...]
    error: float


@dataclass(frozen=True)
class WaveOracle(Oracle):
    waves: WaveSum = field(kw_only=True)


def tabulate(oracle: Oracle, slots: Sequence[Register], tolerance: float) -> Tabulated:
    """``slots`` orders the oracle's qubits. Each is one qubit of a node, or a group of targets."""
    own = oracle.waves.error if isinstance(oracle, WaveOracle) else 0.0
    if math.prod(oracle.shape) > TABLE_LIMIT:
        layout = Layout(oracle.shape)
        wanted = [oracle.targets if site is None else (oracle.axes[site[0]][-1 - site[1]],) for site in layout.sites]
        if list(slots) != wanted:
            raise InputError(
                f"the oracle {oracle.name} reads more than {TABLE_LIMIT:,} nodes, too many for an MPO in this order of "
                "sites. qlbm_tn.Operators gives the paper's matrices as MPOs on any grid."
            )
        if not isinstance(oracle, WaveOracle):
            return _interpolated(oracle, tolerance)
        coefficients, error = oracle.waves.series(tolerance)
        state, rounding = waves_state(coefficients.reshape(-1, *coefficients.shape[2:]), oracle.waves.periods, layout)
        return Tabulated(state, own + error + rounding, True)
    qubits, count = oracle.qubits, len(oracle.targets)
    order, sizes = [], []
    for slot in slots:
        outs = [qubits.index(qubit) for qubit in slot]
        legs = [*outs, *(leg + count for leg in outs)] if slot[0] in oracle.targets else outs
        order += legs
        sizes.append(2 ** len(legs))
    values = oracle.table().reshape([2] * len(order)).transpose(order).ravel()
    state, error = from_vector(values, sizes, tolerance / float(np.linalg.norm(values)))
    return Tabulated(state, own + error, True)


def _interpolated(oracle: Oracle, tolerance: float) -> Tabulated:
    """A Fourier series through equally spaced nodes. Its error at random nodes is an estimate."""
    nodes = np.random.default_rng(0).integers(oracle.shape, size=(_CHECKS, len(oracle.shape)))
    truth = oracle.at(list(nodes.T))
    found: list[tuple[float, Array, Band]] = []
    for count in _SAMPLES:
        modes, band = _modes(oracle, count)
        waves = np.exp(1j * nodes @ band.wavenumbers)
        gaps = (waves @ modes.T).real.reshape(truth.shape) - truth
        found.append((float(np.linalg.norm(gaps, axis=(1, 2)).max()), modes, band))
        stalled = len(found) > 1 and found[-2][0] / 2 < found[-1][0] < _ROUGH  # on the noise of the samples
        if stalled:
            found.pop()
        if stalled or found[-1][0] <= tolerance:
            break
    error, modes, band = found[-1]
    if error > _ROUGH:
        raise InputError(
            f"the oracle {oracle.name} has no short Fourier series, so it needs a grid of at most {TABLE_LIMIT:,} "
            'nodes. Use encoding "smooth", or method "march".'
        )
    size, allowed = float(np.linalg.norm(modes)), max(tolerance, error) / 4
    state = synthesise(modes / size, band, allowed / size).state * (size * math.sqrt(math.prod(oracle.shape)))
    return Tabulated(state, error + allowed, False)


def _modes(oracle: Oracle, count: int) -> tuple[Array, Band]:
    counts = [min(count, length) for length in oracle.shape]
    samples = oracle.at(np.ix_(*(np.arange(m) * (n // m) for m, n in zip(counts, oracle.shape, strict=True))))
    entries = np.moveaxis(samples.reshape(*counts, -1), -1, 0)
    band = Band.within(oracle.shape, [m // 2 - (m < n) for m, n in zip(counts, oracle.shape, strict=True)])
    modes = np.fft.fftn(entries, axes=range(1, entries.ndim), norm="forward")
    return resized(modes, band.counts).reshape(len(entries), -1), band


class Layers(NamedTuple):
    """MPOs in the order that they apply. Their product is within ``error`` of the circuit, if ``proved``."""

    factors: list[MPO]
    error: float
    proved: bool


class _Span(NamedTuple):
    """An MPO on the sites from ``first`` on, with the identity on all others."""

    first: int
    mpo: MPO

    @property
    def stop(self) -> int:
        return self.first + len(self.mpo)


class Wiring:
    def __init__(self, sites: Sequence[Register]) -> None:
        self.sites = tuple(sites)
        self.sizes = tuple(2 ** len(site) for site in sites)
        self._site_of = {qubit: index for index, site in enumerate(sites) for qubit in site}

    def layers(self, operations: Sequence[Operation], tolerance: float = 0.0, selected: Collection[int] = ()) -> Layers:
        """Fuse ``operations`` while that is cheaper. Each ``selected`` qubit is projected on |0> after its last use.

        ``tolerance`` is the aim for the error of all oracles together.
        """
        last_use = {qubit: index for index, operation in enumerate(operations) for qubit in operation.touched}
        share = tolerance / max(1, sum(isinstance(operation, Oracle) for operation in operations))
        spans: list[_Span] = []
        error, proved = 4 * UNIT_ROUNDOFF * len(operations), True
        for index, operation in enumerate(operations):
            if isinstance(operation, Oracle):
                span, missed, sure = self._oracle(operation, share)
                new, error, proved = [self._controlled(span, operation.controls)], error + missed, proved and sure
            elif isinstance(operation, Shift) and (adder := self._shift(operation)):
                new = [self._controlled(adder, operation.controls)]
            else:
                gates = [(self._span([(g.qubits, g.matrix[None, :, :, None])]), g) for g in operation.elementary()]
                new = [self._controlled(span, gate.controls) for span, gate in gates]
            if done := tuple((qubit, 0) for qubit in selected if last_use.get(qubit) == index):
                new.append(self._span(_projector(done)))
            for span in new:
                spans[-1:] = self._fused(spans[-1], span) if spans else [span]
        factors = [self._widened(_Span(span.first, simplify(span.mpo)), 0, len(self.sites)) for span in spans]
        return Layers(factors or [MPO.identity(self.sizes)], float(np.expm1(error)), proved)

    def _fused(self, earlier: _Span, later: _Span) -> list[_Span]:
        bonds = earlier.mpo.max_bond, later.mpo.max_bond
        if min(bonds) > 1 and bonds[0] * bonds[1] > _WIDEST_FUSION:
            return [earlier, later]
        product = self._product(later, earlier)
        return [product] if self._cost(product) <= self._cost(earlier) + self._cost(later) else [earlier, later]

    def _cost(self, span: _Span) -> int:
        return 20 * len(self.sites) + sum(bond**3 - 1 for bond in simplify(span.mpo).bonds)

    def _aligned(self, a: _Span, b: _Span) -> tuple[int, MPO, MPO]:
        first, stop = min(a.first, b.first), max(a.stop, b.stop)
        return first, self._widened(a, first, stop), self._widened(b, first, stop)

    def _product(self, later: _Span, earlier: _Span) -> _Span:
        first, a, b = self._aligned(later, earlier)
        return _Span(first, merge_repeats(a @ b))

    def _widened(self, span: _Span, first: int, stop: int) -> MPO:
        same = [np.eye(size)[None, :, :, None] for size in self.sizes[first:stop]]
        return MPO([*same[: span.first - first], *span.mpo.cores, *same[span.stop - first :]], span.mpo.exponent)

    def _in_order(self, qubits: Iterable[int]) -> list[int]:
        return sorted(qubits, key=self._site_of.__getitem__)

    def _span(self, pieces: Iterable[_Piece], exponent: int = 0) -> _Span:
        """The pieces' bonds join in the order of their sites, and within a site in the order given."""
        by_site: dict[int, list[Array]] = {}
        for qubits, core in pieces:
            site = self._site_of[qubits[0]]
            by_site.setdefault(site, []).append(_on_site(core, qubits, self.sites[site]))
        cores: list[Array] = []
        for site in range(min(by_site), max(by_site) + 1):
            if site in by_site:
                cores.append(functools.reduce(lambda a, b: np.einsum("aomb,bmic->aoic", a, b), by_site[site]))
            else:
                cores.append(np.einsum("ab,oi->aoib", np.eye(cores[-1].shape[-1]), np.eye(self.sizes[site])))
        return _Span(min(by_site), MPO(cores, exponent))

    def _controlled(self, span: _Span, controls: Controls) -> _Span:
        if not controls:
            return span
        values, pieces = dict(controls), []
        for qubit in self._in_order(values):  # channel 0: all controls hold so far; channel 1: one has failed
            core = np.zeros((2, 2, 2, 2))
            core[0, values[qubit], values[qubit], 0] = core[0, 1 - values[qubit], 1 - values[qubit], 1] = 1.0
            core[1, :, :, 1] = np.eye(2)
            pieces.append(((qubit,), core))
        idle = self._span(_closed(pieces, np.eye(2)[0], np.eye(2)[1]))
        first, a, b = self._aligned(idle, self._product(self._span(_projector(controls)), span))
        return _Span(first, merge_repeats(MPO(a.cores) + unscaled(b)))

    def _shift(self, shift: Shift) -> _Span | None:
        """An adder, if the chain meets the bits in order of size."""
        adder = adder_core() if shift.up else adder_core().swapaxes(1, 2)
        bits = list(shift.register)
        if bits and self._in_order(bits) == bits:
            return self._span(_closed([((qubit,), adder) for qubit in bits], np.ones(2), np.eye(2)[1]))
        if bits and self._in_order(bits[::-1]) == bits[::-1]:
            pieces = [((qubit,), adder.swapaxes(0, 3)) for qubit in reversed(bits)]
            return self._span(_closed(pieces, np.eye(2)[1], np.ones(2)))
        return None

    def _oracle(self, oracle: Oracle, tolerance: float) -> tuple[_Span, float, bool]:
        groups: dict[tuple[int, int], Register] = {}
        for qubit in self._in_order(oracle.qubits):
            key = (self._site_of[qubit], -1 if qubit in oracle.targets else qubit)
            groups[key] = (*groups.get(key, ()), qubit)
        slots = list(groups.values())
        state, error, proved = tabulate(oracle, slots, tolerance)
        pieces = [
            (slot, core.reshape(len(core), 2 ** len(slot), 2 ** len(slot), -1))
            if slot[0] in oracle.targets
            else (slot, np.einsum("asb,st->astb", core, np.eye(2)))
            for slot, core in zip(slots, state.cores, strict=True)
        ]
        return self._span(pieces, state.exponent), error, proved


def _projector(controls: Controls) -> list[_Piece]:
    return [((qubit,), np.diag(np.eye(2)[value])[None, :, :, None]) for qubit, value in controls]


def _closed(pieces: Sequence[_Piece], left: Array, right: Array) -> list[_Piece]:
    closed = list(pieces)
    closed[0] = (closed[0][0], np.tensordot(left, closed[0][1], 1)[None])
    closed[-1] = (closed[-1][0], np.tensordot(closed[-1][1], right, 1)[..., None])
    return closed


def _on_site(core: Array, qubits: Register, site: Register) -> Array:
    """A core of some qubits as a core of the whole site."""
    listed = [*qubits, *(qubit for qubit in site if qubit not in qubits)]
    wide = np.einsum("aoib,pq->aopiqb", core, np.eye(2 ** (len(site) - len(qubits))))
    outs = [1 + listed.index(qubit) for qubit in site]
    wide = wide.reshape(len(core), *[2] * (2 * len(site)), -1)
    wide = wide.transpose(0, *outs, *(leg + len(site) for leg in outs), wide.ndim - 1)
    return wide.reshape(len(core), 2 ** len(site), 2 ** len(site), -1)


class DilatedSites:
    """The order of the sites of a dilated state: x, the block with the ancillas, the counter, and y."""

    def __init__(self, grid: Grid, ancillas: int, counter_qubits: int) -> None:
        ancilla = tuple(range(grid.qubits, grid.qubits + ancillas))
        counter = tuple(range(grid.qubits + ancillas, grid.qubits + ancillas + counter_qubits))
        middle = [(*ancilla, *grid.block)] if ancillas == 1 else [grid.block, *((qubit,) for qubit in ancilla)]
        middle += [(qubit,) for qubit in reversed(counter)]
        layout = Layout(grid.problem.shape)
        self.wiring = Wiring([site for bit in layout.sites for site in ([grid.qubits_of(bit)] if bit else middle)])
        self._centre, self._stop = layout.centre, layout.centre + len(middle)
        self._counter_qubits = counter_qubits
        self._order = (*counter, *ancilla, *range(grid.qubits))

    def embed(self, blocks: MPS) -> MPS:
        """Put the ancillas and the counter, at |0>, beside a state.

        Args:
            blocks: a state in the grid's layout.

        Returns:
            The dilated state.
        """
        centre = self._centre
        padded = blocks.map_site(centre, np.eye(self.wiring.sizes[centre], blocks.sizes[centre]))
        idle = np.einsum("ab,s->asb", np.eye(padded.bonds[centre + 1]), [1.0, 0.0])
        cores = [*padded.cores[: centre + 1], *[idle] * (self._stop - centre - 1), *padded.cores[centre + 1 :]]
        return MPS(cores, padded.exponent)

    def flagged(self, state: MPS, blocks: int) -> MPS:
        """Take the branch with the ancillas and the counter at |0>.

        Args:
            state: a dilated state.
            blocks: how many of its blocks to keep.

        Returns:
            That branch, in the grid's layout.
        """
        zeros = {site: state.cores[site][:, 0] for site in range(self._centre + 1, self._stop)}
        return without_sites(state.with_core(self._centre, state.cores[self._centre][:, :blocks]), zeros)

    def counter_distribution(self, state: MPS) -> Array:
        """Weigh the values of the counter.

        Args:
            state: a dilated state.

        Returns:
            The squared norm of the branch of each value.
        """
        canonical = state.to_host().right_orthonormal()
        first = self._stop - self._counter_qubits

        def weights(rest: Array, site: int) -> Array:
            if site == self._stop:
                return np.array([np.sum(rest**2)])
            return np.stack([weights(rest @ canonical.cores[site][:, bit], site + 1) for bit in (0, 1)], 1).ravel()

        rest, exponent = split_scale(left_factor(canonical.cores[:first]))
        return np.ldexp(weights(rest, first), 2 * (exponent + canonical.exponent))

    def statevector(self, state: MPS) -> Array:
        """Expand a dilated state.

        Args:
            state: that state.

        Returns:
            Its vector, with the counter as the most significant digit, and then the ancillas, the block and the nodes.
        """
        qubits = [qubit for site in self.wiring.sites for qubit in site]
        require_memory(32 * 2 ** len(qubits), f"a statevector of {len(qubits)} qubits", "Read the MPS instead.")
        return state.to_numpy().reshape([2] * len(qubits)).transpose([qubits.index(k) for k in self._order]).ravel()
