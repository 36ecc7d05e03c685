"""The two passes for any format. They walk a plan chunk by chunk, so main memory is crossed only once.

Buffers arrive as addresses, 0 for none, with strides in bytes. Threads split the work by `part` of `parts`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from ..formats import Dithering, Format, Natural, RandK, Raw, Rotated
from ..plan import FLAG, NUMEL, PAYLOAD, SALT, SHIFT, VALUE
from ..verdicts import OVERFLOW, PLAIN, SILENT
from . import dithering, floats, natural, rand_k, raw, rotated
from .message import Message
from .support import CHUNK, OPTIONS, WORK_BYTES, Array, address_of, at, entry_point, jit, message_key

_MODULES = {Raw: raw, RandK: rand_k, Natural: natural, Dithering: dithering, Rotated: rotated}
_STEP = CHUNK // 2  # of encoding, whose values and shifts share the first-level cache with the chunk


def _by_format(name: str) -> Callable[..., Any]:
    """The function `name` of the format's module, chosen while compiling. False if it has none."""

    def chosen(fmt: Any, *args: Any) -> Any:
        raise TypeError("This function exists only in compiled code.")

    def choose(fmt: Any, *args: Any) -> Callable[..., bool]:
        function = getattr(_MODULES[fmt.instance_class], name, None)

        def call(fmt: Any, *args: Any) -> bool:
            function(fmt, *args)  # type: ignore[misc]
            return True

        return call if function else lambda fmt, *args: False

    overload(chosen, jit_options=OPTIONS, strict=False)(choose)
    return chosen


_survey, _encode, _decode = map(_by_format, ("survey", "encode", "decode"))


@jit
def _scratch(chunks: int, itemsize: int) -> tuple[Array, int, int]:
    """Memory that the caller must keep alive, and in it the aligned addresses of work space and chunks."""
    memory = np.empty(64 + WORK_BYTES + chunks * CHUNK * itemsize, np.uint8)
    work = (address_of(memory) + 63) & -64
    return memory, work, work + WORK_BYTES


@jit
def _share(numel: int, index: int, part: int, parts: int) -> tuple[int, int]:
    """This thread's stretch of a piece. Turns rotate, so that small pieces are spread out too."""
    chunks, turn = (numel + CHUNK - 1) // CHUNK, (part + index) % parts
    return chunks * turn // parts * CHUNK, min(numel, chunks * (turn + 1) // parts * CHUNK)


@jit
def _load(
    chunk: Array, values: int, kind: int, shifts: int, start: int, factor: Any, limit: Any, peaks: Array
) -> bool:
    """Fill `chunk` with values * factor - shifts, raise the `peaks`, and tell whether all is below `limit`."""
    source = floats.read(values, kind, start, chunk)
    if kind >= floats.HALF:  # widened in place, and a loop over overlapping arrays would not be vectorized
        source = at(address_of(chunk) + CHUNK * chunk.itemsize, len(chunk), chunk.dtype)
        floats.write(chunk, address_of(source), 0, 0)
    sound = np.int32(0)
    if shifts:
        shift = at(shifts + start * chunk.itemsize, len(chunk), chunk.dtype)
        top, top_shift = peaks[0], peaks[1]
        for i in range(len(chunk)):
            gradient, old = source[i] * factor, shift[i]
            top, top_shift = max(top, floats.magnitude(gradient)), max(top_shift, floats.magnitude(old))
            value = gradient - old
            chunk[i], sound = value, np.int32(sound + np.int32(abs(value) < limit))
        peaks[0], peaks[1] = top, top_shift
    else:
        for i in range(len(chunk)):
            value = source[i] * factor
            chunk[i], sound = value, np.int32(sound + np.int32(abs(value) < limit))
    return sound == len(chunk)


@entry_point
def encode(
    fmt: Format, table: Array, numbers: tuple[int, ...], factor: Any, limit: Any, part: int, parts: int
) -> Array:
    """See `plan.Encoding`. Threads share the flags, so with several the caller must preset those."""
    base, rank, rows, kind, in_order, values, values_stride, shifts, shifts_stride, wire, wire_stride = (
        numbers[:-1]
    )
    dtype = np.array([factor]).dtype
    size = np.empty(0, dtype).itemsize
    value_size = 2 if kind >= floats.HALF else size
    memory, work, buffer = _scratch(3, size)
    cursor, all_peaks = buffer + 2 * CHUNK * size, numbers[-1]
    bits = np.array([floats.magnitude(factor)]).dtype
    for row in range(rows):
        for index in range(len(table)):
            piece = table[index]
            numel = piece[NUMEL]
            low, high = _share(numel, index + row, part, parts)
            if in_order:
                low, high = 0, numel if (index + row) % parts == part else 0
            source = values + row * values_stride + piece[VALUE] * value_size
            shift = shifts + row * shifts_stride + piece[SHIFT] * size if shifts else 0
            payload = wire + row * wire_stride + piece[PAYLOAD]
            key = message_key(base, piece[SALT], rank + row)
            message = Message(payload, numel, key, (piece[-3], piece[-2], piece[-1]), kind, work, cursor)
            at(cursor, 4, np.int64)[:] = 0
            flag = at(wire + row * wire_stride + piece[FLAG], 1, np.uint8)
            if parts == 1:
                flag[0] = PLAIN
            place = ((part * rows + row) * len(table) + index) * 2 * size
            peaks = at(all_peaks + place if all_peaks else cursor + 32, 2, bits)
            for surveying in range(in_order, -1, -1):
                for start in range(low, high, _STEP):
                    chunk = at(buffer, min(_STEP, high - start), dtype)
                    if not _load(chunk, source, kind, shift, start, factor, limit, peaks):
                        flag[0] = OVERFLOW
                    if surveying:
                        _survey(fmt, chunk, message)
                        continue
                    next_values = source + (start + _STEP) * value_size
                    next_shift = shift + (start + _STEP) * size if shift else buffer
                    _encode(fmt, chunk, start, message, (next_values, next_shift, buffer))
    return memory


@jit
def _move(shift: int, message: Array, rate: Any) -> None:
    target = at(shift, len(message), message.dtype)
    for i in range(len(message)):
        target[i] += message[i] * rate


@jit
def _finish(total: Array, share: Any, mean: int, rate: Any, scale: Any, result: Array) -> None:
    if mean:
        shift = at(mean, len(total), total.dtype)
        for i in range(len(total)):
            average, old = total[i] * share, shift[i]
            result[i] = (old + average) * scale
            shift[i] = old + average * rate
    else:
        for i in range(len(total)):
            result[i] = total[i] * share * scale


@entry_point
def combine(
    fmt: Format, table: Array, numbers: tuple[int, ...], rate: Any, scale: Any, part: int, parts: int
) -> Array:
    """See `plan.Combining`."""
    base, rank, rows, kind, wire, wire_stride, out, mean, own, own_stride, own_row, own_rows, verdicts = (
        numbers
    )
    dtype = np.array([rate]).dtype
    size, share = np.empty(0, dtype).itemsize, dtype.type(1 / rows)
    value_size = 2 if kind >= floats.HALF else size
    memory, work, buffer = _scratch(2 + (32 * rows + CHUNK - 1) // CHUNK, size)
    cursors = buffer + 2 * CHUNK * size
    for index in range(len(table)):
        piece = table[index]
        numel, settings = piece[NUMEL], (piece[-3], piece[-2], piece[-1])
        verdict = np.int64(at(verdicts + index, 1, np.uint8)[0]) if verdicts else PLAIN
        paced = rate * dtype.type(0.5 ** (verdict - PLAIN))
        at(cursors, 4 * rows, np.int64)[:] = 0
        low, high = _share(numel, index, part, parts)
        for start in range(low, high, CHUNK):
            count, place = min(CHUNK, high - start), (piece[SHIFT] + start) * size
            total, other = at(buffer, count, dtype), at(buffer + CHUNK * size, count, dtype)
            target = out + (piece[VALUE] + start) * value_size if out else buffer
            result = at(target, count, dtype) if out and kind < floats.HALF else other
            if not SILENT < verdict < OVERFLOW:
                result[:] = 0 if verdict == SILENT else np.nan
            else:
                for row in range(rows):
                    key = message_key(base, piece[SALT], rank + row)
                    payload = wire + row * wire_stride + piece[PAYLOAD]
                    message = Message(payload, numel, key, settings, kind, work, cursors + 32 * row)
                    mine = own + (row - own_row) * own_stride + place if 0 <= row - own_row < own_rows else 0
                    ahead = (
                        mine if mine else buffer,
                        mean + place if mean and row == max(0, rows - 2) else buffer,
                        target if row == rows - 1 else buffer,
                    )
                    decoded = other if row else total
                    _decode(fmt, decoded, start, message, ahead)
                    if mine:
                        _move(mine, decoded, paced)
                    if row:
                        _move(buffer, other, dtype.type(1))
                _finish(total, share, mean + place if mean else 0, paced, scale, result)
            if out:
                floats.write(result, target, kind, 0)
    return memory
