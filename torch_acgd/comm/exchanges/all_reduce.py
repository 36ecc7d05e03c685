"""What plain DDP does. It carries sparse buckets, and the buckets of ``compressor="none"``."""

from torch import Tensor
from torch.futures import Future

from ...utils.compat import stored_values
from ..communicator import Communicator
from .base import Exchange, Reduction


class AllReduce(Exchange):
    name = "all_reduce"

    def bytes_sent(self, values: Tensor) -> int:
        return 2 * (self.world_size - 1) * stored_values(values).nbytes // self.world_size

    def encode(self, reduction: Reduction) -> None:
        reduction.values.div_(self.world_size)

    def send(self, reduction: Reduction, comm: Communicator) -> Future[Tensor]:
        work = comm.all_reduce(reduction.values, async_op=True)
        return self.on_arrival(work, reduction.values, decode=lambda: None, comm=comm)
