"""`register` and `ShiftState`, which check what the user passes and build the state from it."""

import dataclasses
import os
import sys
import warnings
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from .. import compressors
from ..comm.communicator import Communicator
from ..comm.overrides import Overrides
from ..comm.peers.base import Peers
from ..comm.peers.fixed_group import FixedGroup
from ..comm.replicas.replicas import Replicas
from ..comm.transport import check_same_settings
from ..compressors import Compressor
from ..optim.unwrap import Optimizers, our_optimizers, unwrapped
from ..utils import compat
from ..utils.arguments import check_parameter
from .optimizer_settings import fit_to_optimizers
from .rounds import checks, saved_optimizers
from .rounds.onset import explain_no_rounds
from .settings import Settings
from .state import RankState, shift_hook
from .wrappers import Replica, Replicated, Sharded, Wrapper, ddp_in


def register(
    ddp: nn.Module,
    optimizer: Optimizers = None,
    *,
    compressor: str | Compressor | None = None,
    scaler: torch.amp.GradScaler | None = None,
    shift_rate: float | None = None,
    exchange: str = "auto",
    min_numel: int | None = None,
    seed: int = 0,
    overrides: Overrides | None = None,
    reply_compressor: str | Compressor | None = None,
    node_size: int | None = None,
    local_steps: int | str = 1,
    delay: int | None = None,
    outer_lr: float | None = None,
    outer_momentum: float | None = None,
    flatten: bool = True,
    total_steps: int | None = None,
    lighthouse: str | None = None,
    min_replicas: int = 1,
) -> RankState:
    """Compress the gradients of a DDP or FSDP2 model. Call it on every rank, before the first backward pass.

    Args:
        ddp: a ``DistributedDataParallel`` model, or one sharded by ``fully_shard``. Its process group is used.
            In a single process it may be a plain module, and nothing is changed.
        optimizer: any optimizer, or a list of them. Ours hand their compression over to the hook.

    Keyword Args:
        compressor: a name, a `Compressor`, or ``"auto"``. By default it is the optimizer's, or else
            ``"balanced:4"`` for 200 steps and then ``"balanced:2"``. Local steps use 2 bits throughout.
        scaler: the ``GradScaler``, if there is one, so that the shifts stay free of the loss scale.
        shift_rate: how fast the shifts follow the gradients, up to 1 / (1 + omega). With 0 there are no shifts.
            By default it is 0 for `balanced` under any optimizer but ours, and otherwise 0.05. In rounds of local
            steps it is 0 until the ranks' data are found to differ, and then 0.3.
        exchange: ``"all_gather"``, ``"two_stage"``, or ``"auto"``, which takes two stages from three ranks on.
        min_numel: smaller tensors are sent uncompressed, except under an optimizer from `from_theory`. By default,
            it is 1024, but `balanced` also compresses the smaller ones if together they hold 1% of the values.
        seed: of the compressors' randomness, the same on all ranks. With 0 it is the optimizer's.
        overrides: compressors by parameter, such as ``{"embed.*": "none"}``. The keys are shell patterns on the
            unwrapped model's parameter names, and the first that matches wins.
        local_steps: above 1, each rank takes so many steps alone, and then all take one compressed outer step.
            That needs DDP or HSDP, and the `optimizer`. ``"auto"`` times the steps and the link, and chooses among no
            compression, compression at every step, and rounds that hide the link. In a round, each rank
            validates and saves its own weights, and ``state.synchronize()`` makes them equal.
        total_steps: the run's length in optimizer steps, if it is known. With it, ``"auto"`` starts faster, and
            the last step synchronizes. It must be the same on all ranks.
        delay: the steps that run while a round's exchange is under way; by default 2, or 1 in rounds of
            fewer than 32 steps, or 0 in those of fewer than 16. It may be as long as a round. ``"auto"`` takes
            the delay that the link needs.
        outer_lr: the outer step's rate; 1 by default.
        outer_momentum: its Nesterov momentum. By default it starts at log2(local_steps) / 8 up to 0.6, or 0 without
            `flatten`, and may fall after 200 steps.
        flatten: even out the singular values of each hidden matrix's progress before it is sent, and adapt the
            outer step to each tensor; on by default.
        lighthouse: the address of a torchft Lighthouse. The model is then one replica of a run whose replicas may die,
            leave and join, and may be a plain module. It needs `local_steps`. Go by ``state.step``. Unless the
            address is on loopback, all replicas need the same secret in the variable ``TORCH_ACGD_SECRET``.
        min_replicas: with `lighthouse`, training waits while there are fewer.
        reply_compressor: takes the place of `compressor` in the second of two stages.
        node_size: so many consecutive ranks share a fast link, and only what goes between such nodes is compressed.

    Under FSDP2, `min_numel` applies to each sharded module as a whole. On a one-dimensional mesh, `exchange` and
    `reply_compressor` have no effect. On a two-dimensional one, only the reduction across replicas is compressed.

    Returns:
        The state, with `synchronize`, `stats`, `report`, `state_dict`, `gathered_state_dict` and `load_state_dict`.
    """
    state = register_with(ddp, optimizer, Settings.among(locals()))
    state.join()
    return state


class ShiftState(RankState):
    """The state of `shift_hook`. `register` returns one under DDP, and explains the keywords. It takes no local steps.

    To register it yourself: ``ddp.register_comm_hook(ShiftState(ddp), shift_hook)``. `params` may also be the model's
    parameters. Their DDP wrapper, whose process group and options matter, must then be searched for.
    A state that you build yourself keeps shifts under any optimizer.
    """

    def __init__(
        self,
        params: DistributedDataParallel | Iterable[Tensor],
        compressor: str | Compressor | None = None,
        *,
        optimizer: Optimizers = None,
        process_group: dist.ProcessGroup | None = None,
        scaler: torch.amp.GradScaler | None = None,
        shift_rate: float | None = None,
        exchange: str = "auto",
        min_numel: int | None = None,
        seed: int = 0,
        overrides: Overrides | None = None,
        reply_compressor: str | Compressor | None = None,
        node_size: int | None = None,
    ) -> None:
        settings = Settings.among(locals())
        parameters, ddp = _parameters_and_wrapper(params)
        settings = fit_to_optimizers(settings, optimizer, parameters)
        wrapper = Replicated(ddp, parameters, process_group, node_size)
        super().__init__(
            wrapper, unwrapped(optimizer), _fit_to_topology(settings, wrapper), always_shifts=True
        )


def _parameters_and_wrapper(params: object) -> tuple[list[Tensor], DistributedDataParallel | None]:
    ddp = params if isinstance(params, DistributedDataParallel) else None
    params = compat.reduced_parameters(ddp) if ddp else params
    if not isinstance(params, Iterable) or isinstance(params, Tensor):
        raise TypeError(f"params must be a DDP model or its parameters(), not a {type(params).__name__}.")
    parameters = list(dict.fromkeys(check_parameter(p, may_be_complex=True) for p in params))
    return parameters, ddp or (compat.find_ddp(parameters[0]) if parameters else None)


def register_with(ddp: nn.Module, optimizer: Optimizers, settings: Settings, steps: int = 0) -> RankState:
    """If it raises, it has changed neither the model nor the optimizers.

    The state has yet to `join` any run. A trainer gives the `steps` of the checkpoint that it is about to load.
    """
    wrapper, optimizers = _wrap(ddp, settings), unwrapped(optimizer)
    if type(wrapper) is Wrapper:
        return RankState(wrapper, optimizers, Settings())
    exact = any(each.theoretical for each in our_optimizers(optimizers, inside_zero=True))
    obstacle = _obstacle_to_rounds(wrapper, optimizers, settings)
    if exact and isinstance(wrapper, Sharded):
        raise ValueError("from_theory needs DDP. With FSDP2, use the optimizer's constructor.")
    settings = fit_to_optimizers(
        settings.without_local_steps() if exact else settings, optimizers, wrapper.parameters
    )
    settings = _fit_to_topology(settings, wrapper)
    # The manual promises a ShiftState here, but its constructor takes other arguments.
    is_shift_state = isinstance(wrapper, Replicated) and settings.local_steps == 1
    state = object.__new__(ShiftState if is_shift_state else RankState)
    peers = None if obstacle else _peers(wrapper, optimizers, settings, steps)
    try:
        RankState.__init__(state, wrapper, optimizers, settings, peers)
    except BaseException:
        if peers:
            peers.leave()
        raise
    if isinstance(wrapper, Replicated):
        wrapper.outer.register_comm_hook(state, shift_hook)
    if obstacle and wrapper.topology.everyone.rank == 0:
        explain_no_rounds(obstacle)
    if settings.total_steps:
        state.expect(settings.total_steps)
    return state


def _wrap(model: Any, settings: Settings) -> Wrapper:
    modules = list(model.modules()) if isinstance(model, nn.Module) else []
    if modules and settings.lighthouse is not None:
        return Replica(model)
    if modules and (ddp := ddp_in(model)):
        if compat.has_comm_hook(ddp):
            raise ValueError("ddp already has a communication hook, and takes only one. Register once.")
        _check_same_method(Communicator(ddp.process_group, next(ddp.parameters()).device), settings)
        return Replicated(ddp, _parameters_and_wrapper(ddp)[0], None, settings.node_size)
    # FSDP2 takes a second to import, and its users have done that.
    fsdp = sys.modules.get("torch.distributed.fsdp")
    if fsdp and any(isinstance(module, fsdp.FSDPModule) for module in modules):
        if settings.node_size not in (None, 1):
            raise ValueError(
                "node_size needs DDP. Under FSDP2, leave it out, and shard the model over a two-dimensional mesh "
                "of nodes and their ranks."
            )
        _check_same_method((sharded := Sharded(model)).topology.everyone, settings)
        return sharded
    ranks = dist.get_world_size() if dist.is_initialized() else int(os.environ.get("WORLD_SIZE", 1))
    if modules and ranks == 1 and not any(isinstance(module, DistributedDataParallel) for module in modules):
        return Wrapper(model, model, list(model.parameters()))
    raise TypeError(
        f"ddp must be a DistributedDataParallel or fully_shard model, not a {type(model).__name__}. Wrap the model "
        "first and pass the wrapper. With Hugging Face's Trainer, call compress(trainer) from torch_acgd.huggingface."
    )


def _check_same_method(comm: Communicator, settings: Settings) -> None:
    """These settings decide which collectives come next, so ranks that differ in them would never compare the rest."""
    check_same_settings(comm.all_gather_objects({**settings.method(), "node_size": settings.node_size or 1}))


def _obstacle_to_rounds(wrapper: Wrapper, optimizers: list[Optimizer], settings: Settings) -> str | None:
    """What keeps "auto" from taking rounds. With a number of local steps or a Lighthouse, it is raised."""
    if settings.local_steps == 1:
        return None
    try:
        wrapper.check_rounds()
        checks.check(wrapper.trainable, optimizers)
    except (ValueError, TypeError) as error:
        if settings.local_steps != "auto" or settings.takes_newcomers:
            raise
        return str(error)
    if settings.local_steps != "auto" and settings.lighthouse is None:
        checks.warn_of_communication(wrapper.model)
    return None


def _fit_to_topology(settings: Settings, wrapper: Wrapper) -> Settings:
    """A single worker has no link, unless replicas may join it."""
    topology = wrapper.topology
    if topology.across.size > 1 or settings.lighthouse is not None:
        return settings
    if topology.within and topology.everyone.rank == 0:
        warnings.warn(
            f"torch_acgd: all {topology.within.size} ranks make up one node or one replica, and only what goes between "
            "several is compressed. Leave node_size out, or shard the model over a one-dimensional mesh.",
            stacklevel=2,
        )
    if settings.local_steps not in (1, "auto"):
        return dataclasses.replace(settings.without_compression(), delay=0)
    return settings.without_compression() if topology.within else settings


def _peers(wrapper: Wrapper, optimizers: list[Optimizer], settings: Settings, steps: int) -> Peers | None:
    """None if these settings take no rounds."""
    if isinstance(wrapper, Replica):
        return _replicas(wrapper, optimizers, settings, steps)
    if settings.local_steps == 1 or (settings.local_steps == "auto" and wrapper.topology.across.size == 1):
        return None
    return FixedGroup(wrapper.topology)


def _replicas(replica: Replica, optimizers: list[Optimizer], settings: Settings, steps: int) -> Replicas:
    def summary(items: list[Any]) -> str:
        return f"{len(items)} with the checksum {zlib.crc32(repr(items).encode()):08x}"

    shards, names = replica.topology.shards, [name for name, _ in replica.model.named_parameters()]
    in_common = {
        "the parameters' shapes and dtypes": summary(
            [(p.shape, p.dtype, p.requires_grad) for p in replica.parameters]
        ),
        "the parameters' names": summary(list(map(compat.unwrapped_name, names))),
        "the buffers": len(replica.buffer_names),
        "the number of shards": shards.size if shards else 1,
        "the optimizers": list(map(saved_optimizers.kind, optimizers)),
        **{name: value for item in enumerate(optimizers) for name, value in _hyperparameters(*item)},
        "compressor": settings.compressor and settings.main_compressor.name,
        "reply_compressor": settings.reply_compressor and compressors.get(settings.reply_compressor).name,
        "overrides": {name: compressors.get(each).name for name, each in (settings.overrides or {}).items()},
        **settings.method(),
        **{name: getattr(settings, name) for name in ("min_replicas", "exchange", "min_numel", "seed")},
    }
    return Replicas(
        str(settings.lighthouse),
        replica.topology,
        replica.group,
        setup={name: str(value) for name, value in in_common.items()},
        min_replicas=settings.min_replicas,
        steps=steps,
    )


def _hyperparameters(index: int, optimizer: Optimizer) -> Iterator[tuple[str, object]]:
    """The numbers that its constructor got, since schedules and checkpoints change those in its groups."""
    whose = f"optimizer {index + 1}'s" if index else "the optimizer's"
    for name, value in optimizer.defaults.items():
        numbers = value if isinstance(value, tuple | list) else [value]
        if all(isinstance(each, int | float | Tensor) and not isinstance(each, bool) for each in numbers):
            yield f"{whose} {name}", ", ".join(f"{float(each):g}" for each in numbers)
    decays = (float(group.get("weight_decay") or 0) for group in optimizer.param_groups)
    yield f"{whose} weight_decay by group", ", ".join(f"{each:g}" for each in decays)
