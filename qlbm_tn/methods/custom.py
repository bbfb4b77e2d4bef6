"""A caller's own operators: marching with them, and solving a linear system of them."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlbm_tn.backends import blas, get_backend
from qlbm_tn.backends.linalg import svd
from qlbm_tn.backends.placement import Placement
from qlbm_tn.errors import BudgetError, DeviceMemoryError, InputError
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.records import History
from qlbm_tn.run.budget import Budget, Stepper, typical_rounding
from qlbm_tn.run.driver import miss
from qlbm_tn.run.observer import Observer, Progress
from qlbm_tn.scheme.dynamics import StepFactors
from qlbm_tn.support.floats import Array, times_power_of_two
from qlbm_tn.support.values import Positive, read, read_count, refusal
from qlbm_tn.tensor.amen import Solved, amen
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.compress import orthonormalisation_allowance, term_norm
from qlbm_tn.tensor.gauge import gauge
from qlbm_tn.tensor.product import DeviceState, Multiplier

# An operator with at most this many entries has its norm computed from the dense matrix.
_DENSE_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class Marched:
    """What ``march`` returns: ``|state - exact product| <= error_bound * reference_norm``.

    Attributes:
        state: the last state.
        steps: how many were taken.
        error_bound: a bound on the 2-norm of its error, over ``reference_norm``.
        reference_norm: the 2-norm of the first state.
        device: where it ran.
        history: the bond and the bound at each step.
        snapshots: the state at each step that was asked for.
    """

    state: MPS
    steps: int
    error_bound: float
    reference_norm: float
    device: str
    history: History
    snapshots: dict[int, MPS]

    @property
    def max_bond(self) -> int:
        """The largest bond dimension that was reached."""
        return int(self.history.bond.max())


def norm_bound(operator: MPO) -> float:
    """A proved bound on the 2-norm: exact for a small operator, and from row and column sums for a large one."""
    if math.prod(operator.in_sizes) * math.prod(operator.out_sizes) <= _DENSE_ENTRIES:
        flat = MPS((core.reshape(len(core), -1, core.shape[-1]) for core in operator.cores), operator.exponent)
        terms = term_norm(flat) * size if (size := flat.norm()) else gauge(operator).norm_bound
        return float(svd(operator.to_numpy())[1][0]) * (1 + 1e-13) + orthonormalisation_allowance(flat) * terms
    return min(gauge(operator).norm_bound, gauge(operator.mirrored()).norm_bound)


def entry_rounding(key: str, state: MPS) -> float:
    """What bringing a caller's state into orthonormal form may cost, relative to its norm."""
    rounding = orthonormalisation_allowance(state) * term_norm(state)
    if rounding >= 1:
        remedy = "Form it without the terms that cancel."
        raise InputError(f"{key} cancels to within rounding, so no error is small beside it. {remedy}")
    return rounding


def march(
    operator: Any,
    state: Any,
    steps: int | None = None,
    *,
    epsilon: float = 1e-6,
    growth: float | Sequence[float] | None = None,
    max_bond: int | None = None,
    device: str = "auto",
    dtype: str = "float64",
    strict: bool = True,
    snapshots: Iterable[int] = (),
    callback: Callable[[Progress[MPS]], Any] | None = None,
) -> Marched:
    """Apply your own operators to a state, under an error budget.

    Args:
        operator: one MPO, or a sequence with one for each step. They may be quimb's, and complex.
        state: an MPS, ours or quimb's.
        steps: how often to apply a single operator.
        epsilon: the budget for ``error_bound``.
        growth: your bound on the 2-norm of the operator, or one for each step: 1 for a unitary or a contraction. The
            error bound rests on it. Left out, a proved but often loose bound is computed.
        max_bond: a cap on the bond dimension.
        device: "cpu", "cuda", "cuda:N" or "auto".
        dtype: "float64", or "float32" for the steps that a GPU takes.
        strict: whether a missed budget raises ``BudgetError``, or only warns.
        snapshots: steps whose state is kept.
        callback: called with a ``Progress`` after each step.

    Returns:
        The last state, with its bound.

    Raises:
        InputError: if the sites do not match, or a step disproves ``growth``.
        BudgetError: if ``epsilon`` cannot be met.

    Example:
        >>> flip = qt.MPO([np.eye(2)[::-1].reshape(1, 2, 2, 1)] * 30)
        >>> qt.march(flip, qt.MPS([np.ones((1, 2, 1))] * 30), 5, growth=1).max_bond
        1
    """
    options = {"epsilon": epsilon, "max_bond": max_bond, "device": device, "dtype": dtype, "strict": strict}
    settings, start = Settings().updated(options | {"snapshots": snapshots}), _as_state(state)
    placement = Placement(settings.device, settings.dtype, start.cores)
    operators, count = _read_operators(operator, steps, start.sizes)
    settings.require_snapshots_within(count)
    norms = _read_growth(growth, operators, count)
    logs = np.log(np.maximum(norms, 1e-300))
    rounding = typical_rounding(len(start), settings.dtype)
    advice = "Pass growth=1 if the operator is a unitary or a contraction" if growth is None else "Use fewer steps"
    budget = Budget(settings, count, logs if len(logs) != 1 else float(logs[0]), rounding, against_growth=advice)
    observer: Observer[MPS] = Observer(count, settings.snapshots, callback)

    loading = entry_rounding("state", start)
    # The march runs at a norm near 1, so that no state is too large or too small for it.
    loaded = DeviceState.load(placement.stepper, start)
    current, shift, reference = loaded._replace(exponent=0), loaded.exponent, loaded.mantissa
    budget.prepay(loading if reference else 0.0)

    def restored(held: DeviceState) -> MPS:
        return held._replace(exponent=held.exponent + shift).to_mps()

    def multipliers() -> Iterator[StepFactors]:
        yield StepFactors([Multiplier(MPO.identity(start.sizes))], 0.0)
        prepare = functools.lru_cache(maxsize=16)(Multiplier)
        for each in itertools.islice(itertools.cycle(operators), count):
            yield StepFactors([prepare(each)], 0.0)

    def result(last: DeviceState) -> Marched:
        done = restored(last), budget.step, budget.bound, loaded.norm
        return Marched(*done, placement.name, observer.history(), observer.snapshots)

    slack = 1e-9 if settings.dtype == "float64" else 1e-3
    try:
        for new, dropped in Stepper(current, multipliers(), budget, reference, placement):
            if budget.step:
                _require_growth(current, new, float(norms[(budget.step - 1) % len(norms)]), budget.step, slack)
            current = new
            norm = times_power_of_two(new.mantissa, new.exponent + shift)
            now = functools.partial(restored, new)
            observer.record(budget.step, new.bond, (dropped, budget.bound, math.nan, norm), now)
    except DeviceMemoryError as error:
        error.result = result(current.moved(get_backend("cpu"))) if budget.step >= 0 else None
        raise
    marched = result(current)
    if not (budget.bound <= settings.epsilon and budget.step == count):
        miss(marched, settings, budget.shortfall(), budget.bound, budget.step, count)
    return marched


def _as_state(given: Any) -> MPS:
    return given if isinstance(given, MPS) else MPS.from_quimb(given)


def _read_operators(given: Any, steps: int | None, sizes: tuple[int, ...]) -> tuple[list[MPO], int]:
    single = not isinstance(given, Sequence | Iterator) or isinstance(given, str)
    items = [given] if single else list(given)
    converted = {id(item): item for item in items}
    converted = {key: item if isinstance(item, MPO) else MPO.from_quimb(item) for key, item in converted.items()}
    operators = [converted[id(item)] for item in items]
    count = len(items) if steps is None else read_count("steps", steps, 0)
    if not single and count != len(items):
        raise refusal("steps", steps, f"there are {len(items)} operators, one for each step. Leave steps out.")
    for each in operators * 2 if single and count > 1 else operators:
        each.require_input(sizes)
        sizes = each.out_sizes
    return operators, count


def _read_growth(growth: Any, operators: list[MPO], count: int) -> Array:
    if growth is None:
        return np.array([*map(functools.cache(norm_bound), operators)])
    if np.ndim(growth) and len(growth) != count:
        raise refusal("growth", growth, f"expected one number, or one for each of the {count} steps.")
    return np.array([read("growth", one, Positive, "a finite number above 0") for one in np.ravel(growth)])


def _require_growth(before: DeviceState, after: DeviceState, bound: float, step: int, slack: float) -> None:
    """Truncation only shortens a state, so a larger ratio of norms disproves the caller's ``growth``."""
    if before.mantissa:
        ratio = times_power_of_two(after.mantissa / before.mantissa, after.exponent - before.exponent)
        if ratio > bound * (1 + slack):
            raise InputError(
                f"growth = {bound:g} is not a bound on the operator's norm: step {step} multiplied the norm of the "
                f"state by {ratio:.10g}. Give a true bound, or leave growth out."
            )


@blas.one_thread()
def solve(
    operator: Any,
    target: Any,
    epsilon: float = 1e-8,
    *,
    guess: Any = None,
    max_bond: int | None = None,
    device: str = "auto",
) -> Solved:
    """Solve a linear system of chains. Each may be quimb's, and complex.

    Args:
        operator: a square MPO.
        target: the right side, an MPS.
        epsilon: the aim for ``|operator @ state - target| / |target|``.
        guess: an MPS to start from.
        max_bond: a cap on the bond dimension.
        device: "cpu", "cuda", "cuda:N" or "auto".

    Returns:
        The state, and a bound on its residual.

    Raises:
        InputError: if the sites do not match.
        BudgetError: if the solve stalls. Its ``result`` has the best state and its true residual.
    """
    settings = Settings().updated({"epsilon": epsilon, "max_bond": max_bond, "device": device})
    matrix = operator if isinstance(operator, MPO) else MPO.from_quimb(operator)
    wanted, start = _as_state(target), _as_state(target if guess is None else guess)
    if matrix.in_sizes != matrix.out_sizes:
        raise InputError(f"the operator takes sites {matrix.in_sizes} to {matrix.out_sizes}: it must be square.")
    for state in (wanted, start):
        matrix.require_input(state.sizes)
    size, rounding = wanted.norm(), entry_rounding("target", wanted)
    if size == 0:
        return Solved(wanted, 0.0, 0)
    scale = norm_bound(matrix) or 1.0
    backend, aim = Placement(settings.device, inputs=wanted.cores).exact, settings.epsilon - rounding
    with backend.guarded():
        start = backend.place(start if guess is not None else start * (1 / scale))
        solved = amen(matrix, wanted, start, max(aim, settings.epsilon / 2) * size, scale, settings.max_bond)
    solved = solved._replace(residual=solved.residual + rounding * size)
    if solved.residual > settings.epsilon * size:
        stall = f"a relative residual of {solved.residual / size:.3g} after {solved.sweeps} sweeps"
        cause = f"the solve stalled at {stall}. Raise epsilon or max_bond, or give a guess"
        if rounding > settings.epsilon / 2:
            cause = f"the terms of target cancel, and their rounding costs {rounding:.3g}. Raise epsilon"
        raise BudgetError(f"epsilon = {settings.epsilon:g} cannot be met: {cause}.", solved)
    return solved
