"""Runs trials on a Ray cluster."""

import contextlib
import importlib.util
import logging
import os
import signal
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import cache
from pathlib import Path
from typing import Any

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.runs.signals import Stopped
from memtorch_eqprop.runs.sources import Opened
from memtorch_eqprop.sweeps.deaths import Cause, Death
from memtorch_eqprop.sweeps.trial import Ending, Trial, execute

CONNECTIONS = 3  # how often a connection that the cluster aborts is tried
_ADDRESSES = (
    "On a node of the cluster, give the HOST:PORT that 'ray start --head' printed. From outside, "
    "give ray://HOST:10001, and install the extra [ray] on the head too."
)
_TOKEN = (
    "Put what 'ray get-auth-token' prints on the head in ~/.ray/auth_token here, and give "
    "RAY_AUTH_MODE the value that the cluster has."
)


@cache
def _opened() -> Opened:
    return Opened()


def _execute_in(folder: Path, trial: Trial) -> Ending:
    """Runs a trial in the command's folder, if this node has it, so that relative paths work."""
    with contextlib.chdir(folder if folder.is_dir() else "."):
        return execute(trial, _opened())


class Cluster:
    """Ray tasks of one core each. Every node needs this package, and the data at the same path.

    It is called with a trial and returns how that ended. Many threads may call it at once.

    Args:
        address: HOST:PORT on a node of the cluster, or ray://HOST:PORT from outside.
        count: How many tasks to submit at a time, if not one for each core that the cluster has.
            Ray queues those that find no core, and its autoscaler adds nodes for that queue.
    """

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
        self._ray: Any = ray
        self._address, self._lock = address, threading.Lock()
        self._closed: Future[None] = Future()
        self._unreachable: InputError | None = None
        with _keeping_sigterm():
            self._connect()
        self.count = count or max(int(ray.cluster_resources().get("CPU", 1)), 1)

    def _connect(self) -> None:
        host, _, port = self._address.removeprefix("ray://").rpartition(":")
        try:
            if host:  # Ray itself would keep trying for many minutes
                socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
            self._start()
        except getattr(self._ray.exceptions, "AuthenticationError", ()):  # from Ray 2.52
            raise InputError(
                f"The Ray cluster at {self._address} and this command have no token in common. "
                f"{_TOKEN}"
            ) from None
        except ConnectionAbortedError as error:
            raise InputError(
                f"The Ray cluster at {self._address} aborted the connection {CONNECTIONS} times "
                f"({_last_line(error)}). See the logs on its head, or try when that is less busy."
            ) from None
        except (OSError, ValueError, OverflowError, RuntimeError) as error:
            raise InputError(
                f"No Ray cluster answers at {self._address} ({_last_line(error)}). {_ADDRESSES}"
            ) from None
        # The caller tries a trial again, so that it can tell the user.
        self._execute = self._ray.remote(num_cpus=1, max_retries=0)(_execute_in)

    def _start(self) -> None:
        """The head starts a server for each client, and aborts if that is slow to come up."""
        for attempt in range(1, CONNECTIONS + 1):
            try:
                self._ray.init(self._address, logging_level=logging.ERROR, log_to_driver=False)
                return
            except ConnectionAbortedError:
                self._ray.shutdown()
                if attempt == CONNECTIONS:
                    raise

    def __call__(self, trial: Trial) -> Ending:
        errors = self._ray.exceptions
        try:
            with self._lock:  # while it has no connection, Ray would start a cluster of its own
                if self._unreachable:
                    raise self._unreachable
                if self._closed.done():
                    return Death(Cause.LOST)
                used = self._execute
                task = used.remote(Path.cwd(), trial)
                ending = task.future()
            wait([ending, self._closed], return_when=FIRST_COMPLETED)
            return Death(Cause.LOST) if self._closed.done() else ending.result()
        except errors.OutOfMemoryError:
            return Death(Cause.MEMORY, "Ray killed it")
        except errors.OutOfDiskError:
            return Death(Cause.DISK, "on a node of the cluster")
        except errors.WorkerCrashedError:
            return Death(Cause.KILLED)
        except ConnectionError as error:
            self._reconnect(used)
            return Death(Cause.LOST, _last_line(error))
        except errors.RayError as error:
            return Death(Cause.LOST, _last_line(error))

    def _reconnect(self, broken: Any) -> None:
        """Replaces the connection of the remote function `broken`, unless another thread has."""
        with self._lock:
            if self._execute is broken and not self._closed.done() and not self._unreachable:
                self._ray.shutdown()
                try:
                    self._connect()
                except InputError as error:
                    self._unreachable = error

    def close(self) -> None:
        self._closed.set_result(None)
        with self._lock, _keeping_sigterm():
            self._ray.shutdown()


@contextlib.contextmanager
def _keeping_sigterm() -> Iterator[None]:
    """Undoes Ray's handlers for SIGTERM, which print a stack and exit with status 15."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    except SystemExit as ending:
        if ending.code == signal.SIGTERM:
            raise Stopped(signal.SIGTERM) from None
        raise
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


def _last_line(error: Exception) -> str:
    return str(error).strip().rpartition("\n")[2]
