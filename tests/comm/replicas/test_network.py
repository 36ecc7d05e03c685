"""Replicas on machines of their own, which are network namespaces behind a slow switch."""

import logging
import os
import time
from unittest import mock

import pytest
import torch
from models import flat
from replicas import replica, run_slowly_until, run_until, tuned

from torch_acgd.cli.benchmarks import lighthouse, network
from torch_acgd.cli.benchmarks.fleet import Fleet
from torch_acgd.cli.benchmarks.launch import launch
from torch_acgd.cli.benchmarks.links import Link
from torch_acgd.comm.replicas.sealing import Keys

pytest.importorskip("torchft")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(network.namespace_prefix() is None, reason=network.REQUIREMENTS),
]
LINK = Link.parse("2mbit+20ms")


def in_namespace(function, *args):
    with mock.patch.dict(os.environ, PYTHONPATH=os.pathsep.join([os.getcwd(), "tests/support"])):
        return launch(function, 1, *args, isolated=True)


def lines_of(fleet, slot):
    while not (lines := fleet.places[slot].lines()):
        fleet.alive()
        time.sleep(0.1)
    return lines


class Unsealed:
    """In place of the cipher, to show that the search of a capture would find something."""

    def encrypt(self, nonce, contents, associated):
        return bytes(contents) + bytes(16)

    def decrypt(self, nonce, sealed, associated):
        return bytes(sealed[:-16])


def _pair(place, is_sealed):
    """The state needs longer than the silence that a try allows. The variable names an interface to nowhere."""
    torch.manual_seed(place.number)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    if not is_sealed:
        mock.patch.object(Keys, "cipher", return_value=Unsealed()).start()
    logger = logging.getLogger("torch_acgd")
    with tuned("channel", SILENCE_SECONDS=2.0), mock.patch.object(logger, "warning") as warning:
        net = torch.nn.Sequential(torch.nn.Linear(20, 4000), torch.nn.Tanh(), torch.nn.Linear(4000, 1))
        net.register_parameter("frozen", torch.nn.Parameter(torch.randn(64), requires_grad=False))
        parts = replica(place.address, net)
        if place.number == 0:
            run_until(8, *parts, 0)
            place.note(frozen=net.frozen.numpy().tobytes().hex())
            run_slowly_until(lambda: parts[2].stats.replicas == 2, *parts, 0)
        parts[2].finish()
    retries = [call for call in warning.call_args_list if "tried again" in call.args[0]]
    place.note(end=flat(net.parameters()).sum().item(), retries=len(retries))


def _captured(folder, is_sealed):
    with Fleet(folder, 2, LINK) as fleet:
        fleet.start(1, _pair, is_sealed)
        frozen = bytes.fromhex(lines_of(fleet, 0)[0]["frozen"])
        fleet.start(2, _pair, is_sealed)
        while fleet.alive():
            time.sleep(0.1)
    capture = fleet.capture.read_bytes()
    return [place.lines()[-1] for place in fleet.places], frozen[:16] in capture or frozen[-16:] in capture


@pytest.mark.parametrize("is_sealed", [True, False])
def test_a_slow_join_needs_no_tuning_and_a_capture_holds_none_of_its_weights(tmp_path, is_sealed):
    (first, second), leaks = in_namespace(_captured, tmp_path, is_sealed)
    assert first == second and first["retries"] == 0 and leaks != is_sealed


def _member(place, address):
    with tuned("channel", SILENCE_SECONDS=2.0):
        try:
            parts = replica(address or place.address)
        except RuntimeError as error:
            return place.note(error=str(error))
        while True:
            run_until(parts[2].step + 8, *parts, place.number, lambda: time.sleep(0.02))
            place.note(replicas=parts[2].stats.replicas)


def _unreachable(folder):
    with Fleet(folder, 2, LINK) as fleet:
        fleet.machines.cut([(1, 2)])
        fleet.start(1, _member, None)
        lines_of(fleet, 0)
        fleet.start(2, _member, None)
        error, rounds = lines_of(fleet, 1)[0]["error"], len(lines_of(fleet, 0))
        while len(lines_of(fleet, 0)) < rounds + 3:
            time.sleep(0.1)
    return error


def test_a_newcomer_that_nobody_reaches_is_told_so_and_the_run_goes_on(tmp_path):
    assert "at 10.77.0.3 cannot exchange with the others at 10.77.0.2" in in_namespace(_unreachable, tmp_path)


def _beside_the_lighthouse(folder):
    """The first replica knows the Lighthouse as one on its own machine."""
    with Fleet(folder, 1, LINK) as fleet, lighthouse.running("0.0.0.0:29511"):
        fleet.start(0, _member, "127.0.0.1:29511")
        lines_of(fleet, 0)
        fleet.start(1, _member, "10.77.0.1:29511")
        return lines_of(fleet, 1)[0]


def test_a_replica_may_reach_the_lighthouse_through_loopback_and_still_meet_other_machines(tmp_path):
    assert in_namespace(_beside_the_lighthouse, tmp_path) == {"replicas": 2}
