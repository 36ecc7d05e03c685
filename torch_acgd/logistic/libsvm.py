"""Two-class data, and reading it from LIBSVM files. scikit-learn parses; this file explains its errors."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from ..utils.arguments import check_integer
from ..utils.files import read_text

_FORM = "Write each row as 'label index:value index:value ...', with whole indices in rising order."
# Matches a colon with spaces, as in '3: 0.54'. It does not match '3: 4:1', where a value is missing.
_SPACED_COLON = re.compile(r"(?<=\d)\s*:\s*(?=[^\s:]+(?:\s+[^\s:]|$))")

Label = float | str


@dataclass(frozen=True, eq=False)
class Dataset:
    """Sparse rows with labels of -1 and +1, which stand for `classes[0]` and `classes[1]`."""

    rows: sparse.csr_array
    labels: np.ndarray
    classes: tuple[Label, Label]
    name: str = "the data"
    widest_line: int | None = None  # the line of the file that holds the largest index

    @classmethod
    def from_arrays(cls, rows: Any, labels: Any, name: str = "the data") -> Self:
        """From a dense or sparse matrix and any two labels. The one that sorts last becomes +1."""
        rows, labels = sparse.csr_array(rows, dtype=np.float64), np.asarray(labels)
        if rows.ndim != 2 or labels.shape != rows.shape[:1]:
            raise ValueError(f"rows has shape {rows.shape} and labels {labels.shape}. Give one label a row.")
        if not np.isfinite(rows.data).all() or (labels != labels).any():
            raise ValueError(f"{name} holds a NaN or an infinity. Remove or fill in those rows.")
        classes = np.unique(labels).tolist()
        if len(classes) != 2:
            raise ValueError(f"{name} must have two classes, but has {len(classes)}.")
        return cls(rows, np.where(labels == classes[1], 1.0, -1.0), (classes[0], classes[1]), name)


def read_libsvm(path: str | Path, features: int | None = None) -> Dataset:
    """Read a two-class LIBSVM file, plain or packed by gzip, bzip2 or xz.

    The labels are any two numbers or any two words. Indices start at 1, unless the index 0 occurs. `features`
    sets the width, for a file that never uses its last features.
    """
    lines = _Lines(read_text(Path(path)))
    try:
        rows, order = load_svmlight_file(lines)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path}, line {lines.number}: {lines.explain(error)}") from None
    rows, found = sparse.csr_array(rows), list(lines.classes)
    if not found:
        raise ValueError(f"{path} is empty: it has no rows of data. {_FORM}")
    if len(found) == 1:
        raise ValueError(f"{path} has only one class, {found[0]!r}. Logistic regression needs two.")
    if not rows.nnz:
        raise ValueError(f"{path} has labels but no features. {_FORM}")

    def line_of(entry: np.integer) -> int:
        return lines.numbers[np.searchsorted(rows.indptr, entry, side="right") - 1]

    if not (finite := np.isfinite(rows.data)).all():
        line = line_of(finite.argmin())
        raise ValueError(f"{path}, line {line}: a value is NaN or infinite. Fill it in or leave it out.")
    widest: int | None = line_of(rows.indices.argmax())
    if features is not None:
        if check_integer("features", features, 1) < rows.shape[1]:
            raise ValueError(f"{path}, line {widest}: it needs {rows.shape[1]} features, not {features}.")
        rows.resize((rows.shape[0], features))
        widest = None
    low, high = sorted(found)
    return Dataset(rows, np.where(order == found.index(high), 1.0, -1.0), (low, high), str(path), widest)


class _LabelError(ValueError):
    pass


class _Lines:
    """Feeds the parser one row at a time, so that we know on which line it stopped."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._row = ""
        self.number = 0
        self.numbers: list[int] = []  # the line number of each row
        self.classes: dict[Label, int] = {}  # with the line where each first occurs

    def read(self) -> bytes:
        """scikit-learn recognizes a file by this method."""
        return b"".join(self)

    def __iter__(self) -> Iterator[bytes]:
        for line in re.split("\r\n?|\n", self._text):
            self.number += 1
            self._row = line.partition("#")[0].replace("\ufeff", "").strip()
            if self._row:
                if ": " in (spaced := " ".join(self._row.split())) or " :" in spaced:
                    self._row = _SPACED_COLON.sub(":", spaced)
                label, *entries = self._row.split()
                self.numbers.append(self.number)
                yield f"{self._class_of(label)} {' '.join(entries)}\n".encode()

    def _class_of(self, word: str) -> int:
        label: Label
        try:
            label = float(word)
        except ValueError:
            label = word
        if isinstance(label, float) and not math.isfinite(label):
            raise _LabelError("the label is NaN or infinite. Remove the row or give it a class.")
        if label not in self.classes:
            mixed = any(type(other) is not type(label) for other in self.classes)
            if isinstance(label, str) and not re.fullmatch(r"[^\W\d][\w.-]*", label):
                raise _LabelError(f"{word[:40]!r} is not a label. {_FORM}")
            if mixed or len(self.classes) == 2:
                known = " and ".join(f"{other!r} (line {line})" for other, line in self.classes.items())
                cause = "mixes words with numbers" if mixed else "is a third class"
                raise _LabelError(
                    f"the label {word[:40]!r} {cause}, after {known}. Use exactly two labels, "
                    "and start any other line with #."
                )
            self.classes[label] = self.number
        return list(self.classes).index(label)

    def explain(self, error: Exception) -> str:
        if isinstance(error, _LabelError):
            return str(error)
        if isinstance(error, OverflowError):
            return "a feature index is too large. Correct it, or number the features without gaps."
        odd = [entry for entry in self._row.split()[1:] if entry.count(":") != 1]
        cause = f"{odd[0][:40]!r} is not index:value" if odd else str(error).rstrip(".")[:120]
        return f"malformed row ({cause}). {_FORM}"
