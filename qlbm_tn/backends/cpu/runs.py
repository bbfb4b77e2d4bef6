"""Several vector registers side by side, so that one loop can be compiled for rows of each length."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
from numba.core import cgutils
from numba.extending import intrinsic

from qlbm_tn.backends.cpu.simd import LANES, REGISTER, VECTOR, address_of, emits, fused, in_every_lane


class Run(NamedTuple):
    """``load``, ``store``, ``splat``, ``fma`` and ``plus`` for several registers side by side."""

    load: Any
    store: Any
    splat: Any
    fma: Any
    plus: Any


@functools.cache
def run_of(count: int) -> Run:
    """A loop that is written once with these is compiled for each count, and keeps the whole run in registers."""
    kind = numba.types.UniTuple(VECTOR, count)

    def each(operation: Callable[..., Any]) -> Any:
        def generate(builder: Any, *runs: Any) -> Any:
            parts = [operation(builder, *(builder.extract_value(run, j) for run in runs)) for j in range(count)]
            return cgutils.pack_array(builder, parts)

        return emits(generate)

    def places(builder: Any, p: Any, k: Any) -> list[Any]:
        return [address_of(builder, builder.gep(p, [k]), k.type(j * LANES)) for j in range(count)]

    def load_run(typing: Any, pointer: Any, offset: Any) -> Any:
        def generate(builder: Any, p: Any, k: Any) -> Any:
            return cgutils.pack_array(builder, [builder.load(q, align=8, typ=REGISTER) for q in places(builder, p, k)])

        return kind(pointer, numba.int64), emits(generate)

    def store_run(typing: Any, pointer: Any, offset: Any, run: Any) -> Any:
        def generate(builder: Any, p: Any, k: Any, v: Any) -> None:
            for j, q in enumerate(places(builder, p, k)):
                builder.store(builder.extract_value(v, j), q, align=8)

        return numba.void(pointer, numba.int64, kind), emits(generate)

    def splat_run(typing: Any, value: Any) -> Any:
        return kind(numba.float64), emits(lambda b, x: cgutils.pack_array(b, [in_every_lane(b, x)] * count))

    def fma_run(typing: Any, a: Any, b: Any, c: Any) -> Any:
        return kind(kind, kind, kind), each(fused)

    def plus_run(typing: Any, a: Any, b: Any) -> Any:
        return kind(kind, kind), each(lambda builder, x, y: builder.fadd(x, y))

    return Run(*map(intrinsic, (load_run, store_run, splat_run, fma_run, plus_run)))
