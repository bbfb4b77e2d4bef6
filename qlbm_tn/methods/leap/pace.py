"""How many steps a leap takes at once."""

SHORTEST_SLAB = 32
# The successes in a row after which a longer slab is tried: at first, at least, and at most while slabs are in use.
_FIRST_WAIT, _SHORT_WAIT, _LONG_WAIT = 32, 8, 64
# A slab may not be so long that an error could grow by more than exp of this across it.
_MOST_LOG_GROWTH = 0.5


class Pace:
    """The ``length`` of the next stretch of steps: 1, or a slab of ``SHORTEST_SLAB`` steps times a power of two.

    A failure halves it, down to single steps. It doubles after an easy success, or after a run of other successes. A
    length that fails at its first try doubles the run that the next try has to wait for.
    """

    def __init__(self, log_growth: float) -> None:
        self.length, self._log_growth = 1, log_growth
        self._successes, self._wait = 0, _FIRST_WAIT

    def fail(self) -> None:
        if not self._successes:
            self._wait *= 2
        self._successes = 0
        if self.length > SHORTEST_SLAB:
            self.length, self._wait = self.length // 2, min(self._wait, _LONG_WAIT)
        else:
            self.length, self._wait = 1, max(self._wait, _FIRST_WAIT)

    def succeed(self, steps_left: int, easy: bool, still: bool) -> None:
        """A slab is ``easy`` if one of twice the length should pass too, and ``still`` if the state hardly moved."""
        self._successes += 1
        longer = max(2 * self.length, SHORTEST_SLAB)
        if easy and still:
            leaps = (factor * self.length for factor in (16, 8, 4))
            longer = next((length for length in leaps if self._suits(length, steps_left)), longer)
        if (easy or self._successes >= self._wait) and self._suits(longer, steps_left):
            self._wait = _SHORT_WAIT if easy or self.length == 1 else self._wait
            self.length, self._successes = longer, 0

    def _suits(self, length: int, steps_left: int) -> bool:
        return length < 2 * steps_left and self._log_growth * length < _MOST_LOG_GROWTH
