"""Arrays of MATLAB and NumPy, as sheets of cells."""

import io
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import read_bytes
from memtorch_eqprop.formats.tables.archives import load_archive, stated_size
from memtorch_eqprop.formats.tables.names import listed
from memtorch_eqprop.formats.tables.sheets import LIMIT, MAX_CELLS, Row, Sheet, too_large

SUFFIXES = (".mat", ".npy", ".npz")


def read_arrays(path: Path) -> list[Sheet]:
    """Returns the file's arrays as sheets.

    The vectors are the columns of one sheet. Each larger array is a sheet, under its own name.
    """
    load = {".mat": _matlab, ".npy": _single, ".npz": load_archive}[path.suffix.lower()]
    stored = load(path)
    arrays = {name: a.squeeze() for name, a in stored.items() if a.dtype.kind in "iuf"}
    vectors = {name: a for name, a in arrays.items() if a.ndim == 1 and a.size}
    larger = {name: a for name, a in arrays.items() if a.ndim > 1 and a.size}
    side_by_side = len(vectors) * max(map(len, vectors.values()), default=0)
    if side_by_side + sum(array.size for array in larger.values()) > MAX_CELLS:
        raise too_large(path)
    sheets = [_sheet("vectors" * bool(larger), _side_by_side(vectors))] if vectors else []
    sheets += [_sheet(name, _lines(array)) for name, array in larger.items()]
    if sheets and (
        others := [name for name in stored if name not in vectors and name not in larger]
    ):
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


def _single(path: Path) -> dict[str, np.ndarray]:
    data = read_bytes(path, LIMIT)
    try:
        if stated_size(io.BytesIO(data)) <= len(data):  # a damaged header may ask for any memory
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
