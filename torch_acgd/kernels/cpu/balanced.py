"""`balanced` on a chunk: the rows' and columns' scales. `rotated` does the rest.

While a band is encoded, its chunks lie end to end, and they are only read.
"""

from typing import Any

import numpy as np

from ..flags import HAS_DEAD_LINE, ZERO_LINE
from ..formats import BLOCK, HIGHEST_CODE, LOWEST_CODE, Balanced
from . import floats, lines, rotated
from .message import Ahead, Message
from .support import Array, address_of, at, jit
from .tile import RUN

_LOADED, _ROWS_DONE, _HAS_SCALES = range(3)  # in the cursor


@jit
def _code(energy: Any, is_zero: bool) -> Any:
    exponent = np.int32(floats.magnitude(np.float32(energy)) >> 23)
    return np.uint8(0 if is_zero else min(max(exponent, np.int32(LOWEST_CODE)), np.int32(HIGHEST_CODE)))


@jit
def _scale(code: Any) -> Any:
    return np.int32((np.int32(code) + 127) << 22 if code else 0).view(np.float32)


@jit
def _reciprocal(code: Any) -> Any:
    return np.float32(1) / _scale(code) if code else np.float32(0)


@jit
def _codes(fmt: Balanced, message: Message) -> tuple[Array, Array]:
    """Those of the rows and those of the columns, in the payload."""
    width = message.settings[0]
    rows = message.payload + (message.numel + BLOCK - 1) // BLOCK * (32 * fmt.bits + 4)
    return at(rows, message.numel // width, np.uint8), at(rows + message.numel // width, width, np.uint8)


@jit
def _all_zeros(address: int, count: int) -> bool:
    values, bits = at(address, count, np.int32), np.int32(0)
    for i in range(count):
        bits = np.int32(bits | values[i])
    return bits & 0x7FFFFFFF == 0


@jit
def survey(fmt: Balanced, chunk: Array, message: Message) -> None:
    """Give a code to each row that this chunk completes, and after the last row to each column."""
    state, width = at(message.cursor, 2, np.int64), message.settings[0]
    band = address_of(chunk) - 4 * state[_LOADED]
    (rows, columns), energies = _codes(fmt, message), at(message.columns, width, np.float32)
    if state[_LOADED] == 0:
        energies[:] = 0
    state[_LOADED] += len(chunk)
    complete = state[_LOADED] // width
    for index in range(state[_ROWS_DONE], complete):
        row = band + 4 * width * index
        energy = lines.energy((row, width))
        rows[index] = _code(energy / np.float32(width), energy == 0 and _all_zeros(row, width))
    for index in range(state[_ROWS_DONE], complete):
        if rows[index]:
            lines.add_squares((band + 4 * width * index, width, _reciprocal(rows[index]), message.columns))
    state[_ROWS_DONE] = complete
    if complete == len(rows):
        for i in range(width):
            columns[i] = _code(energies[i], energies[i] == 0)
        for i in range(width):
            energies[i] = _reciprocal(columns[i])


@jit
def find_peak(fmt: Balanced, band: int, message: Message, peaks: Array) -> None:
    """After the survey, raise the last of the `peaks` to the largest magnitude in the rows that may overflow."""
    rows, columns = _codes(fmt, message)
    for index in range(len(rows)):
        if rows[index] == HIGHEST_CODE:
            for value in at(band + 4 * len(columns) * index, len(columns), np.float32):
                peaks[-1] = max(peaks[-1], floats.magnitude(value))


@jit
def _is_zero_line(gradient: int, kind: int, first: int, stride: int, count: int) -> bool:
    for index in range(first, first + stride * count, stride):
        if kind >= floats.HALF:
            if at(gradient + 2 * index, 1, np.int16)[0] & 0x7FFF:
                return False
        elif at(gradient + 4 * index, 1, np.int32)[0] & 0x7FFFFFFF:
            return False
    return True


@jit
def judge_lines(fmt: Balanced, gradient: int, message: Message, found: Array) -> None:
    """`flags.judge_lines`, after the survey. Where the gradient is zero, the codes are those of the shift."""
    rows, columns = _codes(fmt, message)
    width, one = len(columns), np.int64(1)
    for codes, spacing, stride, count in ((rows, width, one, width), (columns, one, width, len(rows))):
        for line in range(len(codes)):
            news = HAS_DEAD_LINE if codes[line] else ZERO_LINE
            if news > found[0] and _is_zero_line(gradient, message.kind, line * spacing, stride, count):
                found[0] = news


@jit
def encode(fmt: Balanced, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    width, rows = message.settings[0], _codes(fmt, message)[0]
    index, column, done = start // width, start % width, 0
    while done < len(chunk):
        count, by_column = min(width - column, len(chunk) - done), message.columns + 4 * column
        row, target = address_of(chunk) + 4 * done, message.spare + 4 * done
        lines.divide((row, count, _reciprocal(rows[index]), by_column, target))
        index, column, done = index + 1, 0, done + count
    rotated.encode(fmt, at(message.spare, len(chunk), np.float32), start, message, ahead)


@jit
def _expand_columns(fmt: Balanced, message: Message) -> None:
    state, codes = at(message.cursor, 3, np.int64), _codes(fmt, message)[1]
    if not state[_HAS_SCALES]:
        state[_HAS_SCALES], scales = 1, at(message.columns, len(codes), np.float32)
        for i in range(len(codes)):
            scales[i] = _scale(codes[i])


@jit
def accumulate(
    fmt: Balanced, total: Array, start: int, message: Message, ahead: Ahead, adds: bool, factor: Any
) -> None:
    """Decode into `total`, in one pass. If it `adds`, it adds to `total`, and multiplies the sum by `factor`.

    The width must be a multiple of `tile.RUN`.
    """
    rotated.rotate_back(fmt, len(total), start, message, ahead)
    _expand_columns(fmt, message)
    width, rows = message.settings[0], _codes(fmt, message)[0]
    index, column, done = start // width, start % width, 0
    while done < len(total):
        count = min(width - column, BLOCK - (done & (BLOCK - 1)))
        by_row, by_column = _scale(rows[index]), message.columns + 4 * column
        if adds:
            rotated.finish(fmt, message, start, done, count, address_of(total), (by_row, by_column, factor))
        else:
            rotated.finish(fmt, message, start, done, count, address_of(total), (by_row, by_column))
        column, done = column + count, done + count
        if column == width:
            index, column = index + 1, 0


@jit
def decode(fmt: Balanced, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    width, rows = message.settings[0], _codes(fmt, message)[0]
    if width % RUN == 0:
        accumulate(fmt, chunk, start, message, ahead, np.bool_(False), np.float32(1))
        return
    rotated.decode(fmt, chunk, start, message, ahead)
    _expand_columns(fmt, message)
    index, column, done = start // width, start % width, 0
    while done < len(chunk):
        count, row = min(width - column, len(chunk) - done), address_of(chunk) + 4 * done
        lines.multiply((row, count, _scale(rows[index]), message.columns + 4 * column))
        index, column, done = index + 1, 0, done + count
