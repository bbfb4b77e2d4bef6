"""One branch of a circuit's run: its MPS, its classical bits, and the error that it has gathered."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.backends.base import SpanOperator
from qlbm_tn.backends.placement import Placement
from qlbm_tn.backends.qubit_chain import ArrayChain
from qlbm_tn.circuits.conditioning import Draw
from qlbm_tn.circuits.fusion import Fuser
from qlbm_tn.circuits.program import Instruction, Measure, Skip, Unitary
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.support.memory import require_memory
from qlbm_tn.tensor.mps import MPS

# Operators, with the measurements and the conditions between them. The length of a skip now counts these.
Compiled = list[SpanOperator | Measure | Skip]
# From this bond on, the memory is checked.
_MENTIONED = 256
# The share of the tolerance that fusing gates may spend.
_FOR_FUSING = 0.75


def compiled(instructions: Sequence[Instruction], fuser: Fuser, tolerance: float) -> Compiled:
    """Fusing gates may cost a part of ``tolerance``."""
    allowance = _FOR_FUSING * tolerance / max(len(instructions), 1)
    cuts = {0, len(instructions)}
    for index, one in enumerate(instructions):
        if type(one) is not Unitary:
            cuts |= {index, index + 1, index + 1 + (one.length if isinstance(one, Skip) else 0)}
    found: Compiled = []
    places, skips = {}, []
    for start, stop in zip(ends := sorted(cuts), [*ends[1:], None], strict=True):
        places[start], part = len(found), instructions[start:stop]
        if part and not isinstance(first := part[0], Unitary):
            skips += [(len(found), start, first)] if isinstance(first, Skip) else []
            found.append(first)
        else:
            found += fuser.operators([one for one in part if isinstance(one, Unitary)], allowance)
    for place, start, skip in skips:
        found[place] = skip._replace(length=places[start + 1 + skip.length] - place - 1)
    return found


class TooWideError(Exception):
    """The bond has passed the point at which another route is to take over."""


class Limits(NamedTuple):
    """``tolerance`` is what all the operators of a branch may drop together. ``watch`` is told of each new bond."""

    tolerance: float
    max_bond: int | None
    watch: Callable[[int], None] | None = None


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

    def copy(self) -> "Branch":
        twin = copy.copy(self)
        twin._chain = self.backend.qubit_chain(self._chain.cores(), self._chain.centre)
        return twin

    @property
    def state(self) -> MPS:
        return MPS(self._chain.cores())

    def _charge(self, error: float) -> None:
        self.spent, self.bound = self.spent + error, self.bound + error

    def advance(self, program: Compiled, limits: Limits) -> Measure | None:
        """To the end, or to the next measurement."""
        left = [one for one in program[self.position :] if isinstance(one, SpanOperator)]
        wide_left, owed = sum(len(one.cores) > 1 for one in left), sum(one.error for one in left)
        while self.position < len(program):
            one, self.position = program[self.position], self.position + 1
            if isinstance(one, Measure):
                return one
            if isinstance(one, Skip):
                self.position += 0 if one.unless(self.record) else one.length
                continue
            tolerance = max(limits.tolerance - self.spent - owed, 0.0) / max(wide_left, 1)
            wide_left, owed = wide_left - (len(one.cores) > 1), owed - one.error
            dropped, rounding = self._chain.apply(one, tolerance, limits.max_bond)
            self._charge(dropped + rounding + one.error)
            self.capped |= dropped > tolerance + rounding
            if self._chain.bond > self.max_bond:
                self._widened(limits)
        return None

    def _widened(self, limits: Limits) -> None:
        bond = self.max_bond = self._chain.bond
        if limits.watch:
            limits.watch(bond)
        if bond > _MENTIONED:
            size = 32 * sum(core.size for core in self._chain.cores()) + 1000 * bond**2
            require_memory(
                size, f"the circuit's bond of {bond}", "Set max_bond, or raise epsilon.", self.backend.memory
            )
        if (backend := self.placement.choose(self.backend, bond, self.position)) is not self.backend:
            self.backend, self._chain = backend, backend.qubit_chain(self._chain.cores(), self._chain.centre)

    def measured(self, measure: Measure) -> tuple[float, Callable[["Branch", int], None]]:
        """The probability of a 1, and a function that gives this branch, or a copy of it, an outcome."""
        site, chain = self.sites[measure.qubit], ArrayChain(self.backend.xp, self._chain.cores(), self._chain.centre)
        self._charge(chain.move_centre(site) + 4 * UNIT_ROUNDOFF)
        cores: list[Array] = chain.cores()
        norms = [float(self.backend.xp.linalg.norm(cores[site][:, value])) for value in (0, 1)]

        def settle(branch: Branch, value: int) -> None:
            core = self.backend.xp.zeros_like(cores[site])
            core[:, 0 if measure.bit is None else value] = cores[site][:, value] / norms[value]
            branch._chain = self.backend.qubit_chain([*cores[:site], core, *cores[site + 1 :]], site)
            # Two vectors, once normalised, are at most their distance over their mean length apart.
            branch.bound = min(branch.bound / max(norms[value] - branch.bound / 2, 1e-300), 2.0)
            branch.draws += (Draw(value, norms[value], branch.spent),)
            if measure.bit is not None:
                branch.record = branch.record & ~(1 << measure.bit) | value << measure.bit

        # An outcome that only rounding allows is never drawn.
        weights = [size**2 * (size > 1e-12) for size in norms]
        return weights[1] / math.fsum(weights), settle


def branches(
    start: Branch, program: Compiled, limits: Limits, shots: int, random: np.random.Generator
) -> Iterator[tuple[Branch, int]]:
    """Finished branches, each with its share of the shots. ``start`` becomes one of them."""
    waiting = [(start, shots)]
    while waiting:
        branch, count = waiting.pop()
        if (measure := branch.advance(program, limits)) is None:
            yield branch, count
            continue
        probability, settle = branch.measured(measure)
        ones = int(random.binomial(count, probability))
        shares = [(value, share) for value, share in enumerate((count - ones, ones)) if share]
        for own, (value, share) in zip([branch, *(copy.copy(branch) for _ in shares[1:])], shares, strict=True):
            settle(own, value)
            waiting.append((own, share))
