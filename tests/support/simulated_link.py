"""A clock that moves only by the bytes that real gloo collectives send, and by what a test adds for its compute."""

import contextlib
import time

import pytest
import torch
import torch.distributed as dist

from torch_acgd.comm import communicator
from torch_acgd.engine.gradients.fsdp_units import ReplicasStandIn

all_to_all = dist.all_to_all_single


def _share_from_others(tensor, sizes, _, group, *rest):
    sizes = sizes or [1] * dist.get_world_size(group)
    return 1 - sizes[dist.get_rank(group)] / max(1, sum(sizes))


class SimulatedLink(contextlib.ExitStack):
    """`seconds_a_megabyte` may be changed at any step. Of four ranks, each two neighbours share a machine.

    The bytes of a collective that nobody waits for travel while the test computes.
    """

    def __init__(self, seconds_a_megabyte):
        super().__init__()
        self.seconds_a_megabyte, self.now, share = seconds_a_megabyte, 0.0, 1 - 1 / dist.get_world_size()
        patch = self.enter_context(pytest.MonkeyPatch.context())
        patch.setattr(time, "perf_counter", lambda: self.now)
        self.free_at, self.messages_at, wait = 0.0, 0.0, torch._C.Future.wait
        patch.setattr(torch._C.Future, "done", lambda _: self.now >= self.messages_at)
        patch.setattr(torch._C.Future, "wait", lambda future: (self.arrive(), wait(future))[1])
        for clock in ("thread_time", "process_time"):
            patch.setattr(time, clock, lambda: 0.0)
        patch.setattr(dist, "all_reduce", self._timed(dist.all_reduce, lambda *_: 2 * share))
        patch.setattr(communicator, "_all_gather", self._timed(communicator._all_gather, lambda *_: share))
        patch.setattr(dist, "all_to_all_single", self._timed(dist.all_to_all_single, _share_from_others))

    def arrive(self):
        self.now = max(self.now, self.free_at)

    def _timed(self, collective, factor):
        def timed(tensor, *args, **kwargs):
            work = collective(tensor, *args, **kwargs)
            groups = [each for each in (*args, *kwargs.values()) if isinstance(each, dist.ProcessGroup)]
            members = (
                dist.get_process_group_ranks(groups[0]) if groups and dist.get_world_size() == 4 else None
            )
            if members in ([0, 1], [2, 3]) or isinstance(kwargs.get("group"), ReplicasStandIn):
                return work
            seconds = factor(*args) * tensor.nbytes / 1e6 * self.seconds_a_megabyte
            self.free_at = max(self.now, self.free_at) + seconds
            if collective is not all_to_all or args[1]:  # else it carries a status or a bitmap
                self.messages_at = self.free_at
            if work is None or torch._C._current_graph_task_id() != -1:  # DDP's own wait cannot be seen
                self.arrive()
            return work

        return timed
