"""Calling a compiled kernel from two threads at once, for as long as the machine has a core for each."""

import threading
import time
from collections.abc import Callable

import numpy as np

from qlbm_tn.backends.blas import allowed_threads

# The integers of a seat. Those that the partner watches have cache lines of their own. PARTNER leads to its seat.
MEMBER, MEMBERS, PARTNER, CANCELLED, MEETINGS, PROGRESS, _SEAT = 0, 1, 2, 3, 16, 32, 48
# From a thread's seat to the one at which it works by itself.
ALONE = 2 * _SEAT
# A thread that had its core for less than this part of the time was sharing it.
_UNDISTURBED = 0.7


class Pairing:
    """A thread that spins while its partner has no core is worse than none, so after such a call it rests."""

    def __init__(self) -> None:
        self._rests_until, self._setbacks = 0.0, 0

    def call(self, kernel: Callable[[int, int], int], worth_two: bool) -> int:
        """``kernel`` gets the number of its thread and the address of its seat. Returns what the first one does."""
        two = worth_two and time.monotonic() >= self._rests_until and allowed_threads() > 1
        seats = np.zeros((4, _SEAT), np.int64)
        seats[:, : PARTNER + 1] = [[0, 1 + two, _SEAT * two], [1, 2, -_SEAT], [0, 1, 0], [0, 1, 0]]
        if not two:
            return kernel(0, seats.ctypes.data)
        shares = [0.0, 0.0]

        def timed(member: int) -> int:
            wall, own = time.perf_counter(), time.thread_time()
            found = kernel(member, seats[member].ctypes.data)
            shares[member] = (time.thread_time() - own) / (time.perf_counter() - wall)
            return found

        partner, began = threading.Thread(target=timed, args=(1,), daemon=True), time.monotonic()
        try:
            partner.start()
            found = timed(0)
        except RuntimeError:  # no thread could be started
            return self.call(kernel, False)
        finally:
            seats[1, CANCELLED] = 1  # after Ctrl-C it would wait for ever
            if partner.ident:
                partner.join()
        self._setbacks = 0 if found < 0 or min(shares) > _UNDISTURBED else min(self._setbacks + 1, 6)
        self._rests_until = time.monotonic() + (time.monotonic() - began) * (2**self._setbacks - 1)
        return found
