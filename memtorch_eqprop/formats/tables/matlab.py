"""A script that turns the MATLAB file on its input into an npz archive of its numeric arrays."""

import io
import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat


def numeric(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yields each numeric array with its name, including those within structs and cell arrays."""
    if isinstance(value, dict):
        for key in (key for key in value if not key.startswith("__")):
            yield from numeric(f"{name} {key}".strip(), value[key])
    elif isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object):
        for number, item in enumerate(value, 1):
            yield from numeric(f"{name} {number}", item)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iufc":
        yield name, value


if __name__ == "__main__":
    data, archive = sys.stdin.buffer.read(), io.BytesIO()
    limit = int(sys.argv[1])
    with suppress(TypeError):  # SciPy cannot list an object, such as a string, datetime or table
        if sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))) > limit:
            sys.exit(1)
    found = dict(numeric("", loadmat(io.BytesIO(data), simplify_cells=True)))
    if sum(array.size for array in found.values()) > limit:
        sys.exit(1)
    np.savez(archive, *found.values(), names=np.array(list(found), str))
    sys.stdout.buffer.write(archive.getvalue())
