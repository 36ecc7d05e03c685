"""The two passes for any format. They walk a plan chunk by chunk, so main memory is crossed only once.

Buffers arrive as addresses, with 0 for none. Each call does the share of one `thread` out of `threads`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ..flags import OK, OVERFLOW, ZERO
from ..formats import Dithering, Format, Natural, RandK, Raw, Rotated
from ..plan import FLAG, NUMEL, PAYLOAD, SALT, SHIFT, VALUE
from . import dithering, floats, natural, rand_k, raw, rotated
from .message import Message
from .support import CHUNK, OPTIONS, WORK_BYTES, Array, address_of, at, entry_point, jit, message_key

_MODULES = {Raw: raw, RandK: rand_k, Natural: natural, Dithering: dithering, Rotated: rotated}
_STEP = CHUNK // 2  # of encoding, whose values and shifts share the first-level cache with the chunk


class Rows(NamedTuple):
    address: int
    stride: int  # in bytes
    length: int  # the number of rows


class Wire(NamedTuple):
    messages: Rows
    seed: int
    rank: int  # of the first message
    kind: int  # the gradient's dtype, as in `floats`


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
def _share(numel: int, index: int, thread: int, threads: int) -> tuple[int, int]:
    """This thread's range of segment `index`. The order of the threads rotates, to spread small segments too."""
    chunks, place = (numel + CHUNK - 1) // CHUNK, (thread + index) % threads
    return chunks * place // threads * CHUNK, min(numel, chunks * (place + 1) // threads * CHUNK)


@jit
def _load(
    chunk: Array, values: int, kind: int, shifts: int, start: int, factor: Any, limit: Any, peaks: Array
) -> bool:
    """Fill `chunk` with values * factor - shifts, raise the `peaks`, and tell whether all is below `limit`."""
    source = floats.read(values, kind, start, chunk)
    if kind >= floats.HALF:  # widened in place, and a loop over overlapping arrays would not be vectorized
        source = at(address_of(chunk) + CHUNK * chunk.itemsize, len(chunk), chunk.dtype)
        floats.write(chunk, address_of(source), 0, 0)
    in_range = np.int32(0)
    if shifts:
        shift = at(shifts + start * chunk.itemsize, len(chunk), chunk.dtype)
        top, top_shift = peaks[0], peaks[1]
        for i in range(len(chunk)):
            gradient, old = source[i] * factor, shift[i]
            top, top_shift = max(top, floats.magnitude(gradient)), max(top_shift, floats.magnitude(old))
            value = gradient - old
            chunk[i], in_range = value, np.int32(in_range + np.int32(abs(value) < limit))
        peaks[0], peaks[1] = top, top_shift
    else:
        for i in range(len(chunk)):
            value = source[i] * factor
            chunk[i], in_range = value, np.int32(in_range + np.int32(abs(value) < limit))
    return in_range == len(chunk)


@entry_point
def encode(
    fmt: Format,
    table: Array,
    wire: Wire,
    values: Rows,
    shifts: Rows,
    all_peaks: int,
    survey_first: bool,
    factor: Any,
    limit: Any,
    thread: int,
    threads: int,
) -> Array:
    """See `plan.Encoding`. Threads share the flags, so with several the caller must preset those."""
    dtype, kind = np.array([factor]).dtype, wire.kind
    size = np.empty(0, dtype).itemsize
    value_size = 2 if kind >= floats.HALF else size
    memory, work, buffer = _scratch(3, size)
    cursor = buffer + 2 * CHUNK * size
    bits = np.array([floats.magnitude(factor)]).dtype
    for row in range(values.length):
        for index in range(len(table)):
            segment = table[index]
            numel, settings = segment[NUMEL], (segment[-3], segment[-2], segment[-1])
            low, high = _share(numel, index + row, thread, threads)
            if survey_first:  # then one thread takes the whole segment
                low, high = 0, numel if (index + row) % threads == thread else 0
            source = values.address + row * values.stride + segment[VALUE] * value_size
            shift = shifts.address + row * shifts.stride + segment[SHIFT] * size if shifts.address else 0
            sent = wire.messages.address + row * wire.messages.stride
            key = message_key(wire.seed, segment[SALT], wire.rank + row)
            message = Message(sent + segment[PAYLOAD], numel, key, settings, kind, work, cursor)
            at(cursor, 4, np.int64)[:] = 0
            flag = at(sent + segment[FLAG], 1, np.uint8)
            if threads == 1:
                flag[0] = OK
            place = ((thread * values.length + row) * len(table) + index) * 2 * size
            peaks = at(all_peaks + place if all_peaks else cursor + 32, 2, bits)
            for passes_left in range(2 if survey_first else 1, 0, -1):
                for start in range(low, high, _STEP):
                    chunk = at(buffer, min(_STEP, high - start), dtype)
                    if not _load(chunk, source, kind, shift, start, factor, limit, peaks):
                        flag[0] = OVERFLOW
                    if passes_left == 2:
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
    fmt: Format,
    table: Array,
    wire: Wire,
    out: int,
    mean: int,
    own: Rows,
    own_row: int,
    flags: int,
    rate: Any,
    scale: Any,
    thread: int,
    threads: int,
) -> Array:
    """See `plan.Combining`."""
    rows, kind = wire.messages.length, wire.kind
    dtype = np.array([rate]).dtype
    size, share = np.empty(0, dtype).itemsize, dtype.type(1 / rows)
    value_size = 2 if kind >= floats.HALF else size
    memory, work, buffer = _scratch(2 + (32 * rows + CHUNK - 1) // CHUNK, size)
    cursors = buffer + 2 * CHUNK * size
    for index in range(len(table)):
        segment = table[index]
        numel, settings = segment[NUMEL], (segment[-3], segment[-2], segment[-1])
        flag = np.int64(at(flags + index, 1, np.uint8)[0]) if flags else OK
        damped_rate = rate * dtype.type(0.5 ** (flag - OK))
        at(cursors, 4 * rows, np.int64)[:] = 0
        low, high = _share(numel, index, thread, threads)
        for start in range(low, high, CHUNK):
            count, place = min(CHUNK, high - start), (segment[SHIFT] + start) * size
            total, other = at(buffer, count, dtype), at(buffer + CHUNK * size, count, dtype)
            target = out + (segment[VALUE] + start) * value_size if out else buffer
            result = at(target, count, dtype) if out and kind < floats.HALF else other
            if not ZERO < flag < OVERFLOW:
                result[:] = 0 if flag == ZERO else np.nan
            else:
                for row in range(rows):
                    key = message_key(wire.seed, segment[SALT], wire.rank + row)
                    payload = wire.messages.address + row * wire.messages.stride + segment[PAYLOAD]
                    message = Message(payload, numel, key, settings, kind, work, cursors + 32 * row)
                    is_own = 0 <= row - own_row < own.length
                    mine = own.address + (row - own_row) * own.stride + place if is_own else 0
                    ahead = (
                        mine if mine else buffer,
                        mean + place if mean and row == max(0, rows - 2) else buffer,
                        target if row == rows - 1 else buffer,
                    )
                    decoded = other if row else total
                    _decode(fmt, decoded, start, message, ahead)
                    if mine:
                        _move(mine, decoded, damped_rate)
                    if row:
                        _move(buffer, other, dtype.type(1))
                _finish(total, share, mean + place if mean else 0, damped_rate, scale, result)
            if out:
                floats.write(result, target, kind, 0)
    return memory
