"""Every format in plain torch: the definition that the fast kernels are tested against.

Runs on any device and never waits for it. `x` is flat and not empty, and only `Balanced` looks at the `width` of
its rows. Bits and numbers are little-endian.
"""

import torch
from torch import Tensor

from ..utils.dtypes import working_dtype
from . import formats, hashing
from .formats import BLOCK, Balanced, Dithering, Format, Natural, RandK, Raw, Rotated, ceil_div


def encode(fmt: Format, x: Tensor, seed: int, width: int = 0) -> Tensor:
    wide = x.to(working_dtype(x.dtype))
    match fmt:
        case Raw():
            fields = [x]
        case RandK():
            fields = [wide[_kept_indices(fmt, len(x), seed, x.device)]]
        case Natural():
            fields = _encode_natural(wide, seed)
        case Dithering():
            fields = _encode_dithering(fmt, wide, seed)
        case Rotated():
            fields = _encode_rotated(fmt, wide, seed)
        case Balanced():
            fields = _encode_balanced(fmt, wide.view(-1, width or len(x)), seed)
    return torch.cat([field.contiguous().view(-1).view(torch.uint8) for field in fields])


def decode(fmt: Format, payload: Tensor, numel: int, seed: int, dtype: torch.dtype, width: int = 0) -> Tensor:
    """Decode what `encode` made from a tensor of `dtype`. The result has the working dtype."""
    real = working_dtype(dtype)
    match fmt:
        case Raw():
            return payload.view(dtype).to(real)
        case RandK():
            values = payload.view(real) * (numel / fmt.kept(numel))
            indices = _kept_indices(fmt, numel, seed, payload.device)
            return values.new_zeros(numel).scatter_(0, indices, values)
        case Natural():
            return _decode_natural(payload, numel, real)
        case Dithering():
            return _decode_dithering(fmt, payload, numel, real)
        case Rotated():
            return _decode_rotated(fmt, payload, numel, seed, real)
        case Balanced():
            return _decode_balanced(fmt, payload, numel, width or numel, seed, real)


def _to_bits(values: Tensor, width: int) -> Tensor:
    return ((values.unsqueeze(-1) >> torch.arange(width, device=values.device)) & 1).flatten()


def _from_bits(bits: Tensor, width: int) -> Tensor:
    return (bits.view(-1, width) << torch.arange(width, device=bits.device)).sum(1)


def _pack(bits: Tensor, multiple: int = 8) -> Tensor:
    return _from_bits(torch.nn.functional.pad(bits.long(), (0, -len(bits) % multiple)), 8).to(torch.uint8)


def _kept_indices(fmt: RandK, numel: int, seed: int, device: torch.device) -> Tensor:
    """One index from each of k equal stretches, all turned by one random offset.

    Each index is kept with probability k / numel, as under a uniform draw, so the mean and the variance are
    the same. But these come nearly sorted, and cost O(k).
    """
    k = fmt.kept(numel)
    edges = torch.arange(k + 1, device=device) * numel // k
    picks = edges[:-1] + ((hashing.words(seed, k, device) * edges.diff()) >> 32)
    return (picks + (hashing.mix(seed) >> 1) % numel) % numel


_IEEE = {torch.float32: (torch.int32, 23, 9), torch.float64: (torch.int64, 52, 12)}


def _encode_natural(x: Tensor, seed: int) -> list[Tensor]:
    """The sign and exponent bits: a byte each for the low eight, then a bit plane for each other."""
    integer, mantissa, width = _IEEE[x.dtype]
    noise = hashing.words(seed, len(x), x.device)
    noise = noise >> 9 if mantissa == 23 else noise << 20
    # Adding a random mantissa carries into the exponent with just the probability that is unbiased.
    codes = (torch.where(x.isnan(), torch.inf, x).view(integer) + noise) >> mantissa
    return [(codes & 255).to(torch.uint8), *(_pack((codes >> bit) & 1) for bit in range(8, width))]


def _decode_natural(payload: Tensor, numel: int, real: torch.dtype) -> Tensor:
    integer, mantissa, width = _IEEE[real]
    codes = payload[:numel].long()
    for bit, plane in enumerate(payload[numel:].view(width - 8, -1), start=8):
        codes |= _to_bits(plane, 8)[:numel] << bit
    return (codes << mantissa).to(integer).view(real)


def _encode_dithering(fmt: Dithering, x: Tensor, seed: int) -> list[Tensor]:
    """The norm, the levels (fixed width, or `level` zeros and a one), then the signs."""
    s, (width, words) = fmt.levels(len(x)), fmt.stream(len(x))
    peak = x.abs().max().double()
    norm = (peak * torch.linalg.vector_norm(x / torch.where(peak > 0, peak, 1).view(1), fmt.p)).to(x.dtype)
    steps = (x.abs() / norm * s).nan_to_num(0.0).clamp(max=s)
    uniform = (hashing.words(seed, len(x), x.device) >> 8).to(x.dtype) * 2.0**-24
    levels = steps.long() + (uniform < steps.frac()).long()
    if width:
        stream = _to_bits(levels, width)
    else:
        ends = ((levels + 1).cumsum(0) - 1).clamp(max=32 * words - 1)
        stream = levels.new_zeros(32 * words).scatter_(0, ends, 1)
    return [norm, _pack(stream, 32), _pack(x < 0)]


def _decode_dithering(fmt: Dithering, payload: Tensor, numel: int, real: torch.dtype) -> Tensor:
    s, (width, words) = fmt.levels(numel), fmt.stream(numel)
    norm, stream, signs = payload.split([real.itemsize, 4 * words, ceil_div(numel, 8)])
    bits = _to_bits(stream, 8)
    if width:
        levels = _from_bits(bits[: numel * width], width)
    else:
        levels = bits.new_zeros(numel + 1).index_add_(0, bits.cumsum(0).clamp(max=numel), 1 - bits)[:numel]
    return (levels * (1 - 2 * _to_bits(signs, 8)[:numel])).to(real) * (norm.view(real) / s)


def _hadamard(blocks: Tensor, without: int = 0) -> Tensor:
    """The 256-point Hadamard transform of each row, unnormalized, less the butterflies of span `without`."""
    for span in sorted({2**stage for stage in range(8)} - {without}):
        a, b = blocks.view(len(blocks), -1, 2, span).unbind(2)
        blocks = torch.stack([a + b, a - b], dim=2)
    return blocks.view(-1, BLOCK)


def _tilt(blocks: Tensor) -> Tensor:
    """The first round's butterflies of span 8. Like the others, they undo themselves up to a factor."""
    a, b = blocks.view(len(blocks), -1, 2, 8).unbind(2)
    return torch.stack([a + b * formats.TILT, a * formats.TILT - b], dim=2).view(-1, BLOCK)


def _signs(seed: int, blocks: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Both rounds' signs. The second's are read down the columns of a 16 x 16 grid, as the kernels work."""
    signs = 1 - 2 * _to_bits(hashing.words(seed, 16 * blocks, device), 32).view(blocks, 2, 16, 16)
    return signs[:, 0].reshape(-1, BLOCK), signs[:, 1].mT.reshape(-1, BLOCK)


def _level(bits: int, index: Tensor) -> Tensor:
    """``LEVELS[bits][index]``, without a table that would have to be uploaded."""
    terms = ((index == i) * level for i, level in enumerate(formats.LEVELS[bits]))
    return sum(terms, torch.zeros_like(index))


def _encode_rotated(fmt: Rotated, x: Tensor, seed: int) -> list[Tensor]:
    """Every block's codes (the magnitude's index below a sign bit), then every block's scale."""
    blocks = torch.nn.functional.pad(x, (0, -len(x) % BLOCK)).view(-1, BLOCK)
    peak = blocks.abs().amax(1, keepdim=True)
    empty = peak < formats.NEGLIGIBLE[x.dtype]
    blocks = torch.where(empty, 0, blocks / peak)  # so that squares neither overflow nor vanish
    first, second = _signs(seed, len(blocks), x.device)
    y = _hadamard(second * _hadamard(first * _tilt(blocks), without=8))
    energy = blocks.square().sum(1, keepdim=True)
    index = torch.zeros_like(y, dtype=torch.long)
    for threshold in formats.THRESHOLDS[fmt.bits]:
        index += y.abs() > threshold * formats.GAIN * energy.sqrt()
    scale = energy / (y.abs() * _level(fmt.bits, index)).sum(1, keepdim=True) * peak
    codes = index | (y.signbit().long() << (fmt.bits - 1))
    return [_pack(_to_bits(codes, fmt.bits)), torch.where(empty, 0, scale)]


def _decode_rotated(fmt: Rotated, payload: Tensor, numel: int, seed: int, real: torch.dtype) -> Tensor:
    blocks = ceil_div(numel, BLOCK)
    packed, scales = payload.tensor_split([blocks * BLOCK * fmt.bits // 8])
    codes = _from_bits(_to_bits(packed, 8), fmt.bits).view(blocks, BLOCK)
    half = 1 << (fmt.bits - 1)
    levels = _level(fmt.bits, codes % half) * (1 - 2 * (codes // half))
    first, second = _signs(seed, blocks, payload.device)
    whole = first * _hadamard(second * _hadamard(levels), without=8)
    return _tilt(whole.to(real) * scales.view(real).unsqueeze(1)).flatten()[:numel]


def _scale_code(energy: Tensor, is_zero: Tensor) -> Tensor:
    exponent = (energy.float().view(torch.int32) >> 23) & 255
    return torch.where(is_zero, 0, exponent.clamp(formats.LOWEST_CODE, formats.HIGHEST_CODE)).to(torch.uint8)


def _scale(code: Tensor) -> Tensor:
    return torch.where(code == 0, 0, (code.int() + 127) << 22).view(torch.float32)


def _reciprocal(code: Tensor, real: torch.dtype) -> Tensor:
    return torch.where(code == 0, 0, _scale(code).to(real).reciprocal())


def _encode_balanced(fmt: Balanced, x: Tensor, seed: int) -> list[Tensor]:
    """What `rotated` makes of the scaled matrix, then the rows' codes, then the columns'.

    The scales do not depend on the seed, so they add no bias.
    """
    rows = _scale_code(x.square().sum(1) / x.shape[1], (x == 0).all(1))
    x = x * _reciprocal(rows, x.dtype).unsqueeze(1)
    energies = torch.where(x == 0, 0, x.square() + formats.TRACE).sum(0)
    columns = _scale_code(energies, energies == 0)
    x = x * _reciprocal(columns, x.dtype)
    return [*_encode_rotated(Rotated(fmt.bits), x.flatten(), seed), rows, columns]


def _decode_balanced(
    fmt: Balanced, payload: Tensor, numel: int, width: int, seed: int, real: torch.dtype
) -> Tensor:
    rotated = Rotated(fmt.bits)
    blocks, rows, columns = payload.split([rotated.nbytes(numel, real), numel // width, width])
    x = _decode_rotated(rotated, blocks, numel, seed, real).view(-1, width)
    return (x * _scale(columns) * _scale(rows).unsqueeze(1)).flatten()
