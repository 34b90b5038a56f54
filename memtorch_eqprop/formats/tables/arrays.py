"""Arrays of MATLAB and NumPy, as sheets of cells or as the columns of a table."""

import io
import math
import subprocess
import sys
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import read_bytes
from memtorch_eqprop.formats.tables.names import listed
from memtorch_eqprop.formats.tables.sheets import (
    LIMIT,
    MAX_CELLS,
    Row,
    Sheet,
    check_cells,
    too_large,
)

SUFFIXES = (".mat", ".npy", ".npz")
_TARGETS = ("y", "target", "targets", "label", "labels")
_LAYOUT = "Save it with numpy.savez(path, X=features, y=target), with a row for each example."


def read_archive(path: Path) -> dict[str, list[str]]:
    """Returns the archive's arrays as columns of text, by name.

    A vector is one column. The columns of a matrix X are named by the array `feature_names`, or
    else X1, X2 and so on.
    """
    arrays = _archive(path, _LAYOUT)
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


def read_arrays(path: Path) -> list[Sheet]:
    """Returns the file's arrays as sheets.

    The vectors are the columns of one sheet. Each larger array is a sheet, under its own name.
    """
    load = {".mat": _matlab, ".npy": _single, ".npz": _archive}[path.suffix.lower()]
    stored = load(path)
    arrays = {name: a.squeeze() for name, a in stored.items() if a.dtype.kind in "iuf"}
    vectors = {name: a for name, a in arrays.items() if a.ndim == 1 and a.size}
    larger = {name: a for name, a in arrays.items() if a.ndim > 1 and a.size}
    side_by_side = len(vectors) * max(map(len, vectors.values()), default=0)
    check_cells(path, side_by_side + sum(array.size for array in larger.values()))
    sheets = [_sheet("vectors" if larger else "", _side_by_side(vectors))] if vectors else []
    sheets += [_sheet(name, _lines(array)) for name, array in larger.items()]
    others = [name for name in stored if name not in vectors and name not in larger]
    if sheets and others:
        note = f"Left out, since they are no arrays of real numbers: {listed(others)}."
        sheets[0] = sheets[0]._replace(notes=(note,))
    return sheets


def _sheet(name: str, lines: Iterator[list[str]]) -> Sheet:
    return Sheet(name, [Row(number, cells) for number, cells in enumerate(lines, 1) if any(cells)])


def _side_by_side(vectors: Mapping[str, np.ndarray]) -> Iterator[list[str]]:
    yield list(vectors)
    for at in range(max(map(len, vectors.values()))):
        yield [repr(vector[at].item()) if at < len(vector) else "" for vector in vectors.values()]


def _lines(array: np.ndarray) -> Iterator[list[str]]:
    """Yields the array's rows as cells of text.

    With more than two axes, the pulses run along the longest, and the first of the others counts
    the devices.
    """
    if array.ndim == 2:
        yield from (list(map(repr, row)) for row in array.tolist())
        return
    array = np.moveaxis(array, np.argmax(array.shape), -1)
    for number, rows in enumerate(array.reshape(len(array), -1, array.shape[-1]).tolist(), 1):
        yield from ([f"device {number}", *map(repr, row)] for row in rows)


def _archive(path: Path, remedy: str = "Save arrays of floats.") -> dict[str, np.ndarray]:
    data = read_bytes(path, LIMIT)
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) >= 8 * LIMIT:
            raise too_large(path)
        cells = sum(_stated_size(archive.open(part)) for part in archive.infolist())
        check_cells(path, cells, rough=True)
        arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
        if all(array.dtype.kind in "biufSU" for array in arrays.values()):
            return arrays
    except InputError:
        raise
    except Exception:  # each layer of the format raises its own kinds
        pass
    raise InputError(f"{path} is damaged, or holds more than numbers and strings. {remedy}")


def _stated_size(file: IO[bytes]) -> int:
    """Returns the number of values that the header of an npy file announces."""
    major, _ = np.lib.format.read_magic(file)
    return math.prod(getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")(file)[0])


def _single(path: Path) -> dict[str, np.ndarray]:
    data = read_bytes(path, LIMIT)
    try:
        if _stated_size(io.BytesIO(data)) <= len(data):  # a damaged header may ask for any memory
            return {"": np.load(io.BytesIO(data), allow_pickle=False)}
    except Exception:  # each layer of the format raises its own kinds
        pass
    raise InputError(f"{path} is damaged, or holds more than numbers. Save an array of floats.")


def _matlab(path: Path) -> dict[str, np.ndarray]:
    """Returns the numeric arrays in a MATLAB file, by name.

    SciPy's reader can crash on a damaged file, so it runs in a process of its own.
    """
    data = read_bytes(path, LIMIT)
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is in MATLAB's format 7.3. Save it again with save(..., '-v7').")
    command = [sys.executable, "-P", str(Path(__file__).with_name("matlab.py")), str(MAX_CELLS)]
    try:
        done = subprocess.run(command, input=data, capture_output=True, check=True, timeout=60)
    except subprocess.SubprocessError:
        raise InputError(
            f"{path} is damaged, over the limit of {MAX_CELLS:,} cells, or no MATLAB file. Save "
            "its readings again, or as CSV."
        ) from None
    stored = np.load(io.BytesIO(done.stdout), allow_pickle=False)
    return {str(name): stored[f"arr_{at}"] for at, name in enumerate(stored["names"])}
