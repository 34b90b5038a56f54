"""Runs trials in local processes or on a Ray cluster.

Each class is called with a trial and returns its result. Many threads may call it at once.
"""

import contextlib
import importlib.util
import logging
import multiprocessing
import os
import signal
import socket
import threading
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.runs.cores import usable_cores
from memtorch_eqprop.sweeps.trial import Result, Trial, execute

_DIED = Result({}, {}, [], "Its process died, perhaps for lack of memory. Try fewer --workers.")
_ADDRESSES = (
    "On a node of the cluster, give the HOST:PORT that 'ray start --head' printed. From outside, "
    "give ray://HOST:10001, and install the extra [ray] on the head too."
)


class Processes:
    """One process for each thread that calls, so that a crash costs one trial."""

    def __init__(self, count: int | None) -> None:
        self.count = count or usable_cores()
        self._pools: dict[int, ProcessPoolExecutor] = {}

    def __call__(self, trial: Trial) -> tuple[Result, dict[str, bytes]]:
        thread = threading.get_ident()
        if thread not in self._pools:
            self._pools[thread] = ProcessPoolExecutor(
                1, multiprocessing.get_context("spawn"), _start
            )
        try:
            return self._pools[thread].submit(execute, trial).result()
        except BrokenProcessPool:
            self._pools.pop(thread, None)
            return _DIED, {}

    def close(self) -> None:
        for pool in list(self._pools.values()):
            for process in list((pool._processes or {}).values()):
                process.kill()
            pool.shutdown()


def _start() -> None:
    """Makes a worker ignore Ctrl-C, and exit when its parent does, even if that is killed."""

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _execute_in(folder: Path, trial: Trial) -> tuple[Result, dict[str, bytes]]:
    """Runs a trial in the command's folder, if this node has it, so that relative paths work."""
    with contextlib.chdir(folder if folder.is_dir() else "."):
        return execute(trial)


class Cluster:
    """Ray tasks of one core each. Every node needs this package, and the data at the same path."""

    def __init__(self, address: str, count: int | None) -> None:
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
        try:
            import ray
        except ImportError:
            raise InputError(
                "--ray needs Ray. Install this package with its extra, [ray]."
            ) from None
        if address.startswith("ray://") and not importlib.util.find_spec("grpc"):
            raise InputError(
                f"--ray {address} needs Ray's client. Install this package with its extra, [ray], "
                "here and on the cluster's head."
            )
        host, _, port = address.removeprefix("ray://").rpartition(":")
        try:
            if host:  # Ray itself would keep trying for many minutes
                socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
        except (OSError, ValueError, OverflowError, RuntimeError) as error:
            raise InputError(
                f"No Ray cluster answers at {address} ({error}). {_ADDRESSES}"
            ) from None
        self._ray: Any = ray
        self._execute = ray.remote(num_cpus=1, max_retries=0)(_execute_in)
        self.count = count or max(int(ray.cluster_resources().get("CPU", 1)), 1)

    def __call__(self, trial: Trial) -> tuple[Result, dict[str, bytes]]:
        try:
            return self._ray.get(self._execute.remote(Path.cwd(), trial))
        except self._ray.exceptions.RayError as error:
            return Result({}, {}, [], f"Ray: {str(error).strip().splitlines()[-1]}"), {}

    def close(self) -> None:
        self._ray.shutdown()
