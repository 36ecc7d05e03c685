"""The two passes for any format. They walk a plan chunk by chunk, so main memory is crossed only once.

Buffers arrive as addresses, with 0 for none. Each call does the share of one `thread` out of `threads`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numba.extending import overload

from ..flags import OK, OVERFLOW, ZERO, factors
from ..formats import BLOCK, Balanced, Dithering, Format, Natural, RandK, Raw, Rotated
from ..plan import FLAG, NUMEL, PAYLOAD, SALT, SHIFT, VALUE
from . import balanced, dithering, floats, natural, rand_k, raw, rotated, rotated_tile
from .message import Message
from .support import CHUNK, OPTIONS, WORK_BYTES, Array, address_of, at, entry_point, jit, message_key

_MODULES = {
    Raw: raw,
    RandK: rand_k,
    Natural: natural,
    Dithering: dithering,
    Rotated: rotated,
    Balanced: balanced,
}
_STEP = rotated_tile.ENCODED_BLOCKS * BLOCK  # how many values are encoded at a time
_FACTORS = torch.stack(factors(torch.arange(256, device="cpu")), dim=1).numpy()  # for each flag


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
def _load(chunk: Array, source: Array, shift_address: int, factor: Any, peaks: Array) -> Any:
    """Fill `chunk` with source * factor - shifts, and raise the `peaks`. With shifts, count the source's nonzeros."""
    top, top_shift, top_difference, nonzeros = peaks[0], peaks[1], peaks[2], np.int32(0)
    if shift_address:
        shift = at(shift_address, len(chunk), chunk.dtype)
        for i in range(len(chunk)):
            gradient, old = source[i] * factor, shift[i]
            top, top_shift = max(top, floats.magnitude(gradient)), max(top_shift, floats.magnitude(old))
            value, nonzeros = gradient - old, np.int32(nonzeros + (gradient != 0))
            chunk[i], top_difference = value, max(top_difference, floats.magnitude(value))
    else:
        for i in range(len(chunk)):
            value = source[i] * factor
            chunk[i], top_difference = value, max(top_difference, floats.magnitude(value))
    peaks[0], peaks[1], peaks[2] = top, top_shift, top_difference
    return nonzeros


@entry_point
def encode(
    fmt: Format,
    table: Array,
    wire: Wire,
    values: Rows,
    shifts: Rows,
    all_peaks: int,
    all_nonzeros: int,
    survey_first: bool,
    band_size: int,
    factor: Any,
    limit: Any,
    thread: int,
    threads: int,
) -> Array:
    """See `plan.Encoding`. Threads share the flags, so with several the caller must preset those.

    With `survey_first`, the format sees a whole segment before it encodes any of it. With a `band_size` too, the
    segment stays in scratch space in between, with room after it for a float for each of its columns.
    """
    dtype, kind = np.array([factor]).dtype, wire.kind
    size = np.empty(0, dtype).itemsize
    value_size = 2 if kind >= floats.HALF else size
    memory, work, buffer = _scratch(4 + (band_size + CHUNK - 1) // CHUNK, size)
    spare, cursor, band = buffer + CHUNK * size, buffer + 2 * CHUNK * size, buffer + 3 * CHUNK * size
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
            place, nonzeros = (thread * values.length + row) * len(table) + index, 0
            peaks = at(all_peaks + place * 3 * size if all_peaks else cursor + 32, 3, bits)
            peaks[:] = 0
            for passes_left in range(2 if survey_first else 1, 0, -1):
                for start in range(low, high, _STEP):
                    count = min(_STEP, high - start)
                    chunk = at(band + start * size if band_size else buffer, count, dtype)
                    if passes_left == 2 or not band_size:
                        widened = floats.read(source, kind, start, at(spare, count, dtype))
                        found = _load(chunk, widened, shift + start * size if shift else 0, factor, peaks)
                        nonzeros += found if passes_left == 1 or band_size else 0
                    if passes_left == 2:
                        _survey(fmt, chunk, message)
                        continue
                    following = start + (numel if band_size else _STEP)  # the next band usually lies there
                    next_shift = shift + following * size if shift else buffer
                    _encode(fmt, chunk, start, message, (source + following * value_size, next_shift, buffer))
            if all_nonzeros:
                at(all_nonzeros + 8 * place, 1, np.int64)[0] = nonzeros
            if peaks[2] >= floats.magnitude(limit):
                flag[0] = OVERFLOW
    return memory


@jit
def _move(shift: int, message: Array, keep: Any, rate: Any) -> None:
    target = at(shift, len(message), message.dtype)
    for i in range(len(message)):
        target[i] = target[i] * keep + message[i] * rate


@jit
def _finish(total: Array, share: Any, mean: int, keep: Any, rate: Any, scale: Any, result: Array) -> None:
    if mean:
        shift = at(mean, len(total), total.dtype)
        for i in range(len(total)):
            average, old = total[i] * share, shift[i]
            result[i] = (old + average) * scale
            shift[i] = old * keep + average * rate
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
        damped_rate, keep = rate * _FACTORS[flag, 0], dtype.type(_FACTORS[flag, 1])
        held_scale = scale * _FACTORS[flag, 2]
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
                        _move(mine, decoded, keep, damped_rate)
                    if row:
                        _move(buffer, other, dtype.type(1), dtype.type(1))
                _finish(total, share, mean + place if mean else 0, keep, damped_rate, held_scale, result)
            if out:
                floats.write(result, target, kind, 0)
    return memory
