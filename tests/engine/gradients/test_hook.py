"""The hook's arithmetic, on real gloo ranks."""

import time
import weakref

import pytest
import torch
import torch.distributed as dist
from models import (
    DDP,
    EXCHANGES,
    SHIFTED,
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

import torch_acgd
from torch_acgd import ACGD, ADIANA, ShiftState, compressors, shift_hook

both = pytest.mark.parametrize("how", EXCHANGES)
SIZES = [(70, 130), 5, 4097, 0, 1500, (3, 7), 20000]


def _none(rank, how):
    plain, hooked = DDP(mlp()), DDP(mlp(), **SMALL_BUCKETS)
    hooked.register_comm_hook(ShiftState(hooked.parameters(), compressor="none", exchange=how), shift_hook)
    return [
        train(model, torch.optim.SGD(model.parameters(), 0.05), range(4), rank) for model in (plain, hooked)
    ]


@pytest.mark.slow_after_first
@both
@pytest.mark.parametrize("size", [1, 2, 3])
def test_none_is_plain_ddp(ranks, size, how):
    for plain, hooked in ranks(size, _none, how):
        torch.testing.assert_close(hooked, plain, rtol=0, atol=0 if size < 3 else 1e-6)


def _fixed(rank, how, compressor, sizes=SIZES, dtype=torch.float32, steps=150, **settings):
    model, state = given(sizes, dtype, exchange=how, compressor=compressor, shift_rate=0.2, **settings)
    gradients = gradients_of(rank, sizes, dtype)
    results = [flat(exchange(model, gradients)) for _ in range(steps)]
    assert [p.grad.shape for p in model.parameters()] == [p.shape for p in model.parameters()]
    return [squared_error(result, true_mean(sizes, dtype)) for result in results], results[-1], state.stats


@pytest.mark.slow_after_first
@both
@pytest.mark.parametrize(
    "compressor",
    ["balanced:1", "balanced:2", "rotated:1", "rotated:2", "rotated:4", "natural", "dithering", "rand_k:0.5"],
)
def test_fixed_gradients_converge_to_the_mean_through_the_bucket_rebuild(ranks, how, compressor):
    errors, results, _ = zip(*ranks(3, _fixed, how, compressor, steps=100), strict=True)
    assert errors[0][0] > 1e-3 and errors[0][-1] < 1e-9
    assert errors[0][2] < errors[0][0]  # the shifts learned in step one are still in their places
    assert all_equal(results)


@pytest.mark.slow_after_first
@both
@pytest.mark.parametrize(
    ("sizes", "min_numel"),
    [
        ([3, 7, 0], 1024),
        ([5000, 2000], 1024),
        ([1, 3, 7, 255, 257, 2, 4095, 4097, 8193], 0),
        ([0, 9000, 0], 0),
    ],
)
def test_awkward_sizes(ranks, how, sizes, min_numel):
    for errors, _, _ in ranks(3, _fixed, how, "rotated:2", sizes, steps=60, min_numel=min_numel):
        assert errors[-1] < 1e-8


@pytest.mark.slow_after_first
@both
@pytest.mark.parametrize(
    ("dtype", "floor"), [(torch.float64, 1e-9), (torch.bfloat16, 1e-5), (torch.float16, 2e-7)]
)
def test_other_dtypes(ranks, how, dtype, floor):
    errors, results, _ = zip(*ranks(2, _fixed, how, "rotated:2", [5000, 9], dtype, steps=60), strict=True)
    assert errors[0][-1] < floor and all_equal(results)


def _half_precision():
    return compressors.Compressor(
        lambda x, seed: x.bfloat16().view(torch.uint8),
        lambda payload, numel, seed: payload.view(torch.bfloat16),
        omega=2.0**-16,
        name="bf16",
    )


def _custom(rank, how):
    return _fixed(rank, how, _half_precision(), steps=40)


@both
def test_a_users_compressor(ranks, how):
    errors, _, stats = ranks(2, _custom, how)[0]
    assert errors[0] > 1e-7 > 1e-11 > errors[-1]
    assert stats.ratio == pytest.approx(2, rel=0.01)


class Unhashable(compressors.Compressor):
    __hash__ = None


def _unhashable(rank):
    half = _half_precision()
    return _fixed(rank, "auto", Unhashable(half.encode, half.decode, omega=2.0**-16), steps=2)[0]


def test_a_compressor_need_not_be_hashable(ranks):
    assert max(ranks(2, _unhashable)[0]) < 2.0**-16


def _drift(rank, how):
    model, state = given([9000], exchange=how, **SHIFTED)
    exchange(model, gradients_of(rank, [9000]))
    own, mean = state.shifts()["own_0"].fill_(2), state.shifts()["mean_0"].fill_(2)
    mean[:100] += 3 * rank
    return state.drift(), len(own)


@both
def test_drift_is_seen_on_whichever_rank_it_is(ranks, how):
    for drift, size in ranks(2, _drift, how):
        copies = 2 if how == "all_gather" else 1
        assert drift == pytest.approx((100 * 3**2 / copies / (size * 2**2)) ** 0.5)


def _scale_lifetime(rank, how):
    scaler, made = torch.amp.GradScaler("cpu"), []
    model, _ = given([5000] * 4, exchange=how, scaler=scaler)
    exchange(model, gradients_of(rank, [5000] * 4))  # after this, there are several buckets
    scaler.scale = lambda one: made.append(weakref.ref(scale := 2 * one)) or scale
    exchange(model, gradients_of(rank, [5000] * 4))
    return [reference() is not None for reference in made]


@both
def test_the_loss_scale_outlives_its_step_since_a_gpu_may_still_be_reading_it(ranks, how):
    assert ranks(2, _scale_lifetime, how) == [[True], [True]]


def _same_gradient(rank, how):
    model, state = given([16384], exchange=how, compressor="balanced:2")
    gradient = gradients_of(0, [16384])
    results = torch.stack([flat(exchange(model, gradient)) for _ in range(100)])
    variance = sum(squared_error(result, gradient[0]) for result in results) / 100
    return variance, squared_error(results.mean(0), gradient[0]), state.variance, state.shifts()


@both
def test_ranks_draw_independently(ranks, how):
    variance, bias, claimed, shifts = ranks(4, _same_gradient, how)[0]
    assert variance == pytest.approx(0.133 / 4 + (how == "two_stage") * 0.133 * (1 + 0.133 / 4), rel=0.05)
    assert variance <= claimed and bias < 1.1 * variance / 100 and not shifts


def test_eight_ranks_send_few_bytes_with_a_small_error(ranks):
    outcomes = ranks(8, _fixed, "auto", "rotated:2", [(300, 300), 64, (200, 500), 10], steps=2)
    stats = [stats for _, _, stats in outcomes]
    assert stats[0].exchange == "two_stage" and outcomes[0][0][0] < 0.35
    assert sum(s.bytes_fp32 for s in stats) > 12 * sum(s.bytes_sent for s in stats)
    assert all_equal([result for _, result, _ in outcomes])


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_default_exchange_sends_under_a_tenth_of_the_bytes(ranks, count):
    stats = [stats for _, _, stats in ranks(count, _fixed, "auto", "rotated:2", [(300, 300), 1000], steps=2)]
    assert sum(s.bytes_fp32 for s in stats) > 10 * sum(s.bytes_sent for s in stats)


def _extremes(rank, how):
    errors = []
    for size in (1e30, 1e-30):
        model, _ = given([9000], exchange=how)
        result = flat(exchange(model, [gradients_of(rank, [9000])[0] * size]))
        errors.append(squared_error(result / size, true_mean([9000])))
    model, _ = given([9000], torch.float16, exchange=how, shift_rate=0.5)
    for sign in [-1] * 20 + [1]:
        result = flat(exchange(model, [torch.full((9000,), sign * 60000, dtype=torch.float16)]))
    return errors, squared_error(result, torch.full((9000,), 60000.0))


@both
def test_extreme_values_stay_finite(ranks, how):
    errors, half_error = ranks(2, _extremes, how)[0]
    assert max(errors) < 0.35
    assert half_error < 4 * 0.25  # the difference from the shift is twice the gradient


def _zeros(rank, how):
    model, state = given([9000], exchange=how, **SHIFTED)
    assert not flat(exchange(model, [torch.zeros(9000)])).any()
    gradient = gradients_of(rank, [9000])[0]
    gradient[256:512] = 0
    result = flat(exchange(model, [gradient]))
    assert not result[256:512].any() and result.isfinite().all()
    own = state.shifts()["own_0"].clone()
    exchange(model, [own[:9000].clone()])
    assert torch.equal(state.shifts()["own_0"], own)


@both
def test_zeros_stay_exact(ranks, how):
    ranks(2, _zeros, how)


def _poison(rank, how, compressor, bad):
    compressor = _half_precision() if compressor == "custom" else compressor
    sizes = [9000, 30, 3000]
    model, state = given(sizes, exchange=how, compressor=compressor, shift_rate=0.2)
    for step in range(100):
        gradients = gradients_of(rank, sizes)
        if step == 3 and rank == 1:
            gradients[0][8999] = gradients[1][2] = bad
        results = exchange(model, gradients)
        assert [bool(g.isfinite().all()) for g in results] == [step != 3, step != 3, True]
        assert all(shift.isfinite().all() for shift in state.shifts().values())
    return squared_error(flat(results), true_mean(sizes))


@pytest.mark.slow_after_first
@both
@pytest.mark.parametrize("compressor", ["balanced:2", "rotated:2", "rand_k:0.5", "custom"])
@pytest.mark.parametrize("bad", [torch.inf, torch.nan])
def test_one_bad_value_shows_on_all_ranks_and_leaves_no_bias(ranks, how, compressor, bad):
    assert max(ranks(3, _poison, how, compressor, bad)) < 1e-9


def _spike(rank, how, size, dtype, beside_nan):
    sizes = [9000, 3000]
    model, state = given(sizes, dtype, exchange=how, shift_rate=0.2)
    errors = []
    for step in range(110):
        gradients = gradients_of(rank, sizes, dtype)
        if step == 20 and rank == 1:
            gradients[0][100:300] *= size
            gradients[1][0] *= torch.nan if beside_nan else 1
        results = exchange(model, gradients)
        errors.append(squared_error(flat(results), true_mean(sizes, dtype)))
        if step == 20:  # the spike itself arrives, for the user to clip
            assert 0.25 < results[0].norm() / (size * 200**0.5 / 3) < 2
    return max(errors[21:]), errors[-1], state.drift()


@pytest.mark.slow_after_first
@both
@pytest.mark.parametrize(
    ("size", "dtype", "beside_nan"),
    [(1e4, torch.float32, False), (1e12, torch.float32, True), (1e9, torch.float64, False)],
)
def test_a_finite_spike_neither_drowns_later_gradients_nor_leaves_a_bias(ranks, how, size, dtype, beside_nan):
    for worst, last, drift in ranks(3, _spike, how, size, dtype, beside_nan):
        assert worst < 1 and last < 1e-9 and drift < 1e-5


def _grown(rank, how):
    model, _ = given([9000], exchange=how, shift_rate=0.2)
    for size in [1e-10] * 5 + [1] * 100:
        result = flat(exchange(model, [gradients_of(rank, [9000])[0] * size]))
    return squared_error(result, true_mean([9000]))


@both
def test_the_shifts_follow_a_lasting_change_of_scale(ranks, how):
    assert max(ranks(2, _grown, how)) < 1e-9


def _gone_quiet(rank, how):
    options = {"find_unused_parameters": True, "gradient_as_bucket_view": True}
    model, _ = given([9000, 3000], ddp=options, exchange=how, **SHIFTED)
    for step in range(6):
        gradients = gradients_of(rank, [9000, 3000])
        model.zero_grad(set_to_none=False)
        model([gradients[0] if step < 4 else None, gradients[1]]).backward()
        assert bool(model.module.weights[0].grad.any()) == (step < 4)


@both
def test_a_gradient_that_is_zero_on_all_ranks_stays_zero_whatever_its_shift(ranks, how):
    ranks(2, _gone_quiet, how)


def _scaled(rank, how, use_scaler):
    model = DDP(mlp(), **SMALL_BUCKETS)
    optimizer = ADIANA(model.parameters(), lr=0.01)
    scaler = torch.amp.GradScaler("cpu", init_scale=4.0, growth_interval=2, enabled=use_scaler)
    state = torch_acgd.register(model, optimizer, scaler=scaler, exchange=how)
    for step in range(8):
        optimizer.zero_grad()
        scaler.scale(loss_at(model, step, rank)).backward()
        scaler.step(optimizer)
        scaler.update()
    return flat([*model.parameters(), *state.shifts().values()])


@both
def test_a_changing_loss_scale_changes_no_bit(ranks, how):
    assert torch.equal(ranks(2, _scaled, how, True)[0], ranks(2, _scaled, how, False)[0])


def _overflow(rank, how, autocast):
    model = DDP(mlp(), **SMALL_BUCKETS)
    optimizer, scaler = ADIANA(model.parameters(), lr=0.01), torch.amp.GradScaler("cpu", init_scale=64.0)
    torch_acgd.register(model, optimizer, scaler=scaler, exchange=how)
    taken, losses = [], []
    for step in range(40):
        optimizer.zero_grad()
        with torch.autocast("cpu", autocast):
            losses.append(loss_at(model, step, rank))
        scaler.scale(losses[-1] * (torch.inf if (step, rank) == (5, 1) else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
        taken.append(optimizer.steps)
    return taken, (losses[-1] / losses[0]).item(), flat(model.parameters())


@both
@pytest.mark.parametrize("autocast", [torch.float16, torch.bfloat16])
def test_all_ranks_skip_exactly_the_step_that_overflowed(ranks, how, autocast):
    taken, progress, weights = zip(*ranks(2, _overflow, how, autocast), strict=True)
    assert taken[0] == taken[1] == [1, 2, 3, 4, 5, 5, *range(6, 40)]
    assert max(progress) < 0.1 and all_equal(weights)


def _slow_rank(rank, how):
    sizes = [5000] * 12
    model, _ = given(sizes, exchange=how)
    for p in model.parameters():
        p.register_hook(lambda g: time.sleep(0.01 * (rank == 1)))
    for _ in range(4):
        result = flat(exchange(model, gradients_of(rank, sizes)))
    return result, len(model._get_ddp_logging_data()["rebuilt_bucket_sizes"].split(","))


@both
def test_many_buckets_with_a_slow_rank(ranks, how):
    results, buckets = zip(*ranks(3, _slow_rank, how), strict=True)
    assert all_equal(results) and buckets[0] >= 8


def _own_seeds(rank, how, optimizer):
    model = DDP(mlp())
    optimizer = {"adamw": torch.optim.AdamW, "acgd": ACGD, "adiana": ADIANA}[optimizer](
        model.parameters(), lr=0.01
    )
    torch_acgd.register(model, optimizer, exchange=how)
    before = torch.manual_seed(rank).get_state()
    weights = train(model, optimizer, range(60), rank)
    assert torch.equal(torch.get_rng_state(), before)
    return weights, loss_at(model, 999).item()


@both
@pytest.mark.parametrize("optimizer", ["adamw", "acgd", "adiana"])
def test_replicas_learn_alike_whatever_the_global_seeds(ranks, how, optimizer):
    weights, losses = zip(*ranks(2, _own_seeds, how, optimizer), strict=True)
    assert all_equal(weights) and losses[0] < 0.3


def _stats(rank):
    model, state = given([(512, 512), 100], compressor="balanced:2")
    assert "no gradients" in str(state.stats)
    for _ in range(3):
        exchange(model, gradients_of(rank, [(512, 512), 100]))
    return state.stats


@pytest.mark.quick
def test_stats(ranks):
    stats = ranks(2, _stats)[0]
    assert (stats.steps, stats.bytes_fp32) == (3, 3 * 4 * (512 * 512 + 100))
    scales, checksums_and_flags = 512 + 4 * 512, 4 * 9  # of the rows, and of the columns in four bands
    assert stats.bytes_sent == pytest.approx(
        3 * (512 * 512 * 2.125 / 8 + scales + checksums_and_flags + 400), abs=50
    )
    assert stats.error == pytest.approx(0.133, rel=0.15)
    assert min(stats.encode_seconds, stats.wire_seconds, stats.decode_seconds) > 0
    assert "14.4 times fewer" in str(stats)


def _error_after_compression_ends(rank):
    model, state = given([(64, 64)])
    errors = []
    for name in ("balanced:2", "none"):
        state.compressor = compressors.get(name)
        exchange(model, gradients_of(rank, [(64, 64)]))
        errors.append(state.stats.error)
    return errors


def test_stats_show_no_error_once_nothing_is_compressed(ranks):
    before, after = ranks(2, _error_after_compression_ends)[0]
    assert before > 0.1 and after == 0


def _subgroup(rank, given_as):
    group = [dist.new_group(members) for members in ([0, 2], [1, 3])][rank % 2]
    model = DDP(Given([3000]), process_group=group)
    if given_as == "register":
        torch_acgd.register(model, shift_rate=0.5)
    else:
        params = model if given_as == "the model" else list(model.parameters())
        model.register_comm_hook(ShiftState(params, shift_rate=0.5), shift_hook)
    for _ in range(40):
        result = exchange(model, [torch.full((3000,), float(rank))])[0]
    return result.mean().item()


@pytest.mark.parametrize("given_as", ["register", "the model", "its parameters"])
def test_the_models_own_process_group_is_used(ranks, given_as):
    assert ranks(4, _subgroup, given_as) == pytest.approx([1, 2, 1, 2])


def _earlier_choice(rank):
    model, state = given([(50, 50)], compressor="auto")
    state.load_state_dict(state.state_dict() | {"auto": "rotated:1"})
    exchange(model, gradients_of(rank, [(50, 50)]))
    return state.auto_choice, state.compressor.name


def test_auto_keeps_a_saved_choice_that_it_would_not_make_itself(ranks):
    assert ranks(2, _earlier_choice) == [("rotated:1", "rotated:1")] * 2


def _allocations(rank, how, dtype):
    size = 1 << 20
    model, state = given([size], dtype, ddp={}, exchange=how, **SHIFTED)
    gradient = gradients_of(rank, [size], dtype)
    for _ in range(3):
        exchange(model, gradient)
    plain = DDP(Given([size], dtype))
    allocated = []
    for ddp in (plain, plain, plain, model):
        with torch.profiler.profile(profile_memory=True) as profile:
            exchange(ddp, gradient)
        allocated.append(sum(max(0, event.self_cpu_memory_usage) for event in profile.events()))
    return (
        (allocated[-1] - allocated[-2]) / size,
        sum(map(len, state.shifts().values())) / size,
        state.drift(),
    )


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_step_allocates_nothing_large(ranks, how, dtype):
    bytes_an_element, buffers, drift = ranks(2, _allocations, how, dtype)[0]
    assert bytes_an_element < 0.01 and buffers == (2 if how == "all_gather" else 2.5) and drift < 1e-6
