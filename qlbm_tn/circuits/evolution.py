"""One branch of a circuit's run: its MPS, its classical bits, and the error that it has gathered.

Each outcome scales the state up. It scales the error up as much only in the worst direction, which is seldom the same
twice. So the directions in which the error may lie are followed through the circuit, as one matrix.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from qlbm_tn.backends.base import SpanOperator
from qlbm_tn.backends.placement import Placement
from qlbm_tn.backends.qubit_chain import ArrayChain
from qlbm_tn.circuits.fusion import Fuser, multiplied
from qlbm_tn.circuits.program import Channel, Instruction, Kraus, Measure, Program, Skip, Unitary
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.support.memory import require_memory
from qlbm_tn.tensor.chain import MPS

MOST_QUBITS = 8


class Draw(NamedTuple):
    """An outcome, the norm of the part of the state that has it, and all the errors that were made before it."""

    value: int
    norm: float
    spent: float


def conditional_error(program: Program, draws: Sequence[Draw], spent: float) -> float:
    """A bound for the run that had these ``draws``, and has ``spent`` this much by its end. It has no noise."""
    wires = range(len(program.wires))
    states = np.arange(2 ** len(wires))
    spread, booked, record, skipped = np.zeros((len(states),) * 2, complex), 0.0, 0, 0
    gates: list[Unitary] = []
    remaining = iter(draws)
    for one in program.instructions:
        if skipped:
            skipped -= 1
        elif isinstance(one, Skip):
            skipped = 0 if one.unless(record) else one.length
        elif isinstance(one, Measure):
            draw, bit = next(remaining), 1 << one.qubit
            spread = _turned(spread, gates, wires) + (draw.spent - booked) * np.eye(len(states))
            # A reset moves the part that it keeps to where the qubit is 0.
            kept = states[(states & bit) == bit * draw.value]
            moved, chosen = kept & ~bit if one.bit is None else kept, np.zeros_like(spread)
            chosen[np.ix_(moved, moved)] = spread[np.ix_(kept, kept)] / draw.norm**2
            spread, booked, gates = chosen, draw.spent, []
            record = record if one.bit is None else record & ~(1 << one.bit) | draw.value << one.bit
            if not abs(spread).max() < 1e100:
                return 2.0
        elif isinstance(one, Unitary):
            gates.append(one)
    largest = float(np.linalg.eigvalsh(_turned(spread, [], wires))[-1])
    error = math.sqrt(booked * largest) * (1 + 1e-9) + spent - booked
    return min(error / max(1 - error / 2, 1e-300), 2.0)


def _turned(spread: Array, gates: Sequence[Unitary], wires: Sequence[int]) -> Array:
    """A matrix that lies above U spread U^H, with the rounding of that product."""
    product, size = multiplied(gates, wires), len(spread)
    widest = max((2 ** len(gate.targets) for gate in gates), default=0)
    rounding = 16 * UNIT_ROUNDOFF * size * (1 + widest * len(gates)) * float(spread.trace().real)
    return product @ spread @ product.conj().T + rounding * np.eye(size)


class Drawn(NamedTuple):
    """One of the ``cases`` runs. Without ``probabilities``, each is a Kraus operator, as likely as what it leaves."""

    probabilities: Sequence[float] | None
    cases: Sequence[Sequence["Item"]]


# Operators, with the measurements, the noise and the conditions between them. The length of a skip now counts these.
Item: TypeAlias = SpanOperator | Measure | Skip | Drawn
# Gives a branch, or a copy of it, an outcome.
Settle: TypeAlias = Callable[["Branch"], None]
Shares: TypeAlias = list[tuple[int, Settle]]  # how many shots have each outcome
Watch: TypeAlias = Callable[[int], None]
# From this bond on, the memory is checked.
_MENTIONED = 256
# The share of the tolerance that fusing gates may spend.
_FOR_FUSING = 0.75
# An outcome that leaves less of the norm is one that only rounding allows, and is never drawn.
_LEAST_NORM = 1e-12


class Compiled:
    """For each position, ``wide_left`` counts the operators on several sites from it on, and ``owed`` their errors."""

    def __init__(self, items: Sequence[Item]) -> None:
        self.items = items
        own = [(len(one.cores) > 1, one.error) if isinstance(one, SpanOperator) else (0, 0.0) for one in items]
        self.wide_left, self.owed = np.cumsum([(0, 0.0), *own[::-1]], axis=0)[::-1].T.tolist()


def _drawn(channel: Channel, fuser: Fuser) -> Drawn:
    def placed(one: Unitary | Measure | Kraus) -> Item:
        if isinstance(one, Measure):
            return one._replace(qubit=channel.qubits[one.qubit])
        targets = tuple(channel.qubits[k] for k in one.targets)
        if isinstance(one, Unitary):
            return fuser.single(one._replace(targets=targets))
        return Drawn(None, [[fuser.single(Unitary((), targets, matrix))] for matrix in one.matrices])

    return Drawn(channel.probabilities, [[*map(placed, case)] for case in channel.cases])


def compiled(instructions: Sequence[Instruction], fuser: Fuser, tolerance: float) -> Compiled:
    """Fusing gates may cost a part of ``tolerance``."""
    allowance = _FOR_FUSING * tolerance / max(len(instructions), 1)
    cuts = {0, len(instructions)}
    for index, one in enumerate(instructions):
        if type(one) is not Unitary:
            cuts |= {index, index + 1, index + 1 + (one.length if isinstance(one, Skip) else 0)}
    found: list[Item] = []
    places, skips, drawn = {}, [], functools.cache(lambda channel: _drawn(channel, fuser))
    for start, stop in zip(ends := sorted(cuts), [*ends[1:], None], strict=True):
        places[start], part = len(found), instructions[start:stop]
        if part and not isinstance(first := part[0], Unitary):
            skips += [(len(found), start, first)] if isinstance(first, Skip) else []
            found.append(drawn(first) if isinstance(first, Channel) else first)
        else:
            found += fuser.operators([one for one in part if isinstance(one, Unitary)], allowance)
    for place, start, skip in skips:
        found[place] = skip._replace(length=places[start + 1 + skip.length] - place - 1)
    return Compiled(found)


class TooWideError(Exception):
    """The bond has passed the point at which another route is to take over."""


class TruncationLimits(NamedTuple):
    """``tolerance`` is what all the operators of a branch may drop together. ``watch`` is told of each new bond."""

    tolerance: float
    max_bond: int | None
    watch: Watch | None = None


class Branch:
    """``spent`` adds up the errors of its operators, and ``bound`` is the error of its state, which is normalised.

    They differ once an outcome has been chosen, since that scales the state up, and its error too.
    """

    def __init__(self, sites: Sequence[int], placement: Placement) -> None:
        self.sites, self.placement, self.backend = sites, placement, placement.exact
        self._chain = self.backend.qubit_chain([np.eye(2)[None, 0, :, None]] * len(sites), 0)
        self.position = self.record = 0
        self.spent = self.bound = 0.0
        self.max_bond, self.capped = 1, False
        self.draws: tuple[Draw, ...] = ()
        self._pending: tuple[Item, ...] = ()  # what noise has put before the next item of the program

    def copy(self) -> "Branch":
        twin = copy.copy(self)
        twin._chain = self.backend.qubit_chain(self._chain.cores(), self._chain.centre)
        return twin

    @property
    def state(self) -> MPS:
        return MPS(self._chain.cores())

    def _charge(self, error: float) -> None:
        self.spent, self.bound = self.spent + error, self.bound + error

    def advance(self, program: Compiled, limits: TruncationLimits) -> Measure | Drawn | None:
        """To the end, or to the next thing that is left to chance."""
        while self._pending or self.position < len(program.items):
            tolerance = max(limits.tolerance - self.spent - program.owed[self.position], 0.0)
            tolerance /= max(program.wide_left[self.position], 1) + bool(self._pending)
            if self._pending:
                one, self._pending = self._pending[0], self._pending[1:]
            else:
                one, self.position = program.items[self.position], self.position + 1
            if isinstance(one, Measure | Drawn):
                return one
            if isinstance(one, Skip):
                self.position += 0 if one.unless(self.record) else one.length
                continue
            dropped, rounding = self._chain.apply(one, tolerance, limits.max_bond)
            self._charge(dropped + rounding + one.error)
            self.capped |= dropped > tolerance + rounding
            if self._chain.bond > self.max_bond:
                self._widened(limits)
        return None

    def _widened(self, limits: TruncationLimits) -> None:
        bond = self.max_bond = self._chain.bond
        if limits.watch:
            limits.watch(bond)
        if bond > _MENTIONED:
            size = 32 * sum(core.size for core in self._chain.cores()) + 1000 * bond**2
            remedy = "Set max_bond, or raise epsilon."
            require_memory(size, f"the circuit's bond of {bond}", remedy, self.backend.memory)
        if (backend := self.placement.choose(self.backend, bond, self.position)) is not self.backend:
            self.backend, self._chain = backend, backend.qubit_chain(self._chain.cores(), self._chain.centre)

    def _collapse(self, cores: list[Array], centre: int, norm: float) -> None:
        """To a part of the state that has this norm."""
        cores = [*cores[:centre], cores[centre] / norm, *cores[centre + 1 :]]
        self._chain = self.backend.qubit_chain(cores, centre)
        # Two vectors, once normalised, are at most their distance over their mean length apart.
        self.bound = min(self.bound / max(norm - self.bound / 2, 1e-300), 2.0)

    def _centred(self, site: int) -> list[Array]:
        chain = ArrayChain(self.backend.xp, self._chain.cores(), self._chain.centre)
        self._charge(chain.move_centre(site) + 4 * UNIT_ROUNDOFF)
        return chain.cores()

    def _measured(self, measure: Measure, count: int, random: np.random.Generator) -> Shares:
        cores = self._centred(site := self.sites[measure.qubit])
        norms = [float(self.backend.xp.linalg.norm(cores[site][:, value])) for value in (0, 1)]

        def settle(value: int, recorded: int, branch: Branch) -> None:
            core = self.backend.xp.zeros_like(cores[site])
            core[:, 0 if measure.bit is None else value] = cores[site][:, value]
            branch._collapse([*cores[:site], core, *cores[site + 1 :]], site, norms[value])
            branch.draws += (Draw(value, norms[value], branch.spent),)
            if measure.bit is not None:
                branch.record = branch.record & ~(1 << measure.bit) | recorded << measure.bit

        weights = [size**2 * (size > _LEAST_NORM) for size in norms]
        ones, found = int(random.binomial(count, weights[1] / math.fsum(weights))), Shares()
        for value, (share, chance) in enumerate(zip((count - ones, ones), measure.misread, strict=True)):
            wrong = int(random.binomial(share, chance)) if chance else 0
            found += [(share - wrong, functools.partial(settle, value, value))]
            found += [(wrong, functools.partial(settle, value, 1 - value))]
        return found

    def _after_kraus(self, cases: Sequence[Sequence[Item]], count: int, random: np.random.Generator) -> Shares:
        """An operator is only tried while shots are left. The last one that can happen takes all of those."""
        operators = [one for case in cases for one in case if isinstance(one, SpanOperator)]
        cores, left, found = self._centred(first := operators[0].first), 1.0, Shares()
        for operator in operators:
            chain = ArrayChain(self.backend.xp, cores, first)
            error = sum(chain.apply(operator, 0.0, None)) + operator.error
            if (norm := float(self.backend.xp.linalg.norm(chain.cores()[chain.centre]))) <= _LEAST_NORM:
                continue

            def settle(branch: Branch, chain: ArrayChain = chain, error: float = error, norm: float = norm) -> None:
                branch._charge(error)
                branch._collapse(chain.cores(), chain.centre, norm)

            share = int(random.binomial(count, norm**2 / max(left, norm**2)))
            found, count, left = [*found, (share, settle)], count - share, left - norm**2
            if not count:
                break
        return [*found, (count, found[-1][1])]

    def outcomes(self, chance: Measure | Drawn, count: int, random: np.random.Generator) -> Shares:
        """Of ``count`` shots."""
        if isinstance(chance, Measure):
            return self._measured(chance, count, random)
        if chance.probabilities is None:
            return self._after_kraus(chance.cases, count, random)

        def settle(case: Sequence[Item], branch: Branch) -> None:
            branch._pending = (*case, *branch._pending)

        shares = random.multinomial(count, chance.probabilities).tolist()
        return [(share, functools.partial(settle, chance.cases[k])) for k, share in enumerate(shares) if share]


def branches(
    start: Branch, program: Compiled, limits: TruncationLimits, shots: int, random: np.random.Generator
) -> Iterator[tuple[Branch, int]]:
    """Finished branches, each with its share of the shots. ``start`` becomes one of them."""
    waiting = [(start, shots)]
    while waiting:
        branch, count = waiting.pop()
        if (chance := branch.advance(program, limits)) is None:
            yield branch, count
            continue
        shares = [pair for pair in branch.outcomes(chance, count, random) if pair[0]]
        for own, (share, settle) in zip([branch, *(branch.copy() for _ in shares[1:])], shares, strict=True):
            settle(own)
            waiting.append((own, share))
