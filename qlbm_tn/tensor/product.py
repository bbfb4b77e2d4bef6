"""An operator times a state, compressed on a device, with a bound on the error."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qlbm_tn.backends.base import Backend, Probe, Repeat, Request, Sweep, Sweeps
from qlbm_tn.backends.linalg import move_centre
from qlbm_tn.errors import InputError
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array, norm, times_power_of_two
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.compress import Approximation, orthonormalisation_allowance
from qlbm_tn.tensor.gauge import Cut, Gauged, cut, gauge

Factor: TypeAlias = "Multiplier | Adder"
# A tolerance above this, in the units of a handle, drops as much as can be dropped.
_LARGEST_LIMIT = 1e6
# A cut whose stand-ins overstate more than this would widen the bonds by more than its sweep gains.
_MOST_EXCESS = 1.75
# Within one call a device does not rescale the state, and charges rounding as if it had. So a call ends once the
# exponents taken out of its operators have shrunk the state by more than this many bits.
_MOST_SHRINKING = 8


class DeviceState(NamedTuple):
    """An orthonormal state on a device: ``handle * 2**exponent``."""

    backend: Backend
    handle: Any
    exponent: int
    mantissa: float  # the norm of ``handle``
    bond: int
    seen: tuple[float, float] | None = None  # what the probe of its step found
    centre: int | None = None  # the site that its cores are orthonormal towards, if that is not the last

    @staticmethod
    def load(backend: Backend, state: MPS) -> "DeviceState":
        state = state.left_orthonormal()
        if not math.isfinite(mantissa := norm(state.cores[-1])):
            raise InputError("the state holds NaN or infinity: every entry must be finite.")
        return DeviceState(backend, backend.load_state(state.cores), state.exponent, mantissa, state.max_bond)

    @property
    def norm(self) -> float:
        return times_power_of_two(self.mantissa, self.exponent)

    def to_mps(self) -> MPS:
        """With its cores still on the device."""
        return MPS(self.backend.cores(self.handle), self.exponent)

    def moved(self, backend: Backend) -> "DeviceState":
        if backend is self.backend:
            return self
        return self._replace(backend=backend, handle=backend.load_state(self.backend.cores(self.handle)))

    def centred(self, centre: int | None) -> tuple["DeviceState", float]:
        """The same state with another ``centre``, and the allowance for rounding on the way there."""
        if centre == self.centre:
            return self, 0.0
        cores = self.backend.cores(self.handle)
        here, there = (len(cores) - 1 if site is None else site for site in (self.centre, centre))
        with self.backend.guarded():
            rounding = move_centre(cores, here, there)
        moved = self._replace(handle=self.backend.load_state(cores), bond=max(map(len, cores)), centre=centre)
        return moved, rounding * self.norm

    def observe(self, probe: Probe) -> tuple[float, float]:
        """See ``Backend.observe``."""
        state = self if self.centre is None or probe[0] <= self.centre else self.centred(None)[0]
        total, size = self.seen or self.backend.observe(state.handle, *probe)
        return times_power_of_two(total, self.exponent), times_power_of_two(size, self.exponent)


class Trail(NamedTuple):
    """Each of the steps that a device took in a row. ``total`` and ``probed`` are what the probe found."""

    dropped: Array
    rounding: Array
    norm: Array
    total: Array
    probed: Array
    bond: Array


class Multiplied(NamedTuple):
    """``|operator @ input - state| <= dropped + rounding``."""

    state: DeviceState
    dropped: float
    rounding: float


class Repeated(NamedTuple):
    """The last state of a task that was repeated."""

    state: DeviceState
    trail: Trail


class Task(NamedTuple):
    """Factors to apply, which share ``tolerance``. The errors add, so all but the first must have norm 1."""

    factors: Sequence[Factor]
    state: DeviceState
    tolerance: float
    max_bond: int | None
    probe: Probe | None = None


def can_repeat(task: Task) -> bool:
    """Whether its device can take this step again and again without the host."""
    first, *others = task.factors
    plain = isinstance(first, Multiplier) and not first.loose and len(_following(first, others)) == len(others)
    state = task.state
    return plain and state.backend.fused and state.seen is not None and state.centre is None and state.mantissa > 0


def _following(first: "Multiplier", others: Sequence[Factor]) -> list["Multiplier"]:
    """The leading ``others`` that can follow ``first`` without the host seeing the state."""
    found, shrinking = [], first.exponent
    for factor in others:
        if not isinstance(factor, Multiplier) or factor.loose or shrinking > _MOST_SHRINKING:
            break
        found.append(factor)
        shrinking += factor.exponent
    return found


def apply_in_turn(
    factors: Sequence[Factor], state: DeviceState, tolerance: float, max_bond: int | None, probe: Probe | None = None
) -> Multiplied:
    """See ``Task``."""
    if state.backend.fused:
        return apply_all([Task(factors, state, tolerance, max_bond, probe)])[0]
    dropped = rounding = 0.0
    for index, factor in enumerate(factors):
        share = max(tolerance - dropped, tolerance / len(factors)) / (len(factors) - index)
        state, lost, rounded = factor.apply(state, share, max_bond)
        dropped, rounding = dropped + lost, rounding + rounded
    return Multiplied(state, dropped, rounding)


def apply_all(tasks: Sequence[Task]) -> list[Multiplied]:
    """Many independent products. A device that can do so takes them, and all the factors of each, in one call."""
    return [done for done in repeat_all(tasks, [None] * len(tasks)) if isinstance(done, Multiplied)]


def repeat_all(tasks: Sequence[Task], repeats: Sequence[Repeat | None]) -> list[Multiplied | Repeated]:
    """As ``apply_all``. A task with a repeat, whose amounts are absolute, is taken as often as its device can."""
    done: list[Multiplied | Repeated] = [
        _ready(task.factors[0], task.state) if task.state.backend.fused else apply_in_turn(*task) for task in tasks
    ]
    devices = {index: device for index, task in enumerate(tasks) if (device := task.state.backend).fused is True}
    waiting = {index: list(tasks[index].factors) for index in devices}
    while waiting:
        backend = devices[next(iter(waiting))]
        turn = [index for index in waiting if devices[index] is backend]
        calls = [_Call(tasks[index], waiting[index], done[index].state, repeats[index]) for index in turn]
        for index, call, sweeps in zip(turn, calls, backend.sweep_all([call.request for call in calls]), strict=True):
            if sweeps.rows is not None:
                done[index] = call.repeated(sweeps, sweeps.rows)
            elif isinstance(before := done[index], Multiplied):
                state, dropped, rounding = call.product(sweeps)
                done[index] = Multiplied(state, before.dropped + dropped, before.rounding + rounding)
            if not waiting[index]:
                del waiting[index]
    return done


def _ready(factor: Factor, state: DeviceState) -> Multiplied:
    """The state with its centre at the last site, and what that adds to the error of its product with ``factor``."""
    state, rounding = state.centred(None)
    return Multiplied(state, 0.0, rounding and rounding * factor.norm_bound)


def _limit(tolerance: float, exponent: int) -> float:
    return min(times_power_of_two(tolerance, -exponent), _LARGEST_LIMIT)


def _swept(before: DeviceState, done: Sweep, exponent: int, rounded: float) -> Multiplied:
    return Multiplied(
        DeviceState(before.backend, done.state, exponent + done.exponent, done.norm, done.bond, None, before.centre),
        times_power_of_two(done.dropped, exponent),
        times_power_of_two(done.rounding, exponent) + rounded if before.mantissa else 0.0,
    )


class _Call:
    """It takes from ``factors`` as many as a device can apply in one call."""

    def __init__(self, task: Task, factors: list[Factor], state: DeviceState, repeat: Repeat | None) -> None:
        first = factors.pop(0)
        self._adder = first if isinstance(first, Adder) else None
        if isinstance(first, Adder):
            state, first = first.stacked(state), first.identity
        loaded = [factor.loaded(state) for factor in (first, *_following(first, factors))]
        del factors[: len(loaded) - 1]
        self._state = state
        self._exponents = list(itertools.accumulate((exponent for _, exponent in loaded), initial=state.exponent))[1:]
        share = task.tolerance / len(task.factors) / (Adder.REACH if self._adder else 1.0)
        limits = [_limit(share, exponent) for exponent in self._exponents]
        if repeat:
            own, overhead = (times_power_of_two(amount, -state.exponent) for amount in (repeat.share, repeat.overhead))
            exponents = [exponent - state.exponent for exponent in self._exponents]
            repeat = Repeat(repeat.steps, own, overhead, repeat.left, repeat.swing, repeat.fall, exponents)
        handles, probe = [handle for handle, _ in loaded], None if factors else task.probe
        self.request = Request(handles, state.handle, limits, task.max_bond, probe, repeat)

    def repeated(self, sweeps: Sweeps, rows: Array) -> Repeated:
        gains = rows[:, 1].astype(np.int64) + (self._exponents[-1] - self._state.exponent)
        after = self._state.exponent + np.cumsum(gains)
        last = DeviceState(self._state.backend, sweeps.state, int(after[-1]), sweeps.norm, sweeps.bond, sweeps.seen)
        errors, values = np.ldexp(rows.T[2:4], after - gains), np.ldexp(rows.T[[0, 4, 5]], after)
        return Repeated(last, Trail._make([*errors, *values, rows[:, 6].astype(np.int64)]))

    def product(self, sweeps: Sweeps) -> Multiplied:
        backend, exponents = self._state.backend, self._exponents
        dropped, rounding = (sum(map(times_power_of_two, own, exponents)) for own in zip(*sweeps.errors, strict=True))
        exponent = exponents[-1] + sweeps.exponent
        state = DeviceState(backend, sweeps.state, exponent, sweeps.norm, sweeps.bond, sweeps.seen)
        product = Multiplied(state, dropped, rounding if self._state.mantissa else 0.0)
        return self._adder.charged(product) if self._adder else product


class Multiplier:
    """An operator made ready for many products, on whichever device holds the state."""

    def __init__(self, operator: MPO) -> None:
        self.operator, self._gauged = operator, gauge(operator)
        self.norm_bound, self.loose = self._gauged.norm_bound, self._gauged.is_loose()
        self._loaded: dict[Backend, tuple[Any, int]] = {}
        self._cut: Cut | None = None
        self._arms: dict[Backend, Any] = {}

    @property
    def exponent(self) -> int:
        """The power of two that its gauge takes out."""
        return self._gauged.operator.exponent

    def loaded(self, state: DeviceState) -> tuple[Any, int]:
        """Its handle and its exponent. If its channels cancel, it is gauged anew for each state, on the host."""
        backend = state.backend
        if self.loose or backend not in self._loaded:
            operator, left_norms = gauge(self.operator, state.to_mps().to_host().cores) if self.loose else self._gauged
            self._loaded[backend] = backend.load_operator(operator.cores, left_norms), operator.exponent
        return self._loaded[backend]

    def apply(self, state: DeviceState, tolerance: float, max_bond: int | None = None) -> Multiplied:
        """Multiply, dropping at most the absolute ``tolerance`` unless ``max_bond`` binds."""
        backend = state.backend
        if backend.fused is True:
            return apply_in_turn([self], state, tolerance, max_bond)
        if self._cut:
            arms = self._arms.get(backend) or self._arms.setdefault(backend, backend.load_arms(self._cut.arms))
            ready, moved = state.centred(self._cut.centre)
            exponent = state.exponent + self._cut.exponent
            if done := backend.sweep_arms(arms, ready.handle, _limit(tolerance, exponent), max_bond):
                return _swept(ready, done, exponent, moved and moved * self.norm_bound)
        ready, _, rounding = _ready(self, state)
        handle, exponent = self.loaded(ready)
        exponent += state.exponent
        done = backend.sweep(handle, ready.handle, _limit(tolerance, exponent), max_bond)
        return _swept(ready, done, exponent, rounding)

    def combined(self, site: int, weights: Array) -> "Multiplier":
        """This operator stacks others along the out leg of ``site``. Their sum, with ``weights`` of size at most 1."""

        def summed(operator: MPO) -> MPO:
            core = operator.cores[site]
            stack = core.reshape(len(core), len(weights), -1, *core.shape[2:])
            return operator.with_core(site, np.tensordot(weights, stack, (0, 1)))

        new, (gauged, left_norms) = copy.copy(self), self._gauged
        reach = np.where(np.arange(len(left_norms)) > site, math.sqrt(len(weights)), 1.0)
        new.operator, new._gauged, new._loaded = summed(self.operator), Gauged(summed(gauged), left_norms * reach), {}
        new._cut = None
        return new

    def with_cut(self, found: Cut) -> "Multiplier":
        """The same, but on the CPU it sweeps the two arms of this cut of its operator."""
        new = copy.copy(self)
        new._cut, new._arms = found, {}
        return new


def multipliers(operators: Sequence[MPO]) -> list[Multiplier]:
    return [Multiplier(operator) for operator in operators]


def in_arms(operators: Sequence[MPO], centre: int) -> list[Multiplier]:
    """Factors that apply again and again. If all of them are worth cutting at ``centre``, they are."""
    plain = multipliers(operators)
    if not 0 < centre < len(operators[0]) - 1 or any(factor.loose for factor in plain):
        return plain
    cuts = [cut(operator, centre) for operator in operators]
    return [*map(Multiplier.with_cut, plain, cuts)] if all(one.excess <= _MOST_EXCESS for one in cuts) else plain


class Adder:
    """A state to add, which is itself within ``error``.

    Two orthonormal states side by side have left environments of norm ``REACH`` at most, so they need no QR.
    """

    REACH = math.sqrt(2)
    norm_bound = 1.0

    def __init__(self, state: MPS, error: float) -> None:
        self._state, self._size = state.left_orthonormal(), state.norm()
        self._error = error + orthonormalisation_allowance(state) * self._size
        self.identity = Multiplier(MPO.identity(state.sizes))

    def scaled(self, factor: float, doubt: float = 0.0) -> "Adder":
        """Times a factor that is known to within ``doubt``."""
        new, (mantissa, exponent) = copy.copy(self), math.frexp(factor)
        *others, last = self._state.cores
        new._state = MPS([*others, last * mantissa], self._state.exponent + exponent)
        new._error = (abs(factor) + doubt) * self._error + (doubt + UNIT_ROUNDOFF * abs(factor)) * self._size
        return new

    def stacked(self, state: DeviceState) -> DeviceState:
        self._state = state.backend.place(self._state)
        total = state.to_mps() + self._state if state.mantissa else self._state
        return DeviceState(state.backend, state.backend.load_state(total.cores), total.exponent, 1.0, total.max_bond)

    def charged(self, product: Multiplied) -> Multiplied:
        return Multiplied(product.state, self.REACH * product.dropped, self.REACH * product.rounding + self._error)

    def apply(self, state: DeviceState, tolerance: float, max_bond: int | None = None) -> Multiplied:
        state, _, rounding = _ready(self, state)
        done = self.charged(self.identity.apply(self.stacked(state), tolerance / self.REACH, max_bond))
        return done._replace(rounding=done.rounding + rounding)


def clenshaw(
    backend: Backend,
    variables: Sequence[Multiplier],
    term: Callable[[int], tuple[MPS, float] | None],
    degree: int,
    tolerance: float,
    max_bond: int | None = None,
) -> Approximation:
    """The sum of T_k(X) ``term(k)``, dropping about the absolute ``tolerance``. A term comes with a bound on its norm.

    ``variables`` is [X] for a symmetric X of norm at most 1. [A, A^T] with odd terms transforms the singular values
    of A. An error made at k reaches the result through T_k, whose norm is at most 1, so the errors simply add.
    """
    identity, share = None, tolerance / (3 * (degree + 1))
    recent: list[DeviceState] = []
    error = 0.0
    for k in range(degree, -1, -1):
        parts = [given] if (given := term(k)) else []
        if recent:
            product = variables[k % len(variables)].apply(recent[0], share, max_bond)
            factor = 2.0 if k else 1.0
            parts.append((product.state.to_mps() * factor, factor * product.state.norm))
            error += factor * (product.dropped + product.rounding)
        if len(recent) == 2:
            parts.append((-recent[1].to_mps(), recent[1].norm))
        total = sum((state for state, _ in parts[1:]), parts[0][0])
        identity = identity or Multiplier(MPO.identity(total.sizes))
        rounded = identity.apply(DeviceState.load(backend, total), share, max_bond)
        error += rounded.dropped + rounded.rounding
        error += orthonormalisation_allowance(total) * sum(size for _, size in parts)
        recent = [rounded.state, *recent[:1]]
    return Approximation(recent[0].to_mps(), error)
