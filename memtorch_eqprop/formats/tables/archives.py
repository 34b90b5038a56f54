"""NumPy's npz archives, as the columns of a table."""

import io
import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import read_bytes
from memtorch_eqprop.formats.tables.sheets import HEADING_CELLS, LIMIT, MAX_CELLS, too_large

_TARGETS = ("y", "target", "targets", "label", "labels")
_LAYOUT = "Save it with numpy.savez(path, X=features, y=target), with a row for each example."


def read_archive(path: Path) -> dict[str, list[str]]:
    """Returns the archive's arrays as columns of text, by name.

    A vector is one column. The columns of a matrix X are named by the array `feature_names`, or
    else X1, X2 and so on.
    """
    arrays = load_archive(path, _LAYOUT)
    titles, classes = arrays.pop("feature_names", None), arrays.pop("target_names", None)
    lengths = {len(array) if array.ndim else 0 for array in arrays.values()}
    if len(lengths) != 1 or not all(array.ndim and array.size for array in arrays.values()):
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "nothing"
        raise InputError(f"{path} holds {shapes}, which make no table. {_LAYOUT}")
    if any(name.lower().endswith(("_train", "_test")) for name in arrays):
        raise InputError(f"{path} is split into training and test arrays. {_LAYOUT}")

    columns: dict[str, list[str]] = {}
    for name in sorted(arrays, key=lambda name: name.lower() in _TARGETS):  # the target goes last
        matrix = arrays[name].reshape(len(arrays[name]), -1)
        names = [f"{name}{n + 1}" for n in range(matrix.shape[1])] if matrix[0].size > 1 else [name]
        if name.lower() in _TARGETS:
            if len(names) > 1:
                raise InputError(f"{path}: {name} has {len(names)} columns. Save a single target.")
            if classes is not None and np.isin(matrix, range(classes.size)).all():
                matrix = classes.ravel()[matrix.astype(int)]
        elif titles is not None and arrays[name].ndim > 1 and titles.size == len(names):
            names = titles.ravel().astype(str).tolist()
        for title, column in zip(names, matrix.T, strict=True):
            if title in columns:
                raise InputError(f"{path} has two columns named '{title}'. Rename one of them.")
            columns[title] = [
                cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
                for cell in column.tolist()
            ]
    return columns


def load_archive(path: Path, remedy: str = "Save arrays of floats.") -> dict[str, np.ndarray]:
    data = read_bytes(path, LIMIT)
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) >= 8 * LIMIT:
            raise too_large(path)
        cells = sum(stated_size(archive.open(part)) for part in archive.infolist())
        if cells > MAX_CELLS + HEADING_CELLS:
            raise too_large(path)
        arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
        plain = all(array.dtype.kind in "biufSU" for array in arrays.values())
    except InputError:
        raise
    except Exception:  # each layer of the format raises its own kinds
        plain = False
    if not plain:
        raise InputError(f"{path} is damaged, or holds more than numbers and strings. {remedy}")
    return arrays


def stated_size(file: IO[bytes]) -> int:
    """Returns the number of values that the header of an npy file announces."""
    major, _ = np.lib.format.read_magic(file)
    return math.prod(getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")(file)[0])
