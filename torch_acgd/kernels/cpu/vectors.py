"""Explicit SIMD for numba: a thin layer that writes LLVM vector instructions, which LLVM lowers for any CPU.

All of this runs while a kernel compiles. A Python loop over `Vector`s becomes straight-line code.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

I8, I16, I32, I64, F32 = *map(ir.IntType, (8, 16, 32, 64)), ir.FloatType()
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# What numba's target has: 512-bit vectors, or else x86's 256-bit ones. Only the speed depends on that, and no bit.
WIDE = "+avx512bw" in _FEATURES
AVX2 = "+avx2" in _FEATURES and not WIDE


class Vector:
    """An LLVM value with operators. It may be a scalar, as addresses and loop counters are."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value, self.type = builder, value, value.type
        self.element = getattr(self.type, "element", self.type)
        self.lanes: int = getattr(self.type, "count", 1)

    def like(self, number: "Vector | float") -> "Vector":
        """`number` in every lane."""
        if isinstance(number, Vector):
            return number
        if self.element != F32:
            half = 1 << (self.element.width - 1)
            number = (int(number) + half) % (2 * half) - half
        return Vector(self.builder, self.type([number] * self.lanes if self.lanes > 1 else number))

    def apply(self, name: str, *args: Any) -> "Vector":
        values = [arg.value if isinstance(arg, Vector) else arg for arg in args]
        return Vector(self.builder, getattr(self.builder, name)(*values))

    def _binary(self, name: str, other: "Vector | float") -> "Vector":
        return self.apply("f" + name if self.element == F32 else name, self, self.like(other))

    def __add__(self, other: "Vector | float") -> "Vector":
        return self._binary("add", other)

    def __sub__(self, other: "Vector | float") -> "Vector":
        return self._binary("sub", other)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self._binary("mul", other)

    def __and__(self, other: "Vector | int") -> "Vector":
        return self._binary("and_", other)

    def __or__(self, other: "Vector | int") -> "Vector":
        return self._binary("or_", other)

    def __xor__(self, other: "Vector | int") -> "Vector":
        return self._binary("xor", other)

    def __lshift__(self, other: int) -> "Vector":
        return self._binary("shl", other)

    def __rshift__(self, other: int) -> "Vector":
        return self._binary("lshr", other)

    def __gt__(self, other: "Vector | float") -> "Vector":
        compare = "fcmp_ordered" if self.element == F32 else "icmp_signed"
        return self.apply(compare, ">", self, self.like(other))

    def settled(self) -> "Vector":
        """The same, computed by this point and not later, in a way that LLVM cannot look into."""
        if not AVX2:
            return self
        return self.apply("asm", ir.FunctionType(self.type, [self.type]), "", "=x,0", [self.value], True)

    def is_zero(self) -> "Vector":
        return self.apply("fcmp_ordered" if self.element == F32 else "icmp_signed", "==", self, self.like(0))

    def has_bit(self, bit: int) -> "Vector":
        return self.apply("icmp_signed", "!=", self & (1 << bit), self.like(0))

    def select(self, if_true: "Vector", if_false: "Vector") -> "Vector":
        return self.apply("select", self, if_true, if_false)

    def bit_mask(self, bit: int) -> "Vector":
        """All ones in the lanes where `bit` is set."""
        top = self.element.width - 1
        return (self << (top - bit))._binary("ashr", top)

    def cast(self, how: str, element: Any) -> "Vector":
        return self.apply(how, self, ir.VectorType(element, self.lanes) if self.lanes > 1 else element)

    def call(self, name: str, *others: "Vector") -> "Vector":
        """One of LLVM's floating-point intrinsics."""
        return self.intrinsic(f"{name}.v{self.lanes}f32", self.type, self, *others)

    def intrinsic(self, name: str, returns: Any, *args: Any) -> "Vector":
        values = [arg.value if isinstance(arg, Vector) else arg for arg in args]
        signature = ir.FunctionType(returns, [value.type for value in values])
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}")
        return self.apply("call", function, values)

    def look_up(self, element: Any, table: Sequence[int]) -> "Vector":
        """``table[lane]`` for each lane, from a table as long as the vector. On x86 it is one instruction."""
        result = entries = Vector(self.builder, ir.VectorType(element, self.lanes)(list(table)))
        for lane in map(I32, range(self.lanes)):
            entry = self.apply("extract_element", entries, self.apply("extract_element", self, lane))
            result = self.apply("insert_element", result, entry, lane)
        return result

    def look_up_bytes(self, table: Sequence[int]) -> "Vector":
        """``table[byte]`` for each byte of 256 bits, from a table of 16. It needs AVX2."""
        kind = ir.VectorType(I8, 32)
        found = self.intrinsic(
            "x86.avx2.pshuf.b", kind, kind([*table] * 2), self.apply("bitcast", self, kind)
        )
        return self.apply("bitcast", found, self.type)

    def times_sign(self, other: "Vector") -> "Vector":
        """For 256 bits of integers. It needs AVX2."""
        return self.intrinsic(f"x86.avx2.psign.{'w' if self.element == I16 else 'd'}", self.type, self, other)

    def shuffle(self, other: "Vector", lanes: Sequence[int]) -> "Vector":
        return self.apply("shuffle_vector", self, other, ir.VectorType(I32, len(lanes))(list(lanes)))

    def part(self, start: int, lanes: int) -> "Vector":
        return self.shuffle(self, range(start, start + lanes))

    def broadcast(self, lanes: int) -> "Vector":
        one = self.apply("insert_element", ir.VectorType(self.type, lanes)(None), self, I32(0))
        return one.shuffle(one, [0] * lanes)

    def load(self, element: Any, lanes: int, mask: "Vector | None" = None) -> "Vector":
        """Read from this address. With a `mask`, it reads only those lanes of floats, and the others are zeros."""
        kind = ir.VectorType(element, lanes) if lanes > 1 else element
        if mask is None:
            return Vector(self.builder, self.builder.load(self._pointer(kind), align=1))
        return self.intrinsic(
            f"masked.load.v{lanes}f32.p0", kind, self._pointer(kind), I32(1), mask, kind(None)
        )

    def store(self, vector: "Vector", mask: "Vector | None" = None) -> None:
        """Write to this address. With a `mask`, it writes only those lanes of floats."""
        pointer = self._pointer(vector.type)
        if mask is None:
            self.builder.store(vector.value, pointer, align=1)
        else:
            self.intrinsic(
                f"masked.store.v{vector.lanes}f32.p0", ir.VoidType(), vector, pointer, I32(1), mask
            )

    def prefetch(self) -> None:
        """Start moving this address into the second-level cache. It never faults."""
        self.intrinsic("prefetch.p0", ir.VoidType(), self._pointer(ir.IntType(8)), I32(0), I32(2), I32(1))

    def _pointer(self, kind: Any) -> Any:
        return self.builder.inttoptr(self.value, kind.as_pointer())


class Variable:
    """A vector that starts as zeros, and that a loop may change."""

    def __init__(self, builder: Any, element: Any, lanes: int) -> None:
        self._builder = builder
        self._slot = cgutils.alloca_once_value(builder, ir.VectorType(element, lanes)(None))

    def get(self) -> Vector:
        return Vector(self._builder, self._builder.load(self._slot))

    def set(self, vector: Vector) -> None:
        self._builder.store(vector.value, self._slot)


@contextmanager
def loop(builder: Any, stop: Vector | int, start: Vector | int = 0, step: int = 1) -> Iterator[Vector]:
    """A loop in the generated code."""
    bounds = (each.value if isinstance(each, Vector) else I64(each) for each in (start, stop, step))
    with cgutils.for_range_slice(builder, *bounds, intp=I64) as (index, _):
        yield Vector(builder, index)


def fence(builder: Any) -> None:
    """Keep LLVM from moving loads and stores across this point. It would start them all early, and then spill."""
    if not WIDE:  # which has twice the registers
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "~{memory}", [], side_effect=True)


def kernel(returns: str = "void") -> Callable[[Callable[..., Vector | None]], Any]:
    """Make a function of `Vector`s a numba function of one tuple of numbers, which `returns` a numba type."""

    def decorate(body: Callable[..., Vector | None]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            count = len(signature.args[0])
            result = body(*(Vector(builder, builder.extract_value(args[0], i)) for i in range(count)))
            return context.get_dummy_value() if result is None else result.value

        return intrinsic(lambda typing, numbers: (getattr(types, returns)(numbers), emit))

    return decorate


def butterflies(rows: list[Vector]) -> list[Vector]:
    """The Hadamard transform across a power of two of vectors, depth first so that few are live at once."""
    if len(rows) == 1:
        return rows
    half = len(rows) // 2
    pairs = list(zip(butterflies(rows[:half]), butterflies(rows[half:]), strict=True))
    results = [(a + b, a - b) for a, b in pairs]
    return [total for total, _ in results] + [difference for _, difference in results]


def join(vectors: Sequence[Vector]) -> Vector:
    """Lay a power of two of vectors end to end."""
    if len(vectors) == 1:
        return vectors[0]
    half = len(vectors) // 2
    return join(vectors[:half]).shuffle(join(vectors[half:]), range(len(vectors) * vectors[0].lanes))


def transpose_squares(rows: list[Vector]) -> list[Vector]:
    """Transpose the square matrix in each 128 bits of the vectors; such shuffles are the cheap ones."""
    side, lanes = len(rows), rows[0].lanes
    width = 1
    while width < side:
        masks = [
            [
                source + square + part + run + i
                for square in range(0, lanes, side)
                for run in range(0, side // 2, width)
                for source in (0, lanes)
                for i in range(width)
            ]
            for part in (0, side // 2)
        ]
        rows = [
            rows[group + i].shuffle(rows[group + i + width], mask)
            for group in range(0, side, 2 * width)
            for i in range(width)
            for mask in masks
        ]
        width *= 2
    return rows


def load_four(address: Vector, stride: int, element: Any, lanes: int) -> list[Vector]:
    """Read 4 words from each of `lanes` rows, `stride` bytes apart, so that each row becomes a lane."""
    fours = [(address + row * stride).load(element, 4) for row in range(lanes)]
    return transpose_squares([join(fours[i::4]) for i in range(4)])


def load_transposed(address: Vector, stride: int, element: Any, lanes: int) -> list[Vector]:
    """The same for 8 words."""
    return [column for offset in (0, 16) for column in load_four(address + offset, stride, element, lanes)]


def lanes_to_rows(vectors: list[Vector], count: int) -> list[Vector]:
    """For each of the first `count` lanes, its values in eight vectors, and then those of the lane `count` further."""
    lanes, side = vectors[0].lanes, 8 if vectors[0].element == I16 else 4
    low = transpose_squares(vectors[:side])
    high = low if side == 8 else transpose_squares(vectors[side:])
    rows = []
    for first in range(0, count, side):
        starts = [
            start + source * lanes for start in range(first, lanes, count) for source in range(8 // side)
        ]
        mask = [start + i for start in starts for i in range(side)]
        rows += [low[i].shuffle(high[i], mask) for i in range(side)]
    return rows
