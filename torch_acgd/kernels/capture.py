"""CUDA graphs. A replay runs no Python, so all that the host passes to a kernel would stay as it was captured."""

import torch


def refuse_capture(what: str, frozen: str) -> None:
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            f"A CUDA graph cannot capture {what}: each replay would repeat {frozen}. Capture only the module that "
            "DDP wraps, with torch.cuda.make_graphed_callables, and take the optimizer's step outside the graph."
        )
