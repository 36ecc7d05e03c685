"""What our optimizers add to the settings, and what they forbid."""

import dataclasses
import warnings
from collections.abc import Sequence

from torch import Tensor

from ..comm.exchanges import EXCHANGES, AllGather
from ..optim.gradient_source import hook_on
from ..optim.unwrap import Optimizers, our_optimizers
from .settings import Settings

_THEORY_COMPRESSOR = "rotated:2"  # the theorems need an omega that holds for every input


def fit_to_optimizers(settings: Settings, optimizer: Optimizers, parameters: Sequence[Tensor]) -> Settings:
    """Fill in what was left to our optimizers, and refuse what would break their theorems."""
    ours = our_optimizers(optimizer, inside_zero=True)
    if not (trainable := {parameter for parameter in parameters if parameter.requires_grad}):
        raise ValueError("params holds no parameter that needs a gradient. Pass model.parameters().")
    stepped = {p for each in our_optimizers(optimizer) for p in each.all_parameters()}
    if stepped and stepped.isdisjoint(trainable):
        message = "optimizer holds none of this model's parameters. Build it from the model that you wrapped."
        warnings.warn(message, stacklevel=2)
    compressor = settings.compressor or next((each.compressor for each in ours if each.compressor), None)
    seed = settings.seed or next((each.seed for each in ours), 0)
    if not any(each.theoretical for each in ours):
        return dataclasses.replace(settings, compressor=compressor, seed=seed)
    if settings.compressor == "auto" or settings.shift_rate is not None or len(ours) > 1:
        raise ValueError(
            "An optimizer from from_theory needs a fixed omega and sets the shift rate itself. "
            "Use it alone, without compressor='auto' and without shift_rate."
        )
    if settings.active_scaler and ours[0].needs_closure:
        raise ValueError("Exact ADIANA cannot run under a scaler. Use bf16 or fp32, or tuned=True.")
    if any(hook_on(p) for p in set(ours[0].all_parameters()) - trainable):
        raise ValueError("A from_theory optimizer can serve only one hook. Wrap the models in one DDP.")
    exchange = AllGather.name if settings.exchange == "auto" else settings.exchange
    if not EXCHANGES[exchange].follows_paper:
        raise ValueError(f"No theorem covers exchange={exchange!r}. With from_theory, leave it out.")
    compressor = compressor or _THEORY_COMPRESSOR
    return dataclasses.replace(settings, compressor=compressor, seed=seed, exchange=exchange, min_numel=0)
