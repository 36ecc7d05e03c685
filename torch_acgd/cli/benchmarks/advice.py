"""The verdict of ``torch-acgd bench``. It advises only settings that kept the loss in `quality`."""

from torch import nn

from ...comm.settings import DEFAULT_COMPRESSOR
from ...engine.policy.fixed import FINE_COMPRESSOR
from .hooks import DEFAULT, NO_COMMUNICATION
from .links import Link
from .speed import Timing

_SAFE = (DEFAULT, DEFAULT_COMPRESSOR, FINE_COMPRESSOR)
_AUTO = 'local_steps="auto"'
SCRIPTS = ("ddp", "lightning", "huggingface")


def script_for(model: nn.Module) -> str:
    """Guess the kind of training script from the packages that the model's classes come from."""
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
    return 8 * max(0.0, 8 * ours.parameters * (ranks - 1) / ranks - ours.sent) / ours.codec_seconds


def advise(timings: list[Timing], ranks: int, link: float | None = None, script: str = "ddp") -> str:
    """Judge one model on a `link` of so many bits a second. If compression pays, end with the line to paste."""
    seconds = {timing.method: timing.seconds for timing in timings}
    ours = next((t for method in _SAFE for t in timings if t.method == method), None)
    if not ours or "fp32" not in seconds or ranks == 1:
        return f"For advice, compare fp32 with {DEFAULT} or {DEFAULT_COMPRESSOR}, on two ranks or more."
    limit, pays = break_even(ours, ranks), seconds["fp32"] > 1.03 * ours.seconds
    gain = f"The default is {seconds['fp32'] / ours.seconds:.1f} times as fast as plain DDP."
    sentences = [gain if pays else "Keep plain DDP: compression gains nothing here."]
    if link is None or pays == (limit > link):  # the estimate ignores overlap, so the times may contradict it
        sentences.append(f"Compression stops paying above about {Link(limit)}.")
    else:
        sentences.append(
            f"Compression stops paying above a speed {'beyond' if pays else 'below'} this link's."
        )
    best = min(ours.seconds, seconds["fp32"])
    if "fp16" in seconds and 1.03 * seconds["fp16"] < best:
        sentences.append(f"A step with torch's fp16 hook took {1 - seconds['fp16'] / best:.0%} less time.")
    if not pays:
        return " ".join(sentences)
    alone = seconds.get(NO_COMMUNICATION, best)
    if automatic := best > 1.1 * alone:
        sentences.append(
            f"Communication still takes {1 - alone / best:.0%} of a step, which local steps can cut."
        )
        if script == "ddp":
            sentences.append("Call state.synchronize() before you validate or save.")
    return " ".join(sentences) + "\n" + "".join(f"\n    {line}" for line in _lines(script, automatic))
