"""Results of finished runs, kept in a file so that an interrupted study can carry on."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any


class Cache:
    """Without a `file`, it keeps them only in memory. Of several ranks that all use one, only one `writes`."""

    def __init__(self, file: Path | None, writes: bool = True) -> None:
        self._file = file if writes else None
        self.results: dict[str, Any] = {}
        if self._file and self._file.exists():
            self.results = json.loads(self._file.read_text())

    def get(self, key: object, compute: Callable[[], Any]) -> Any:
        """The result that belongs to the `key`'s repr. It must be one that JSON can hold."""
        if (name := repr(key)) not in self.results:
            self.results[name] = compute()
            if self._file:
                partial = self._file.with_suffix(".partial")
                partial.write_text(json.dumps(self.results, indent=0))
                partial.replace(self._file)
        return self.results[name]
