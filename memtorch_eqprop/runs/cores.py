"""How many cores this process may really use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


def usable_cores(root: Path = Path("/")) -> int:
    """Returns how many cores this process may use, given its CPU affinity and any CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.floor(min([cores or 1, *_quotas(root)])), 1)


def limit_threads() -> None:
    """Limits torch's threads to the usable cores, unless the environment sets their number.

    torch counts all of the machine's cores. Threads beyond a container's quota would only wait for
    each other.
    """
    import torch

    if not any(map(os.environ.get, _VARIABLES)) and usable_cores() < torch.get_num_threads():
        torch.set_num_threads(usable_cores())


def _quotas(root: Path) -> Iterator[float]:
    """Yields the CPU quotas, in cores, of this process's Linux control group and its parents."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        own = Path(group.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / controllers / up for up in (own, *own.parents)):
            with suppress(OSError, ValueError):  # "max" is no quota
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    yield quota / period
