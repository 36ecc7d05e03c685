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
from ..plan import CHECKSUM, FLAG, NUMEL, PAYLOAD, PLACES, SALT, SHIFT, VALUE
from ..zeros import WORD
from . import balanced, dithering, floats, lines, natural, rand_k, raw, rotated, tile, zeros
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
_STEP = tile.ENCODED_BLOCKS * BLOCK  # how many values are encoded at a time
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
_accumulate, _find_peak, _judge_lines = map(_by_format, ("accumulate", "find_peak", "judge_lines"))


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
def _load(chunk: Array, source: Array, shift_address: int, factor: Any, peaks: Array) -> None:
    """Fill `chunk` with source * factor - shifts, and raise the `peaks`."""
    top, top_shift, top_difference = peaks[0], peaks[1], peaks[2]
    if shift_address:
        shift = at(shift_address, len(chunk), chunk.dtype)
        for i in range(len(chunk)):
            gradient, old = source[i] * factor, shift[i]
            top, top_shift = max(top, floats.magnitude(gradient)), max(top_shift, floats.magnitude(old))
            value = gradient - old
            chunk[i], top_difference = value, max(top_difference, floats.magnitude(value))
    else:
        for i in range(len(chunk)):
            value = source[i] * factor
            chunk[i], top_difference = value, max(top_difference, floats.magnitude(value))
    peaks[0], peaks[1], peaks[2] = top, top_shift, top_difference


@entry_point
def encode(
    fmt: Format,
    table: Array,
    wire: Wire,
    values: Rows,
    shifts: Rows,
    places: Rows,
    all_peaks: int,
    all_lines: int,
    survey_first: bool,
    band: tuple[int, int],
    factor: Any,
    limit: Any,
    thread: int,
    threads: int,
) -> Array:
    """See `plan.Encoding`. Threads share the flags, so with several the caller must preset those.

    With `survey_first`, the format sees a whole segment before it encodes any of it. If there is a largest `band`
    too, the segment stays in scratch space in between, unless the format can read the gradient itself.
    """
    dtype, kind = np.array([factor]).dtype, wire.kind
    size = np.empty(0, dtype).itemsize
    value_size = 2 if kind >= floats.HALF else size
    in_bands = band[0] > 0
    in_place = in_bands and kind < floats.HALF and not shifts.address and factor == 1
    column_chunks, band_chunks = band[1] // CHUNK + 1, 0 if in_place else band[0] // CHUNK + 1
    memory, work, buffer = _scratch(3 + column_chunks + band_chunks, size)
    spare, cursor, columns = buffer + CHUNK * size, buffer + 2 * CHUNK * size, buffer + 3 * CHUNK * size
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
            message = Message(
                sent + segment[PAYLOAD], numel, key, settings, kind, work, cursor, buffer, columns
            )
            at(cursor, 4, np.int64)[:] = 0
            flag = at(sent + segment[FLAG], 1, np.uint8)
            if threads == 1:
                flag[0] = OK
            place = (thread * values.length + row) * len(table) + index
            peaks = at(all_peaks + place * 3 * size if all_peaks else cursor + 32, 3, bits)
            peaks[:] = 0
            whole = source if in_place else columns + column_chunks * CHUNK * size
            noted = places.address + row * places.stride + 8 * segment[PLACES] if places.address else 0
            for passes_left in range(2 if survey_first else 1, 0, -1):
                for start in range(low, high, _STEP):
                    count = min(_STEP, high - start)
                    chunk = at(whole + start * size if in_bands else buffer, count, dtype)
                    if passes_left == 2 or not in_bands:
                        widened = floats.read(source, kind, start, at(spare, count, dtype))
                        if in_bands and noted:
                            zeros.note(address_of(widened), count, noted + start // WORD * 8, buffer)
                        if not in_place:
                            _load(chunk, widened, shift + start * size if shift else 0, factor, peaks)
                    if passes_left == 2:
                        _survey(fmt, chunk, message)
                        continue
                    following = start + (numel if in_bands else _STEP)  # the next band usually lies there
                    next_shift = shift + following * size if shift else 0
                    _encode(fmt, chunk, start, message, (source + following * value_size, next_shift, 0))
            if in_place and high:
                _find_peak(fmt, source, message, peaks)
            if in_bands and noted and high:
                at(sent + 8 * segment[CHECKSUM], 1, np.uint64)[0] = zeros.checksum(noted, numel)
            if all_lines and high:
                _judge_lines(fmt, source, message, at(all_lines + row * len(table) + index, 1, np.uint8))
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
    places: int,
    width: int,
    rate: Any,
    scale: Any,
    thread: int,
    threads: int,
) -> Array:
    """See `plan.Combining`. No band has more columns than `width`."""
    rows, kind = wire.messages.length, wire.kind
    dtype = np.array([rate]).dtype
    size, share = np.empty(0, dtype).itemsize, dtype.type(1 / rows)
    value_size = 2 if kind >= floats.HALF else size
    room = 64 + 4 * width & -64  # for one message's columns
    memory, work, buffer = _scratch(4 + (room + 32) * rows // (CHUNK * size), size)
    spare, columns = buffer + 2 * CHUNK * size, buffer + 3 * CHUNK * size
    cursors, one = columns + room * rows, dtype.type(1)
    for index in range(len(table)):
        segment = table[index]
        numel, settings = segment[NUMEL], (segment[-3], segment[-2], segment[-1])
        flag = np.int64(at(flags + index, 1, np.uint8)[0]) if flags else OK
        damped_rate, keep = rate * _FACTORS[flag, 0], dtype.type(_FACTORS[flag, 1])
        held_scale = scale * _FACTORS[flag, 2]
        at(cursors, 4 * rows, np.int64)[:] = 0
        low, high = _share(numel, index, thread, threads)
        checksum = wire.messages.address + 8 * segment[CHECKSUM]
        has_zeros = places != 0 and zeros.are_shared(checksum, wire.messages.stride, rows)
        # With no shifts to move, `balanced` can add each message straight to the result.
        direct = width > 0 and settings[0] % tile.RUN == 0 and not mean and not own.length and held_scale == 1
        for start in range(low, high, CHUNK):
            count, place = min(CHUNK, high - start), (segment[SHIFT] + start) * size
            total, other = at(buffer, count, dtype), at(buffer + CHUNK * size, count, dtype)
            target = out + (segment[VALUE] + start) * value_size if out else buffer
            result = at(target, count, dtype) if out and kind < floats.HALF else other
            if not ZERO < flag < OVERFLOW:
                result[:] = 0 if flag == ZERO else np.nan
            else:
                for row in range(rows):
                    key, last = message_key(wire.seed, segment[SALT], wire.rank + row), row == rows - 1
                    payload = wire.messages.address + row * wire.messages.stride + segment[PAYLOAD]
                    cursor, scales = cursors + 32 * row, columns + room * row
                    message = Message(payload, numel, key, settings, kind, work, cursor, spare, scales)
                    is_own = 0 <= row - own_row < own.length
                    mine = own.address + (row - own_row) * own.stride + place if is_own else 0
                    ahead = (
                        mine,
                        mean + place if mean and row == max(0, rows - 2) else 0,
                        target if out and row == (0 if direct else rows - 1) else 0,
                    )
                    if direct:
                        _accumulate(fmt, result, start, message, ahead, row > 0, share if last else one)
                        continue
                    decoded = other if row else total
                    _decode(fmt, decoded, start, message, ahead)
                    if mine:
                        _move(mine, decoded, keep, damped_rate)
                    if row:
                        _move(buffer, other, one, one)
                if not direct:
                    _finish(total, share, mean + place if mean else 0, keep, damped_rate, held_scale, result)
                if has_zeros:
                    lines.put_zeros((address_of(result), count, places + 8 * segment[PLACES] + start // 8))
            if out:
                floats.write(result, target, kind, 0)
    return memory
