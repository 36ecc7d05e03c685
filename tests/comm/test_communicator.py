"""The one gather that all checkpoints use."""

import pickle
from unittest import mock

import torch
import torch.distributed as dist
from local import everything, normed, our_warnings, set_up
from models import flat, train

from torch_acgd.comm import communicator
from torch_acgd.comm.communicator import Communicator


def item_of(rank):
    values = torch.arange(120.0) + rank
    return {
        "strided": [values.view(2, 3, 4, 5).contiguous(memory_format=torch.channels_last), values[::7]],
        "kinds": (values.bfloat16(), values > 60, values[3], values[:0], values.to_sparse()),
        "rank": rank,
    }


def _gather(rank):
    with mock.patch.object(communicator, "CHUNK_BYTES", 64):
        items = Communicator().gather(item_of(rank))
    torch.testing.assert_close(items, [item_of(i) for i in range(3)] if rank == 0 else [], rtol=0, atol=0)
    return [item["strided"][0].is_contiguous(memory_format=torch.channels_last) for item in items]


def test_rank_0_gets_every_kind_of_tensor_in_its_memory_format(ranks):
    assert ranks(3, _gather) == [[True] * 3, [], []]


def _largest_transfers(rank):
    model, optimizer, state = set_up(optimizer="adamw")
    train(model, optimizer, range(6), rank)
    with (
        mock.patch.object(communicator, "CHUNK_BYTES", 4096),
        mock.patch.object(dist, "gather_object", wraps=dist.gather_object) as objects,
        mock.patch.object(dist, "batch_isend_irecv", wraps=dist.batch_isend_irecv) as sends,
    ):
        state.gathered_state_dict()
    state.synchronize()
    chunks = [call.args[0][0].tensor.nbytes for call in sends.call_args_list]
    return max(len(pickle.dumps(call.args[0])) for call in objects.call_args_list), chunks


def test_saving_local_steps_never_stages_a_whole_state(ranks):
    """Under NCCL, whatever travels at once must fit on rank 0's GPU."""
    largest_object, chunks = ranks(2, _largest_transfers)[1]
    assert largest_object < 4096 and max(chunks) == 4096 and sum(chunks) > 200_000


def _meetings(rank):
    comm, events = Communicator(), []
    with (
        mock.patch.object(communicator, "CHUNK_BYTES", 400),
        mock.patch.object(comm, "all_gather_numbers", lambda _: events.append(dist.barrier())),
    ):
        comm.gather([torch.zeros(250), torch.zeros(30), torch.zeros(120)] if rank % 2 == 0 else None)
    return len(events)


def test_all_ranks_attend_each_piece_of_a_gather(ranks):
    assert ranks(4, _meetings, timeout=10) == [3] * 4


def _by_node(rank):
    runs = [set_up(normed(), "adamw", node_size=2, delay=3) for _ in range(2)]
    train(*runs[0][:2], range(5), rank)
    before = runs[0][2].stats.bytes_sent
    dist.broadcast_object_list(saved := [runs[0][2].gathered_state_dict()])
    sent = runs[0][2].stats.bytes_sent - before
    with our_warnings() as caught:
        runs[1][2].load_state_dict(saved[0])
    for model, optimizer, state in runs:
        train(model, optimizer, range(5, 11), rank)
        state.synchronize()
    assert list(saved[0]["rounds"]["ranks"]) == [0, 2] and not caught
    assert torch.equal(everything(runs[0][0]), everything(runs[1][0]))
    return sent / (4 * len(flat(runs[0][0].parameters())))


def test_a_gather_takes_one_part_from_each_node_and_counts_its_bytes(ranks):
    models_sent = ranks(4, _by_node)
    assert 3 < models_sent.pop(2) < 4.5 and max(models_sent) < 0.1  # the rest is the round under way
