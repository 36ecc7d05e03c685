"""What `register` returns with `lighthouse`."""

import dataclasses
import weakref
import zlib
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from .. import compressors
from ..comm.communicator import Communicator
from ..comm.other_communicators import Alone
from ..comm.peers.fixed_group import Channel
from ..comm.peers.lighthouse import Lighthouse, import_torchft, own_address
from ..comm.peers.membership import Membership
from ..comm.topology import Topology
from ..comm.transport import Transport
from ..compressors import Compressor
from ..utils import compat
from ..utils.shards import device_of, is_sharded, reshard
from .rounds.checks import check_backend
from .rounds.elastic import ElasticRounds, ElasticSchedule
from .rounds.state import LocalState
from .settings import Settings
from .stats import Stats
from .wrappers import Wrapper

_PROTOCOL = "1"
_AS_LONG_AS_IT_TAKES = timedelta(
    days=7
)  # for which the other ranks wait while rank 0 waits for the Lighthouse


class Replica(Wrapper):
    """A plain module, or a DDP or FSDP2 model. It goes on averaging its own ranks' gradients at every step."""

    def __init__(self, outer: nn.Module) -> None:
        reshard(outer)
        wrappers = (each for each in outer.modules() if isinstance(each, DistributedDataParallel))
        ddp = next((each for each in wrappers if set(each.parameters()) == set(outer.parameters())), None)
        self.outer, self.model = ddp or outer, ddp.module if ddp else outer
        self.parameters = list(compat.reduced_parameters(ddp) if ddp else outer.parameters())
        self.buffer_names = [name for name, _ in self.model.named_buffers()]
        trainable: list[Any] = [parameter for parameter in self.parameters if parameter.requires_grad]
        if not trainable:
            raise ValueError("The model has no parameter that needs a gradient.")
        alone = Alone(device_of(trainable[0]))
        self.group: Any = ddp.process_group if ddp else None
        self.topology = Topology(alone, alone)
        if any(map(is_sharded, trainable)):
            meshes = {getattr(parameter, "device_mesh", None) for parameter in trainable}
            if len(meshes) > 1 or trainable[0].device_mesh.ndim > 1:
                raise ValueError(
                    "With lighthouse, shard the whole model over one mesh of one dimension: its replica's."
                )
            self.group = trainable[0].device_mesh.get_group()
            shards = Communicator(self.group, alone.device)
            check_backend(trainable[0].device, shards.backends)
            self.topology = Topology(shards, alone, shards, is_hsdp=True)

    def take_over(self, outer: Any) -> None:
        del self.outer  # the model owns the state, and not the other way round

    def weights_moved(self) -> None:
        if self.topology.is_hsdp:
            reshard(self.model)


class _NoChannel(Channel):
    """Each model has a Lighthouse and groups of its own, so there is nothing to announce."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology

    def add(self, attender: object) -> None:
        return


class ElasticState(LocalState):
    """Each rank of a DDP replica holds the whole state. Call `join` after `attach`, and after any first load."""

    rounds_class, schedule_class = ElasticRounds, ElasticSchedule  # type: ignore[assignment]
    _rounds: ElasticRounds
    _schedule: ElasticSchedule

    def __init__(
        self, replica: Replica, optimizers: list[Optimizer], settings: Settings, address: str
    ) -> None:
        import_torchft()
        own_address(address)  # all ranks refuse a bad one
        super().__init__(replica, _NoChannel(replica.topology), optimizers, settings)
        within = None
        if replica.group is not None and dist.get_world_size(replica.group) > 1:
            ranks = dist.get_process_group_ranks(replica.group)
            options: dict[str, Any] = {
                "backend": "gloo",
                "use_local_synchronization": len(ranks) < dist.get_world_size(),
            }
            group: Any = dist.new_group(ranks, _AS_LONG_AS_IT_TAKES, **options)
            within = Communicator(group)
        self._lighthouse = lighthouse = None if within and within.rank else Lighthouse(address)
        if lighthouse:
            weakref.finalize(self, lighthouse.close)
        rounds, sharded = self._rounds, replica.topology.is_hsdp
        membership = Membership(
            lighthouse, within, sharded, settings.min_replicas, rounds.anchor, self._transport.on_other_ranks
        )
        rounds.connect(
            membership, lighthouse, within, _describe(replica, optimizers, settings, self._transport)
        )
        rounds.counter.reduces_gradients, self.warns_of_own_weights = within is not None, True

    @property
    def compressor(self) -> Compressor:
        return super().compressor

    @compressor.setter
    def compressor(self, compressor: str | Compressor) -> None:
        raise ValueError(
            "With lighthouse, all replicas must have one compressor throughout. Pass it to register."
        )

    def join(self, counts_own_steps: bool = False) -> None:
        self._rounds.may_shorten = not counts_own_steps
        self._finish_loading()
        self._schedule.join()

    def finish(self) -> None:
        super().finish()
        if self._lighthouse:
            self._lighthouse.leave()

    def _counted(self) -> Stats:
        rounds, stats = self._rounds, super()._counted()
        return dataclasses.replace(
            stats,
            rounds=rounds.completed,
            bytes_fp32=round(4 * sum(shard.numel() for shard in rounds.weights.shards) * rounds.plain_models),
            replicas=len(rounds.latest.statuses) if rounds.latest else 1,
        )

    def _prepare_to_train(self) -> None:
        super()._prepare_to_train()
        if self._lighthouse:
            self._lighthouse.note_step()
        if latest := self._rounds.latest:
            self.workers = len(latest.statuses)
            self._transport.link, self._savings.factor = latest.link, 2 * (self.workers - 1) / self.workers


def _describe(
    replica: Replica, optimizers: list[Optimizer], settings: Settings, transport: Transport
) -> dict[str, str]:
    """All that replicas must have in common."""

    def summary(items: list[Any]) -> str:
        return f"{len(items)} with the checksum {zlib.crc32(repr(items).encode()):08x}"

    reducer, shards = transport.reducer, replica.topology.shards
    described = {
        "torch_acgd's protocol": _PROTOCOL,
        "the parameters' shapes and dtypes": summary(
            [(p.shape, p.dtype, p.requires_grad) for p in replica.parameters]
        ),
        "the parameters' names": summary(transport.names),
        "the buffers": len(replica.buffer_names),
        "the number of shards": shards.size if shards else 1,
        "the optimizers": [
            f"{type(each).__name__} {[len(g['params']) for g in each.param_groups]}" for each in optimizers
        ],
        "compressor": reducer.compressor.name,
        "reply_compressor": settings.reply_compressor and compressors.get(settings.reply_compressor).name,
        "overrides": summary(
            [part.compressor and part.compressor.name for spec in reducer.specs for part in spec.parts]
        ),
        **{
            name: getattr(settings, name)
            for name in ("local_steps", "min_replicas", "delay", "flatten", "exchange", "min_numel", "seed")
        },
        "outer_lr and outer_momentum": settings.outer_step(int(settings.local_steps)),
    }
    return {name: str(value) for name, value in described.items()}
