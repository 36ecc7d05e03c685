"""Python runs this at its start. It imports only what Python has loaded already, until the script imports torch."""

import os
import sys

TYPE_CHECKING = False  # importing `typing` would take longer than all the rest
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any

_WATCHED = ("torch", "torch.distributed.fsdp", "lightning.pytorch", "transformers.trainer")


class _Finder:
    """It finds nothing by itself, but has a watched module patched once that has been imported."""

    def find_spec(self, name: str, *args: "Any") -> "ModuleSpec | None":
        if name not in _WATCHED:
            return None
        others = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec = next(
            filter(None, (each.find_spec(name, *args) for each in others if hasattr(each, "find_spec"))), None
        )
        if spec and spec.loader:
            spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    def __init__(self, loader: "Any") -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> "Any":
        return getattr(self._loader, name)

    def exec_module(self, module: "ModuleType") -> None:
        self._loader.exec_module(module)
        try:
            from torch_acgd.integrations.launcher import patches
        except ModuleNotFoundError as error:
            error.add_note(f"torch-acgd run needs torch-acgd installed for {sys.executable} too.")
            raise
        patches.apply_to(module)


def _run_the_sitecustomize_that_this_one_hides() -> None:
    sys.path[:] = [entry for entry in sys.path if os.path.abspath(entry) != os.path.dirname(__file__)]
    this = sys.modules.pop(__name__)
    try:
        __import__(__name__)
    except ModuleNotFoundError as error:
        if error.name != __name__:
            raise
    finally:
        sys.modules.setdefault(__name__, this)


sys.meta_path.insert(0, _Finder())
_run_the_sitecustomize_that_this_one_hides()
