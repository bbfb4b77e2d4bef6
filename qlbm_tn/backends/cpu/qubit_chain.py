"""Gates on an MPS of qubits on the CPU: by a compiled sweep while its bonds are small, and by LAPACK beyond."""

from collections.abc import Sequence

import numpy as np

from qlbm_tn.backends.base import SpanOperator
from qlbm_tn.backends.cpu import native
from qlbm_tn.backends.qubit_chain import ArrayChain
from qlbm_tn.support.floats import Array

# The largest product of an operator's bond and the state's for the compiled sweep, and the room for a core that large.
WIDEST = 24
ROOM = 2 * WIDEST**2


class CpuChain:
    """See ``QubitChain``. For the compiled sweep each core lies at the start of its own row of one array."""

    def __init__(self, cores: Sequence[Array], centre: int) -> None:
        self._arrays = ArrayChain(np, cores, centre)
        self._packed, self.centre, self.bond = False, centre, self._arrays.bond
        self._rows, self._space = np.zeros((len(cores), ROOM), complex), np.zeros((4, ROOM), complex)
        self._bonds, self._errors = np.array([*map(len, cores), 1], np.int64), np.zeros(2)
        self._addresses = [array.ctypes.data for array in (self._rows, self._bonds, self._space, self._errors)]

    def cores(self) -> list[Array]:
        if not self._packed:
            return self._arrays.cores()
        sizes = zip(self._rows, self._bonds[:-1].tolist(), self._bonds[1:].tolist(), strict=True)
        return [row[: 2 * left * right].reshape(left, 2, right).copy() for row, left, right in sizes]

    def _pack(self, operator: SpanOperator) -> None:
        """If the bonds are well within reach, so that the state does not go back and forth."""
        cores = self._arrays.cores()
        if max(map(len, cores)) * max(2 * int(operator.channels.max()), 4) <= WIDEST:
            self._packed, self._bonds[:-1] = True, [*map(len, cores)]
            for row, core in zip(self._rows, cores, strict=True):
                row[: core.size] = core.ravel()

    def apply(self, operator: SpanOperator, tolerance: float, max_bond: int | None) -> tuple[float, float]:
        if not self._packed:
            self._pack(operator)
        if self._packed:
            kernel = native.load("qubit_sweep", "qubit_sweep", "ZIZDiiiZIdi")
            place = operator.first, len(operator.cores), operator.values.ctypes.data, operator.channels.ctypes.data
            widest = min(WIDEST, max_bond or WIDEST)
            if bond := kernel(*self._addresses, self.centre, *place, tolerance, widest):
                self.bond = max(self.bond, bond)
                self.centre = operator.first + place[1] - 1 if place[1] > 1 else self.centre
                dropped, rounding = self._errors.tolist()
                return dropped, rounding
            self._arrays, self._packed = ArrayChain(np, self.cores(), self.centre), False
        errors = self._arrays.apply(operator, tolerance, max_bond)
        self.centre, self.bond = self._arrays.centre, max(self.bond, self._arrays.bond)
        return errors
