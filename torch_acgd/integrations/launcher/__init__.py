"""What ``torch-acgd run`` does inside the processes of a script that knows nothing of us.

The command puts the folder `startup` on their path. Its `sitecustomize` waits until torch is imported, and then calls
`patches`. Those load the other modules when there is a model to train. This file does not import torch.
"""

import contextlib
import json
import os
from typing import Any

KEYWORDS, MARK = "TORCH_ACGD_RUN", "TORCH_ACGD_RUN_MARK"  # variables of the environment
STARTUP = os.path.join(os.path.dirname(__file__), "startup")


def keywords() -> dict[str, Any]:
    """For `register`."""
    return json.loads(os.environ[KEYWORDS])


def leave_mark(path: str) -> None:
    """Tell the command that a process has attached to a model, or has said why not. It then deletes the file."""
    with contextlib.suppress(FileNotFoundError), open(path, "r+b") as file:
        file.write(b".")
