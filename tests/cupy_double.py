"""A strict stand-in for CuPy, on NumPy arrays. It counts reads and launches, and runs kernels through the emulator.

Every name is looked up in the installed CuPy, and every call is bound to its signature there. Unlike CuPy, it never
takes a NumPy array as an operand or an index, and no NumPy function takes one of its arrays.
"""

import collections
import contextlib
import functools
import inspect
import operator
import sys
import types

import cupy as real
import numpy as np

import emulator

FUNCTIONS = """abs arange broadcast_to concatenate cumsum einsum empty eye floor isfinite ldexp logical_or maximum ones
    sqrt stack tensordot zeros zeros_like ascontiguousarray linalg.inv linalg.norm linalg.qr linalg.svd"""
METHODS = "all any argmax astype clip conj copy max mean min ravel reshape sum swapaxes trace transpose"
ARITHMETIC = "add sub mul truediv pow matmul and or"


class State:
    def __init__(self):
        self.counts = collections.Counter()  # reads, launches, kernels, each size of grid and each function
        self.runner, self.edit = emulator.one_thread_a_block, lambda code: code
        self.faults = {}  # for the name of a function, what to do to its result
        self.most_values = np.inf  # a larger array does not fit
        self.devices = 1


state = State()


def _unwrap(value, hosts=False):
    if isinstance(value, ndarray):
        return value._array
    if isinstance(value, np.ndarray) and not hosts:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, slice):
        return slice(*(None if end is None else operator.index(end) for end in (value.start, value.stop, value.step)))
    return type(value)(_unwrap(item, hosts) for item in value) if type(value) in (list, tuple) else value


def _wrap(value, source=None):
    if isinstance(value, tuple):
        return tuple(map(_wrap, value))
    if np.size(value) > state.most_values and value is not source and value.base is None:
        raise real.cuda.memory.OutOfMemoryError(value.nbytes, 0)
    return ndarray(np.asarray(value))


def _launching(name, function, original):
    signature = None
    with contextlib.suppress(TypeError, ValueError):
        signature = inspect.signature(original)

    def call(*arguments, **keywords):
        if signature:
            signature.bind(*arguments, **keywords)
        state.counts.update(["launches", name])
        with np.errstate(all="ignore"):
            result = function(*_unwrap(arguments), **{key: _unwrap(value) for key, value in keywords.items()})
        return _wrap(state.faults.get(name, lambda same: same)(result), _unwrap(arguments[0]))

    return call


class ndarray:
    __array_ufunc__ = None

    def __init__(self, array):
        self._array = array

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
        return ndarray(np.asarray(self._array[_unwrap(index)]))

    def __setitem__(self, index, value):
        self._array[_unwrap(index)] = _unwrap(value)

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    device = property(lambda self: Device(0))


for _name in ("shape", "dtype", "ndim", "size"):
    setattr(ndarray, _name, property(operator.attrgetter(f"_array.{_name}")))
for _name in ("T", "real", "imag"):
    setattr(ndarray, _name, property(lambda self, name=_name: ndarray(getattr(self._array, name))))
for _kind in (bool, int, float, complex):
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(self.get()))
_operators = [f"__{side}{name}__" for name in ARITHMETIC.split() for side in ("", "r")]
_operators += [f"__{name}__" for name in ["iadd", "imul", "neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne"]]
for _name in [*METHODS.split(), *_operators]:
    setattr(ndarray, _name, _launching(_name, getattr(np.ndarray, _name), getattr(real.ndarray, _name)))


def _upload(value, dtype=None, order=None, *, copy=False):
    if isinstance(value, ndarray) and not copy and dtype in (None, value.dtype):
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, ndarray) for item in value):
        raise TypeError("a list of device arrays")
    return _wrap(np.array(_unwrap(value, hosts=True), dtype, order=order or "K"))


class Device:
    def __init__(self, device=None):
        self.id = device or 0

    def use(self):
        """There is nothing to switch."""


class RawModule:
    def __init__(self, code, *, options):
        self._code, self._options = code, options

    def get_function(self, name):
        def launch(grid, block, args):
            (blocks,), (threads,) = grid, block
            state.counts.update(["launches", "kernels", f"{blocks} blocks"])
            assert all(isinstance(value, np.int64) or value._array.flags.c_contiguous for value in args)
            state.runner(state.edit(self._code), self._options, name, blocks, threads, _unwrap(args))

        return launch


def _uninitialised(*arguments, **keywords):
    array = np.empty(*arguments, **keywords)
    array[...] = np.nan if array.dtype.kind in "fc" else -1
    return array


def _module():
    module = types.ModuleType("cupy")
    module.linalg = types.SimpleNamespace()
    for path in FUNCTIONS.split():
        *outer, name = path.split(".")
        function = _uninitialised if path == "empty" else operator.attrgetter(path)(np)
        setattr(module.linalg if outer else module, name, _launching(path, function, operator.attrgetter(path)(real)))
    card = {"name": b"double", "major": 8, "minor": 0, "totalGlobalMem": 2**30}
    runtime = types.SimpleNamespace(getDeviceCount=lambda: state.devices, getDeviceProperties=lambda index: card)
    memory = types.SimpleNamespace(OutOfMemoryError=real.cuda.memory.OutOfMemoryError)
    module.cuda = types.SimpleNamespace(runtime=runtime, memory=memory, Device=Device)
    module.ndarray, module.RawModule = ndarray, RawModule
    module.asarray, module.array = _upload, functools.partial(_upload, copy=True)
    return module


def install(monkeypatch):
    """Put a fresh double in CuPy's place, and return it."""
    state.__init__()
    module = _module()
    monkeypatch.setitem(sys.modules, "cupy", module)
    return module
