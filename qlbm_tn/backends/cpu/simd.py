"""Pointers and vector registers for Numba.

LLVM's own vectoriser guards each loop with overlap checks and scalar tails, which cost more than the arithmetic
on rows of ten or thirty entries. Explicit vectors on padded rows have neither. LLVM maps them onto whatever
registers the processor has.
"""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from qlbm_tn.backends.cpu import native

Pointer: TypeAlias = Any

LANES = native.lanes()
_STRIP_REGISTERS = 1280

REGISTER = ir.VectorType(ir.DoubleType(), LANES)
_NUMBERS = ir.Constant(ir.VectorType(ir.IntType(64), LANES), list(range(LANES)))
# The last bits of a tagged number hold its column.
_TAG = 2**24 - 1


class _VectorType(numba.types.Type):  # type: ignore[misc]
    pass


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, REGISTER)


VECTOR = _VectorType("qlbm_tn_vector")


def emits(generate: Callable[..., Any]) -> Any:
    return lambda context, builder, signature, arguments: generate(builder, *arguments)


def address_of(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), REGISTER.as_pointer())


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes))


def in_every_lane(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), None), value, ir.IntType(32)(0))
    return _shuffle(builder, one, one, [0] * LANES)


def fused(builder: Any, *vectors: Any) -> Any:
    kind = ir.FunctionType(REGISTER, [REGISTER] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64"), vectors)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def at(typing: Any, pointer: Any, offset: Any) -> Any:
    """``pointer + offset``."""
    return pointer(pointer, numba.int64), emits(lambda builder, p, k: builder.gep(p, [k]))


@intrinsic
def integers(typing: Any, pointer: Any) -> Any:
    """The same address, as that of integers."""
    kind = ir.IntType(64).as_pointer()
    return numba.types.CPointer(numba.int64)(pointer), emits(lambda builder, p: builder.bitcast(p, kind))


@intrinsic
def load_some(typing: Any, pointer: Any, offset: Any, count: Any) -> Any:
    """The first ``count`` lanes, and zeros. No memory beyond those is touched."""

    def generate(builder: Any, p: Any, k: Any, n: Any) -> Any:
        mask, address = builder.icmp_signed("<", _NUMBERS, in_every_lane(builder, n)), address_of(builder, p, k)
        arguments = [address, ir.IntType(32)(8), mask, ir.Constant(REGISTER, None)]
        kind = ir.FunctionType(REGISTER, [argument.type for argument in arguments])
        name = f"llvm.masked.load.v{LANES}f64.p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return VECTOR(pointer, numba.int64, numba.int64), emits(generate)


@intrinsic
def load(typing: Any, pointer: Any, offset: Any) -> Any:
    def generate(builder: Any, p: Any, k: Any) -> Any:
        return builder.load(address_of(builder, p, k), align=8, typ=REGISTER)

    return VECTOR(pointer, numba.int64), emits(generate)


@intrinsic
def store(typing: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    def generate(builder: Any, p: Any, k: Any, v: Any) -> None:
        builder.store(v, address_of(builder, p, k), align=8)

    return numba.void(pointer, numba.int64, VECTOR), emits(generate)


@intrinsic
def store_past_caches(typing: Any, pointer: Any, offset: Any, vector: Any) -> Any:
    """At an aligned address, without reading its cache line first. Other threads see it after a ``fence``."""

    def generate(builder: Any, p: Any, k: Any, v: Any) -> None:
        stored = builder.store(v, address_of(builder, p, k), align=8 * LANES)
        stored.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))

    return numba.void(pointer, numba.int64, VECTOR), emits(generate)


@intrinsic
def fence(typing: Any) -> Any:
    def generate(builder: Any) -> None:
        builder.fence("seq_cst")

    return numba.void(), emits(generate)


@intrinsic
def publish(typing: Any, pointer: Any, offset: Any, value: Any) -> Any:
    """Store an integer. A thread that gets it from ``received`` also sees all that was written before."""

    def generate(builder: Any, p: Any, k: Any, v: Any) -> None:
        builder.store_atomic(v, builder.gep(p, [k]), "release", 8)

    return numba.void(pointer, numba.int64, numba.int64), emits(generate)


@intrinsic
def received(typing: Any, pointer: Any, offset: Any) -> Any:
    def generate(builder: Any, p: Any, k: Any) -> Any:
        return builder.load_atomic(builder.gep(p, [k]), "acquire", 8, typ=ir.IntType(64))

    return numba.int64(pointer, numba.int64), emits(generate)


@intrinsic
def give_way(typing: Any) -> Any:
    """Let another thread have this core, on a system that has the call."""

    def generate(builder: Any) -> None:
        if os.name == "posix":
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])

    return numba.void(), emits(generate)


@intrinsic
def load_flags(typing: Any, pointer: Any, offset: Any) -> Any:
    """Booleans, as zeros and ones."""

    def generate(builder: Any, p: Any, k: Any) -> Any:
        flags = ir.VectorType(ir.IntType(8), LANES)
        address = builder.bitcast(builder.gep(p, [k]), flags.as_pointer())
        return builder.uitofp(builder.load(address, align=1, typ=flags), REGISTER)

    return VECTOR(pointer, numba.int64), emits(generate)


@intrinsic
def stack_strip(typing: Any) -> Any:
    """Room for ``_STRIP_REGISTERS`` registers, on the caller's stack."""

    def generate(builder: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once(builder, REGISTER, _STRIP_REGISTERS), ir.DoubleType().as_pointer())

    return numba.types.CPointer(numba.float64)(), emits(generate)


@intrinsic
def prefetch(typing: Any, pointer: Any, offset: Any) -> Any:
    """Start loading a cache line. The processor does not foresee a walk down the rows of a large matrix."""

    def generate(builder: Any, p: Any, k: Any) -> None:
        address, word = builder.bitcast(builder.gep(p, [k]), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        call = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(call, [address, word(0), word(2), word(1)])

    return numba.void(pointer, numba.int64), emits(generate)


@intrinsic
def read(typing: Any, pointer: Any, offset: Any) -> Any:
    """``pointer[offset]``, in a loop that LLVM must leave scalar: its gathers are slower than plain loads."""

    def generate(builder: Any, p: Any, k: Any) -> Any:
        return builder.load_atomic(builder.gep(p, [k]), "unordered", 8, typ=ir.DoubleType())

    return numba.float64(pointer, numba.int64), emits(generate)


@intrinsic
def keep_rolled(typing: Any) -> Any:
    """In a loop of few turns, which LLVM must not unroll: the branches for the remainder cost more than that saves."""

    def generate(builder: Any) -> None:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent", "nounwind"))

    return numba.void(), emits(generate)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """``value`` in every lane."""
    return VECTOR(numba.float64), emits(in_every_lane)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""
    return VECTOR(VECTOR, VECTOR, VECTOR), emits(fused)


@intrinsic
def plus(typing: Any, a: Any, b: Any) -> Any:
    return VECTOR(VECTOR, VECTOR), emits(lambda builder, x, y: builder.fadd(x, y))


@intrinsic
def times(typing: Any, a: Any, b: Any) -> Any:
    return VECTOR(VECTOR, VECTOR), emits(lambda builder, x, y: builder.fmul(x, y))


@intrinsic
def minus(typing: Any, a: Any, b: Any) -> Any:
    return VECTOR(VECTOR, VECTOR), emits(lambda builder, x, y: builder.fsub(x, y))


@intrinsic
def from_lane(typing: Any, vector: Any, first: Any) -> Any:
    """With zeros in the lanes before ``first``."""

    def generate(builder: Any, v: Any, k: Any) -> Any:
        return builder.select(
            builder.icmp_signed("<", _NUMBERS, in_every_lane(builder, k)), ir.Constant(REGISTER, None), v
        )

    return VECTOR(VECTOR, numba.int64), emits(generate)


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    def generate(builder: Any, v: Any) -> Any:
        for bit in reversed(range(LANES.bit_length() - 1)):
            v = builder.fadd(v, _shuffle(builder, v, v, [lane ^ (1 << bit) for lane in range(LANES)]))
        return builder.extract_element(v, ir.IntType(32)(0))

    return numba.float64(VECTOR), emits(generate)


@intrinsic
def keep_larger(typing: Any, vector: Any, column: Any, best: Any) -> Any:
    """In each lane, ``best`` or the entry of ``vector``, tagged with its column. NaN is never kept."""

    def generate(builder: Any, v: Any, first: Any, b: Any) -> Any:
        bits = builder.and_(builder.bitcast(v, _NUMBERS.type), ir.Constant(_NUMBERS.type, [~_TAG] * LANES))
        tagged = builder.or_(bits, builder.add(_NUMBERS, in_every_lane(builder, first)))
        return _larger(builder, builder.bitcast(tagged, REGISTER), b)

    return VECTOR(VECTOR, numba.int64, VECTOR), emits(generate)


@intrinsic
def largest_column(typing: Any, best: Any) -> Any:
    """The tag of the largest lane that ``keep_larger`` kept."""

    def generate(builder: Any, v: Any) -> Any:
        for bit in reversed(range(LANES.bit_length() - 1)):
            v = _larger(builder, v, _shuffle(builder, v, v, [lane ^ (1 << bit) for lane in range(LANES)]))
        bits = builder.bitcast(builder.extract_element(v, ir.IntType(32)(0)), ir.IntType(64))
        return builder.and_(bits, bits.type(_TAG))

    return numba.int64(VECTOR), emits(generate)


@intrinsic
def transpose_tile(typing: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
    """One square of ``LANES`` rows. Each round swaps one bit of the row number with that of the lane."""

    def generate(builder: Any, p: Any, p_stride: Any, q: Any, q_stride: Any) -> None:
        def row(pointer: Any, stride: Any, number: int) -> Any:
            return address_of(builder, pointer, builder.mul(stride, stride.type(number)))

        rows = [builder.load(row(p, p_stride, number), align=8, typ=REGISTER) for number in range(LANES)]
        for step in (1 << bit for bit in range(LANES.bit_length() - 1)):
            picks = [(lane & ~step) + (LANES if lane & step else 0) for lane in range(LANES)]
            rows = [
                _shuffle(builder, rows[k & ~step], rows[k | step], [pick + (k & step) for pick in picks])
                for k in range(LANES)
            ]
        for number, vector in enumerate(rows):
            builder.store(vector, row(q, q_stride, number), align=8)

    return numba.void(source, numba.int64, target, numba.int64), emits(generate)
