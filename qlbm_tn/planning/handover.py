"""Timing a run as it goes, and finding the method that should take it over if its estimate was wrong."""

import contextlib
import functools
import math

from qlbm_tn.errors import InputError
from qlbm_tn.planning.choice import DAY, duration, offers, prepared
from qlbm_tn.problem.methods import BRIEF, METHODS
from qlbm_tn.run.inputs import Inputs

# The pace is measured over this many seconds. The better of two such windows counts, as one may hold a compilation.
_WINDOW = 0.1
# A rival has to promise this many times the speed.
_MARGIN = 2.0
# On a line a leap runs out of room long before the grid does. Even one that was asked for is then finished by a dense
# run, if that takes no longer than this.
_STAND_IN_SECONDS = 60.0


class Referee:
    """For one attempt. Once it has given a method up, ``verdict`` holds the next one and the reason."""

    def __init__(self, inputs: Inputs, method: str) -> None:
        self._inputs, self._steps = inputs, inputs.problem.steps
        self._measured: dict[str, float] = {}  # the seconds for a step of each method that has had its turn
        self._estimate = functools.cache(self._whole_run)
        self.begin(method)

    def begin(self, method: str) -> None:
        self._method, self._rate = method, 0.0
        self._mark: tuple[int, float] | None = None
        self.verdict: tuple[str, str] | None = None

    @functools.cached_property
    def _offers(self) -> dict[str, float]:
        return offers(self._inputs)[0]

    def _whole_run(self, name: str) -> float:
        with contextlib.suppress(InputError):
            route = prepared(name, self._inputs).route
            return math.inf if route.outgrows else route.seconds or 0.0
        return math.inf

    def _rest(self, name: str, step: int, most: float) -> float:
        """What it would need from ``step`` on. No effort goes into an estimate that cannot be below ``most``."""
        left = self._steps - step
        if name in self._measured:
            return self._measured[name] * left
        share = left / self._steps if METHODS[name].single_steps else 1.0
        return self._estimate(name) * share if self._offers[name] * share < most else math.inf

    def _rival(self, step: int, most: float, reliable: bool = False) -> str | None:
        """The quickest other method, if it needs less than ``most``. A ``reliable`` one has an even pace."""
        best = None
        for name in sorted(self._offers, key=self._offers.__getitem__):
            if (
                name != self._method
                and METHODS[name].even_pace >= reliable
                and (seconds := self._rest(name, step, most)) < most
            ):
                best, most = name, seconds
        return best

    def gives_up(self, step: int, seconds: float) -> bool:
        """After the present method has taken ``seconds`` to reach ``step``."""
        self._mark = self._mark or (step, seconds)
        if seconds - self._mark[1] < _WINDOW or step == self._mark[0]:
            return False
        earlier, self._rate = self._rate, (seconds - self._mark[1]) / (step - self._mark[0])
        self._mark, rate = (step, seconds), min(earlier, self._rate)
        if leaps := not METHODS[self._method].single_steps:  # it gathers pace, so it may first lose a rival's time
            most = min(seconds, seconds * (self._steps - step) / step / _MARGIN) - BRIEF / 2
            rival, why = self._rival(step, most, reliable=True) if most > 0 else None, f"had taken {duration(seconds)}"
        else:
            rest = rate * (self._steps - step)
            rival = self._rival(step, (rest - BRIEF / 2) / _MARGIN) if rest > BRIEF else None
            why = f"would have needed {duration(rest)} more"
        if rival:
            self._measured[self._method] = math.inf if leaps else rate
            self.verdict = rival, f'at step {step}, "{self._method}" {why}'
        return bool(rival)

    def stopped_short(self, step: int, asked_for: bool) -> None:
        """The present method has outgrown its memory at ``step``."""
        self._measured[self._method] = math.inf
        rival = None
        if not asked_for:
            rival = self._rival(step, DAY)
        elif len(self._inputs.problem.shape) == 1:
            rival = self._rival(step, _STAND_IN_SECONDS, reliable=True)
        self.verdict = (rival, f'at step {step}, "{self._method}" outgrew max_memory') if rival else None
