"""Pointers and vector registers for Numba.

LLVM's own vectoriser guards each loop with overlap checks and scalar tails, which cost more than the arithmetic
on rows of ten or thirty entries. Explicit vectors on padded rows have neither. LLVM maps them onto whatever
registers the processor has.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from qlbm_tn.backends.cpu import native
from qlbm_tn.backends.cpu.jit import inlined, types_of

Ptr: TypeAlias = Any  # a bare pointer. A function's letters say to what.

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


def _operation(signature: str, vector: Any = VECTOR) -> Callable[[Callable[..., Any]], Any]:
    """Make a function of compiled code from one that is given LLVM's builder and the arguments, and emits its work.

    The letters are those of ``jit.helper``. V is a ``vector``, and P whatever pointer is given first.
    """
    result, letters = signature.rstrip(")").split("(")

    def decorate(emit: Callable[..., Any]) -> Any:
        def typed(typing: Any, *given: Any) -> Any:
            kinds = [vector if x == "V" else given[0] if x == "P" else types_of(x)[0] for x in result + letters]
            return kinds[0](*kinds[1:]), lambda context, builder, _, arguments: emit(builder, *arguments)

        return intrinsic(functools.wraps(emit)(typed))  # so Numba reads the arguments of ``emit``

    return decorate


def _address(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), REGISTER.as_pointer())


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes))


def in_every_lane(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), None), value, ir.IntType(32)(0))
    return _shuffle(builder, one, one, [0] * LANES)


def _call(builder: Any, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def fused(builder: Any, *vectors: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.v{LANES}f64", REGISTER, vectors)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_operation("P(Pi)")
def at(builder: Any, pointer: Any, offset: Any) -> Any:
    """``pointer + offset``."""
    return builder.gep(pointer, [offset])


@_operation("I(P)")
def integers(builder: Any, pointer: Any) -> Any:
    """The same address, as that of integers."""
    return builder.bitcast(pointer, ir.IntType(64).as_pointer())


@_operation("V(Pii)")
def load_some(builder: Any, pointer: Any, offset: Any, count: Any) -> Any:
    """The first ``count`` lanes, and zeros. No memory beyond those is touched."""
    mask = builder.icmp_signed("<", _NUMBERS, in_every_lane(builder, count))
    arguments = [_address(builder, pointer, offset), ir.IntType(32)(8), mask, ir.Constant(REGISTER, None)]
    return _call(builder, f"llvm.masked.load.v{LANES}f64.p0", REGISTER, arguments)


@_operation("V(Pi)")
def load(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.load(_address(builder, pointer, offset), align=8, typ=REGISTER)


@_operation("v(PiV)")
def store(builder: Any, pointer: Any, offset: Any, vector: Any) -> None:
    builder.store(vector, _address(builder, pointer, offset), align=8)


@_operation("v(PiV)")
def store_past_caches(builder: Any, pointer: Any, offset: Any, vector: Any) -> None:
    """At an aligned address, without reading its cache line first. Other threads see it after a ``fence``."""
    stored = builder.store(vector, _address(builder, pointer, offset), align=8 * LANES)
    stored.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))


@_operation("v()")
def fence(builder: Any) -> None:
    builder.fence("seq_cst")


@_operation("v(Pii)")
def publish(builder: Any, pointer: Any, offset: Any, value: Any) -> None:
    """Store an integer. A thread that gets it from ``received`` also sees all that was written before."""
    builder.store_atomic(value, builder.gep(pointer, [offset]), "release", 8)


@_operation("i(Pi)")
def received(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.load_atomic(builder.gep(pointer, [offset]), "acquire", 8, typ=ir.IntType(64))


@_operation("v()")
def give_way(builder: Any) -> None:
    """Let another thread have this core, on a system that has the call."""
    if os.name == "posix":
        _call(builder, "sched_yield", ir.IntType(32), [])


@_operation("V(Pi)")
def load_flags(builder: Any, pointer: Any, offset: Any) -> Any:
    """Booleans, as zeros and ones."""
    flags = ir.VectorType(ir.IntType(8), LANES)
    address = builder.bitcast(builder.gep(pointer, [offset]), flags.as_pointer())
    return builder.uitofp(builder.load(address, align=1, typ=flags), REGISTER)


@_operation("D()")
def stack_strip(builder: Any) -> Any:
    """Room for ``_STRIP_REGISTERS`` registers, on the caller's stack."""
    return builder.bitcast(cgutils.alloca_once(builder, REGISTER, _STRIP_REGISTERS), ir.DoubleType().as_pointer())


@_operation("v(Pi)")
def prefetch(builder: Any, pointer: Any, offset: Any) -> None:
    """Start loading a cache line. The processor does not foresee a walk down the rows of a large matrix."""
    address, word = builder.bitcast(builder.gep(pointer, [offset]), cgutils.voidptr_t), ir.IntType(32)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, word(0), word(2), word(1)])


@_operation("d(Pi)")
def read(builder: Any, pointer: Any, offset: Any) -> Any:
    """``pointer[offset]``, in a loop that LLVM must leave scalar: its gathers are slower than plain loads."""
    return builder.load_atomic(builder.gep(pointer, [offset]), "unordered", 8, typ=ir.DoubleType())


@_operation("v()")
def keep_rolled(builder: Any) -> None:
    """In a loop of few turns, which LLVM must not unroll: the branches for the remainder cost more than that saves."""
    nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
    builder.call(nothing, [], attrs=("convergent", "nounwind"))


@_operation("V(d)")
def splat(builder: Any, value: Any) -> Any:
    """``value`` in every lane."""
    return in_every_lane(builder, value)


@_operation("V(VVV)")
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""
    return fused(builder, a, b, c)


@_operation("V(VV)")
def plus(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


@_operation("V(VV)")
def times(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b)


@_operation("V(VV)")
def minus(builder: Any, a: Any, b: Any) -> Any:
    return builder.fsub(a, b)


@_operation("V(Vi)")
def from_lane(builder: Any, vector: Any, first: Any) -> Any:
    """With zeros in the lanes before ``first``."""
    before = builder.icmp_signed("<", _NUMBERS, in_every_lane(builder, first))
    return builder.select(before, ir.Constant(REGISTER, None), vector)


@_operation("d(V)")
def lane_sum(builder: Any, vector: Any) -> Any:
    for bit in reversed(range(LANES.bit_length() - 1)):
        vector = builder.fadd(vector, _shuffle(builder, vector, vector, [lane ^ (1 << bit) for lane in range(LANES)]))
    return builder.extract_element(vector, ir.IntType(32)(0))


@_operation("V(ViV)")
def keep_larger(builder: Any, vector: Any, column: Any, best: Any) -> Any:
    """In each lane, ``best`` or the entry of ``vector``, tagged with its column. NaN is never kept."""
    bits = builder.and_(builder.bitcast(vector, _NUMBERS.type), ir.Constant(_NUMBERS.type, [~_TAG] * LANES))
    tagged = builder.or_(bits, builder.add(_NUMBERS, in_every_lane(builder, column)))
    return _larger(builder, builder.bitcast(tagged, REGISTER), best)


@_operation("i(V)")
def largest_column(builder: Any, best: Any) -> Any:
    """The tag of the largest lane that ``keep_larger`` kept."""
    for bit in reversed(range(LANES.bit_length() - 1)):
        best = _larger(builder, best, _shuffle(builder, best, best, [lane ^ (1 << bit) for lane in range(LANES)]))
    bits = builder.bitcast(builder.extract_element(best, ir.IntType(32)(0)), ir.IntType(64))
    return builder.and_(bits, bits.type(_TAG))


@_operation("v(PiPi)")
def transpose_tile(builder: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> None:
    """One square of ``LANES`` rows. Each round swaps one bit of the row number with that of the lane."""

    def row(pointer: Any, stride: Any, number: int) -> Any:
        return _address(builder, pointer, builder.mul(stride, stride.type(number)))

    rows = [builder.load(row(source, source_stride, number), align=8, typ=REGISTER) for number in range(LANES)]
    for step in (1 << bit for bit in range(LANES.bit_length() - 1)):
        picks = [(lane & ~step) + (LANES if lane & step else 0) for lane in range(LANES)]
        pairs = [(rows[k & ~step], rows[k | step], [pick + (k & step) for pick in picks]) for k in range(LANES)]
        rows = [_shuffle(builder, *pair) for pair in pairs]
    for number, vector in enumerate(rows):
        builder.store(vector, row(target, target_stride, number), align=8)


@functools.cache
def run_of(count: int) -> tuple[Any, ...]:
    """``load``, ``store``, ``splat``, ``fma`` and ``plus`` for several registers side by side.

    A loop that is written once with these is compiled for each count, and keeps the whole run in registers.
    """
    operation = functools.partial(_operation, vector=numba.types.UniTuple(VECTOR, count))

    def each(builder: Any, emit: Callable[..., Any], *runs: Any) -> Any:
        registers = [emit(*(builder.extract_value(run, j) for run in runs)) for j in range(count)]
        return cgutils.pack_array(builder, registers)

    def places(builder: Any, pointer: Any, offset: Any) -> list[Any]:
        return [_address(builder, builder.gep(pointer, [offset]), offset.type(j * LANES)) for j in range(count)]

    def load_run(builder: Any, pointer: Any, offset: Any) -> Any:
        registers = [builder.load(place, align=8, typ=REGISTER) for place in places(builder, pointer, offset)]
        return cgutils.pack_array(builder, registers)

    def store_run(builder: Any, pointer: Any, offset: Any, run: Any) -> None:
        for j, place in enumerate(places(builder, pointer, offset)):
            builder.store(builder.extract_value(run, j), place, align=8)

    return (
        operation("V(Pi)")(load_run),
        operation("v(PiV)")(store_run),
        operation("V(d)")(lambda builder, value: cgutils.pack_array(builder, [in_every_lane(builder, value)] * count)),
        operation("V(VVV)")(lambda builder, a, b, c: each(builder, functools.partial(fused, builder), a, b, c)),
        operation("V(VV)")(lambda builder, a, b: each(builder, builder.fadd, a, b)),
    )


def by_length(loop: Callable[[int], Any]) -> Any:
    """Compile ``loop(registers)`` for runs of one to three. The result takes it across the columns up to ``stop``.

    A loop gets the first column of its run, and then the ``arguments``. A run of one never follows one of three.
    """
    one, two, three = map(loop, (1, 2, 3))

    @inlined
    def across(column: int, stop: int, arguments: Any) -> None:
        while column < stop:
            length = 2 * LANES if stop - column == 4 * LANES else min(stop - column, 3 * LANES)
            if length == LANES:
                one(column, *arguments)
            elif length == 2 * LANES:
                two(column, *arguments)
            else:
                three(column, *arguments)
            column += length

    return across
