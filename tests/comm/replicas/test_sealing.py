"""The secret, and what becomes of messages that were tampered with. They cross real gloo groups on loopback."""

import collections
import json
import os
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from models import all_equal, flat, mlp
from replicas import at_one_pace, logged, replica, run_slowly_until, run_until, start_together, wait_for

from torch_acgd.comm.communicator import Communicator
from torch_acgd.comm.replicas import channel
from torch_acgd.comm.replicas.channel import FRAME_BYTES, Channel, LinkError
from torch_acgd.comm.replicas.presence import Presence
from torch_acgd.comm.replicas.quorum import Member, Stranger
from torch_acgd.comm.replicas.sealed import SealedCommunicator, bytes_of
from torch_acgd.comm.replicas.sealing import VARIABLE, Keys
from torch_acgd.comm.replicas.transfer import receive_state, send_state

pytest.importorskip("cryptography")
SECRET = "a secret that is long enough"


def keys(secret=SECRET):
    with mock.patch.dict(os.environ, {VARIABLE: secret}):
        return Keys(on_loopback=False)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("secret", "problem"), [(None, "needs a secret"), ("", "too short"), ("hunter2", "too short")]
)
def test_beyond_loopback_a_long_secret_is_needed_and_the_error_shows_how_to_make_one(
    monkeypatch, secret, problem
):
    pytest.importorskip("torchft")
    monkeypatch.delenv(VARIABLE, raising=False) if secret is None else monkeypatch.setenv(VARIABLE, secret)
    with (
        mock.patch("torch_acgd.comm.replicas.replicas.host_toward_lighthouse", return_value="10.77.0.2"),
        pytest.raises(ValueError, match=rf"{problem}.*secrets\.token_hex"),
    ):
        replica("127.0.0.1:1")


@pytest.mark.quick
def test_a_statement_opens_only_for_its_sender_and_its_secret_however_a_file_ends_that():
    sealed = keys().seal({"steps": 5}, "a")
    assert "steps" not in sealed and keys(f"{SECRET}\r\n").open(sealed, "a") == {"steps": 5}
    assert keys().open(sealed, "b") is keys(f"{SECRET}.").open(sealed, "a") is None
    assert [keys().open(text, "a") for text in (None, 7, "", "é", sealed[:-8])] == [None] * 5


@pytest.mark.quick
def test_without_a_secret_a_replica_beyond_loopback_is_a_stranger(monkeypatch):
    monkeypatch.delenv(VARIABLE, raising=False)
    presence = Presence("", "", public := Keys(on_loopback=True), {}, 1)
    for store, kind in (("127.0.0.1:1", Member), ("[::1]:1", Member), ("10.77.0.2:1", Stranger)):
        assert isinstance(
            presence._read("a", {"sealed": public.seal(Member("a", {}, store=store), "a")}), kind
        )


class Wire:
    """A gloo group whose frames pass through `change`, which also gets those that were sent before."""

    def __init__(self, change=lambda frame, earlier: frame):
        self.group, self.change, self.frames = dist.new_group(), change, []
        self.recv = self.group.recv

    def send(self, tensors, peer, tag):
        self.frames.append(self.change(tensors[0].clone(), self.frames))
        return self.group.send(self.frames[-1:], peer, tag)


def flipped(place):
    def change(frame, earlier):
        frame[place] ^= len(earlier) == 1
        return frame

    return change


CHANGES = {
    "contents": flipped(40),
    "length": flipped(3),
    "acknowledgement": flipped(4),
    "tag": flipped(-1),
    "cut short": lambda frame, earlier: frame[:-1] if earlier else frame,
    "replayed": lambda frame, earlier: earlier[0] if earlier else frame,
}


def _tampered(rank, how):
    wire = Wire(CHANGES[how]) if how in CHANGES else Wire()
    link = Channel(wire, rank, 1 - rank, keys(), "group")
    out, message = torch.zeros(100, dtype=torch.uint8), torch.arange(100, dtype=torch.uint8)
    if rank == 0:
        link.send(message)
        link.quorum = b"an earlier one" * (how == "another quorum")
        link.send(message[: 50 if how == "another size" else 100] + 1)
        assert all(message.numpy().tobytes()[:8] not in frame.numpy().tobytes() for frame in wire.frames)
    else:
        link.receive(out)
        with pytest.raises(LinkError, match=r"altered|bytes in place of"):
            link.receive(out)
        assert torch.equal(out, message)
    dist.barrier()
    link.close()


@pytest.mark.parametrize("how", [*CHANGES, "another quorum", "another size"])
def test_a_message_that_was_altered_or_replayed_is_never_applied(ranks, how):
    ranks(2, _tampered, how)


def _ciphertexts(rank):
    frames = []
    for name in ("one group", "another"):
        link = Channel(wire := Wire(), rank, 1 - rank, keys(), name)
        for _ in range(2):
            link.send(torch.zeros(32, dtype=torch.uint8))
            link.receive(torch.empty(32, dtype=torch.uint8))
        frames += [frame[12:44].numpy().tobytes() for frame in wire.frames]
        dist.barrier()
        link.close()
    return frames


def test_no_two_frames_are_sealed_with_the_same_key_and_nonce(ranks):
    first, second = ranks(2, _ciphertexts)
    assert len({*first, *second}) == 8


def _collectives(rank, size):
    wire, found = Wire(), []
    channels = {peer: Channel(wire, rank, peer, keys(), "") for peer in range(size) if peer != rank}
    for comm in (SealedCommunicator(channels, rank, torch.device("cpu")), Communicator()):
        mine = torch.arange(2 * FRAME_BYTES + 1, dtype=torch.float64) * (rank + 1)
        comm.all_reduce(total := mine.clone())
        comm.all_reduce(one := mine[1].clone())
        comm.broadcast(shared := mine.clone(), 1)
        comm.all_gather(gathered := mine.new_empty(size * 7), mine[:7])
        uneven = mine.new_empty(rank * size)
        comm.all_to_all(uneven, mine[: sum(range(size))], [rank] * size, list(range(size)))
        found.append(torch.cat([total, one[None], shared, gathered, uneven]))
    dist.barrier()
    for each in channels.values():
        each.close()
    assert all_equal(found)


def test_sealed_collectives_give_what_torchs_do(ranks):
    ranks(3, _collectives, 3)


STATE = {
    "tensors": [torch.arange(2e6).bfloat16(), torch.tensor(2), torch.empty(0, 3), torch.eye(3)[:, 1]],
    7: (None, True, 1, np.float32(0.5), float("inf"), "text", {}),
}


def _transfer(rank, how):
    with mock.patch.object(channel, "_WINDOW", 8):
        link = Channel(Wire(), rank, 1 - rank, keys(), "")
        if rank == 0 and how in ("a huge tensor", "a huge outline"):
            outline = json.dumps(["list", ["tensor", [2**40], "torch.float32"]]).encode()
            link.send(bytes_of(torch.tensor(len(outline) if how == "a huge tensor" else 2**40)))
            link.send(torch.tensor(list(outline), dtype=torch.uint8))
        elif rank == 0:
            send_state(link, {"queue": collections.deque()} if how == "an object" else STATE)
        elif how == "whole":
            received = receive_state(link, 10**7)
            assert received[7] == STATE[7] and all(map(torch.equal, received["tensors"], STATE["tensors"]))
        else:
            with pytest.raises((ValueError, TypeError), match=r"takes at most|keeps a deque"):
                receive_state(link, 10**6)
    dist.barrier()
    link.close()


@pytest.mark.parametrize("how", ["whole", "a huge tensor", "a huge outline", "an object"])
def test_a_state_arrives_whole_or_is_refused_before_it_is_allocated(ranks, how):
    ranks(2, _transfer, how)


def _secrets(rank, address, folder):
    """Replica 1 has another secret at first."""
    os.environ[VARIABLE] = SECRET
    if rank == 0:
        parts = replica(address)
        run_until(40, *parts, rank)
        (folder / "started").touch()
        run_slowly_until(lambda: parts[2].stats.replicas == 2, *parts, rank)
        assert parts[2].step == parts[2].stats.steps
    else:
        wait_for(folder / "started")
        with (
            mock.patch.dict(os.environ, {VARIABLE: SECRET.upper()}),
            pytest.raises(ValueError, match=VARIABLE),
        ):
            replica(address, net := mlp())
        assert torch.equal(flat(net.parameters()), flat(mlp().parameters()))
        with mock.patch("torch_acgd.comm.communicator.pickle", None), mock.patch("torch.load", None):
            parts = replica(address)
        assert parts[2].step >= 40
    parts[2].finish()
    return flat(parts[0].parameters())


def test_a_replica_with_another_secret_is_refused_and_the_run_goes_on(ranks, address, tmp_path):
    assert all_equal(ranks(2, _secrets, address, tmp_path, backend=None))


def _altered_in_a_round(rank, address):
    send, sizes = Channel._send_frame, []

    def tampering(self, contents):
        sizes.append(len(contents))
        if rank and sum(size > 1000 for size in sizes) == 2 and sizes[-1] > 1000:
            self.quorum = b"another"
        send(self, contents)

    with at_one_pace():
        parts = start_together(address, 2)
        with mock.patch.object(Channel, "_send_frame", tampering), logged() as lines:
            assert run_until(40, *parts, rank) == list(range(40))
        parts[2].finish()
    assert len(lines) == 1 and "is tried again" in lines[0]
    return flat(parts[0].parameters())


def test_a_round_with_a_message_that_does_not_open_is_sent_again(ranks, address):
    assert all_equal(ranks(2, _altered_in_a_round, address, backend=None))


def _notes_too_large(rank, address):
    parts = start_together(address, 2)
    exchange = parts[2]._peers.exchange

    def overstating(offer, *args):
        return exchange(offer._replace(status=offer.status._replace(note_bytes=2**30 * rank)), *args)

    with (
        mock.patch.object(parts[2]._peers, "exchange", overstating),
        pytest.raises(ValueError, match="cannot be"),
    ):
        run_until(8, *parts, rank)


def test_a_size_in_a_peers_status_is_checked(ranks, address):
    ranks(2, _notes_too_large, address, backend=None)
