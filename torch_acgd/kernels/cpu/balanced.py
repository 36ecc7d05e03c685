"""`balanced` on a chunk: the rows' and columns' scales. `rotated` does the rest.

While it is encoded, the chunks of a band lie end to end in scratch space, and then comes a float for each column.
"""

from typing import Any

import numba
import numpy as np

from ..formats import BLOCK, HIGHEST_CODE, LOWEST_CODE, TRACE, Balanced
from . import floats, rotated
from .message import Ahead, Message
from .support import CHUNK, OPTIONS, Array, address_of, at, jit

_LOADED, _ROWS_DONE = range(2)  # in the cursor
# A sum is vectorized only if it may be taken in another order.
_summing = numba.njit(fastmath={"reassoc", "contract"}, **OPTIONS)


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
def _column_floats(band: int, message: Message) -> Array:
    """They leave room for `rotated` to pad the band's last chunk."""
    return at(band + 4 * ((message.numel + CHUNK - 1) & -CHUNK), message.settings[0], np.float32)


@_summing
def _row_code(row: Array) -> Any:
    energy, bits = np.float32(0), np.int32(0)
    for i in range(len(row)):
        energy += row[i] * row[i]
        bits = np.int32(bits | floats.magnitude(row[i]))
    return _code(energy / np.float32(len(row)), bits == 0)


@jit
def _add_squares(row: Array, factor: Any, energies: Array) -> None:
    for i in range(len(row)):
        value = row[i] * factor
        energies[i] += np.float32(0) if value == 0 else value * value + np.float32(TRACE)


@jit
def survey(fmt: Balanced, chunk: Array, message: Message) -> None:
    """Give a code to each row that this chunk completes, and after the last row to each column."""
    state, width = at(message.cursor, 2, np.int64), message.settings[0]
    band = address_of(chunk) - 4 * state[_LOADED]
    (rows, columns), energies = _codes(fmt, message), _column_floats(band, message)
    if state[_LOADED] == 0:
        energies[:] = 0
    state[_LOADED] += len(chunk)
    complete = state[_LOADED] // width
    for index in range(state[_ROWS_DONE], complete):
        rows[index] = _row_code(at(band + 4 * width * index, width, np.float32))
    for index in range(state[_ROWS_DONE], complete):
        if rows[index]:
            _add_squares(at(band + 4 * width * index, width, np.float32), _reciprocal(rows[index]), energies)
    state[_ROWS_DONE] = complete
    if complete == len(rows):
        for i in range(width):
            columns[i] = _code(energies[i], energies[i] == 0)
        for i in range(width):
            energies[i] = _reciprocal(columns[i])


@jit
def encode(fmt: Balanced, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    width, rows = message.settings[0], _codes(fmt, message)[0]
    reciprocals = address_of(_column_floats(address_of(chunk) - 4 * start, message))
    index, column, done = start // width, start % width, 0
    while done < len(chunk):
        count, factor = min(width - column, len(chunk) - done), _reciprocal(rows[index])
        values = at(address_of(chunk) + 4 * done, count, np.float32)
        by_column = at(reciprocals + 4 * column, count, np.float32)
        for i in range(count):
            values[i] = values[i] * factor * by_column[i]
        index, column, done = index + 1, 0, done + count
    rotated.encode(fmt, chunk, start, message, ahead)


@jit
def decode(fmt: Balanced, chunk: Array, start: int, message: Message, ahead: Ahead) -> None:
    rotated.decode(fmt, chunk, start, message, ahead)
    width, (rows, columns) = message.settings[0], _codes(fmt, message)
    index, column, done = start // width, start % width, 0
    while done < len(chunk):
        count, factor = min(width - column, len(chunk) - done), _scale(rows[index])
        values = at(address_of(chunk) + 4 * done, count, np.float32)
        codes = at(address_of(columns) + column, count, np.uint8)
        for i in range(count):
            values[i] = values[i] * _scale(codes[i]) * factor
        index, column, done = index + 1, 0, done + count
