"""Launching kernels/sweep.cu: one launch and one read for a step of every run, whatever the number of sites."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qlbm_tn.backends.base import Request, Sweeps
from qlbm_tn.backends.cuda.handles import Attempt, Operator, State
from qlbm_tn.backends.cuda.loader import Kernels
from qlbm_tn.support.floats import Array

# As in the kernel: the most sites, the largest operator bond times state bond, and the length of a report's head.
MOST_SITES, MOST_WIDTH, _REPORT_HEAD = 256, 192, 5
_LARGEST_SITE = 64


class _Pack:
    """Operators on the device, with the place of each one's description."""

    def __init__(self, xp: Any, operators: Sequence[Operator], dtype: str) -> None:
        self.places: dict[Operator, int] = {}
        described: list[int] = []
        values = norms = 0
        for operator in operators:
            self.places[operator] = len(described)
            described += [values, norms, *operator.channels.tolist(), *operator.outs.tolist(), *operator.ins.tolist()]
            values, norms = values + sum(core.size for core in operator.cores), norms + len(operator.left_norms)
        self.arrays = (
            xp.asarray(np.array(described, np.int64)),
            xp.asarray(
                np.concatenate([core.ravel() for operator in operators for core in operator.cores]).astype(dtype)
            ),
            xp.asarray(np.concatenate([operator.left_norms for operator in operators])),
        )


class Fused:
    def __init__(self, xp: Any, kernels: Kernels, dtype: str) -> None:
        self._xp, self._kernels, self._dtype = xp, kernels, dtype
        self._pack: _Pack | None = None

    def takes(self, request: Request) -> bool:
        state, operators = request.state, request.operators
        simple = (
            all(one.real and one.largest_site <= _LARGEST_SITE for one in operators) and state.data.dtype.kind == "f"
        )
        width = max(one.widest for one in operators) * (int(state.reached.max()) + 4)
        return simple and len(state.sizes) <= MOST_SITES and width <= MOST_WIDTH

    def _states(self, states: Sequence[State]) -> tuple[Array, list[int]]:
        """After the first step the runs of a batch already lie in one array."""
        if all(state.data is states[0].data for state in states) and states[0].data.dtype == self._dtype:
            return states[0].data, [state.offset for state in states]
        parts = [state.values for state in states]
        offsets = np.cumsum([0, *map(len, parts)])[:-1].tolist()
        return self._xp.concatenate(parts).astype(self._dtype, copy=False), offsets

    def run(self, requests: Sequence[Request]) -> list[Attempt]:
        if not requests:
            return []
        xp, pack = self._xp, self._pack
        operators = [operator for request in requests for operator in request.operators]
        if pack is None or not all(operator in pack.places for operator in operators):
            pack = self._pack = _Pack(xp, list(dict.fromkeys(operators)), self._dtype)
        states, offsets = self._states([request.state for request in requests])

        records: list[Array] = []
        numbers: list[float] = []
        places, out, work, report = [], 0, 0, 0
        for (factors, state, tolerances, max_bond, probe), offset in zip(requests, offsets, strict=True):
            sites, channels = len(state.sizes), max(one.widest for one in factors)
            size = max(one.largest_site for one in factors)
            caps = np.minimum(2 * state.reached + 4, MOST_WIDTH // channels)
            room, cores_room = size * (channels * int(caps.max())) ** 2, size * int(caps[:-1] @ caps[1:])
            marked = probe[0] if probe else -1
            head = [sites, len(factors), min(max_bond or 2**30, 2**30), marked, offset, out, work, room, cores_room]
            tail = [pack.places[one] for one in factors]
            records.append(np.concatenate([[*head, len(numbers), report], state.bonds, caps, tail]))
            numbers += [*tolerances, *(probe[1].tolist() if probe else ())]
            places.append((out, report))
            out, work = out + cores_room, work + 3 * room + 2 * cores_room + channels**2 * int(caps @ caps)
            report += _REPORT_HEAD + 2 * (sites + 1 + len(factors))
        starts = np.cumsum([len(records), *map(len, records)])[:-1]
        tables = (
            xp.asarray(np.concatenate([starts, *records]).astype(np.int64)),
            xp.asarray(np.array(numbers, np.float64)),
        )
        outs, reports = xp.empty(out, self._dtype), xp.zeros(report)
        arguments = *tables, *pack.arrays, states, outs, xp.empty(work, self._dtype), reports
        self._kernels.launch("sweep", "sweep", len(requests), *arguments, dtype=self._dtype)
        read = reports.get()
        return [
            _attempt(request, outs, out, read[report:]) for request, (out, report) in zip(requests, places, strict=True)
        ]


def _attempt(request: Request, outs: Array, offset: int, report: Array) -> Attempt:
    count, factors = len(request.state.bonds), len(request.operators)
    norm, exponent, starved, total, probed = report[:_REPORT_HEAD].tolist()
    bonds, reached = report[_REPORT_HEAD : _REPORT_HEAD + 2 * count].astype(np.int64).reshape(2, count)
    errors = report[_REPORT_HEAD + 2 * count :][: 2 * factors].reshape(factors, 2)
    state = State(outs, offset, bonds, request.operators[-1].outs, np.maximum(reached, bonds))
    seen = (total, probed) if request.probe else None
    sweeps = Sweeps(state, int(exponent), norm, int(bonds.max()), errors.tolist(), seen)
    return Attempt(sweeps, math.isfinite(norm + errors.sum()), bool(starved))
