"""The exchanges that `exchange=` can name. docs/contributing.md shows how to add one."""

from .all_gather import AllGather
from .base import Exchange
from .two_stage import TwoStage

EXCHANGES: dict[str, type[Exchange]] = {exchange.name: exchange for exchange in (AllGather, TwoStage)}


def choose_exchange(name: str, world_size: int) -> type[Exchange]:
    if name != "auto":
        return EXCHANGES[name]
    # All-gather has the smaller error, but only up to two ranks does it send under a tenth of fp32's bytes at 2 bits.
    return AllGather if world_size <= 2 else TwoStage
