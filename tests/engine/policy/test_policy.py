"""The policies by themselves, on made-up times. A step computes for one second."""

import pytest

from torch_acgd.engine.policy.auto import Auto, longest_round
from torch_acgd.engine.policy.fixed import FINE_STEPS, Fixed, RoundTimes
from torch_acgd.engine.policy.timings import Measurement, StepTimes
from torch_acgd.engine.settings import Settings

pytestmark = pytest.mark.quick


def exchange_gradients(policy, until, plain, skew=0.0):
    """The compressors of the steps up to about `until`, where an uncompressed exchange takes `plain` seconds."""
    used = []
    while (trial := policy.trial).start < until:
        used += [policy.plan(trial.start + index).compressor.name for index in range(len(trial.compressors))]
        waits = {name: plain if name == "none" else plain / 8 + 0.01 for name in trial.compressors}
        times = {name: StepTimes(1 + wait, wait, 0.001, plain, plain / 8) for name, wait in waits.items()}
        policy.record_trial(Measurement(times, skew))
        if policy.wants_probe:
            policy.record_link(plain, 0.1)
    return used


def after_a_look(plain, skew=0.0):
    policy = Auto(Settings(local_steps="auto"), warns=False, workers=2)
    policy.record_link(plain, 0.1)
    return policy, exchange_gradients(policy, 40, plain, skew)


def take_rounds(policy, steps, count, work, wire):
    for number in range(count):
        steps += policy.length
        policy.record_round(number, steps, RoundTimes(1.0, work, wire), apart=False)
    return policy.length


def test_the_default_starts_fine_and_a_named_compressor_does_not():
    default, named = (Fixed(Settings(compressor), warns=False) for compressor in (None, "balanced:2"))
    plans = [default.plan(FINE_STEPS - 1), default.plan(FINE_STEPS), named.plan(0)]
    assert [plan.compressor.name for plan in plans] == ["balanced:4", "balanced:2", "balanced:2"]


@pytest.mark.parametrize(("plain", "choice"), [(0.001, "none"), (0.3, "balanced:2"), (80.0, "balanced:2")])
def test_it_tries_no_compression_only_where_that_may_be_as_fast(plain, choice):
    policy, used = after_a_look(plain)
    assert policy.choice == choice and ("none" in used) == (plain < 1)


def test_it_chooses_anew_when_the_link_changes():
    policy = after_a_look(0.001)[0]
    assert exchange_gradients(policy, 100, plain=8.0)[-1] == "balanced:4"
    assert exchange_gradients(policy, 200, plain=0.001)[-1] == "none"


@pytest.mark.parametrize(("plain", "length"), [(0.001, None), (0.8, None), (1.2, 4), (80.0, 10)])
def test_rounds_begin_only_where_they_save_a_tenth_of_a_step(plain, length):
    assert after_a_look(plain)[0].first_length(steps=80 if plain > 2 else 32) == length


def test_rounds_do_not_begin_where_the_ranks_data_differ():
    policy = after_a_look(80.0, skew=0.3)[0]
    assert policy.first_length(80) is None and policy.apart


def test_on_a_link_that_has_become_fast_the_rounds_shrink_until_their_own_work_limits_them():
    policy = after_a_look(80.0)[0]
    policy.begin_rounds(policy.first_length(80))
    assert take_rounds(policy, 100_000, 3, work=0.3, wire=10.0) == 512
    assert take_rounds(policy, 100_000, 9, work=0.3, wire=0.001) == 8
    assert take_rounds(policy, 100_000, 9, work=0.001, wire=0.001) == 2


@pytest.mark.parametrize(
    ("steps", "total", "workers", "expected"),
    [
        (15, None, 2, 1),
        (39, 40, 2, 4),
        (500, 600, 4, 10),
        (2400, 9600, 4, 100),
        (2400, 9600, 8, 50),
        (2400, None, 2, 100),
    ],
)
def test_the_run_and_the_workers_limit_a_round(steps, total, workers, expected):
    assert longest_round(steps, total, workers) == expected
