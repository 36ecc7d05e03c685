"""Checks of the Triton kernels on a given device: the CPU under the interpreter, or a GPU."""

import ctypes
import mmap
import os
import tempfile
from datetime import timedelta

import torch
import torch.distributed as dist
from models import EXCHANGES, exchange, flat, given, gradients_of, squared_error, true_mean

from torch_acgd import compressors, kernels
from torch_acgd.kernels import cuda, torch_backend
from torch_acgd.kernels.cuda.selfcheck import compare_combine, compare_encode, same_bits, spaced_plan
from torch_acgd.kernels.flags import DEAD_LINE, FIRST_HALVINGS, OK, OVERFLOW, RELAY_OVERFLOWED, STALE, ZERO
from torch_acgd.kernels.formats import round_up
from torch_acgd.kernels.hashing import MASK63
from torch_acgd.kernels.plan import Combining, Encoding, PackedSegment, Plan
from torch_acgd.kernels.zeros import OFFER

FORMATS = ["none", "rotated:1", "rotated:2", "rotated:4", "balanced:1", "balanced:2", "balanced:4"]
KINDS = ["none", "rotated:2", "balanced:2"]
DTYPES = [torch.float32, torch.float16, torch.bfloat16]


def plan_of(name, dtype, sizes, joined=False):
    return spaced_plan(compressors.get(name), dtype, sizes, joined)


def noise(*shape, device="cpu", dtype=torch.float32):
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, generator=generator).to(device, dtype)


def wire_for(plan, rows, device="cpu", aligned=False):
    """The reference reads peaks only from `aligned` rows."""
    length = round_up(plan.payload_end + 5, 8) if aligned else plan.payload_end + 5
    return torch.full((rows, length), 0xFF, dtype=torch.uint8, device=device)


def round_trip(plan, values, base=3, rank=0, **options):
    """Both passes against the reference. Returns the messages and their decoded mean."""
    wire, out = wire_for(plan, len(values), values.device), torch.zeros_like(values[0])
    compare_encode(cuda.encode, Encoding(plan, base, rank, values, wire, scale=options.get("scale")))
    compare_combine(cuda.combine, Combining(plan, base, rank, wire, out, **options))
    return wire, out


def passes_its_own_check(device, name, dtype):
    assert cuda.supports(plan_of(name, dtype, [1]), torch.device(device))


def awkward_sizes(device, name):
    plan = plan_of(name, torch.float32, [1, 255, 256, 257, 512, 513])
    round_trip(plan, noise(1, plan.value_end, device=device))


def lines_of_any_size_and_zeros(device):
    plan = plan_of("balanced:2", torch.float32, [(70, 3), (2, 530), (40, 37), (6, 1)])
    values, segment = noise(1, plan.value_end, device=device), plan.segments[2]
    matrix = values[0].narrow(0, segment.value, segment.numel).view(40, 37)
    matrix *= torch.logspace(-15, 15, 40, device=device).unsqueeze(1) * torch.logspace(
        -3, 3, 37, device=device
    )
    matrix[5], matrix[:, 33] = 0, 0
    decoded = round_trip(plan, values)[1].narrow(0, segment.value, segment.numel).view(40, 37)
    assert torch.equal(decoded == 0, matrix == 0)


def seeds_of_every_width(device):
    plan = plan_of("rotated:1", torch.float32, [40])
    for base, rank in [(0, 0), (1, 0), (2**31, 0), (2**32 + 5, 0), (MASK63, 1023)]:
        round_trip(plan, noise(1, plan.value_end, device=device), base, rank)


def shifts_rows_and_flags(device, name):
    plan = plan_of(name, torch.bfloat16, [(20, 15), 9])
    values = noise(3, plan.value_end + 7, device=device, dtype=plan.dtype)[:, 3:]
    shifts, mean = noise(3, plan.shift_end + 2, device=device)[:, 1:], noise(plan.shift_end, device=device)
    wire, scale = wire_for(plan, 3, device, aligned=True), torch.tensor(1000.0, device=device)
    values[1, :200] = 0
    compare_encode(cuda.encode, Encoding(plan, 9, 2, values, wire, shifts, scale, guarded_rate=0.05))
    flags = torch.tensor([OK + 3, 255], dtype=torch.uint8, device=device)
    job = Combining(plan, 9, 2, wire, values[0], mean, shifts, 0, 0.05, scale, flags)
    compare_combine(cuda.combine, job)
    assert values[0, plan.segments[1].value].isnan()
    compare_combine(cuda.combine, job._replace(out=None, own=shifts[:1], own_row=2, flags=None))
    for flags in ([STALE, STALE + 9], [DEAD_LINE, OVERFLOW - 1]):
        compare_combine(cuda.combine, job._replace(flags=wire.new_tensor(flags)))


def each_flag_is_judged_as_in_the_reference(device, name):
    """Each segment's gradient and shift are noise of the given sizes, on two ranks."""
    sizes = {ZERO: (0, 1), OK: (1, 0), OK + 7: (1, 2**-10), STALE + 6: (1, 200), OVERFLOW - 1: (1e-9, 1)}
    sizes |= {OVERFLOW: (torch.inf, 1), OK + 17: (2**-120, 2**-140)}
    plan = plan_of(name, torch.float32, [(4, 8)] * (len(sizes) + 4))
    values, shifts = (noise(2, end, device=device).sign() for end in (plan.value_end, plan.shift_end))

    def parts(segment):
        return values.narrow(1, segment.value, 32), shifts.narrow(1, segment.shift, 32)

    for segment, factors in zip(plan.segments, sizes.values(), strict=False):
        for part, factor in zip(parts(segment), factors, strict=True):
            part *= factor
    *_, no_shift, scattered, dead_row, dead_column = plan.segments
    for segment, zeros in (
        (scattered, slice(0, 32, 9)),
        (dead_row, slice(8)),
        (dead_column, slice(2, 32, 8)),
    ):
        gradient, shift = parts(segment)
        shift.copy_(gradient)[:, zeros] *= 0.5
        gradient[1, zeros] = 0
    gradient, shift = parts(no_shift)
    gradient[0, :8], shift[:] = 0, 0
    wire, seed = wire_for(plan, 2, device, aligned=True), 3
    compare_encode(cuda.encode, Encoding(plan, seed, 0, values, wire, shifts, guarded_rate=0.3))
    flags = wire.new_empty(len(plan.segments))
    job = Combining(plan, seed, 0, wire, values[0], shifts[0], rate=0.3, flags=flags)
    compare_combine(cuda.combine, job._replace(agrees=True, guarded=True))
    of_lines = [OK + FIRST_HALVINGS, OK, DEAD_LINE, DEAD_LINE] if name.startswith("balanced") else [OK] * 4
    assert flags.tolist() == [*sizes, *of_lines]


def shared_zeros_arrive_as_zeros(device, dtype):
    """The ranks share the zeros of the first two segments, differ in one place of the third, and have none after."""
    plan = plan_of("balanced:2", dtype, [(30, 41), 70, (9, 64), (5, 5), 6], joined=True)
    values, wire = (
        noise(3, plan.value_end, device=device, dtype=dtype),
        wire_for(plan, 3, device, aligned=True),
    )
    third, fourth = (segment.value for segment in plan.segments[2:4])
    values[:, :fourth] *= noise(fourth, device=device) > 0.3
    values[2, third + 64 :][values[2, third + 64 :].ne(0).int().argmax()] = 0
    places = torch.full((3, plan.places_end + 1), -1, device=device)
    compare_encode(cuda.encode, Encoding(plan, 7, 0, values, wire, places=places))
    out = torch.zeros_like(values[0])
    wire.view(torch.int64)[:, plan.segments[2].checksum] |= OFFER
    agreed = places.new_empty(plan.flagged)
    compare_combine(cuda.combine, Combining(plan, 7, 0, wire, out, places=places[1], checksums=agreed))
    assert agreed[2:].tolist() == [OFFER, 0]
    for index, segment in enumerate(plan.segments):
        found, sent = (each.narrow(0, segment.value, segment.numel) for each in (out, values[1]))
        assert torch.equal(found == 0, sent == 0) == (index != 2)


def a_reply_relays_flags_and_reports_its_own_overflow(device):
    plan = plan_of("rotated:1", torch.float32, [600, 4, 4, 4], joined=True)
    values, wire = noise(1, plan.value_end, device=device), wire_for(plan, 1, device)
    values[0, [plan.segments[0].value, plan.segments[3].value]] = torch.inf
    relayed = wire.new_tensor([OK + 2, STALE, ZERO])
    compare_encode(cuda.encode, Encoding(plan, 1, 0, values, wire, relayed=relayed))
    assert wire[0, :4].tolist() == [OK + 2 | RELAY_OVERFLOWED, STALE, ZERO, OVERFLOW]
    job = Combining(plan, 1, 0, wire, None, noise(plan.shift_end, device=device), rate=0.5, flags=wire[0, :3])
    compare_combine(cuda.combine, job._replace(as_relayed=True))


def extreme_values(device, name):
    sizes = [1e30, 1e-30, 0.0, 1e-36, 1e-42]
    plan = plan_of(name, torch.float32, [256 * len(sizes)])
    values = noise(1, plan.value_end, device=device)
    blocks = values[0, 1:].view(-1, 256)
    blocks *= torch.tensor(sizes, device=device).unsqueeze(1)
    wire, out = round_trip(plan, values)
    decoded = out[1:].view(-1, 256)
    assert wire[0, 0] == OK and not decoded[2].any()
    assert max(squared_error(decoded[i], blocks[i]) for i in (0, 1)) < 0.8


def matrices_of_extreme_values(device):
    sizes = [1e30, 1e-30, 0.0, 1e-42]
    plan = plan_of("balanced:2", torch.float32, [(16, 16)] * len(sizes))
    values = noise(1, plan.value_end, device=device)
    matrices = [values[0].narrow(0, segment.value, 256) for segment in plan.segments]
    for matrix, size in zip(matrices, sizes, strict=True):
        matrix *= size
    out = round_trip(plan, values)[1]
    decoded = [out.narrow(0, segment.value, 256) for segment in plan.segments]
    assert max(squared_error(decoded[i], matrices[i]) for i in (0, 1)) < 0.25 and not decoded[2].any()


def overflows_raise_their_own_flag(device, name):
    plan = plan_of(name, torch.float32, [600, 4, 4, 4])
    values = noise(1, plan.value_end, device=device)
    values[0, plan.segments[1].value :][:4] = 0  # a NaN among zeros must not pass for an empty block
    for segment, bad in zip(plan.segments, [2.0**112, torch.nan, -torch.inf, 2.0**111], strict=True):
        values[0, segment.value] = bad
    wire, out = round_trip(plan, values)
    assert wire[0, :4].tolist() == [OVERFLOW] * 3 + [OK] and out[plan.segments[1].value].isnan()


def narrowing_saturates_and_rounds_to_even(device, dtype):
    """Every 16-bit pattern near the ends of the range, and the points halfway between them."""
    top = torch.tensor(torch.finfo(dtype).max, dtype=dtype).view(torch.int16).item()
    bits = torch.cat([torch.arange(100), torch.arange(top - 100, top + 3)]).short()
    values = torch.cat([bits.view(dtype), -bits.view(dtype)]).to(device)
    plan = Plan(compressors.none(), dtype, [PackedSegment(len(values), 0, 0, 8, 0, 0)])
    round_trip(plan, torch.stack([values, values.roll(1)]))
    shifts = values.float().unsqueeze(0) * -0.002
    wire, out = wire_for(plan, 1, device), torch.zeros_like(values)
    compare_encode(cuda.encode, Encoding(plan, 0, 0, values.unsqueeze(0), wire, shifts))
    compare_combine(cuda.combine, Combining(plan, 0, 0, wire, out, -shifts[0]))
    assert torch.equal(out.isfinite(), values.isfinite())


def numba_and_triton_read_each_other(device, name):
    plan = plan_of(name, torch.float16, [(20, 35), 3])
    values, shifts = noise(1, plan.value_end, dtype=plan.dtype), noise(1, plan.shift_end) / 4
    places = {kernels: "cpu", cuda: device}
    for writer, place in places.items():
        wire = wire_for(plan, 1, place)
        writer.encode(Encoding(plan, 11, 4, values.to(place), wire, shifts.to(place)))
        results = []
        for reader, there in places.items():
            out, mean = values[0].to(there, copy=True), shifts[0].to(there, copy=True)
            reader.combine(Combining(plan, 11, 4, wire.to(there), out, mean, rate=0.1))
            results.append(torch.cat([out, mean]).cpu())
            assert squared_error(out.cpu(), values[0]) < 0.8
        assert same_bits(*results)


def garbage(plan, rows):
    generator = torch.Generator().manual_seed(rows)
    return torch.randint(256, (rows, plan.payload_end), generator=generator, dtype=torch.uint8)


def garbage_decodes_as_in_the_reference(device, name):
    plan = plan_of(name, torch.float16, [(40, 13), 7])
    out, mean = torch.ones(plan.value_end + 9, dtype=plan.dtype), noise(plan.shift_end + 9)
    wire = garbage(plan, 2).to(device)
    compare_combine(cuda.combine, Combining(plan, 5, 0, wire, out.to(device), mean.to(device), rate=0.5))


# The rest needs the host's memory, and so the interpreter.


def fenced(tensor, at_end):
    """A copy that borders on a page that cannot be touched, so that even a stray read ends the process."""
    size = -(-tensor.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = torch.frombuffer(mmap.mmap(-1, size + 2 * mmap.PAGESIZE), dtype=torch.uint8)
    for page in (0, mmap.PAGESIZE + size):
        address = ctypes.c_void_p(memory.data_ptr() + page)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    room = memory[mmap.PAGESIZE + (size - tensor.nbytes) * at_end :][: tensor.nbytes]
    # The interpreter handles whole storages, so the copy needs one without the fences.
    return torch.from_numpy(room.numpy()).view(tensor.dtype).view(tensor.shape).copy_(tensor)


def stays_inside_its_buffers(name):
    plan = Plan(compressors.get(name), torch.float32, [PackedSegment(3, 0, 0, 16, 0, 0, peaks=1)])
    for at_end in (False, True):
        tensors = (garbage(plan, 2), noise(2, 3), noise(2, 3), noise(3), torch.tensor([OK]).byte())
        wire, values, shifts, mean, flags = (fenced(tensor, at_end) for tensor in tensors)
        cuda.combine(Combining(plan, 1, 0, wire, values[1], mean, shifts, 0, 0.5, None, flags))
        cuda.combine(Combining(plan, 1, 0, wire, values[1], mean, flags=flags, agrees=True, guarded=True))
        cuda.encode(Encoding(plan, 0, 0, values, wire, shifts, guarded_rate=0.5))
        cuda.encode(Encoding(plan, 1, 0, values, wire, relayed=flags))


def vast(length, dtype):
    """Backed by a sparse file, so only the pages that are used exist."""
    with tempfile.TemporaryFile() as file:
        file.truncate(length * dtype.itemsize)
        return torch.frombuffer(mmap.mmap(file.fileno(), 0), dtype=dtype)


def offsets_beyond_32_bits(name):
    """Each offset fits int32 or just fails to, and so does the stride of the rows. Their sums do not."""
    far, codec = 2**31 - 8, compressors.get(name)
    results = []
    for offset, stride in [(0, 2048), (far, far)]:
        plan = Plan(codec, torch.float16, [PackedSegment(300, offset, offset, offset + 8, offset, 1, 20)])
        values, shifts, wire = (
            vast(offset + stride + 2048, dtype).as_strided((2, offset + 2048), (stride, 1))
            for dtype in (torch.float16, torch.float32, torch.uint8)
        )
        values[:, offset:], shifts[:, offset:] = noise(2, 2048), 0.5
        cuda.encode(Encoding(plan, 1, 0, values, wire, shifts))
        cuda.combine(Combining(plan, 1, 0, wire, values[0], None, shifts, 0, 0.5))
        results.append(torch.cat([tensor[:, offset:] for tensor in (values, shifts, wire)]))
    assert torch.equal(*results)


def train_beside_a_rank_that_fell_back(rank, store):
    """Rank 0 runs the hook on Triton and rank 1 on the reference. One bucket: the interpreter has no threads."""
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", f"file://{store}", world_size=2, rank=rank, timeout=timedelta(seconds=60))
    choose, sizes, results = kernels._backend, [(24, 25), 5], []
    kernels._backend = lambda plan, device: torch_backend if rank else cuda
    try:
        for how in EXCHANGES:
            model, _ = given(sizes, ddp={}, exchange=how, min_numel=100, shift_rate=0.8)
            steps = [flat(exchange(model, gradients_of(rank, sizes))) for _ in range(3)]
            assert squared_error(steps[-1], true_mean(sizes)) < 0.3 * squared_error(
                steps[0], true_mean(sizes)
            )
            results += steps
        dist.barrier()
    finally:
        kernels._backend = choose
        dist.destroy_process_group()
    return torch.cat(results).tolist()


ON_ANY_DEVICE = [
    *((awkward_sizes, name) for name in FORMATS if name not in ("balanced:1", "balanced:4")),
    (lines_of_any_size_and_zeros,),
    (seeds_of_every_width,),
    *((shifts_rows_and_flags, name) for name in KINDS),
    *((each_flag_is_judged_as_in_the_reference, name) for name in KINDS[1:]),
    *((shared_zeros_arrive_as_zeros, dtype) for dtype in DTYPES[:2]),
    (a_reply_relays_flags_and_reports_its_own_overflow,),
    *((extreme_values, name) for name in FORMATS if not name.startswith("balanced")),
    (matrices_of_extreme_values,),
    *((overflows_raise_their_own_flag, name) for name in KINDS),
    *((narrowing_saturates_and_rounds_to_even, dtype) for dtype in DTYPES[1:]),
    *((numba_and_triton_read_each_other, name) for name in FORMATS),
    *((garbage_decodes_as_in_the_reference, name) for name in FORMATS),
]


def name_of(case):
    return "-".join([case[0].__name__, *map(str, case[1:])])
