"""Launching the fused kernels: the sweep of kernels/sweep.cu, and the step of kernels/dense.cu."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qlbm_tn.backends.base import MOST_RUNS, DenseStep, Repeat, Request, Sweeps
from qlbm_tn.backends.cuda.loader import Attempt, CudaOperator, Kernels, State, blocks_for
from qlbm_tn.support.floats import Array

# As in the kernel: the most sites, the largest operator bond times state bond, and the lengths of a head and a row.
MOST_SITES, MOST_WIDTH, _REPORT_HEAD, _ROW = 256, 192, 2, 7
# Over many steps a small bond may grow a long way.
_LEAST_CAP = 24
_ONCE = Repeat(1, 0.0, 0.0, 1, 0.0, 1.0)
_LARGEST_SITE = 64
# A card that drives a display ends a launch after about 2 s, and the process then loses CUDA. So a multiprocessor is
# given no more work than this, which is meant to take half a second at 2 GFLOP/s. No card has been timed.
MOST_WORK = 2.5e8


def _weight(request: Request) -> float:
    """The work of a step is this times the sum of (bond + 2)^3, which the kernel adds up too."""
    return float(sum(one.largest_site * one.widest**3 for one in request.operators))


def _work(request: Request) -> float:
    return _weight(request) * float(((request.state.reached + 2.0) ** 3).sum())


class _Pack:
    """Operators on the device, with the place of each one's description."""

    def __init__(self, xp: Any, operators: Sequence[CudaOperator], dtype: str) -> None:
        self.places: dict[CudaOperator, int] = {}
        described: list[int] = []
        values = norms = 0
        for operator in operators:
            self.places[operator] = len(described)
            described += [values, norms, *operator.channels.tolist(), *operator.outs.tolist(), *operator.ins.tolist()]
            values, norms = values + sum(core.size for core in operator.cores), norms + len(operator.left_norms)
        entries = np.concatenate([core.ravel() for operator in operators for core in operator.cores]).astype(dtype)
        bounds = np.concatenate([operator.left_norms for operator in operators])
        self.arrays = [*map(xp.asarray, (np.array(described, np.int64), entries, bounds))]


class Fused:
    def __init__(self, xp: Any, kernels: Kernels, dtype: str, multiprocessors: int) -> None:
        self._xp, self._kernels, self._dtype, self._multiprocessors = xp, kernels, dtype, multiprocessors
        self._pack: _Pack | None = None

    def takes(self, request: Request) -> bool:
        state, operators = request.state, request.operators
        real = state.data.dtype.kind == "f" and all(one.real for one in operators)
        simple = real and all(one.largest_site <= _LARGEST_SITE for one in operators)
        width = max(one.widest for one in operators) * (int(state.reached.max()) + 4)
        return simple and len(state.sizes) <= MOST_SITES and width <= MOST_WIDTH and _work(request) <= MOST_WORK

    def _states(self, states: Sequence[State]) -> tuple[Array, list[int]]:
        """After the first step the runs of a batch already lie in one array."""
        if all(state.data is states[0].data for state in states) and states[0].data.dtype == self._dtype:
            return states[0].data, [state.offset for state in states]
        parts = [state.values for state in states]
        offsets = np.cumsum([0, *map(len, parts)])[:-1].tolist()
        return self._xp.concatenate(parts).astype(self._dtype, copy=False), offsets

    def run(self, requests: Sequence[Request]) -> list[Attempt]:
        """In one launch, unless even one step of them all would take too long."""
        at_once = self._multiprocessors * int(MOST_WORK / max(map(_work, requests), default=1.0))
        starts = range(0, len(requests), at_once)
        return [attempt for start in starts for attempt in self._launch(requests[start : start + at_once])]

    def _launch(self, requests: Sequence[Request]) -> list[Attempt]:
        xp, pack = self._xp, self._pack
        work_each = MOST_WORK / math.ceil(len(requests) / self._multiprocessors)
        operators = [operator for request in requests for operator in request.operators]
        if pack is None or not all(operator in pack.places for operator in operators):
            pack = self._pack = _Pack(xp, list(dict.fromkeys(operators)), self._dtype)
        states, offsets = self._states([request.state for request in requests])

        records: list[Array] = []
        numbers: list[float] = []
        places, out, work, report = [], 0, 0, 0
        for request, offset in zip(requests, offsets, strict=True):
            factors, state, tolerances, max_bond, probe, repeat = request
            sites, channels = len(state.sizes), max(one.widest for one in factors)
            size, (steps, *budget, exponents) = max(one.largest_site for one in factors), repeat or _ONCE
            caps = np.minimum(np.maximum(2 * state.reached + 4, _LEAST_CAP * (steps > 1)), MOST_WIDTH // channels)
            room, cores_room = size * (channels * int(caps.max())) ** 2, size * int(caps[:-1] @ caps[1:])
            head = [sites, len(factors), steps, min(max_bond or 2**30, 2**30), probe[0] if probe else -1]
            head += [offset, out, work, room, cores_room, len(numbers), report, int(work_each / _weight(request))]
            tail = [n for k, one in enumerate(factors) for n in (pack.places[one], exponents[k] if repeat else 0)]
            records.append(np.concatenate([head, state.bonds, caps, tail]))
            numbers += [*budget, *tolerances, *(probe[1].tolist() if probe else ())]
            places.append(((out, out + cores_room), report))
            out += cores_room * min(steps, 2)
            work += 3 * room + 2 * cores_room + channels**2 * int(caps @ caps)
            report += _REPORT_HEAD + 2 * (sites + 1 + len(factors)) + _ROW * steps
        starts = np.cumsum([len(records), *map(len, records)])[:-1]
        tables = map(xp.asarray, (np.concatenate([starts, *records]).astype(np.int64), np.array(numbers, np.float64)))
        outs, reports = xp.empty(out, self._dtype), xp.zeros(report)
        arguments = *tables, *pack.arrays, states, outs, xp.empty(work, self._dtype), reports
        self._kernels.launch("sweep", "sweep", len(requests), *arguments, dtype=self._dtype)
        read = reports.get()
        return [_attempt(one, outs, out, read[report:]) for one, (out, report) in zip(requests, places, strict=True)]


def _attempt(request: Request, outs: Array, offsets: Sequence[int], report: Array) -> Attempt:
    """A run that took some of its steps before its caps or its work ended it goes on in the next launch."""
    count, factors, taken = len(request.state.bonds), len(request.operators), int(report[0])
    if not taken:
        return Attempt(None, True, True)
    ends = _REPORT_HEAD + 2 * count, _REPORT_HEAD + 2 * (count + factors)
    bonds, reached = report[_REPORT_HEAD : ends[0]].astype(np.int64).reshape(2, count)
    rows = report[ends[1] : ends[1] + _ROW * taken].reshape(taken, _ROW)
    norm, exponent, _, _, total, probed, bond = rows[-1].tolist()
    if not math.isfinite(rows[:, :4].sum()):
        return Attempt(None, False, False)
    state = State(outs, offsets[(taken - 1) % 2], bonds, request.operators[-1].outs, np.maximum(reached, bonds))
    errors, seen = report[ends[0] : ends[1]].reshape(factors, 2).tolist(), (total, probed) if request.probe else None
    sweeps = Sweeps(state, int(exponent), norm, int(bond), errors, seen, rows if request.repeat else None)
    return Attempt(sweeps, True, False)


class DeviceKernel:
    """See ``DenseKernel``."""

    def __init__(self, xp: Any, kernels: Kernels, step: DenseStep) -> None:
        assert not step.transposed
        self._xp, self._kernels, self._step = xp, kernels, step
        self.buffers = xp.zeros(step.buffer_size), xp.zeros(step.buffer_size)
        self._links = xp.asarray(step.targets), xp.asarray(step.origins), step.gains, step.amounts, len(step.targets)
        self._tables = [*map(xp.asarray, (step.offsets, step.fluid, step.numbers, step.lines))]
        self._sums, self._runs = xp.empty((MOST_RUNS, blocks_for(len(step.fluid)), 3)), 0
        self._factors: tuple[list[float] | None, Array] = None, self._sums

    def run(self, old: int, factors: Sequence[float], linked: bool) -> None:
        step, launch, before, after = self._step, self._kernels.launch, self.buffers[old], self.buffers[1 - old]
        if self._factors[0] != list(factors):
            self._factors = list(factors), self._xp.asarray(np.array(factors, float))
        if linked and len(step.targets):
            launch("dense", "follow_links", blocks_for(len(step.targets)), before, *self._links)
        sizes = len(step.weights), len(step.fluid), step.stride, len(step.lines)
        arrays = before, after, *self._tables, step.fields, self._factors[1], self._sums[self._runs]
        launch("dense", "stream_and_collide", self._sums.shape[1], *arrays, *sizes)
        self._runs += 1

    def sums(self) -> Array:
        runs, self._runs = self._runs, 0
        return self._sums[:runs].sum(axis=1).get()

    def close(self) -> None:
        """It holds no threads."""
