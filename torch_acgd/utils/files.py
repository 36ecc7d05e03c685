"""Files that the commands read and keep."""

import io
import os
from pathlib import Path


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch-acgd"


def read_unpacked(path: Path) -> bytes:
    """The content of a plain or compressed file. xopen is not given the name, which may be misleading."""
    from xopen import xopen  # the benchmarks that read no file run without it

    packed = io.BytesIO(path.read_bytes())
    try:
        return xopen(packed, "rb", threads=0).read()
    except Exception as error:  # each format has errors of its own
        raise ValueError(f"{path} is damaged or cut short ({error}). Fetch or pack it again.") from None


def read_text(path: Path) -> str:
    """A plain or compressed text file, in UTF-8 or as its byte-order mark says."""
    import webencodings

    return webencodings.decode(read_unpacked(path), "utf-8")[0]
