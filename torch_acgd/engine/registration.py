"""`register`, which joins a model, its optimizers, and a hook or local steps."""

import os
import sys
from collections.abc import Callable
from typing import Any

import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from ..comm.communicator import Communicator
from ..comm.peers.fixed_group import Channel
from ..comm.transport import check_same_settings
from ..optim.unwrap import Optimizers, our_optimizers, unwrapped
from ..utils import compat
from .automatic import AutoState, explain_no_rounds
from .elastic import ElasticState, Replica
from .gradients.ddp import shift_hook
from .gradients.exchange import HookState
from .rounds import checks
from .rounds.state import LocalState
from .settings import Settings
from .shift_state import RegisteredState
from .single import SingleState
from .state import RankState
from .wiring import connect, fit_to_optimizers
from .wrappers import Replicated, Sharded, Wrapper


def register(ddp: nn.Module, optimizer: Optimizers = None, **settings: Any) -> RankState:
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
            By default it is 0 for `balanced` under any optimizer but ours, and otherwise 0.05.
        exchange: ``"all_gather"``, ``"two_stage"``, or ``"auto"``, which takes two stages from three ranks on.
        min_numel: smaller tensors are sent uncompressed, except under an optimizer from `from_theory`. By default,
            it is 1024, but `balanced` also compresses the smaller ones if together they hold 1% of the values.
        seed: of the compressors' randomness, the same on all ranks. With 0 it is the optimizer's.
        overrides: compressors by parameter, such as ``{"embed.*": "none"}``. The keys are shell patterns on the
            unwrapped model's parameter names, and the first that matches wins.
        local_steps: above 1, each rank takes so many steps alone, and then all take one compressed outer step.
            That needs DDP or HSDP, and the `optimizer`. ``"auto"`` times the steps and the link, and chooses among no
            compression, compression at every step, and rounds that grow with the run. With either, call
            ``state.synchronize()`` before you validate or export the model.
        total_steps: the run's length in optimizer steps, if it is known. It limits the rounds of ``"auto"``.
        delay: the steps that run while a round's exchange is under way; by default 2, or 1 in rounds of
            fewer than 32 steps, or 0 in those of fewer than 16.
        outer_lr: the outer step's rate; 1 by default.
        outer_momentum: its Nesterov momentum; by default log2(local_steps) / 8 up to 0.6, or 0 without `flatten`.
        flatten: even out the singular values of each hidden matrix's progress before it is sent, and adapt the
            outer step to each tensor; on by default.
        lighthouse: the address of a torchft Lighthouse. The model is then one replica of a run whose replicas may die,
            leave and join, and may be a plain module. It needs a number of `local_steps`. Go by ``state.step``.
        min_replicas: with `lighthouse`, training waits while there are fewer.
        reply_compressor: takes the place of `compressor` in the second of two stages.
        node_size: so many consecutive ranks share a fast link, and only what goes between such nodes is compressed.

    Under FSDP2, `min_numel` applies to each sharded module as a whole. On a one-dimensional mesh, `exchange` and
    `reply_compressor` have no effect. On a two-dimensional one, only the reduction across replicas is compressed.

    Returns:
        The state, with `synchronize`, `stats`, `report`, `state_dict`, `gathered_state_dict` and `load_state_dict`.
    """
    state = register_with(ddp, optimizer, Settings(**settings))
    state.join()
    return state


def register_with(ddp: nn.Module, optimizer: Optimizers, settings: Settings) -> RankState:
    """If it raises, it has changed neither the model nor the optimizers. The state has yet to `join` any run."""
    state = _register_any(ddp, optimizer, settings)
    if settings.total_steps:
        state.expect(settings.total_steps)
    return state


def _register_any(ddp: nn.Module, optimizer: Optimizers, settings: Settings) -> RankState:
    if settings.lighthouse is not None and isinstance(ddp, nn.Module):
        return _register_replica(Replica(ddp), unwrapped(optimizer), settings, settings.lighthouse)
    modules = list(ddp.modules()) if isinstance(ddp, nn.Module) else []
    for model in modules:  # torch.compile and Lightning Fabric put wrappers of their own around DDP's
        if isinstance(model, DistributedDataParallel) and set(model.parameters()) == set(ddp.parameters()):
            return _register_ddp(model, optimizer, settings)
    if "torch.distributed.fsdp" in sys.modules:  # it takes a second to import, and its users have done that
        from torch.distributed.fsdp import FSDPModule

        if any(isinstance(module, FSDPModule) for module in modules):
            return _register_fsdp(ddp, optimizer, settings)
    ranks = dist.get_world_size() if dist.is_initialized() else int(os.environ.get("WORLD_SIZE", 1))
    if modules and ranks == 1 and not any(isinstance(module, DistributedDataParallel) for module in modules):
        return SingleState(ddp, unwrapped(optimizer))
    raise TypeError(
        f"ddp must be a DistributedDataParallel or fully_shard model, not a {type(ddp).__name__}. Wrap the model "
        "first and pass the wrapper. With Hugging Face's Trainer, call compress(trainer) from torch_acgd.huggingface."
    )


def _register_ddp(ddp: DistributedDataParallel, optimizer: Optimizers, settings: Settings) -> RankState:
    if compat.has_comm_hook(ddp):
        raise ValueError("ddp already has a communication hook, and takes only one. Register once.")
    _check_same_method(Communicator(ddp.process_group, next(ddp.parameters()).device), settings)

    def hook(settings: Settings) -> HookState:
        ddp.register_comm_hook(state := RegisteredState(ddp, optimizer, settings), shift_hook)
        return state

    return _build(ddp, lambda: Replicated(ddp, settings), hook, optimizer, settings)


def _register_fsdp(model: nn.Module, optimizer: Optimizers, settings: Settings) -> RankState:
    from .gradients.fsdp import FSDPState
    from .gradients.fsdp_units import ShardedModel

    if settings.node_size not in (None, 1):
        raise ValueError(
            "node_size needs DDP. Under FSDP2, leave it out, and shard the model over a two-dimensional mesh "
            "of nodes and their ranks."
        )
    sharded = ShardedModel(model)
    _check_same_method(sharded.topology.everyone, settings)

    def hook(settings: Settings) -> HookState:
        if any(ours.theoretical for ours in our_optimizers(optimizer)):
            raise ValueError("from_theory needs DDP. With FSDP2, use the optimizer's constructor.")
        state = FSDPState(model, sharded, fit_to_optimizers(settings, optimizer, sharded.parameters))
        connect(state, optimizer, sharded.parameters)
        return state

    return _build(model, lambda: Sharded(model, sharded), hook, optimizer, settings)


def _register_replica(
    replica: Replica, optimizers: list[Optimizer], settings: Settings, address: str
) -> RankState:
    trainable = [parameter for parameter in replica.parameters if parameter.requires_grad]
    checks.check(trainable, optimizers)
    if isinstance(replica.outer, DistributedDataParallel) and compat.has_comm_hook(replica.outer):
        raise ValueError("ddp already has a communication hook. With lighthouse, leave that out.")
    state = ElasticState(
        replica, optimizers, fit_to_optimizers(settings, optimizers, replica.parameters), address
    )
    state.attach(replica.outer)
    connect(state, optimizers, replica.parameters)
    return state


def _check_same_method(comm: Communicator, settings: Settings) -> None:
    """These settings decide which collectives come next, so ranks that differ in them would never compare the rest."""
    mine = {
        "local_steps": settings.local_steps,
        "node_size": settings.node_size or 1,
        "delay": settings.delay,
        "flatten": settings.flatten,
        "outer_lr and outer_momentum": settings.outer_step(),
    }
    check_same_settings(comm.all_gather_objects(mine))


def _build(
    outer: nn.Module,
    wrap: Callable[[], Wrapper],
    hook: Callable[[Settings], HookState],
    optimizer: Optimizers,
    settings: Settings,
) -> RankState:
    """Build a `hook`, or local steps on what `wrap` returns, or a state that moves between the two."""
    if settings.local_steps == 1:
        return hook(settings)
    optimizers, automatic = unwrapped(optimizer), settings.local_steps == "auto"
    try:
        wrapper = wrap()
        checks.check([p for p in wrapper.parameters if p.requires_grad], optimizers)
    except (ValueError, TypeError) as error:
        if not automatic:
            raise
        exact = any(ours.theoretical for ours in our_optimizers(optimizer, inside_zero=True))
        state = hook(settings.without_local_steps() if exact else settings)
        if dist.get_rank() == 0:
            explain_no_rounds(str(error))
        return state
    fitted, channel = fit_to_optimizers(settings, optimizers, wrapper.parameters), Channel(wrapper.topology)
    if automatic:
        state = hook(settings)
        if state.tuner is None or state.workers == 1:
            return state
        return AutoState(outer, wrapper, channel, optimizers, fitted, state, state.tuner)
    checks.warn_of_communication(wrapper.model)
    local = LocalState(wrapper, channel, optimizers, fitted)
    local.check_ranks_agree()
    local.attach(outer)
    connect(local, optimizers, wrapper.parameters)
    return local
