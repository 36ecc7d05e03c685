"""What the engine must know of the user's model, which may be wrapped by DDP, sharded by FSDP2, or plain."""

import weakref
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.algorithms.ddp_comm_hooks import debugging_hooks, default_hooks
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from ..comm.alone import Alone
from ..comm.communicator import Communicator
from ..comm.topology import Topology
from ..utils import compat
from ..utils.shards import device_of, is_sharded, reshard
from .rounds import checks


class Wrapper:
    """A plain module in a single process. The subclasses are models on several ranks.

    `model` is the module whose parameters have the user's names. `parameters` include the frozen ones, and are in
    the order that checkpoints use. `trainable` are those that needed a gradient at `register`.
    """

    units = 1  # the parts of the model whose gradients are exchanged apart

    def __init__(self, outer: nn.Module | None, model: Any, parameters: list[Tensor]) -> None:
        self._outer = None if outer is None else weakref.ref(outer)  # it owns the state
        self.model, self.parameters = model, parameters
        self.trainable = [parameter for parameter in parameters if parameter.requires_grad]
        self.shapes = [list(parameter.shape) for parameter in parameters]
        self.buffer_names = [] if model is None else [name for name, _ in model.named_buffers()]
        alone = Alone(device_of(self.trainable[0]) if self.trainable else torch.device("cpu"))
        self.topology = Topology(alone, alone)

    @property
    def outer(self) -> Any:
        """The module that the script calls, if it is known and alive."""
        return self._outer and self._outer()

    def check_rounds(self) -> None:
        """Raise if this model cannot take local steps."""

    def begin_rounds(self) -> None:
        """Stop averaging the gradients across the workers. The ranks within one worker go on doing that."""

    def before_collectives(self) -> None:
        """Call it before any collective of ours that precedes a forward pass."""

    def before_forward(self) -> None:
        """This and `after_forward` are called only in rounds."""

    def after_forward(self) -> None:
        return

    def weights_moved(self) -> None:
        if self.topology.is_hsdp:
            reshard(self.model)


class Replicated(Wrapper):
    """DDP. A `ShiftState` that was built from parameters may not know its `ddp`."""

    def __init__(
        self,
        ddp: DistributedDataParallel | None,
        parameters: list[Tensor],
        group: dist.ProcessGroup | None,
        node_size: int | None,
    ) -> None:
        super().__init__(ddp, ddp and ddp.module, parameters)
        self.buffer_names = compat.synchronized_buffers(ddp) if ddp else []
        group = group or (ddp.process_group if ddp else None)
        self.topology, self._syncs = Topology.of_group(group, node_size, self.topology.across.device), True

    def check_rounds(self) -> None:
        checks.check_ddp(self.outer)

    def begin_rounds(self) -> None:
        self._syncs = self.outer.require_backward_grad_sync
        if node := self.topology.nodes:
            compat.move_to_group(self.outer, node.group)
        else:
            self.outer.static_graph = False  # or DDP would reduce the first step's gradients

    def average_within(self, bucket: dist.GradBucket) -> Future[Tensor]:
        """What becomes of a bucket that DDP reduces during a round."""
        if node := self.topology.nodes:
            return default_hooks.allreduce_hook(node.group, bucket)  # type: ignore[arg-type]
        return debugging_hooks.noop_hook(None, bucket)

    def before_collectives(self) -> None:
        """A rank that validates alone through DDP waits in the broadcast of the buffers, so that must come first."""
        compat.broadcast_buffers_if_due(self.outer)

    def before_forward(self) -> None:
        ddp = self.outer
        self._syncs = ddp.require_backward_grad_sync
        if not self.topology.nodes:
            ddp.require_backward_grad_sync = ddp.require_forward_param_sync = False
        checks.check_no_join(ddp)
        self.before_collectives()

    def after_forward(self) -> None:
        """A copy of the wrapper takes the flag along, and must be plain DDP."""
        self.outer.require_backward_grad_sync = self._syncs


class Sharded(Wrapper):
    """FSDP2, on a mesh of one dimension or under HSDP."""

    def __init__(self, model: nn.Module) -> None:
        from .gradients.fsdp_units import ShardedModel  # FSDP2 takes a second to import

        self.sharded = ShardedModel(model)
        super().__init__(model, model, list(model.parameters()))
        self.topology, self.units = self.sharded.topology, len(self.sharded.units)
        self.trainable = list(filter(is_sharded, self.trainable))

    def check_rounds(self) -> None:
        if not self.topology.is_hsdp:
            raise ValueError(
                "local_steps cannot work under plain FSDP2, whose ranks exchange weights at every step. Shard the "
                "model over a two-dimensional mesh of replicas and shards, or use DistributedDataParallel."
            )
        if any(p.requires_grad and not is_sharded(p) for p in self.parameters):
            raise ValueError(
                "local_steps needs all trainable parameters sharded. Call fully_shard on the whole model."
            )
        checks.check_backend(self.trainable[0].device, self.topology.across.backends)

    def begin_rounds(self) -> None:
        self.sharded.keep_gradients_within_replicas()


class Replica(Wrapper):
    """With a Lighthouse: a plain module, or a DDP or FSDP2 model, whose ranks are the `group`."""

    def __init__(self, outer: nn.Module) -> None:
        reshard(outer)
        ddp = ddp_in(outer)
        parameters = list(compat.reduced_parameters(ddp) if ddp else outer.parameters())
        super().__init__(ddp or outer, ddp.module if ddp else outer, parameters)
        self.group: Any = ddp.process_group if ddp else None
        if ddp and compat.has_comm_hook(ddp):
            raise ValueError("ddp already has a communication hook. With lighthouse, leave that out.")
        if any(map(is_sharded, self.trainable)):
            meshes: set[Any] = {getattr(parameter, "device_mesh", None) for parameter in self.trainable}
            if len(meshes) > 1 or (mesh := meshes.pop()).ndim > 1:
                raise ValueError(
                    "With lighthouse, shard the whole model over one mesh of one dimension: its replica's."
                )
            self.group, alone = mesh.get_group(), self.topology.across
            shards = Communicator(self.group, alone.device)
            checks.check_backend(self.trainable[0].device, shards.backends)
            self.topology = Topology(shards, alone, shards, is_hsdp=True)


def ddp_in(module: nn.Module) -> DistributedDataParallel | None:
    """torch.compile and Lightning Fabric put wrappers of their own around DDP's."""
    wrappers = (each for each in module.modules() if isinstance(each, DistributedDataParallel))
    return next((each for each in wrappers if set(each.parameters()) == set(module.parameters())), None)
