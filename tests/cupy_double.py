"""A strict stand-in for CuPy, on NumPy arrays. It counts reads and launches, and runs kernels through the emulator.

Every name is looked up in the installed CuPy, and every call is bound to its signature there. Unlike CuPy, it never
takes a NumPy array as an operand or an index, and no NumPy function takes one of its arrays. It has two devices,
and computes only on arrays of the one that is current in the thread.
"""

import collections
import contextlib
import functools
import inspect
import operator
import sys
import threading
import types

import cupy as real
import numpy as np

import emulator

FUNCTIONS = """abs arange broadcast_to concatenate cumsum einsum empty eye floor isfinite ldexp logical_or maximum ones
    full moveaxis sqrt stack tensordot zeros zeros_like ascontiguousarray linalg.inv linalg.norm linalg.qr
    linalg.svd"""
METHODS = """all any argmax argmin view astype clip conj copy diagonal max mean min ravel reshape sum swapaxes trace
    transpose"""
# What CuPy's source launches for a call, if that is not one kernel. A call that returns a view launches none.
LAUNCHES = {"empty": 0, "linalg.norm": 3, "tensordot": 3, "trace": 1}
QR_LAUNCHES = {"raw": 2, "r": 3, "reduced": 5, "complete": 5}  # copies, geqrf, orgqr and the triangle
VIEWS = {
    "diagonal",
    "moveaxis",
    "astype",
    "conj",
    "ravel",
    "reshape",
    "swapaxes",
    "transpose",
    "view",
    "broadcast_to",
    "ascontiguousarray",
}
ARITHMETIC = "add sub mul truediv pow matmul and or"


class State:
    def __init__(self):
        self.counts = collections.Counter()  # reads, launches, kernels, each size of grid and each function
        self.runner, self.edit = emulator.one_thread_a_block, lambda code: code
        self.faults = {}  # for the name of a function, what to do to its result
        self.most_values = np.inf  # a larger array does not fit
        self.most_rows = 2**24  # cuSOLVER forms no taller Q
        self.devices, self._thread = 2, threading.local()
        self.contexts = set()  # the devices that have been set, which makes a context on each
        self.card = {"name": b"double", "major": 8, "minor": 0, "totalGlobalMem": 2**30, "multiProcessorCount": 40}
        self.poisons = True  # an empty array holds NaN
        self.busy = False  # inside a call

    @property
    def context(self):
        """That of this thread: 0 for none, and otherwise 1 more than the number of its device."""
        return getattr(self._thread, "context", 0)

    def bind(self, context):
        self._thread.context = context

    @property
    def current(self):
        return max(self.context - 1, 0)

    @current.setter
    def current(self, index):
        self.bind(index + 1)


state = State()


class WrongDeviceError(Exception):
    """CuPy raises ValueError. A type of its own cannot be taken for a failure of cuSOLVER."""


def _unwrap(value):
    if isinstance(value, ndarray):
        if value.device.id != state.current:
            raise WrongDeviceError(f"the array is on device {value.device.id}, and the current one is {state.current}")
        return value._array
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, slice):
        return slice(*(None if end is None else operator.index(end) for end in (value.start, value.stop, value.step)))
    return type(value)(_unwrap(item) for item in value) if type(value) in (list, tuple) else value


def _wrap(value):
    if isinstance(value, tuple):
        return tuple(map(_wrap, value))
    if np.size(value) > state.most_values and value.base is None:
        raise real.cuda.memory.OutOfMemoryError(value.nbytes, 0)
    return ndarray(np.asarray(value), state.current)


def _qr(a, mode="reduced"):
    """With the order in memory that CuPy's has."""
    if len(a) > state.most_rows and mode in ("reduced", "complete"):
        raise ValueError("Negative dimensions are not allowed")
    found = np.linalg.qr(a, mode)
    if mode == "r":
        return found
    return np.array(found[0], order="C" if mode == "raw" else "F"), found[1]


def _launches(name, operands, keywords):
    if name == "linalg.qr":
        return QR_LAUNCHES[keywords.get("mode", "reduced")]
    if name == "__matmul__":  # cuBLAS takes a transpose, and any other stride is copied first
        return 1 + sum(not (one.flags.c_contiguous or one.flags.f_contiguous) for one in operands)
    return LAUNCHES.get(name, 1)


def _launching(name, function, original):
    signature = None
    with contextlib.suppress(TypeError, ValueError):
        signature = inspect.signature(original)

    def call(*arguments, **keywords):
        if signature:
            signature.bind(*arguments, **keywords)
        first = arguments[0]
        if name in VIEWS and isinstance(first, ndarray):  # a view needs no device
            found = function(first._array, *arguments[1:], **keywords)
            if found is first._array or (found.size and np.may_share_memory(found, first._array)):
                return ndarray(found, first.device.id)
        operands, given = _unwrap(arguments), {key: _unwrap(value) for key, value in keywords.items()}
        state.counts[name] += 1
        state.counts["launches"] += _launches(name, operands, given)
        with np.errstate(all="ignore"):
            state.busy = True
            try:
                result = function(*operands, **given)
            finally:
                state.busy = False
        if name in ("__matmul__", "__sub__"):  # CuPy's results are in C order
            result = np.asarray(result, order="C")
        return first if result is operands[0] else _wrap(state.faults.get(name, lambda same: same)(result))

    return call


class ndarray:
    __array_ufunc__ = None

    def __init__(self, array, device):
        self._array, self.device = array, types.SimpleNamespace(id=device)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    __array_function__ = __array__

    def get(self):
        state.counts["reads"] += 1
        return self._array.copy()

    def __len__(self):
        return len(self._array)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index):
        found = self._array[_unwrap(index)]
        if isinstance(found, np.ndarray) and found.size and not np.may_share_memory(found, self._array):
            state.counts["launches"] += 1
            _unwrap(self)
        return ndarray(np.asarray(found), self.device.id)

    def __setitem__(self, index, value):
        state.counts["launches"] += 1
        _unwrap(self)[_unwrap(index)] = _unwrap(value)

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()


for _name in ("shape", "dtype", "ndim", "size"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_array.{_name}")))
for _name in ("T", "real", "imag"):
    setattr(ndarray, _name, property(lambda self, name=_name: ndarray(getattr(self._array, name), self.device.id)))
for _kind in (bool, int, float, complex):
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(self.get()))
_operators = [f"__{side}{name}__" for name in ARITHMETIC.split() for side in ("", "r")]
_operators += [f"__{name}__" for name in ["iadd", "imul", "neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"]]
for _name in [*METHODS.split(), *_operators]:
    setattr(ndarray, _name, _launching(_name, getattr(np.ndarray, _name), getattr(real.ndarray, _name)))


def _upload(value, dtype=None, order=None, *, copy=False):
    if isinstance(value, ndarray) and not copy and dtype in (None, value.dtype) and value.device.id == state.current:
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, ndarray) for item in value):
        raise TypeError("a list of device arrays")
    state.counts["uploads"] += 1
    return _wrap(np.array(value._array if isinstance(value, ndarray) else value, dtype, order=order or "K"))


def _set_device(index):
    assert 0 <= index < state.devices
    state.contexts.add(index)
    state.bind(index + 1)


class RawModule:
    def __init__(self, *, code, options):
        self._code, self._options = code, options

    def get_function(self, name):
        def launch(grid, block, args):
            (blocks,), (threads,) = grid, block
            state.counts.update(["launches", "kernels", name, f"{blocks} blocks"])
            assert all(isinstance(value, np.int64) or value._array.flags.c_contiguous for value in args)
            state.runner(state.edit(self._code), self._options, name, blocks, threads, _unwrap(args))

        return launch


def _uninitialised(*arguments, **keywords):
    array = np.empty(*arguments, **keywords)
    if state.poisons:
        array[...] = np.nan if array.dtype.kind in "fc" else -1
    return array


def module():
    module = types.ModuleType("cupy")
    module.linalg = types.SimpleNamespace()
    for path in FUNCTIONS.split():
        *outer, name = path.split(".")
        function = {"empty": _uninitialised, "linalg.qr": _qr}.get(path) or operator.attrgetter(path)(np)
        setattr(module.linalg if outer else module, name, _launching(path, function, operator.attrgetter(path)(real)))
    runtime = types.SimpleNamespace(getDeviceCount=lambda: state.devices, getDeviceProperties=lambda index: state.card)
    runtime.getDevice, runtime.setDevice = lambda: state.current, _set_device
    driver = types.SimpleNamespace(ctxGetCurrent=lambda: state.context, ctxSetCurrent=state.bind)
    assert all(hasattr(real.cuda.driver, name) for name in vars(driver))
    memory = types.SimpleNamespace(OutOfMemoryError=real.cuda.memory.OutOfMemoryError)
    module.cuda = types.SimpleNamespace(runtime=runtime, memory=memory, driver=driver)
    module.ndarray, module.RawModule = ndarray, RawModule
    module.asarray, module.array = _upload, functools.partial(_upload, copy=True)
    return module


def install(monkeypatch):
    """Put a fresh double in CuPy's place, and return it."""
    state.__init__()
    monkeypatch.setitem(sys.modules, "cupy", double := module())
    return double
