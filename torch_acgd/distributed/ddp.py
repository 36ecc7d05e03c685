"""The DDP communication hook. It turns DDP's buckets into the reducer's, and finds where a step begins and ends."""

# No `from __future__ import annotations` here: DDP checks that the hook's annotations are the real types.
import dataclasses
import weakref
from collections.abc import Iterable
from typing import cast

import torch
import torch.distributed as dist
from torch import Tensor
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel
from torch.utils.hooks import unserializable_hook

from .. import compat
from ..arguments import as_real, check_parameter
from ..compressors import Compressor
from ..kernels.formats import working_dtype
from ..optim.unwrap import Optimizers
from ..sources import hook_on
from .nodes import split_into_nodes
from .overrides import Overrides
from .reducer import Bucket
from .settings import Settings
from .state import RankState
from .watching import Hook

_STEPS_WITHOUT_EXCHANGE = 3
_PYTHON_REDUCER = "Dynamo's python_reducer gives a hook no buckets. Set its optimize_ddp to another value."


class ShiftState(RankState):
    """The state of `shift_hook`. `register` returns one, and explains the arguments.

    To register it yourself: ``ddp.register_comm_hook(ShiftState(ddp), shift_hook)``. `params` may also be the model's
    parameters. Their DDP wrapper, whose process group and options matter, must then be searched for.
    A state that you build yourself keeps shifts under any optimizer.
    """

    _always_shifts = True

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
        settings = Settings(compressor, scaler, shift_rate, exchange, min_numel, seed, overrides)
        settings = dataclasses.replace(settings, reply_compressor=reply_compressor, node_size=node_size)
        parameters, ddp = _parameters_and_wrapper(params)
        if ddp is not None:
            _check_options(ddp)
            process_group = process_group or ddp.process_group
        trainable = [p for p in parameters if p.requires_grad]
        frozen = [index for index, p in enumerate(parameters) if not p.requires_grad]
        places = dict.fromkeys((p.device, working_dtype(as_real(p).dtype)) for p in trainable)
        details = f"dtypes={[str(dtype) for _, dtype in places]}, frozen={frozen}"
        model = None if ddp is None else ddp.module
        grid = None
        if trainable and dist.is_initialized():  # the lack of either is explained below
            grid = split_into_nodes(process_group, settings.node_size, trainable[0].device)
        group = grid.across.group if grid else process_group
        super().__init__(model, parameters, optimizer, settings, group, details, grid=grid)
        self._ddp = None if ddp is None else weakref.ref(ddp)
        self._indices = {parameter: index for index, parameter in enumerate(trainable)}
        self._buckets: dict[int, tuple[list[int], Bucket]] = {}  # by DDP's index, with their parameters' ids
        self._seen: set[int] = set()  # the ids of the parameters that this step has reduced
        reduced = compat.reduced_parameters(ddp) if ddp else trainable
        self._expected = len([p for p in reduced if p.requires_grad])
        self._unsent = 0  # the optimizer's steps since the last exchange
        self._versions = -1, -1  # of one weight and its gradient
        trainable[-1].register_post_accumulate_grad_hook(unserializable_hook(Hook(self._after_gradient)))

    def _after_gradient(self, parameter: Tensor) -> None:
        # A step shows in the weight's version or, since fused optimizers leave that alone, in a new gradient.
        # Accumulating into the old gradient would raise its version.
        weight, gradient = (compat.write_count(cast(Tensor, each)) for each in (parameter, parameter.grad))
        self._unsent += weight != self._versions[0] or gradient <= self._versions[1]
        self._versions = weight, gradient
        if self._unsent > _STEPS_WITHOUT_EXCHANGE and hook_on(parameter) is self:
            self._warn_once(
                "the model takes steps under no_sync(), as in Accelerate's LocalSGD, so its gradients are not sent "
                "and nothing is compressed. Use register(model, optimizer, local_steps=...) in place of that."
            )

    def _reduce_bucket(self, bucket: dist.GradBucket) -> Future[Tensor]:
        # In static_graph's first step, every bucket claims to be the first and none the last. So we also count.
        index, ids = bucket.index(), [id(parameter) for parameter in bucket.parameters()]
        first = index == 0 and (not self._seen or ids[0] in self._seen)
        if first:
            self._seen.clear()
            self._unsent = 0
            if self._ddp and (ddp := self._ddp()):
                _check_options(ddp)  # join() can begin at any time
        self._seen.update(ids)
        last = bucket.is_last() or len(self._seen) == self._expected
        if last:
            self._seen.clear()
        known_ids, converted = self._buckets.get(index, (None, None))
        if converted is None or known_ids != ids:  # DDP rebuilds its buckets once
            converted = self._convert(bucket)
            self._buckets[index] = ids, converted
        return self._reduce(converted, bucket.buffer(), out=bucket.buffer(), first=first, last=last)

    def _convert(self, bucket: dist.GradBucket) -> Bucket:
        if bucket.buffer().is_sparse:
            self._reducer.sparse.update(self._indices[p] for p in bucket.parameters() if p in self._indices)
            return Bucket([])
        offsets, start = {}, bucket.buffer().storage_offset()
        for parameter, gradient in zip(bucket.parameters(), bucket.gradients(), strict=True):
            if parameter not in self._indices:
                raise ValueError(
                    f"DDP reduces a parameter of shape {tuple(parameter.shape)} that ShiftState was not given. "
                    "Pass it the DDP model, once that is in place."
                )
            floats = 2 if parameter.is_complex() else 1  # the buffer is real, but the offsets count entries
            offsets[self._indices[parameter]] = floats * int(gradient.storage_offset() - start)
        return self._reducer.bucket(offsets)


class RegisteredState(ShiftState):
    """What `register` builds under DDP. It keeps shifts only where the optimizer or the settings call for them."""

    _always_shifts = False


def shift_hook(state: ShiftState, bucket: dist.GradBucket) -> Future[Tensor]:
    """A DDP communication hook that sends compressed differences from each rank's shift."""
    if not isinstance(state, ShiftState):
        raise TypeError(f"shift_hook's state must be a ShiftState(ddp), not {state!r}.")
    if isinstance(bucket, tuple):
        raise ValueError(_PYTHON_REDUCER)
    return state._reduce_bucket(bucket)


def _parameters_and_wrapper(params: object) -> tuple[list[Tensor], DistributedDataParallel | None]:
    ddp = params if isinstance(params, DistributedDataParallel) else None
    params = compat.reduced_parameters(ddp) if ddp else params
    if not isinstance(params, Iterable) or isinstance(params, Tensor):
        raise TypeError(f"params must be a DDP model or its parameters(), not a {type(params).__name__}.")
    parameters = list(dict.fromkeys(check_parameter(p, may_be_complex=True) for p in params))
    return parameters, ddp or (compat.find_ddp(parameters[0]) if parameters else None)


def _check_options(ddp: DistributedDataParallel) -> None:
    if ddp.skip_all_reduce_unused_params:
        raise ValueError("skip_all_reduce_unused_params hides the end of a step from the hook. Leave it off.")
    if compat.uses_python_reducer(ddp):
        raise ValueError(_PYTHON_REDUCER)
    if compat.joins_uneven_inputs(ddp):
        raise RuntimeError(
            "torch_acgd does not support uneven inputs under join(): a rank that has run out takes no optimizer "
            "steps, so the replicas would drift apart. Give every rank the same number of batches, as "
            "DistributedSampler does, or pass throw_on_early_termination=True."
        )
