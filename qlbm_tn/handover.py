"""Timing a run as it goes, and finding the method that should take it over if its estimate was wrong."""

import contextlib
import functools
import math

from qlbm_tn.errors import InputError
from qlbm_tn.methods import dense, march
from qlbm_tn.planning import BRIEF, DAY, can_go_dense, duration, marching_seconds, prepared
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

    def _whole_run(self, name: str) -> float:
        inputs = self._inputs
        if name == "dense":
            return dense.seconds(inputs) if can_go_dense(inputs) else math.inf
        if name == "march":
            return marching_seconds(inputs)
        with contextlib.suppress(InputError):
            route = prepared(name, inputs).route
            return math.inf if route.outgrows else route.seconds or 0.0
        return math.inf

    def _rest(self, name: str, step: int, most: float) -> float:
        """What it would need from ``step`` on. No effort goes into an estimate that cannot be below ``most``."""
        left = self._steps - step
        if name in self._measured:
            return self._measured[name] * left
        if name == "leap":
            return self._estimate(name) if most > BRIEF else math.inf
        if name == "march" and march.least_seconds(self._inputs) * left / self._steps > most:
            return math.inf
        return self._estimate(name) * left / self._steps

    def _rival(self, step: int, most: float, names: tuple[str, ...]) -> str | None:
        best = None
        for name in names:
            if name != self._method and (seconds := self._rest(name, step, most)) < most:
                best, most = name, seconds
        return best

    def gives_up(self, step: int, seconds: float) -> bool:
        """After the present method has taken ``seconds`` to reach ``step``."""
        self._mark = self._mark or (step, seconds)
        if seconds - self._mark[1] < _WINDOW or step == self._mark[0]:
            return False
        earlier, self._rate = self._rate, (seconds - self._mark[1]) / (step - self._mark[0])
        self._mark, rate = (step, seconds), min(earlier, self._rate)
        if self._method == "leap":  # its slabs grow, so it may first lose as much time as a rival would need
            most = min(seconds, seconds * (self._steps - step) / step / _MARGIN) - BRIEF / 2
            rival, why = self._rival(step, most, ("dense",)), f"had taken {duration(seconds)}"
        else:
            rest = rate * (self._steps - step)
            rival = (
                self._rival(step, (rest - BRIEF / 2) / _MARGIN, ("dense", "leap", "march")) if rest > BRIEF else None
            )
            why = f"would have needed {duration(rest)} more"
        if rival:
            self._measured[self._method] = math.inf if self._method == "leap" else rate
            self.verdict = rival, f'at step {step}, "{self._method}" {why}'
        return bool(rival)

    def stopped_short(self, step: int, asked_for: bool) -> None:
        """A leap has outgrown its memory at ``step``."""
        self._measured["leap"] = math.inf
        rival = None
        if not asked_for:
            rival = self._rival(step, DAY, ("dense", "march"))
        elif len(self._inputs.problem.shape) == 1:
            rival = self._rival(step, _STAND_IN_SECONDS, ("dense",))
        self.verdict = (rival, f'at step {step}, "leap" outgrew max_memory') if rival else None
