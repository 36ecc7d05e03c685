"""The methods whose whole rounds of training are timed, optimizer included."""

from ...comm.settings import DEFAULT_COMPRESSOR
from ...engine.rounds.round_length import default_delay
from . import hooks, peers
from .recipes import Recipe

LOCAL, REPLICAS = "local steps", hooks.REPLICAS
METHODS = (hooks.NO_COMMUNICATION, "fp32", DEFAULT_COMPRESSOR, LOCAL)
_LR = 1e-3


def recipe(method: str, local_steps: int) -> Recipe:
    if method == LOCAL:
        return Recipe("SGD", hooks.DEFAULT, _LR, local_steps=local_steps)
    if method == REPLICAS:
        return Recipe("SGD", method, _LR, local_steps=local_steps)
    if method == peers.DILOCO:  # it gets as many steps to hide its exchange as we do
        options = (("delay", default_delay(local_steps)),)
        return Recipe("SGD", method, _LR, local_steps=local_steps, options=options)
    return Recipe(peers.DEMO if method == peers.DEMO else "SGD", method, _LR)
