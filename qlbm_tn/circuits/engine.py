"""Running programs under one budget, and drawing their shots."""

import collections
import contextlib
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends import blas
from qlbm_tn.backends.placement import Placement
from qlbm_tn.circuits.evolution import Branch, TruncationLimits, Watch, branches, compiled
from qlbm_tn.circuits.fusion import Fuser
from qlbm_tn.circuits.program import Instruction, Program, Unitary
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.field import draws
from qlbm_tn.run.driver import miss
from qlbm_tn.tensor import readout

# The order of the circuit's author stands unless another spans this much less.
_WORTH_CHANGING = 0.7
_MOST_WIRES = 2000
# The part of epsilon that may be dropped. The rest is for rounding.
_DROPPED = 0.8


def site_order(instructions: Sequence[Instruction], count: int) -> list[int]:
    """The wire at each site: as they are numbered, or by Fiedler's vector of the graph of their gates."""
    uses = collections.Counter(one[:2] for one in instructions if type(one) is Unitary)
    groups = [([*targets, *(qubit for qubit, _ in controls)], times) for (controls, targets), times in uses.items()]
    groups = [(wires, times) for wires, times in groups if len(wires) > 1]

    def spanned(order: Sequence[int]) -> int:
        sites = np.argsort(order).tolist()
        return sum(times * (max(own := [sites[wire] for wire in wires]) - min(own)) for wires, times in groups)

    natural = list(range(count))
    least = sum(times * (len(wires) - 1) for wires, times in groups)
    if count > _MOST_WIRES or least >= _WORTH_CHANGING * spanned(natural):
        return natural
    weights = np.zeros((count, count))
    weights[natural[:-1], natural[1:]] = weights[natural[1:], natural[:-1]] = 1e-6  # joins wires that never meet
    for wires, times in groups:
        weights[np.ix_(wires, wires)] += times / len(wires)
    vector = np.linalg.eigh(np.diag(weights.sum(axis=1)) - weights)[1][:, 1]
    order = np.argsort(vector * np.sign(vector[-1] - vector[0] or 1.0), kind="stable").tolist()
    return order if spanned(order) < _WORTH_CHANGING * spanned(natural) else natural


class Shots(NamedTuple):
    """The classical bits of each shot as one number, and the largest error and bond of any branch that was taken."""

    values: list[int]
    error_bound: float
    max_bond: int
    device: str


def drawn(branch: Branch, program: Program, shots: int, random: np.random.Generator) -> list[int]:
    if not program.readout:
        return [branch.record] * shots
    digits = readout.sample(branch.state, shots, random)[:, [branch.sites[wire] for wire in program.readout.values()]]
    bits, kept = np.zeros((shots, program.bits), np.uint8), branch.record & ~sum(1 << bit for bit in program.readout)
    bits[:, list(program.readout)] = digits
    for bit, chances in program.misread:
        bits[:, bit] ^= random.random(shots) < np.array(chances)[bits[:, bit]]
    return [kept | int.from_bytes(row, "little") for row in map(bytes, np.packbits(bits, axis=1, bitorder="little"))]


class Engine:
    """With ``remembers``, a program that begins with the whole of the last one goes on from its state."""

    def __init__(self, settings: Settings, remembers: bool = False) -> None:
        self.settings, self._remembers = settings, remembers
        self._last: tuple[Sequence[Instruction], Branch, Fuser] | None = None

    def _start(self, program: Program) -> tuple[Branch, Fuser, int]:
        """With the number of instructions that it has already had."""
        if self._last:
            done, branch, fuser = self._last
            # A short beginning says little about the best order of the sites.
            worthwhile = len(branch.sites) == len(program.wires) and 4 * len(done) >= len(program.instructions)
            if worthwhile and program.instructions[: len(done)] == done:
                return branch.copy(), fuser, len(done)
        sites = np.argsort(site_order(program.instructions, len(program.wires))).tolist()
        return Branch(sites, Placement(self.settings.device)), Fuser(sites), 0

    def finished(
        self, program: Program, shots: int, random: np.random.Generator, share: float = 1.0, watch: Watch | None = None
    ) -> Generator[tuple[Branch, int], None, None]:
        """The branches that these shots take. They drop no more than a ``share`` of the budget."""
        start, fuser, done = self._start(program)
        tolerance, start.position = _DROPPED * share * self.settings.epsilon, 0
        if self._remembers:  # so that later programs have something left to spend
            new = 1 - done / (len(program.instructions) + 1)
            tolerance = start.spent + max(tolerance - start.spent, 0.0) * new / 2
        limits = TruncationLimits(tolerance, self.settings.max_bond, watch)
        with blas.one_thread(), start.backend.guarded():
            operators = compiled(program.instructions[done:], fuser, tolerance - start.spent)
            for branch, count in branches(start, operators, limits, shots, random):
                if self._remembers and not program.dynamic:
                    self._last = program.instructions, branch, fuser
                yield branch, count

    def require_within(self, bound: float, branch: Branch, result: object) -> None:
        """Raise ``BudgetError`` or, unless the settings are strict, warn."""
        if bound > self.settings.epsilon:
            if branch.capped and self.settings.max_bond:
                cause = f"max_bond = {self.settings.max_bond} is too small. Raise max_bond or epsilon"
            elif branch.spent < self.settings.epsilon:
                cause = "the outcomes are too unlikely to certify their state. For counts alone, pass strict=False"
            else:
                cause = "the rounding of so many gates costs more than that. Raise epsilon"
            miss(result, self.settings, cause, bound)

    def shots(self, program: Program, shots: int, seed: object) -> Shots:
        count, random = draws(shots, seed, len(program.wires) + program.bits)
        values: list[int] = []
        worst = None
        with contextlib.closing(self.finished(program, max(count, 1), random)) as ends:
            for branch, own in ends:
                values += drawn(branch, program, min(own, count), random)
                worst = branch if worst is None or branch.spent > worst.spent else worst
        assert worst is not None
        random.shuffle(values)
        found = Shots(values, program.bound_of(worst.spent), worst.max_bond, worst.placement.name)
        self.require_within(found.error_bound, worst, found)
        return found


def counted(values: Sequence[int], program: Program) -> dict[str, int]:
    return {program.key(value): count for value, count in sorted(collections.Counter(values).items())}


def with_readout(program: Program) -> Program:
    """A program that measures nothing has all its qubits measured at the end."""
    if program.readout or any(getattr(one, "bit", None) is not None for one in program.instructions):
        return program
    return program._replace(bits=len(program.wires), readout=dict(enumerate(program.wires)), registers={})
