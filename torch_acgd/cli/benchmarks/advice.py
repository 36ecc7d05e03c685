"""The verdict of ``torch-acgd bench``. It advises only settings that kept the loss in `quality`."""

from torch import nn

from ...comm.settings import DEFAULT_COMPRESSOR
from ...engine.policy.fixed import FINE_COMPRESSOR
from .forecast import codec_seconds
from .hooks import DEFAULT, NO_COMMUNICATION
from .network import describe_rate
from .speed import Timing

_SAFE, _SAFE_PEERS = (DEFAULT, DEFAULT_COMPRESSOR, FINE_COMPRESSOR), ("fp16", "bf16")
_AUTO = 'local_steps="auto"'
SCRIPTS = ("ddp", "lightning", "huggingface")


def script_for(model: nn.Module) -> str:
    """The kind of script that trains such a model, as a rule."""
    packages = {cls.__module__.partition(".")[0] for cls in type(model).__mro__}
    if packages & {"lightning", "pytorch_lightning"}:
        return "lightning"
    return "huggingface" if packages & {"transformers", "peft", "sentence_transformers"} else "ddp"


def _lines(script: str, automatic: bool) -> list[str]:
    keyword = f", {_AUTO}" * automatic
    if script == "lightning":
        callback = f"CompressedTraining({_AUTO * automatic})"
        return [
            "from torch_acgd.lightning import CompressedTraining",
            f"trainer = Trainer(callbacks=[{callback}])",
        ]
    if script == "huggingface":
        return ["from torch_acgd.huggingface import compress", f"compress(trainer{keyword})"]
    return [f"state = torch_acgd.register(model, optimizer{keyword})"]


def break_even(ours: Timing, ranks: int) -> float:
    """The link speed, in bits a second, at which encoding and decoding take as long as the bytes they save."""
    return 8 * max(0.0, 8 * ours.parameters * (ranks - 1) / ranks - ours.sent) / codec_seconds(ours)


def advise(timings: list[Timing], ranks: int, link: float | None = None, script: str = "ddp") -> str:
    """The verdict for one model on one `link`, which ends with the line to paste. Measured times decide it."""
    seconds = {timing.method: timing.seconds for timing in timings}
    ours = next((t for method in _SAFE for t in timings if t.method == method), None)
    if not ours or "fp32" not in seconds or ranks == 1:
        return f"For advice, compare fp32 with {DEFAULT} or {DEFAULT_COMPRESSOR}, on two ranks or more."
    limit, pays = break_even(ours, ranks), seconds["fp32"] > 1.03 * ours.seconds
    gain = f"The default is {seconds['fp32'] / ours.seconds:.1f} times as fast as plain DDP."
    sentences = [gain if pays else "Keep plain DDP: compression gains nothing here."]
    if link is None or pays == (limit > link):  # the estimate ignores overlap, so the times may contradict it
        sentences.append(f"Compression stops paying above about {describe_rate(limit)}.")
    else:
        sentences.append(
            f"Compression stops paying above a speed {'beyond' if pays else 'below'} this link's."
        )
    best = min(ours.seconds, seconds["fp32"])
    peer = min((name for name in _SAFE_PEERS if name in seconds), key=seconds.__getitem__, default=None)
    if peer and 1.03 * seconds[peer] < best:
        sentences.append(f"A step with torch's {peer} hook took {1 - seconds[peer] / best:.0%} less time.")
    if not pays:
        return " ".join(sentences)
    alone = seconds.get(NO_COMMUNICATION, best)
    if automatic := best > 1.1 * alone:
        sentences.append(
            f"Communication still takes {1 - alone / best:.0%} of a step, which local steps can cut."
        )
        sentences += ["Call state.synchronize() before you validate or save."] * (script == "ddp")
    return " ".join(sentences) + "\n" + "".join(f"\n    {line}" for line in _lines(script, automatic))
