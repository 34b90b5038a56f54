"""Where data sets live."""

import os
from pathlib import Path

from memtorch_eqprop._files import local_path

VARIABLE = "MEMTORCH_EQPROP_DATA"


def cache_folder() -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return local_path(cache) / "memtorch_eqprop"


def data_root(root: str | os.PathLike[str] | None = None) -> Path:
    """The given folder, else the one in MEMTORCH_EQPROP_DATA, else the user's cache."""
    return local_path(root or os.environ.get(VARIABLE) or cache_folder())
