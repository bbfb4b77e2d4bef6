"""CUDA source compiled by g++ and run on the CPU."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent / "cuda"
FOLDER = tempfile.TemporaryDirectory(prefix="qlbm-tn-kernels-")
# The check of virtual calls, which no kernel makes, races with itself inside std::thread.
SANITIZED = ("-O1", "-g", "-fsanitize=thread,undefined", "-fno-sanitize=vptr", "-fno-sanitize-recover=all")
# More than a warp. Every barrier costs a switch between all the threads.
THREADS = 40
LIBRARY = ("-O2", "-shared", "-fPIC")
# With fused multiply-adds, subnormal floats flushed to zero, and the blocks out of order. This needs an x86 processor.
LIKE_A_CARD = (*LIBRARY, "-mfma", "-ffp-contract=fast", "-DLIKE_A_CARD")


class KernelFaultError(Exception):
    pass


@functools.cache
def build(code, options, flags):
    kernels = " ".join(f"KERNEL({name})" for name in re.findall(r"__global__ void BOUNDED (\w+)", code))
    text = (HERE / "host.h").read_text() + code + (HERE / "runner.h").read_text()
    target = Path(FOLDER.name, hashlib.sha256(repr((text, options, flags)).encode()).hexdigest())
    command = ["g++", "-x", "c++", "-", *options, *flags, f"-DKERNELS={kernels}", "-pthread", "-o", target]
    subprocess.run(command, input=text.encode(), check=True)
    return target


def letters(arguments):
    return "".join("#" if isinstance(value, np.int64) else value.dtype.char.replace("q", "l") for value in arguments)


def one_thread_a_block(code, options, name, blocks, threads, arguments, flags=LIBRARY):
    """Quick, in this process. The kernels stride by the size of the block, so the results are the same."""
    slots = np.array([value if isinstance(value, np.int64) else value.ctypes.data for value in arguments], np.int64)
    library = ctypes.CDLL(build(code, options, flags))
    blocks = blocks * threads if name == "values_at" else blocks
    if library.launch(name.encode(), blocks, 1, letters(arguments).encode(), ctypes.c_void_p(slots.ctypes.data)):
        raise KernelFaultError(f"{name} does not take the arguments {letters(arguments)}")


def sanitized_threads(code, options, name, blocks, threads, arguments):
    """Blocks of several teams, in a process of their own, under ThreadSanitizer and UndefinedBehaviorSanitizer."""
    blocks, threads = blocks * -(-threads // THREADS) if name == "values_at" else blocks, THREADS
    arrays = [value for value in arguments if not isinstance(value, np.int64)]
    numbers = [value if isinstance(value, np.int64) else value.nbytes for value in arguments]
    done = subprocess.run(
        [build(code, options, SANITIZED), *map(str, (name, blocks, threads, letters(arguments), *numbers))],
        input=b"".join(array.tobytes() for array in arrays),
        capture_output=True,
        env=os.environ | {"TSAN_OPTIONS": "halt_on_error=1 atexit_sleep_ms=0"},
        timeout=300,
    )
    if done.returncode:
        raise KernelFaultError(f"{name} ended with status {done.returncode}: {done.stderr.decode()[:2000]}")
    start = 0
    for array in arrays:
        array[...] = np.frombuffer(done.stdout, array.dtype, array.size, start).reshape(array.shape)
        start += array.nbytes
