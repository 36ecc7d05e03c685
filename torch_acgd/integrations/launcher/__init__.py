"""What ``torch-acgd run`` does inside the processes of a script that knows nothing of us.

The command puts the folder `startup` on their path. Its `sitecustomize` waits until torch is imported, and then calls
`patches`. Those load the other modules when there is a model to train. This file does not import torch.
"""

import json
import os
import tempfile
from typing import IO, Any

KEYWORDS, MARK = "TORCH_ACGD_RUN", "TORCH_ACGD_RUN_MARK"  # variables of the environment
STARTUP = os.path.join(os.path.dirname(__file__), "startup")


def keywords() -> dict[str, Any]:
    """For `register`."""
    return json.loads(os.environ[KEYWORDS])


def new_mark() -> IO[bytes]:
    """A file that stays empty unless a process calls `leave_mark`."""
    return tempfile.NamedTemporaryFile(prefix="torch-acgd-")


def leave_mark() -> None:
    """Tell the command that this process has attached to a model, or has said why not. It may be on another machine."""
    if os.path.exists(path := os.environ.get(MARK, "")):
        with open(path, "ab") as file:
            file.write(b".")
