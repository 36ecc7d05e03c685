"""How local steps meet DDP and HSDP. In both, the reduction across workers is turned off at every step."""

from typing import TYPE_CHECKING, Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import debugging_hooks, default_hooks
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from ..comm.topology import Topology
from ..utils import compat
from ..utils.shards import reshard
from .rounds import checks
from .settings import Settings

if TYPE_CHECKING:
    from .gradients.fsdp_units import ShardedModel


class Wrapper:
    """`outer` is the module that the script calls, and `model` the one whose parameters have the user's names.

    Where a worker of the `topology` is several ranks, those go on averaging their gradients.
    """

    model: nn.Module
    parameters: list[Tensor]  # frozen ones included
    buffer_names: list[str]
    topology: Topology

    def take_over(self, outer: Any) -> None:
        raise NotImplementedError

    def hand_back(self, outer: Any) -> None:
        """Undo `take_over`, where a hook will then reduce the gradients."""
        return

    def average_within(self, bucket: dist.GradBucket) -> Future[Tensor]:
        """What becomes of a bucket that DDP reduces during a round."""
        if node := self.topology.nodes:
            return default_hooks.allreduce_hook(node.group, bucket)  # type: ignore[arg-type]
        return debugging_hooks.noop_hook(None, bucket)

    def before_forward(self, outer: Any) -> None:
        return

    def after_forward(self, outer: Any, *_: object) -> None:
        return

    def weights_moved(self) -> None:
        return


class Replicated(Wrapper):
    """DDP. A node is plain DDP within itself."""

    def __init__(self, ddp: DistributedDataParallel, settings: Settings) -> None:
        checks.check_ddp(ddp)
        self._syncs, self._static_graph, self._group = (
            ddp.require_backward_grad_sync,
            ddp.static_graph,
            ddp.process_group,
        )
        self.model, self.parameters = ddp.module, compat.reduced_parameters(ddp)
        self.buffer_names = compat.synchronized_buffers(ddp)
        self.topology = Topology.of_group(ddp.process_group, settings.node_size, self.parameters[0].device)

    def take_over(self, outer: DistributedDataParallel) -> None:
        if node := self.topology.nodes:
            compat.move_to_group(outer, node.group)
            hook: Any = node.group, default_hooks.allreduce_hook
        else:
            outer.static_graph = False  # or DDP would reduce the first step's gradients
            hook = None, debugging_hooks.noop_hook
        if not compat.has_comm_hook(outer):  # or else it is ours, and calls `average_within`
            outer.register_comm_hook(*hook)

    def hand_back(self, outer: DistributedDataParallel) -> None:
        outer.static_graph = self._static_graph
        if self.topology.nodes:
            compat.move_to_group(outer, self._group)

    def before_forward(self, outer: DistributedDataParallel) -> None:
        self._syncs = outer.require_backward_grad_sync
        if not self.topology.nodes:
            outer.require_backward_grad_sync = outer.require_forward_param_sync = False
        checks.check_no_join(outer)

    def after_forward(self, outer: DistributedDataParallel, *_: object) -> None:
        """A copy of the wrapper takes the flag along, and must be plain DDP."""
        outer.require_backward_grad_sync = self._syncs


class Sharded(Wrapper):
    """HSDP. A replica is plain FSDP2 within itself."""

    def __init__(self, model: nn.Module, sharded: "ShardedModel") -> None:
        from .gradients import fsdp_units  # FSDP2 takes a second to import

        self._units, self._sharded = fsdp_units, sharded
        if not self._sharded.topology.is_hsdp:
            raise ValueError(
                "local_steps cannot work under plain FSDP2, whose ranks exchange weights at every step. Shard the "
                "model over a two-dimensional mesh of replicas and shards, or use DistributedDataParallel."
            )
        self.model, self.parameters, self.topology = model, list(model.parameters()), self._sharded.topology
        if any(p.requires_grad for p in set(self.parameters).difference(self._sharded.parameters)):
            raise ValueError(
                "local_steps needs all trainable parameters sharded. Call fully_shard on the whole model."
            )
        checks.check_backend(self.parameters[0].device, self.topology.across.backends)
        self.buffer_names = [name for name, _ in model.named_buffers()]

    def take_over(self, outer: nn.Module) -> None:
        for unit in self._sharded.units:
            compat.replace_replicas(unit.module, self._units.ReplicasStandIn(self.topology.across))

    def weights_moved(self) -> None:
        reshard(self.model)
