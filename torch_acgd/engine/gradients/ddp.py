"""The exchange of gradients under DDP. It turns DDP's buckets into the reducer's, and finds where a step ends."""

import warnings

import torch.distributed as dist
from torch import Tensor
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from ...comm.messages.layout import TensorSpec
from ...comm.meter import Meter
from ...comm.reducer import Bucket
from ...comm.transport import Transport
from ...kernels.bands import width_in_memory
from ...utils import compat
from ...utils.arguments import as_real
from ...utils.dtypes import working_dtype
from ..policy.fixed import Fixed
from ..settings import Settings
from ..step_counter import StepCounter
from ..wrappers import Replicated
from .exchange import GradientExchange

_STEPS_WITHOUT_EXCHANGE = 3
_PYTHON_REDUCER = "Dynamo's python_reducer gives a hook no buckets. Set its optimize_ddp to another value."


class DDPGradients(GradientExchange):
    def __init__(
        self, wrapper: Replicated, settings: Settings, policy: Fixed, counter: StepCounter, meter: Meter
    ) -> None:
        if ddp := wrapper.outer:
            _check_options(ddp)
        trainable = wrapper.trainable
        specs = [TensorSpec.of(t, i, width_in_memory(t)) for i, t in enumerate(map(as_real, trainable))]
        frozen = [index for index, p in enumerate(wrapper.parameters) if not p.requires_grad]
        places = dict.fromkeys((spec.device, working_dtype(spec.dtype)) for spec in specs)
        details = f"dtypes={[str(dtype) for _, dtype in places]}, frozen={frozen}"
        transport = Transport(wrapper.model, trainable, specs, settings, wrapper.topology, meter, details)
        super().__init__(wrapper, transport, policy, counter)
        self._wrapper, self._indices = (
            wrapper,
            {parameter: index for index, parameter in enumerate(trainable)},
        )
        # By DDP's index, with their parameters' ids and starts.
        self._buckets: dict[int, tuple[list[int], dict[int, int], Bucket]] = {}
        self._seen: set[int] = set()  # the ids of the parameters that this step has reduced
        self._expected = len(
            [p for p in (compat.reduced_parameters(ddp) if ddp else trainable) if p.requires_grad]
        )
        self._unsent: set[int] = set()  # the steps that have had gradients since the last exchange
        self._warns, counter.needs_confirmation = self._everyone.rank == 0, True

    def note_gradient(self) -> None:
        if self._warns:
            self._unsent.add(self._counter.step)
        if self._warns and len(self._unsent) > _STEPS_WITHOUT_EXCHANGE:
            self._warns = False
            warnings.warn(
                "torch_acgd: the model takes steps under no_sync(), as in Accelerate's LocalSGD, so its gradients are "
                "not sent and nothing is compressed. Use register(model, optimizer, local_steps=...) in place of that.",
                stacklevel=2,
            )

    def reduce_bucket(self, bucket: dist.GradBucket) -> Future[Tensor]:
        if isinstance(bucket, tuple):
            raise ValueError(_PYTHON_REDUCER)
        # In static_graph's first step, every bucket claims to be the first and none the last. So we also count.
        index, ids = bucket.index(), [id(parameter) for parameter in bucket.parameters()]
        first = index == 0 and (not self._seen or ids[0] in self._seen)
        if first:
            self._seen.clear()
            if ddp := self._wrapper.outer:
                _check_options(ddp)  # join() can begin at any time
        self._seen.update(ids)
        last = bucket.is_last() or len(self._seen) == self._expected
        if last:
            self._seen.clear()
            self._unsent.clear()
            self._counter.is_confirmed = True
        if index not in self._buckets or self._buckets[index][0] != ids:  # DDP rebuilds its buckets once
            starts = self._starts(bucket)
            self._buckets[index] = ids, starts, self.transport.entry.bucket(starts) if starts else Bucket([])
        (_, starts, converted), values = self._buckets[index], bucket.buffer()
        return self._reduce(converted, values, values, starts, first=first, last=last)

    def _starts(self, bucket: dist.GradBucket) -> dict[int, int]:
        """Where each parameter's gradient begins, by its index. A sparse bucket has none."""
        if bucket.buffer().is_sparse:
            self._reducer.sparse.update(self._indices[p] for p in bucket.parameters() if p in self._indices)
            return {}
        offsets, start = {}, bucket.buffer().storage_offset()
        for parameter, gradient in zip(bucket.parameters(), bucket.gradients(), strict=True):
            if parameter not in self._indices:
                raise ValueError(
                    f"DDP reduces a parameter of shape {tuple(parameter.shape)} that ShiftState was not given. "
                    "Pass it the DDP model, once that is in place."
                )
            floats = 2 if parameter.is_complex() else 1  # the buffer is real, but the offsets count entries
            offsets[self._indices[parameter]] = floats * int(gradient.storage_offset() - start)
        return offsets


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
