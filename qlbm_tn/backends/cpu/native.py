"""Numba C callbacks, kept on disk as machine code and loaded again through llvmlite alone.

Numba's own cache still has to import Numba, its registries and SciPy, which takes longer than a short run does.
A callback that allocates nothing and raises nothing needs none of them once it is compiled.
"""

import contextlib
import ctypes
import functools
import hashlib
import importlib
import os
import secrets
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import platformdirs

from qlbm_tn.errors import PerformanceWarning, warn
from qlbm_tn.support.display import activity

_HERE = Path(__file__).parent
_C_LIBRARY = ("llvm.", "memcpy", "memmove", "memset", "sqrt", "sched_yield")
_CALL_DEPTH = 8
_DIGEST = hashlib.sha256().digest_size

# Machine code lives as long as whatever loaded it.
_owners: list[object] = []


@functools.cache
def _warn_of_cache(cause: str) -> None:
    """Once for each cause. The run goes on."""
    message = f"compiled kernels cannot be kept ({cause}), so every process will compile them again."
    warn(f"{message} Set NUMBA_CACHE_DIR to a folder that can be written.", PerformanceWarning)


@functools.cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor
        return llvm.get_host_cpu_name(), ""


def lanes() -> int:
    """How many float64 values the kernels treat as one register."""
    return 8 if "+avx512f" in _processor()[1] else 4


def _target() -> Any:
    cpu, features = _processor()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(cpu, features, 3, jit=True)


def _path(name: str) -> Path:
    """Named after all that the machine code depends on, so a stale file is never read."""
    key = hashlib.sha256(repr((llvmlite.__version__, llvm.get_process_triple(), _processor(), lanes())).encode())
    for source in (*sorted(_HERE.glob("*.py")), _HERE.parents[1] / "support" / "floats.py"):
        key.update(source.read_bytes())
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir(), "qlbm-tn")
    return folder / f"{name}-{key.hexdigest()[:32]}.o"


@functools.cache
def is_kept(name: str) -> bool:
    """Whether the machine code of that kernel was on disk when this process first asked."""
    return _path(name).exists()


def _read(path: Path) -> bytes | None:
    try:
        data = path.read_bytes()
    except OSError:
        return None
    return data[_DIGEST:] if hashlib.sha256(data[_DIGEST:]).digest() == data[:_DIGEST] else None


def _write(path: Path, code: bytes) -> None:
    temporary = path.with_suffix(f".{secrets.token_hex(6)}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.write_bytes(hashlib.sha256(code).digest() + code)
        temporary.replace(path)
    except OSError as error:
        _warn_of_cache(f"{path.parent}: {error.strerror}")
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink(missing_ok=True)


def _machine_code(callback: Any, symbol: str) -> bytes | None:
    """None if the callback calls into Numba's run time, and so cannot do without it."""
    module = llvm.parse_assembly(callback.inspect_llvm())
    for function in module.functions:
        if function.name == callback.native_name:
            function.name = symbol
        elif not function.is_declaration:
            function.linkage = "internal"
    # With one entry point left, LLVM can see that Numba's code for reporting exceptions is never reached.
    passes = llvm.create_new_module_pass_manager()
    for _ in range(_CALL_DEPTH):
        passes.add_ipsccp_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    target = _target()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    outside = [item.name for item in (*module.functions, *module.global_variables) if item.is_declaration]
    if not all(name.startswith(_C_LIBRARY) for name in outside):
        return None
    return target.emit_object(module)


@functools.cache
def load(module: str, name: str, arguments: str, *constants: int) -> Any:
    """The function ``name`` of a module of this package, as a C function that returns an integer.

    ``arguments`` has a letter for each: i and d for int64 and float64, and I, D, Z and B for the addresses of those, of
    complex numbers and of booleans. Given ``constants``, ``name`` takes them and returns the function.
    """
    label = "_".join([name, *map(str, constants)])
    path, symbol = _path(label), f"qlbm_tn_{label}"
    kinds: dict[str, Any] = {"i": ctypes.c_int64, "d": ctypes.c_double} | dict.fromkeys("IDZB", ctypes.c_void_p)
    prototype = ctypes.CFUNCTYPE(ctypes.c_int64, *(kinds[letter] for letter in arguments))
    code = _read(path)
    if code is None:
        from qlbm_tn.backends.cpu.jit import callback, require_compiler

        require_compiler()
        with activity("compiling a kernel, once for this machine"):
            function = getattr(importlib.import_module(f"{__package__}.{module}"), name)
            compiled = callback(function(*constants) if constants else function, arguments)
            code = _machine_code(compiled, symbol)
        if code is None:
            _owners.append(compiled)
            return prototype(compiled.address)
        _write(path, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _owners.append(engine)
    return prototype(engine.get_function_address(symbol))
