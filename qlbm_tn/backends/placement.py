"""Which device takes the next step. Under "auto" that is the GPU only where it should win."""

import contextlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import platformdirs

from qlbm_tn.backends import get_backend
from qlbm_tn.backends.base import Backend
from qlbm_tn.errors import DeviceError
from qlbm_tn.support.floats import on_device

_NEVER = 2**62
# A state goes back to the CPU only below this part of the crossover, so that it does not move at every step.
_RETURN = 0.75
DENSE_NODES = 2**20


class Crossover(NamedTuple):
    """The bond dimension, and the number of runs in a batch, from which the GPU is quicker.

    Until ``qlbm-tn doctor`` has measured them, the bond is from published timings of library calls, and a batch stays
    on the CPU.
    """

    bond: int = 256
    runs: int = _NEVER
    gpu: str = ""

    @staticmethod
    def path() -> Path:
        return platformdirs.user_config_path("qlbm-tn") / "crossover.json"

    @staticmethod
    def read() -> "Crossover":
        with contextlib.suppress(OSError, ValueError, TypeError, LookupError):
            stored = json.loads(Crossover.path().read_bytes())
            return Crossover(int(stored["bond"] or _NEVER), int(stored["runs"] or _NEVER), str(stored["gpu"]))
        return Crossover()


class Placement:
    """``exact`` sets a run up, and ``stepper`` takes its first step. An input on a device keeps the run there."""

    def __init__(self, device: str, dtype: str = "float64", inputs: Iterable[object] = ()) -> None:
        given: Any = next(filter(on_device, inputs), None)
        device = f"cuda:{given.device.id}" if device == "auto" and given is not None else device
        self.exact, self._dtype, self.free = get_backend(device), dtype, device == "auto"
        self.stepper = self.exact if dtype == "float64" else get_backend(device, dtype)
        self._crossover = Crossover.read() if self.free else Crossover()
        self._names = [self.exact.name]
        self._looked = False
        self._gpu: Backend | None = None
        self.moves: list[dict[str, Any]] = []

    @property
    def name(self) -> str:
        return "+".join(self._names)

    def _find_gpu(self) -> Backend | None:
        """Looking for one takes a second, so it waits until one is wanted."""
        if not self._looked:
            self._looked = True
            with contextlib.suppress(DeviceError):
                self._gpu = get_backend("cuda", self._dtype)
                if self._crossover.gpu not in ("", self._gpu.model):  # it was measured on another card
                    self._crossover = Crossover()
        return self._gpu

    def for_dense(self, nodes: int) -> Backend:
        if self.free and nodes >= DENSE_NODES and (gpu := self._find_gpu()):
            self.exact, self._names = gpu, [gpu.name]
        return self.exact

    def choose(self, current: Backend, bond: int, step: int, runs: int = 1) -> Backend:
        """Where a state that is on ``current`` should take its next step."""
        if not self.free:
            return current
        here = current is not self.stepper

        def pays() -> bool:
            return bond >= self._crossover.bond * (_RETURN if here else 1) or runs >= self._crossover.runs

        chosen = gpu if pays() and (gpu := self._find_gpu()) and pays() else self.stepper
        if chosen is not current:
            self._record(chosen, step, f"a batch of {runs}" if runs >= self._crossover.runs else f"bond {bond}")
        return chosen

    def stay_on_host(self, reason: str) -> None:
        """For a method that does not use the device, whichever was asked for."""
        if self.exact is not (host := get_backend("cpu")):
            self.exact, self._names = host, []
            self._record(host, 0, reason)

    def retreat(self, step: int) -> Backend:
        """The CPU, for good."""
        self.free = False
        self._record(self.stepper, step, "the device is out of memory")
        return self.stepper

    def _record(self, backend: Backend, step: int, reason: str) -> None:
        self.moves.append({"step": step, "to": backend.name, "reason": reason})
        self._names = list(dict.fromkeys([*self._names, backend.name]))
