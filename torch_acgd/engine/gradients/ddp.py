"""The DDP communication hook. It turns DDP's buckets into the reducer's, and finds where a step begins and ends."""

# No `from __future__ import annotations` here: DDP checks that the hook's annotations are the real types.
import weakref
from typing import cast

import torch.distributed as dist
from torch import Tensor
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel
from torch.utils.hooks import unserializable_hook

from ...comm.messages.layout import TensorSpec
from ...comm.reducer import Bucket
from ...comm.settings import CompressionSettings
from ...comm.topology import Topology
from ...comm.transport import Transport
from ...kernels.bands import width_in_memory
from ...optim.gradient_source import hook_on
from ...utils import compat
from ...utils.arguments import as_real
from ...utils.dtypes import working_dtype
from ...utils.weak_hooks import Hook
from .exchange import HookState

_STEPS_WITHOUT_EXCHANGE = 3
_PYTHON_REDUCER = "Dynamo's python_reducer gives a hook no buckets. Set its optimize_ddp to another value."


class DDPState(HookState):
    """The state of `shift_hook` for these `parameters`. Their wrapper `ddp` may be unknown."""

    def __init__(
        self,
        parameters: list[Tensor],
        ddp: DistributedDataParallel | None,
        group: dist.ProcessGroup | None,
        settings: CompressionSettings,
    ) -> None:
        if ddp is not None:
            _check_options(ddp)
            group = group or ddp.process_group
        trainable = [p for p in parameters if p.requires_grad]
        specs = [TensorSpec.of(t, i, width_in_memory(t)) for i, t in enumerate(map(as_real, trainable))]
        frozen = [index for index, p in enumerate(parameters) if not p.requires_grad]
        places = dict.fromkeys((spec.device, working_dtype(spec.dtype)) for spec in specs)
        details = f"dtypes={[str(dtype) for _, dtype in places]}, frozen={frozen}"
        topology = Topology.of_group(group, settings.node_size, trainable[0].device)
        model = None if ddp is None else ddp.module
        super().__init__(Transport(model, parameters, specs, settings, topology, details))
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
        self._unsent += (weight != self._versions[0] or gradient <= self._versions[1]) and not self._within
        self._versions = weight, gradient
        if self._unsent > _STEPS_WITHOUT_EXCHANGE and hook_on(parameter) is self:
            self.transport.warn_once(
                "the model takes steps under no_sync(), as in Accelerate's LocalSGD, so its gradients are not sent "
                "and nothing is compressed. Use register(model, optimizer, local_steps=...) in place of that."
            )

    def _reduce_bucket(self, bucket: dist.GradBucket) -> Future[Tensor]:
        if self._within:
            return self._within(bucket)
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

    def _forget_buckets(self) -> None:
        self._buckets, self._unsent = {}, 0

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
        return self.transport.entry.bucket(offsets)


def shift_hook(state: DDPState, bucket: dist.GradBucket) -> Future[Tensor]:
    """A DDP communication hook that sends compressed differences from each rank's shift."""
    if not isinstance(state, DDPState):
        raise TypeError(f"shift_hook's state must be a ShiftState(ddp), not {state!r}.")
    if isinstance(bucket, tuple):
        raise ValueError(_PYTHON_REDUCER)
    return state._reduce_bucket(bucket)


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
