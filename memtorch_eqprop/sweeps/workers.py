"""Runs trials in local processes.

The workers of `multiprocessing` would run the user's script again, if it has no `__main__` guard.
"""

import os
import pickle
import sys
import threading
from contextlib import suppress
from queue import SimpleQueue
from subprocess import PIPE, Popen
from typing import IO, Any

from memtorch_eqprop.runs.cores import usable_cores
from memtorch_eqprop.runs.sources import Opened
from memtorch_eqprop.sweeps.deaths import Cause, Death
from memtorch_eqprop.sweeps.trial import Ending, Trial, execute

# A worker ignores Ctrl-C. It keeps the two pipes for itself, out of the way of what trials print.
_START = f"""
import os, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
pipes = open(os.dup(0), "rb"), open(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0), os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
del sys.argv[1:]
from {__name__} import serve
serve(*pipes)
"""


class Processes:
    """It is called with a trial and returns how that ended. Many threads may call it at once.

    Each thread has a process of its own, so that a crash takes no other trial with it.
    """

    def __init__(self, count: int | None) -> None:
        self.count = count or usable_cores()
        self._workers: dict[int, Any] = {}
        self._closed, self._lock = False, threading.Lock()

    def __call__(self, trial: Trial) -> Ending:
        thread = threading.get_ident()
        with self._lock:  # so that no process starts after `close` has killed the others
            if self._closed:
                return Death(Cause.KILLED)
            if thread not in self._workers:
                command = [sys.executable, "-P", "-c", _START, *map(str, sys.path)]
                self._workers[thread] = Popen(command, stdin=PIPE, stdout=PIPE)
            worker = self._workers[thread]
        try:
            _send(pickle.dumps(trial), worker.stdin)
            return pickle.load(worker.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            _end(self._workers.pop(thread))
            return Death(Cause.KILLED)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in list(self._workers.values()):
            _end(worker)


def _end(worker: Popen[bytes]) -> None:
    with suppress(OSError), worker:  # which closes its pipes, and waits for it
        worker.kill()


def _send(value: object, pipe: IO[bytes]) -> None:
    pickle.dump(value, pipe)
    pipe.flush()


def serve(requests: IO[bytes], answers: IO[bytes]) -> None:
    """Runs the trials that arrive, and exits as soon as its parent does, even if that is killed."""
    trials: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                trials.put(pickle.load(requests))
        os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    opened = Opened()
    while True:
        try:
            ending = execute(pickle.loads(trials.get()), opened)
        except SystemExit:
            ending = Death(Cause.KILLED, "the run called sys.exit")
        _send(ending, answers)
