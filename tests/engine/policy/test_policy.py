"""The policies by themselves, on made-up times. A step computes for one second."""

import pytest

from torch_acgd.comm.link_probe import Link
from torch_acgd.engine.policy.auto import Auto
from torch_acgd.engine.policy.fixed import FINE_STEPS, Fixed, RoundTimes
from torch_acgd.engine.policy.timetable import Timetable, best_timetable, longest_span
from torch_acgd.engine.policy.timings import Measurement, StepTimes, Timings
from torch_acgd.engine.settings import Settings

pytestmark = pytest.mark.quick
LINK = Link(seconds_to_measure=0.1)


def exchange_gradients(policy, until, plain, skew=0.0):
    """The compressors of the steps up to about `until`, where an uncompressed exchange takes `plain` seconds."""
    used = []
    while (trial := policy.trial).start < until:
        used += [policy.plan(trial.start + index).compressor.name for index in range(len(trial.compressors))]
        waits = {name: plain if name == "none" else plain / 8 + 0.01 for name in trial.compressors}
        times = {name: StepTimes(1 + wait, wait, 0.001, plain, plain / 8) for name, wait in waits.items()}
        policy.record_trial(Measurement(times, skew))
        if policy.wants_probe:
            policy.record_link(LINK, plain)
    return used


def after_a_look(plain, skew=0.0, until=40, link=LINK):
    policy = Auto(Settings(local_steps="auto"), warns=False, workers=2)
    policy.may_take_rounds = True
    policy.record_link(link, plain)
    return policy, exchange_gradients(policy, until, plain, skew)


def take_rounds(policy, steps, count, work, wire):
    for number in range(count):
        steps += policy.length
        policy.record_round(number, steps, RoundTimes(1.0, work, wire), apart=False)
    return policy.plan(count)[1:]


def test_the_default_starts_fine_and_a_named_compressor_does_not():
    default, named = (Fixed(Settings(compressor), warns=False) for compressor in (None, "balanced:2"))
    plans = [default.plan(FINE_STEPS - 1), default.plan(FINE_STEPS), named.plan(0)]
    assert [plan.compressor.name for plan in plans] == ["balanced:4", "balanced:2", "balanced:2"]


@pytest.mark.parametrize(("plain", "choice"), [(0.001, "none"), (0.3, "balanced:2"), (80.0, "balanced:2")])
def test_it_tries_no_compression_only_where_that_may_be_as_fast(plain, choice):
    policy, used = after_a_look(plain)
    assert policy.choice == choice and ("none" in used) == (plain < 1)


@pytest.mark.parametrize(("plain", "link"), [(0.001, LINK), (0.5, LINK._replace(outruns_compression=True))])
def test_on_a_fast_link_it_never_compresses(plain, link):
    assert set(after_a_look(plain, link=link)[1]) == {"none"}


def test_it_chooses_anew_when_the_link_changes():
    policy = after_a_look(0.001)[0]
    assert exchange_gradients(policy, 100, plain=8.0)[-1] == "balanced:4"
    assert exchange_gradients(policy, 200, plain=0.001)[-1] == "none"


def test_on_a_link_that_is_far_too_slow_rounds_of_full_length_begin_after_four_exchanges_at_two_bits():
    policy, used = after_a_look(80.0, until=3)
    policy.expect(1500)
    assert [*used, policy.plan(3).compressor.name] == ["balanced:2"] * 4
    assert policy.first_timetable(4) == (16, 12)


@pytest.mark.parametrize(("plain", "wanted"), [(0.001, False), (0.7, False), (1.2, True), (80.0, True)])
def test_rounds_begin_only_where_they_save_a_tenth_of_a_step(plain, wanted):
    assert bool(after_a_look(plain)[0].first_timetable(steps=40)) == wanted


def test_rounds_wait_until_they_can_be_long_enough_for_their_flattening():
    policy = after_a_look(2.0)[0]
    assert policy.first_timetable(40)
    policy.record_flattening(5.0)
    assert not policy.first_timetable(40) and policy.first_timetable(1000).length > 100


def test_where_the_ranks_data_differ_the_rounds_are_shorter():
    like, apart = (after_a_look(80.0, skew=skew)[0] for skew in (0.0, 0.3))
    assert sum(apart.first_timetable(200)) == 8 and sum(like.first_timetable(200)) > 20
    assert apart.apart and not like.apart
    apart.avoids_rounds_if_apart = True
    assert apart.first_timetable(200) is None


def test_on_a_link_that_has_become_fast_the_rounds_shrink_until_their_own_work_limits_them():
    policy = after_a_look(80.0)[0]
    policy.begin_rounds(*policy.first_timetable(80))
    assert take_rounds(policy, 100_000, 3, work=0.3, wire=300.0) == (512, 346)
    assert take_rounds(policy, 100_000, 5, work=0.3, wire=0.001) == (16, 2)
    assert take_rounds(policy, 100_000, 3, work=0.001, wire=0.001) == (2, 2)


@pytest.mark.parametrize(
    ("steps", "total", "workers", "expected"),
    [
        (4, None, 2, 4),
        (4, 40, 2, 4),
        (4, 600, 4, 12),
        (4, 9600, 2, 300),
        (4, 9600, 4, 60),
        (4, 9600, 8, 23),
        (2400, None, 2, 300),
    ],
)
def test_the_run_and_the_workers_limit_a_round_and_its_delay(steps, total, workers, expected):
    assert longest_span(steps, total, workers) == expected


@pytest.mark.parametrize("work", [0.01, 1.0, 20.0])
@pytest.mark.parametrize("wire", [0.1, 5.0, 20.0, 35.0, 100.0])
def test_no_other_length_and_delay_within_the_span_are_much_faster(work, wire):
    timings, span = Timings(1.0, wire, work, wire, 14 * wire, 0.0), 48
    best = best_timetable(timings, span)
    others = [
        Timetable(length, d) for length in range(2, span) for d in range(1, min(length, span - length) + 1)
    ]
    assert best in others
    assert 1 + best.added_seconds(timings) < 1.1 * (1 + min(each.added_seconds(timings) for each in others))
