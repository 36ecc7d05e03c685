"""What all CPU kernels share: compilation, raw memory, bit planes and the hash."""

import contextlib
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import caching, cgutils, event
from numba.extending import intrinsic

from ...utils.compat import set_numba_cache
from ..hashing import MASK63, MIX, RANK_STRIDE, ROUNDS

Array = np.ndarray
CHUNK = 4096  # elements handled at a time: a few chunks fit the first-level cache
WORK_BYTES = 7 * CHUNK  # scratch space that a format may use
OPTIONS = {"nogil": True, "error_model": "numpy"}
jit = numba.njit(**OPTIONS)
inlined = numba.njit(forceinline=True, **OPTIONS)


class _Announcer(event.Listener):
    """Compiling takes long enough to look like a hang, so it is announced, once."""

    waiting = True

    def on_start(self, started: Any) -> None:
        if self.waiting and started.data["dispatcher"].py_func.__module__.startswith("torch_acgd."):
            self.waiting = False
            logging.getLogger("torch_acgd").warning("torch_acgd is compiling and caching CPU kernels.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


class _Cache(caching.FunctionCache):
    """A damaged file, a full disk or a folder that has gone only costs a compilation."""

    def load_overload(self, *args: Any) -> Any:
        try:
            return super().load_overload(*args)
        except Exception:  # unpickling raises all kinds
            with contextlib.suppress(OSError):
                self.flush()  # an empty index, so that the new result can be kept
            return None

    def save_overload(self, *args: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*args)


def entry_point(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk where that is possible."""
    # numba only notices changes to the entry point's own file, so the cache's name covers all the others.
    folder = Path(__file__).parent
    shared = [folder.parent / f"{name}.py" for name in ("formats", "hashing", "plan", "flags", "zeros")]
    sources = sorted([*folder.glob("*.py"), *shared])
    function.__qualname__ += "_" + hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12]
    dispatcher = jit(function)
    with contextlib.suppress(RuntimeError):  # no cache folder is writable
        set_numba_cache(dispatcher, _Cache(function))
    return dispatcher


@intrinsic
def _pointer(typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), emit


@intrinsic
def trailing_zeros(typing: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.false_bit)

    return types.int64(types.int64), emit


@intrinsic
def count_ones(typing: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(args[0])


@jit
def at(address: int, count: int, dtype: Any) -> Array:
    """View memory as an array."""
    return numba.carray(_pointer(address), count, dtype)


@jit
def address_of(array: Array) -> Any:
    return np.int64(array.ctypes.data)


@jit
def message_key(base: int, salt: int, rank: int) -> Any:
    """`hashing.mix(hashing.message_seed(...))`."""
    return mix(np.uint64((base + salt + rank * RANK_STRIDE) & MASK63))


@jit
def mix(value: Any) -> Any:
    """`hashing.mix`, of a uint64."""
    value = value + np.uint64(MIX[0])
    value = (value ^ (value >> np.uint64(30))) * np.uint64(MIX[1])
    value = (value ^ (value >> np.uint64(27))) * np.uint64(MIX[2])
    return value ^ (value >> np.uint64(31))


@jit
def _round(state: Any, index: int, addend: Any) -> Any:
    state = np.uint32(state * np.uint32(ROUNDS[index][0]) + np.uint32(addend))
    return np.uint32(state ^ (state >> np.uint32(ROUNDS[index][1])))


@jit
def random_word(key: Any, position: int) -> Any:
    """One entry of `hashing.words`."""
    state = _round(_round(np.uint32(position), 0, key), 1, key >> np.uint64(32))
    return _round(_round(state, 2, 0), 3, 0)


@jit
def pack_plane(source: int, count: int, bit: int, plane: int) -> None:
    """Gather one bit of each of `count` bytes. The source must have room for 8 more."""
    at(source + count, 8, np.uint8)[:] = 0
    groups = (count + 7) >> 3
    eights, packed = at(source, groups, np.uint64), at(plane, groups, np.uint8)
    for i in range(groups):
        ones = (eights[i] >> np.uint64(bit)) & np.uint64(0x0101010101010101)
        packed[i] = (ones * np.uint64(0x0102040810204080)) >> np.uint64(56)


@jit
def unpack_plane(plane: int, count: int, bit: int, target: int) -> None:
    """Undo `pack_plane`. Bit 0 overwrites the target, and the others are added to it."""
    groups = (count + 7) >> 3
    eights, packed = at(target, groups, np.uint64), at(plane, groups, np.uint8)
    for i in range(groups):
        spread = (np.uint64(packed[i]) * np.uint64(0x0101010101010101)) & np.uint64(0x8040201008040201)
        ones = ((spread + np.uint64(0x7F7F7F7F7F7F7F7F)) >> np.uint64(7)) & np.uint64(0x0101010101010101)
        eights[i] = eights[i] | (ones << np.uint64(bit)) if bit else ones
