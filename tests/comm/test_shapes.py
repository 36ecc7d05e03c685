"""`balanced` finds each tensor's rows and columns wherever it runs, and stale or useless shifts are dropped."""

import pytest
import torch
import torch.distributed as dist
from models import DDP, SHIFTED, Given, all_equal, exchange, flat, given, gradients_of, squared_error
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torch_acgd
from torch_acgd import ADIANA, SimulatedWorkers

PLACES = ["all_gather", "two_stage", "fsdp", "simulated"]
everywhere = pytest.mark.parametrize("place", PLACES)


class Averager:
    """Averages given gradients of three workers in one of PLACES."""

    def __init__(self, place, shapes, **settings):
        self.place, self.state = place, None
        if place == "simulated":
            self.model = Given(shapes)
            compressor = settings.get("compressor", "balanced:2")
            self.optimizer = ADIANA(self.model.parameters(), lr=1.0, momentum=0.0, compressor=compressor)
            self.workers = SimulatedWorkers(self.optimizer, 3)
        elif place == "fsdp":
            self.model = fully_shard(Given(shapes), mesh=init_device_mesh("cpu", (3,)))
            self.state = torch_acgd.register(self.model, **settings)
        else:
            self.model, self.state = given(shapes, exchange=place, **settings)

    def __call__(self, gradients_of_rank):
        """What arrives, and the true mean."""
        rows = [torch.stack(each) for each in zip(*map(gradients_of_rank, range(3)), strict=True)]
        if self.place == "simulated":
            self.workers.send(rows)
            found = [p.grad.clone() for p in self.model.parameters()]
        else:
            found = exchange(self.model, [each[dist.get_rank()] for each in rows])
        return [g.full_tensor() if self.place == "fsdp" else g for g in found], [
            each.mean(0) for each in rows
        ]


def run(ranks, function, place, *args):
    return [function(0, place, *args)] if place == "simulated" else ranks(3, function, place, *args)


def lines(size):
    return torch.tensor([1, 1e-4, 0, 1]).repeat(size)[:size]


def _uneven(rank, place, name):
    shapes = [(301, 77), (50,), (9, 2050), (6000, 12), (32, 16)]
    weights = [torch.outer(*map(lines, shape)) if len(shape) == 2 else lines(*shape) for shape in shapes]
    average = Averager(place, shapes, compressor=name)
    for step in range(4):
        found, expected = average(
            lambda rank, step=step: [
                g * w for g, w in zip(gradients_of(3 * step + rank, shapes), weights, strict=True)
            ]
        )
        for ours, true, weight in zip(found, expected, weights, strict=True):
            assert not ours[weight == 0].any()
            errors = [squared_error(ours[weight == w], true[weight == w]) for w in weight.unique()[1:]]
            assert max(errors) < {"balanced:1": 4, "balanced:2": 0.8, "balanced:4": 0.06}[name]
    return flat(found)


@pytest.mark.quick
@everywhere
@pytest.mark.parametrize("name", ["balanced:1", "balanced:2", "balanced:4"])
def test_small_rows_and_columns_have_small_errors_and_zeros_stay_zeros(ranks, place, name):
    assert all_equal(run(ranks, _uneven, place, name))


def _layouts(rank, how, layout):
    torch.manual_seed(0)
    conv = nn.Conv2d(24, 64, 3, bias=False)
    if layout == "channels_last":
        conv = conv.to(memory_format=torch.channels_last)
    elif layout == "transposed":
        conv.weight = nn.Parameter(conv.weight.detach().transpose(0, 1).contiguous().transpose(0, 1))
    model = DDP(conv)
    torch_acgd.register(model, exchange=how)
    torch.manual_seed(rank)
    for _ in range(3):
        model.zero_grad()
        (
            model(torch.randn(8, 24, 5, 5) * lines(24).view(-1, 1, 1)) * lines(64).view(-1, 1, 1)
        ).sin().sum().backward()
        gradient = conv.weight.grad
        assert not gradient[2::4].any() and not gradient[:, 2::4].any()
        assert max(gradient[1::4].abs().max(), gradient[:, 1::4].abs().max()) < gradient.abs().max() / 1000


@pytest.mark.parametrize("how", PLACES[:2])
@pytest.mark.parametrize("layout", ["contiguous", "channels_last", "transposed"])
def test_channels_are_found_in_any_memory_format(ranks, how, layout):
    ranks(2, _layouts, how, layout)


def _adapters(rank, shapes, **settings):
    model, state = given(shapes, **SHIFTED, **settings)
    exchange(model, gradients_of(rank, shapes))
    return state.stats.ratio, state.shifts()


def test_small_matrices_save_bytes_unless_min_numel_exempts_them(ranks):
    shapes = [(2, 384), (384, 2), (8, 96), (96, 8)] * 5
    ratio, shifts = ranks(2, _adapters, shapes)[0]
    assert ratio > 6 and not flat([torch.zeros(0), *shifts.values()]).numel()
    assert ranks(2, _adapters, shapes, min_numel=1024)[0][0] < 1.01


def _small_ones_are_exact(rank, shapes):
    model, _ = given(shapes)
    found = exchange(model, gradients_of(0, shapes))
    return torch.equal(flat(found[1:]), flat(gradients_of(0, shapes)[1:]))


@pytest.mark.parametrize(
    "shapes", [[(400, 400), (30, 30), 600], [(20, 20), (30, 10), 100]], ids=["share", "sum"]
)
def test_small_tensors_stay_exact_while_they_hold_few_of_the_values(ranks, shapes):
    assert all(ranks(2, _small_ones_are_exact, shapes))


def _shrink(rank, place, name, factor):
    shapes = [(90, 100)]
    average = Averager(place, shapes, compressor=name)
    for _ in range(30):
        average(lambda rank: gradients_of(rank, shapes))
    errors = []
    for step in range(1, 4):
        found, expected = average(lambda rank, step=step: [factor * gradients_of(3 * step + rank, shapes)[0]])
        errors.append(squared_error(found[0], expected[0]))
    return errors, average.state.drift() if average.state else 0


@everywhere
@pytest.mark.parametrize("name", ["balanced:2", "rotated:2", "natural"])
@pytest.mark.parametrize("factor", [1e-2, 1e-5, 1e-12])
def test_a_stale_shift_costs_one_step_of_ordinary_size(ranks, place, name, factor):
    for errors, drift in run(ranks, _shrink, place, name, factor):
        assert errors[0] < 4 and max(errors[1:]) < 0.5 and drift < 1e-4


def _one_rank_is_quiet(rank, place):
    shapes = [(90, 100)]
    average = Averager(place, shapes, shift_rate=0.3)
    for size in [1] * 30 + [1e-6, 1]:
        found, expected = average(
            lambda rank, size=size: [gradients_of(rank, shapes)[0] * (size if rank else 1)]
        )
    return squared_error(found[0], expected[0])


@pytest.mark.parametrize("place", PLACES[:3])
def test_shifts_are_kept_while_some_rank_has_a_gradient_of_their_size(ranks, place):
    assert max(run(ranks, _one_rank_is_quiet, place)) < 0.08


def test_an_exact_method_keeps_its_shifts_as_the_paper_does():
    x, gradients = torch.zeros(500, requires_grad=True), torch.randn(3, 500)
    optimizer = torch_acgd.DIANA.from_theory([x], L=1.0, compressor="natural")
    workers = SimulatedWorkers(optimizer, 3)
    for size in [1] * 20 + [1e-6]:
        workers.send([size * gradients])
        optimizer.step()
    left = optimizer.state[x]["worker_shifts"].norm() / gradients.norm()
    assert 0.1 < left < 0.4  # a ninth of the shift, and the compression error of the rest


def _table(rank, place):
    shapes = [(2000, 16)]
    average = Averager(place, shapes)
    for step in range(8):
        rows = torch.randperm(2000, generator=torch.Generator().manual_seed(step))[
            : 2000 if step < 3 else 100
        ]
        used = torch.zeros(2000, 1).index_fill(0, rows, 1)
        found, expected = average(lambda rank, used=used: [gradients_of(rank, shapes)[0] * used])
        assert step <= 3 or torch.equal(found[0] == 0, expected[0] == 0)


@everywhere
def test_a_sparse_gradient_arrives_with_only_its_own_rows(ranks, place):
    run(ranks, _table, place)
