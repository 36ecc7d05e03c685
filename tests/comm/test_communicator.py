"""The one gather that all checkpoints use."""

import pickle
from unittest import mock

import torch
import torch.distributed as dist
from local import set_up
from models import train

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
