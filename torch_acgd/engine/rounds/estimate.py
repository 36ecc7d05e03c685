"""While an exchange takes many steps, each rank trains on from its own estimate of the outer step.

Without that, the outer step would come so late that it costs loss. Like the outer step, the estimate lands inside
`optimizer.step()`. When the average arrives, the outer step takes the estimate's place.
"""

from collections.abc import Iterable, Mapping

from torch import Tensor

from ...kernels.zeros import is_zero
from .anchor import Anchor
from .outer_step import OuterStep


class Estimate:
    """It holds a buffer like the anchor's `message`, and only while a round with a long delay is in flight.

    For a parameter that is `pending`, that buffer has this rank's message. For one that is in `taken`, it has the
    weights less the anchor, apart from the steps since the round was sent.
    """

    def __init__(self, anchor: Anchor) -> None:
        self._anchor = anchor
        self.pending: dict[int, Tensor] = {}
        self.taken: dict[int, Tensor] = {}

    def begin(self) -> None:
        """Call it before the exchange, which overwrites the message."""
        views = enumerate(self._anchor.views(self._anchor.message.clone()))
        self.pending = {index: view for index, view in views if index not in self.taken}

    def land(self, index: int, outer: OuterStep) -> None:
        """An entry that this rank has not moved stays as it is, since it may be masked or frozen."""
        anchor, own = self._anchor, self.pending.pop(index)
        for rows in anchor.slices(index):
            point, velocity = anchor.point_views[index][rows], anchor.velocity_views[index][rows]
            target = own[rows].to(point.dtype, copy=True).mul_(outer.weight * outer.of_progress)
            target += velocity.to(point.dtype) * outer.of_velocity
            target.masked_fill_(is_zero(anchor.sent_views[index][rows]), 0).add_(point)
            anchor.move_keeping_steps(index, rows, target)
            own[rows] = anchor.progress_at(index, rows, target)
        self.taken[index] = own

    def skip(self, indices: Iterable[int]) -> None:
        for index in indices:
            self.pending.pop(index, None)

    def hand_over(self) -> None:
        """The outer step keeps what the weights have moved beyond `sent`. That must not include the estimate."""
        for index, values in self.taken.items():
            self._anchor.sent_views[index].copy_(values)
        self.load({})

    def load(self, taken: Mapping[int, Tensor]) -> None:
        like = self._anchor.sent
        self.pending, self.taken = {}, {i: values.to(like, copy=True) for i, values in taken.items()}
