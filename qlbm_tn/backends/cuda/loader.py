"""Finding a working GPU, compiling and launching the kernels on it, and the handles of what it holds."""

import functools
import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.backends.base import Sweeps
from qlbm_tn.backends.devices import current
from qlbm_tn.backends.linalg import cores_in
from qlbm_tn.errors import DeviceError
from qlbm_tn.support.floats import Array

THREADS, _MOST_BLOCKS = 256, 1024

# kernels/wide.cu adds doubles atomically.
_LEAST_CAPABILITY = 6, 0

_INSTALL = 'In a checkout, run pip install ".[cuda13]", or ".[cuda12]" for a driver older than 580'


class State(NamedTuple):
    """Cores end to end in ``data`` from ``offset`` on. The runs of a batch share one array."""

    data: Array
    offset: int
    bonds: Array
    sizes: Array
    reached: Array  # the widest that each bond was during the step that made this state

    @staticmethod
    def of(xp: Any, cores: Sequence[Array]) -> "State":
        flat = [core.ravel() for core in cores]
        on_host = all(isinstance(core, np.ndarray) for core in flat)
        data = xp.asarray(np.concatenate(flat)) if on_host else xp.concatenate([xp.asarray(core) for core in flat])
        bonds = np.array([1, *(core.shape[2] for core in cores)])
        return State(data, 0, bonds, np.array([core.shape[1] for core in cores]), bonds)

    @property
    def values(self) -> Array:
        return self.data[self.offset : self.offset + int(self.bonds[:-1] * self.sizes @ self.bonds[1:])]

    def cores(self, dtype: Any = None) -> list[Array]:
        """Views of one array, which has 64-bit parts unless ``dtype`` says otherwise."""
        values = self.values.astype(dtype or np.result_type(self.data.dtype, np.float64), copy=False)
        return cores_in(values, np.column_stack([self.bonds[:-1], self.sizes, self.bonds[1:]]).tolist())


class CudaOperator:
    """Its cores go to the device when a sweep first needs them."""

    def __init__(self, cores: Sequence[Array], left_norms: Array) -> None:
        self.cores, self.left_norms = cores, np.asarray(left_norms, dtype=np.float64)
        self.channels = np.array([1, *(core.shape[3] for core in cores)])
        self.outs, self.ins = (np.array([core.shape[leg] for core in cores]) for leg in (1, 2))
        self.widest, self.largest_site = int(self.channels.max()), int(max(self.outs.max(), self.ins.max()))
        self.real = all(core.dtype.kind == "f" for core in cores)
        self.uploaded: dict[Any, list[Array]] = {}


class Attempt(NamedTuple):
    sweeps: Sweeps | None
    sound: bool  # every number is finite, and every factorisation passed its check
    starved: bool  # a bond needed more room than it was given


def folder() -> Path:
    """Inside the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).parents[2]
    return package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"


def source(name: str) -> str:
    return "".join((folder() / file).read_text(encoding="utf-8") for file in ("common.cuh", f"{name}.cu"))


def options(dtype: str) -> tuple[str, ...]:
    return "--std=c++17", f"-DREAL={'double' if dtype == 'float64' else 'float'}"


def open_device(index: int | None) -> tuple[Any, int]:
    """CuPy and the device's number, once a product, a QR and a kernel have run on it."""
    try:
        cupy = importlib.import_module("cupy")
    except Exception as error:  # whatever else goes by that name may fail in any way
        raise DeviceError(f"CuPy cannot be imported ({_first_line(error)}). {_INSTALL}.") from None
    if not hasattr(cupy, "ndarray"):
        place = getattr(cupy, "__file__", None) or next(iter(getattr(cupy, "__path__", ())), "it")
        raise DeviceError(f"the module cupy is not CuPy: it comes from {place}. Rename that. {_INSTALL}.")
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise DeviceError(
            f"CUDA finds no GPU ({_first_line(error)}). Install or update the NVIDIA driver, and check that "
            'nvidia-smi lists the card. Device "cpu" needs neither.'
        ) from None
    if (index or 0) >= count:
        raise DeviceError(f'there is no device cuda:{index or 0}: CUDA finds {count}. Use a lower number, or "cpu".')
    try:
        index = cupy.cuda.runtime.getDevice() if index is None else index
        _require_recent(cupy.cuda.runtime.getDeviceProperties(index))
        with current(cupy, index):
            square = cupy.eye(3)
            float(cupy.linalg.qr(square @ square)[1].sum())
    except DeviceError:
        raise
    except MemoryError as error:
        raise DeviceError(f"cuda:{index or 0} has no free memory ({_first_line(error)}). Use another device.") from None
    except Exception as error:  # each missing library fails in a way of its own
        raise DeviceError(f"CuPy cannot use the CUDA libraries ({_first_line(error)}). {_INSTALL}.") from None
    return cupy, index


def _require_recent(card: dict[str, Any]) -> None:
    if (card["major"], card["minor"]) < _LEAST_CAPABILITY:
        raise DeviceError(
            f"the {card['name'].decode()} has compute capability {card['major']}.{card['minor']}, and the kernels need "
            '{}.{} or later. Use another card, or "cpu".'.format(*_LEAST_CAPABILITY)
        )


def _first_line(error: Exception) -> str:
    return next((line.strip() for line in str(error).splitlines() if line.strip(" =")), type(error).__name__)[:200]


def blocks_for(count: int) -> int:
    """For a kernel whose threads stride over ``count`` items."""
    return min(-(-count // THREADS), _MOST_BLOCKS)


class Kernels:
    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._function = functools.cache(self._compile)

    def _compile(self, file: str, name: str, dtype: str) -> Any:
        return self._cupy.RawModule(code=source(file), options=options(dtype)).get_function(name)

    def launch(self, file: str, name: str, blocks: int, *arguments: Any, dtype: str = "float64") -> None:
        """Every scalar that a kernel takes is a 64-bit integer."""
        typed = tuple(np.int64(value) if isinstance(value, int) else value for value in arguments)
        self._function(file, name, dtype)((blocks,), (THREADS,), typed)
