"""Every private name of torch, numba and the trainers that this package uses. If one is gone, an error names it."""

import copy
import functools
import gc
import inspect
import itertools
import operator
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from datetime import timedelta
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

_DCP_LOADER = "torch.distributed.checkpoint.state_dict_loader"
_SAVERS = {
    ("accelerate.accelerator", "save_state"),
    ("lightning.fabric.fabric", "save"),
    ("lightning_fabric.fabric", "save"),
}


def _private(owner: Any, name: str) -> Any:
    try:
        return operator.attrgetter(name)(owner)
    except AttributeError:
        raise RuntimeError(
            f"torch_acgd relies on {name}, which the installed torch or trainer does not have. "
            "Upgrade torch-acgd, or install the versions in docs/contributing.md."
        ) from None


_FOREACH = ("add", "add_", "addcmul_", "copy_", "div", "lerp_", "mul_", "sqrt", "sub")
foreach = SimpleNamespace(**{name: _private(torch, f"_foreach_{name}") for name in _FOREACH})
# It is torch.compiler.disable, but imports Dynamo only when it is called.
outside_graphs = _private(torch, "_disable_dynamo")


def write_count(tensor: Tensor) -> int:
    """How often the tensor has been changed in place."""
    return _private(tensor, "_version")


def gradient_hooks(tensor: Tensor) -> list[Callable[..., Any]]:
    """What `register_hook` and `register_post_accumulate_grad_hook` have added."""
    before, after = _private(tensor, "_backward_hooks"), _private(tensor, "_post_accumulate_grad_hooks")
    return [*(before or {}).values(), *(after or {}).values()]


def stored_values(tensor: Tensor) -> Tensor:
    """A dense tensor itself, or a sparse one's values. The public `values` would first have to coalesce them."""
    return _private(tensor, "_values")() if tensor.is_sparse else tensor


def show_scaler_to(optimizer: torch.optim.Optimizer) -> None:
    """Ask a GradScaler to set `optimizer.found_inf` while it steps this optimizer."""
    name = "_step_supports_amp_scaling"  # torch's fused optimizers ask in the same way
    setattr(optimizer, name, _private(torch.optim.SGD([torch.zeros(1)], fused=True), name))


def reduced_parameters(ddp: DistributedDataParallel) -> list[Tensor]:
    """The parameters as DDP saw them when it wrapped the model, without those that it was told to ignore."""
    return _private(ddp, "_module_parameters")


def synchronized_buffers(ddp: DistributedDataParallel) -> list[str]:
    """The names of the buffers that DDP would broadcast before each forward pass."""
    names = list(_private(ddp, "named_module_buffers"))
    was_due, ddp.require_forward_param_sync = ddp.require_forward_param_sync, True
    are_synchronized, ddp.require_forward_param_sync = ddp.will_sync_module_buffers(), was_due
    return names if are_synchronized else []


def broadcast_buffers_if_due(ddp: DistributedDataParallel) -> None:
    """Make now the broadcast with which DDP would begin the coming forward pass."""
    if _private(ddp, "_check_sync_bufs_pre_fwd")():
        _private(ddp, "_sync_buffers")()
        ddp.require_forward_param_sync = False


def find_ddp(parameter: Tensor) -> DistributedDataParallel | None:
    """The one wrapper around `parameter`. torch has no public way from a parameter or a bucket to its model."""
    wrappers = [item for item in gc.get_objects() if issubclass(type(item), DistributedDataParallel)]
    complete = [ddp for ddp in wrappers if hasattr(ddp, "reducer")]  # a failed constructor can leave others
    owners = [ddp for ddp in complete if any(p is parameter for p in reduced_parameters(ddp))]
    return owners[0] if len(owners) == 1 else None


def wrapping_first_broadcast(wrapper: Callable[..., None]) -> AbstractContextManager[Any]:
    """Inside, DDP's constructor calls ``wrapper(original, ...)`` to give all ranks the weights of rank 0."""
    module, name = nn.parallel.distributed, "_sync_module_states"
    original, stack = _private(module, name), ExitStack()
    setattr(module, name, functools.partial(wrapper, original))
    stack.callback(setattr, module, name, original)
    return stack


def move_to_group(ddp: DistributedDataParallel, group: Any) -> None:
    """Make all of DDP's own collectives use `group`."""
    _private(ddp, "_update_process_group")(group)


def timeout_of(group: Any, device: torch.device) -> timedelta:
    return _private(_private(group, "_get_backend")(device), "options._timeout")


def torchft_gloo(host: str, timeout: timedelta) -> Any:
    """torchft's gloo group, on the interface that has this address. It would take that of the machine's name."""
    from torchft import ProcessGroupGloo

    def create(store: Any, rank: int, size: int) -> Any:
        options = _private(torch.distributed.ProcessGroupGloo, "_Options")()
        options._devices = [torch.distributed.ProcessGroupGloo.create_device(hostname=host)]
        options._timeout = timeout
        return torch.distributed.ProcessGroupGloo(store, rank, size, options)

    _private(group := ProcessGroupGloo(timeout), "_create_pg")  # it raises if the name is gone
    group._create_pg = create
    return group


def after_backward(callback: Callable[[], None]) -> None:
    """Call this at the very end of the backward pass, when DDP too has written its gradients."""
    if (
        _private(torch, "_C._current_graph_task_id")() == -1
    ):  # a pipeline reduces its gradients after the pass
        return callback()
    queue = _private(torch.autograd.Variable, "_execution_engine").queue_callback
    queue(lambda: queue(callback))


def has_comm_hook(ddp: DistributedDataParallel) -> bool:
    return bool(_private(ddp, "_get_ddp_logging_data")().get("comm_hook"))


def uses_python_reducer(ddp: DistributedDataParallel) -> bool:
    return _private(ddp, "_use_python_reducer")


def joins_uneven_inputs(ddp: DistributedDataParallel) -> bool:
    config = _private(ddp, "_join_config")
    return config.enable and not config.throw_on_early_termination


def unwrapped_name(name: str) -> str:
    """A parameter's name without what torch.compile, activation checkpointing and Lightning Fabric add to it."""
    wrappers = ("_orig_mod", "_checkpoint_wrapped_module", "_forward_module")
    return ".".join(word for word in name.split(".") if word not in wrappers)


def fsdp_unit(module: nn.Module) -> object:
    """An object that all the modules of one `fully_shard` call share."""
    return _private(module, "_get_fsdp_state")()


def fsdp_holds_parameters(module: Any) -> bool:
    return _private(fsdp_unit(module), "_fsdp_param_group") is not None


def fsdp_all_gather(module: Any) -> Any:
    """What gathers the weights of a `fully_shard` call. A script may have set its own."""
    return _private(fsdp_unit(module), "_fsdp_param_group._all_gather_comm")


def reshard(module: Any) -> None:
    """Make the next forward pass gather the weights anew, after all that the current stream holds by then.

    If the script has called `set_post_optim_event`, FSDP2 would wait only for that event.
    """
    _private(fsdp_unit(module), "_state_ctx").post_optim_event = None
    module.reshard()


def fsdp_parameters(module: Any) -> list[Any]:
    """The sharded parameters of a `fully_shard` call, in the order in which their gradients are flattened."""
    return [
        _private(entry, "sharded_param")
        for entry in _private(fsdp_unit(module), "_fsdp_param_group.fsdp_params")
    ]


def fsdp_reduce_dtype(module: Any) -> torch.dtype | None:
    """The dtype that the policy of a `fully_shard` call reduces in, or None if it is the parameters' own."""
    policy = _private(fsdp_unit(module), "_fsdp_param_group.mp_policy")
    return policy.reduce_dtype or policy.param_dtype


def fsdp_modules_of(parameters: set[Tensor]) -> list[Any]:
    """The `fully_shard` modules that hold any of these. torch has no public way from a parameter to its module."""
    from torch.distributed.fsdp import FSDPModule

    modules: list[Any] = [
        m
        for m in _private(torch.distributed, "_composable_state._module_state_mapping")
        if isinstance(m, FSDPModule)
    ]
    holding = filter(fsdp_holds_parameters, modules)
    return [module for module in holding if not parameters.isdisjoint(fsdp_parameters(module))]


def fsdp_has_own_reduction(model: nn.Module) -> bool:
    """Whether the script has replaced the reduce-scatter of any `fully_shard` call, or hooked into its all-reduce."""
    modules = fsdp_modules_of(set(model.parameters()))
    return any(
        not type(_private(unit, "_reduce_scatter_comm")).__module__.startswith("torch.")
        or _private(unit, "_all_reduce_hook") is not None
        for unit in (_private(fsdp_unit(module), "_fsdp_param_group") for module in modules)
    )


def replace_replicas(module: Any, stand_in: object) -> None:
    """Make HSDP call the `allreduce` of `stand_in` where it would reduce this unit's gradients across replicas."""
    unit = _private(fsdp_unit(module), "_fsdp_param_group")
    unit.mesh_info = copy.copy(unit.mesh_info)
    unit.mesh_info.replicate_process_group = stand_in
    if _private(unit, "_all_reduce_process_group") is not stand_in:
        raise RuntimeError(
            "torch_acgd cannot reach HSDP's all-reduce in this version of torch. Upgrade torch-acgd."
        )


def being_loaded() -> tuple[Any, str] | None:
    """During torch.distributed.checkpoint's `load`, the checkpoint's metadata and the key whose turn it is.

    It loads only what `state_dict()` has room for, and has no public way to tell an object what there is to load.
    """
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == (_DCP_LOADER, "load"):
            return frame.f_locals["storage_reader"].read_metadata(), frame.f_locals["key"]
    return None


def saved_by_rank_zero() -> bool:
    """Whether this is inside Accelerate's `save_state` or Fabric's `save`.

    They call `state_dict()` on all ranks and keep rank 0's, and have no public way to tell an object so.
    """
    frames = traceback.walk_stack(inspect.currentframe())
    return any((frame.f_globals.get("__name__"), frame.f_code.co_name) in _SAVERS for frame, _ in frames)


def run_first(handle: Any) -> None:
    """Put a hook before the others of its kind. An optimizer's methods have no `prepend`."""
    _private(handle, "hooks_dict_ref")().move_to_end(handle.id, last=False)


def wrap_clipping(wrapper: Callable[..., None]) -> None:
    """Call ``wrapper(original, ...)`` in place of `clip_grads_with_norm_`.

    `clip_grad_norm_` looks that up by its private name at each call, so this also serves a script that has imported it.
    """
    module, name = nn.utils.clip_grad, "_clip_grads_with_norm_"
    original = _private(module, name)
    wrapped = functools.update_wrapper(functools.partial(wrapper, original), original)
    setattr(module, name, wrapped)
    nn.utils.clip_grads_with_norm_ = wrapped


def skips_backward(trainer: Any) -> bool:
    """Whether Lightning is in the epoch that SWA adds to update BatchNorm's statistics."""
    return _private(trainer, "fit_loop._skip_backward")


def thin_out_sigterm_broadcasts(trainer: Any, interval: Callable[[], int]) -> Callable[[], None]:
    """Before each batch, Lightning's rank 0 tells the others whether it got SIGTERM. Let it do so less often.

    The function that is returned undoes this.
    """
    name, loop, batches = (
        "_broadcast_sigterm_tensor",
        _private(trainer, "fit_loop.epoch_loop"),
        itertools.count(),
    )
    broadcast = _private(loop, name)
    setattr(loop, name, lambda: None if next(batches) % interval() else broadcast())
    return lambda: delattr(loop, name)


def skip_steps_in_lightning(trainer: Any, steps: int) -> None:
    """Under manual optimization, `global_step` counts the step of each optimizer."""
    loop = _private(trainer, "fit_loop.epoch_loop")
    if trainer.lightning_module.automatic_optimization:
        _count_up(_private(loop, "automatic_optimization.optim_progress.optimizer.step.total"), steps)
    else:
        _count_up(
            _private(loop, "manual_optimization.optim_step_progress.total"), steps * len(trainer.optimizers)
        )
    loop._batches_that_stepped = _private(loop, "_batches_that_stepped") + steps
    _count_up(_private(loop, "batch_progress.total"), steps * trainer.accumulate_grad_batches)


def skip_epochs_in_lightning(trainer: Any, epochs: int) -> None:
    for part in ("total", "current"):
        _count_up(_private(trainer, f"fit_loop.epoch_progress.{part}"), epochs)


def skip_batches_in_lightning(trainer: Any, batches: int) -> None:
    """Call it at the start of a batch. A negative number leads into a later epoch, so the data begin anew."""
    progress = _private(trainer, "fit_loop.epoch_loop.batch_progress")
    fetcher = _private(trainer, "fit_loop._data_fetcher")
    _count_up(progress.current, batches)
    if batches < 0:
        iter(fetcher)
        fetcher.fetched += progress.current.ready
    else:
        fetcher.fetched += batches
    fetcher.done = progress.is_last_batch = progress.current.ready == trainer.num_training_batches


def _count_up(tracker: Any, amount: int) -> None:
    vars(tracker).update({name: count + amount for name, count in vars(tracker).items()})


def leave_steps_out_of_logs(trainer: Any, steps: int) -> None:
    """Hugging Face's Trainer divides the sum of its losses by the steps since these two."""
    for name in ("_globalstep_last_logged", "_initial_global_step"):
        setattr(trainer, name, _private(trainer, name) + steps)


def saves_folders(strategy: Any) -> bool:
    """Whether Lightning's `ModelParallelStrategy` writes sharded checkpoints."""
    return _private(strategy, "_save_distributed_checkpoint")


def logs_this_step(trainer: Any) -> bool:
    return _private(trainer, "_logger_connector.should_update_logs")


def let_accelerate_prepare_again(model: nn.Module) -> None:
    """An evaluation before training marks the model as prepared, and Accelerate would then leave DDP out."""
    vars(model).pop("_is_accelerate_prepared", None)


def trl_metrics(trainer: Any) -> dict[str, list[float]]:
    """What a trainer of TRL has measured in training since its last log."""
    return _private(trainer, "_metrics")["train"]


def trl_tokens(trainer: Any) -> int:
    return _private(trainer, "_total_train_tokens")


def set_trl_tokens(trainer: Any, count: int) -> None:
    trl_tokens(trainer)  # it raises if the name is gone
    trainer._total_train_tokens = count


def set_numba_cache(dispatcher: Any, cache: object) -> None:
    """What ``cache=True`` does with numba's own cache."""
    dispatcher._cache = cache
