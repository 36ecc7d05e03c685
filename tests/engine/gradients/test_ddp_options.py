"""The ways people use DDP, and the ways it goes wrong."""

import copy
import gc
import os
import re
import signal
import weakref
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from models import (
    DDP,
    EXCHANGES,
    SMALL_BUCKETS,
    Given,
    all_equal,
    exchange,
    flat,
    given,
    gradients_of,
    loss_at,
    mlp,
    squared_error,
    train,
    true_mean,
)
from ranks import time_out_after
from torch import nn
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.utils.checkpoint import checkpoint

import torch_acgd
from torch_acgd import ACGD, ADIANA, DCGD, ShiftState, shift_hook
from torch_acgd.comm.exchanges import Exchange

both = pytest.mark.parametrize("how", EXCHANGES)


class Zoo(nn.Module):
    """Tied, frozen, scalar, channels-last, recurrent and fp64 parameters, with buffers and checkpointing."""

    def __init__(self, sparse=False):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.extra = nn.Embedding(50, 32), nn.Embedding(50, 32, sparse=sparse)
        self.conv = nn.Conv2d(8, 32, 3, padding=1).to(memory_format=torch.channels_last)
        self.norm, self.gru = nn.BatchNorm2d(32), nn.GRU(32, 32)
        self.frozen, self.wide = nn.Linear(32, 32).requires_grad_(False), nn.Linear(32, 32).double()
        self.head, self.gain = nn.Linear(32, 50), nn.Parameter(torch.tensor(1.0))
        self.head.weight = self.table.weight

    def forward(self, tokens):
        x = (self.table(tokens) + self.extra(tokens)).view(-1, 8, 2, 2)
        x = self.gru(self.norm(checkpoint(self.conv, x, use_reentrant=False)).mean((2, 3)))[0]
        return nn.functional.cross_entropy(
            self.gain * self.head(self.wide(self.frozen(x).double()).float()), tokens
        )


def _zoo(rank, how, options, sparse, compressor):
    tokens = torch.arange(12) + 7 * rank
    plain, model = DDP(Zoo(sparse)), DDP(Zoo(sparse), **SMALL_BUCKETS, **options)
    state = torch_acgd.register(model, exchange=how, compressor=compressor, shift_rate=0.5)
    plain(tokens).backward()
    for _ in range(30):
        model.zero_grad()
        model(tokens).backward()
    found, expected = (
        flat(p.grad.to_dense() for p in m.parameters() if p.requires_grad) for m in (model, plain)
    )
    reported = {row.name: row.compressor for row in state.report().parameters}
    assert (reported["extra.weight"] == "none") == sparse
    # Most rows of `extra` are zeros, so `balanced` keeps no shift for it.
    if compressor is None and not sparse:
        ours, true = (m.module.extra.weight.grad for m in (model, plain))
        assert squared_error(ours, true) < 0.4 and torch.equal(ours == 0, true == 0)
        ours.copy_(true)
    assert (
        squared_error(flat(p.grad.to_dense() for p in model.parameters() if p.requires_grad), expected) < 1e-9
    )
    return found


@pytest.mark.slow_after_first
@both
@pytest.mark.parametrize(
    "option", ["", "gradient_as_bucket_view", "static_graph", "find_unused_parameters", "sparse"]
)
@pytest.mark.parametrize("compressor", [None, "rotated:2"])
def test_ordinary_models_and_options(ranks, how, option, compressor):
    options = {option: True} if option not in ("", "sparse") else {}
    assert all_equal(ranks(2, _zoo, how, options, option == "sparse", compressor))


def _compiled(rank, how):
    ends = []
    for compile_it in (False, True):
        model = DDP(mlp())
        model = torch.compile(model, backend="aot_eager") if compile_it else model
        optimizer = ADIANA(model.parameters(), lr=0.01)
        torch_acgd.register(model, optimizer, exchange=how)
        ends.append(train(model, optimizer, range(4), rank))
    torch.testing.assert_close(*ends, atol=1e-4, rtol=0)


@pytest.mark.slow_after_first
@both
def test_a_compiled_model(ranks, how):
    ranks(2, _compiled, how)


def _unused(rank, how):
    sizes = [3000, 3000, 3000]
    model = DDP(Given(sizes), find_unused_parameters=True, **SMALL_BUCKETS)
    optimizer = ADIANA(model.parameters(), weight_decay=0.1)
    torch_acgd.register(model, optimizer, exchange=how, shift_rate=0.5)
    gradients = gradients_of(rank, sizes)
    for _ in range(30):
        results = exchange(model, [gradients[0], None if rank else gradients[1], None])
        optimizer.step()
    assert squared_error(results[1], gradients_of(0, sizes)[1] / 2) < 1e-9
    assert results[2] is None and not model.module.weights[2].any()
    for _ in range(30):  # and it comes back to life with no bias
        results = exchange(model, gradients)
    assert squared_error(flat(results), true_mean(sizes)) < 1e-9


@both
def test_unused_branches(ranks, how):
    ranks(2, _unused, how)


def _accumulate(rank, how):
    (model, state), (twin, twin_state) = (given([5000], exchange=how, shift_rate=0.05) for _ in range(2))
    gradient = gradients_of(rank, [5000])[0]
    for _ in range(3):
        model.zero_grad()
        with model.no_sync():
            model([gradient]).backward()
        model([gradient]).backward()
        assert torch.equal(model.module.weights[0].grad, exchange(twin, [2 * gradient])[0])
    assert state.stats.steps == 3 and torch.equal(
        flat(state.shifts().values()), flat(twin_state.shifts().values())
    )


@pytest.mark.quick
@both
def test_accumulation_is_one_exchange(ranks, how):
    ranks(2, _accumulate, how)


def _join(rank, how, batches):
    model = DDP(mlp())
    model.register_comm_hook(ShiftState(model.parameters(), exchange=how), shift_hook)
    with pytest.raises(RuntimeError, match="uneven inputs under join"), model.join():
        for step in range(batches[rank]):
            loss_at(model, step).backward()


@both
@pytest.mark.parametrize("batches", [(3, 2), (2, 0)])
def test_join_is_refused_on_all_ranks_at_once(ranks, how, batches):
    ranks(2, _join, how, batches, timeout=10)


def _mismatch(rank, name, values):
    model = DDP(mlp())
    settings = {} if name == "parameters" else {name: values[rank]}
    extra = [torch.zeros(3, requires_grad=True)] * (name == "parameters" and rank)
    model.register_comm_hook(ShiftState([*model.parameters(), *extra], **settings), shift_hook)
    with pytest.raises(ValueError, match="The ranks differ in") as error:
        loss_at(model, 0).backward()
    return str(error.value)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("compressor", ["rotated:2", "none"]),
        ("compressor", ["auto", "natural"]),
        ("seed", [1, 2]),
        ("exchange", EXCHANGES),
        ("shift_rate", [0.1, 0.0]),
        ("min_numel", [10, 20]),
        ("parameters", ["missing", "(3,)"]),
    ],
)
def test_ranks_that_differ_all_say_how(ranks, name, values):
    for message in ranks(2, _mismatch, name, values, timeout=10):
        assert name in message and all(str(value) in message for value in values)


def _killed(rank, how):
    model, _ = given([5000] * 6, exchange=how)
    gradients = gradients_of(rank, [5000] * 6)
    exchange(model, gradients), exchange(model, gradients)
    time_out_after(5)
    if rank == 2:
        model.module.weights[3].register_hook(lambda _: os.kill(os.getpid(), signal.SIGKILL))
    with pytest.raises(RuntimeError) as error:
        exchange(model, gradients)
    return str(error.value)


@both
def test_a_killed_rank_makes_the_others_raise(ranks, how):
    for message in ranks(3, _killed, how, may_die=[2])[:2]:  # gloo's own, which DDP must not garble
        assert (
            re.search("Connection (closed|reset)|Broken pipe|Timed out", message)
            and "Unable to cast" not in message
        )


def _outlived(rank, how):
    group = dist.new_group()
    model = DDP(mlp(), process_group=group)
    torch_acgd.register(model, exchange=how)
    with mock.patch.object(
        Exchange, "on_arrival", autospec=True, side_effect=Exchange.on_arrival
    ) as callbacks:
        loss_at(model, 0).backward()
    held = [(exchange, decode) for (exchange, _, _, decode), _ in callbacks.call_args_list]
    callbacks.reset_mock()
    dist.barrier()
    dist.destroy_process_group(group)
    group = weakref.ref(group)
    del model
    gc.collect()
    assert held and group() is None


@both
def test_a_late_callback_is_not_left_to_free_its_own_process_group(ranks, how):
    ranks(2, _outlived, how)


def _handover(rank):
    ends = []
    for own, theirs in (("natural", None), (None, "natural")):
        model = DDP(mlp())
        optimizer = ADIANA(model.parameters(), lr=0.01, compressor=own)
        assert torch_acgd.register(model, optimizer, compressor=theirs).compressor.name == "natural"
        ends.append(train(model, optimizer, range(3), rank))
        assert not any("mean_shift" in state for state in optimizer.state.values())
    assert all_equal(ends)
    model = DDP(mlp())
    with pytest.warns(UserWarning, match="saves no bytes") as caught:
        weights = train(model, ADIANA(model.parameters(), lr=0.01, compressor="natural"), range(3), rank)
    assert len(caught) == 1
    return weights


@pytest.mark.quick
def test_a_gradient_is_compressed_once(ranks):
    assert all_equal(ranks(2, _handover))


def _rates(rank):
    model = DDP(mlp())
    halves = [ADIANA(model.module[:2].parameters()), DCGD(model.module[2:].parameters())]
    state = torch_acgd.register(model, halves, compressor="balanced:2")
    rates = [state.shift_rate]
    for optimizer in (ADIANA.from_theory(model.parameters(), L=9.0, mu=1.0), ADIANA(model.parameters())):
        optimizer.connect(state)
        rates.append(state.shift_rate)
    train(model, optimizer, range(3))
    return rates, state.state_dict()["step"]


def test_the_optimizer_that_connected_last_sets_the_shift_rate(ranks):
    assert ranks(1, _rates) == [([0, 1 / 1.175, 0.05], 3)]


def _unintroduced(rank):
    for make in (lambda p: ADIANA(p, compressor="natural"), lambda p: ACGD.from_theory(p, L=9.0)):
        model = DDP(mlp())
        torch_acgd.register(model)
        with pytest.raises(RuntimeError, match="does not know this optimizer"):
            train(model, make(model.parameters()), [0])
    assert ACGD(model.parameters()).coefficients().p == 1 + torch_acgd.compressors.balanced(4).omega(9) / 2


def test_an_optimizer_notices_a_hook_it_was_not_given_to(ranks):
    ranks(2, _unintroduced)


def _copied(rank):
    model = DDP(mlp())
    torch_acgd.register(model)
    train(model, torch.optim.SGD(model.parameters(), 0.01), range(2))
    assert torch.equal(flat(copy.deepcopy(model).parameters()), flat(model.parameters()))
    state = torch_acgd.register(twin := copy.deepcopy(model))
    loss_at(twin, 0).backward()
    assert state.stats.steps == 1


def test_a_hooked_model_can_be_copied(ranks):
    ranks(2, _copied)


def _refusals(rank):
    def refused(message, exact=False, ddp=None, **settings):
        model = DDP(mlp(), **ddp or {})
        optimizer = ADIANA.from_theory(model.parameters(), L=9.0, mu=1.0) if exact else None
        with pytest.raises((TypeError, ValueError), match=message):
            torch_acgd.register(model, **{"optimizer": optimizer, **settings})
        return model

    refused("optimizer must be", optimizer="rotated:2")
    refused("Unknown compressor", compressor="rotor")
    refused("exchange cannot be 'ring'", exchange="ring")
    refused("shift_rate cannot be 2", shift_rate=2)
    refused("min_numel cannot be -1", min_numel=-1)
    refused("scaler must be", scaler=1024.0)
    refused("skip_all_reduce", ddp={"find_unused_parameters": True, "skip_all_reduce_unused_params": True})
    refused("two_stage", exact=True, exchange="two_stage")
    refused("compressor='auto'", exact=True, compressor="auto")
    model = refused("under a scaler", exact=True, scaler=torch.amp.GradScaler("cpu"))
    torch_acgd.register(model)  # a refusal leaves the model free
    with pytest.raises(ValueError, match="already has a communication hook"):
        torch_acgd.register(model)
    pair = nn.ModuleList([DDP(mlp()), DDP(mlp())])
    with pytest.raises(TypeError, match="ddp must be a DistributedDataParallel"):
        torch_acgd.register(pair)
    optimizer = ACGD.from_theory(pair.parameters(), L=9.0)
    torch_acgd.register(pair[0], optimizer)
    with pytest.raises(ValueError, match="only one hook"):
        torch_acgd.register(pair[1], optimizer)
    model = DDP(mlp())
    model.register_comm_hook(ShiftState(model.module[0].parameters()), shift_hook)
    with pytest.raises(ValueError, match="was not given"):
        loss_at(model, 0).backward()


@pytest.mark.quick
def test_bad_arguments_are_named(ranks):
    ranks(1, _refusals)
    with pytest.raises(TypeError, match="ddp must be a DistributedDataParallel"):
        torch_acgd.register(mlp().parameters())
    with pytest.raises(RuntimeError, match="init_process_group"):
        ShiftState(mlp().parameters())


def _zero(rank):
    ends = []
    for build in (ADIANA, lambda params, **settings: ZeroRedundancyOptimizer(params, ADIANA, **settings)):
        model = DDP(mlp())
        optimizer = build(model.parameters(), lr=0.01, compressor="rotated:4")
        assert torch_acgd.register(model, optimizer).compressor.name == "rotated:4"
        ends.append(train(model, optimizer, range(3), rank))
    torch.testing.assert_close(*ends, rtol=0, atol=1e-6)


def test_zero_redundancy_changes_no_result(ranks):
    ranks(2, _zero)


def _strangers(rank):
    with pytest.warns(UserWarning, match="none of this model's parameters"):
        torch_acgd.register(DDP(mlp()), ADIANA(mlp().parameters()))


def test_another_models_optimizer_is_noticed(ranks):
    ranks(1, _strangers)


def _gathers_alone(rank):
    state = torch_acgd.register(DDP(mlp()))
    time_out_after(2)
    if rank == 0:
        with pytest.raises(RuntimeError, match="All ranks must call gathered_state_dict"):
            state.gathered_state_dict()


def test_gathering_on_one_rank_says_what_is_wrong(ranks):
    ranks(2, _gathers_alone)
    ranks.close()
