"""The loop that every march shares: multiply, compress, and book the error."""

import math
from collections.abc import Iterable, Iterator, Sequence

from qlbm_tn.floats import UNIT_ROUNDOFF
from qlbm_tn.methods.budget import Budget
from qlbm_tn.tensor.product import Adder, Multiplier, Resident, apply_in_turn


def typical_rounding(sites: int) -> float:
    """What a sweep at small bonds charges for rounding. It plans the budget, and is never part of a bound."""
    return 32 * UNIT_ROUNDOFF * sites


def advance(
    state: Resident,
    operators: Iterable[tuple[Sequence[Multiplier | Adder], float]],
    budget: Budget,
    reference_norm: float,
    max_bond: int | None,
    strict: bool,
) -> Iterator[tuple[Resident, float]]:
    """Apply each operator, given as factors and their error. Yields the state and the relative dropped norm."""
    unit = reference_norm or math.inf  # a zero state stays zero exactly
    for factors, defect in operators:
        tolerance = budget.tolerance() * reference_norm
        inherited = defect * state.norm
        state, dropped, rounding = apply_in_turn(factors, state, tolerance, max_bond)
        budget.charge(dropped / unit, (rounding + inherited) / unit, bool(max_bond) and dropped > tolerance + rounding)
        yield state, dropped / unit
        if strict and budget.give_up():
            return
