"""Runs trials in local processes."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from memtorch_eqprop.runs.cores import usable_cores
from memtorch_eqprop.sweeps.deaths import Cause, Death
from memtorch_eqprop.sweeps.trial import Ending, Trial, execute


class Processes:
    """It is called with a trial and returns how that ended. Many threads may call it at once.

    Each thread has a process of its own, so that a crash takes no other trial with it.
    """

    def __init__(self, count: int | None) -> None:
        self.count = count or usable_cores()
        self._pools: dict[int, ProcessPoolExecutor] = {}
        self._closed, self._lock = False, threading.Lock()

    def __call__(self, trial: Trial) -> Ending:
        thread = threading.get_ident()
        try:
            with self._lock:  # so that no process starts after `close` has killed the others
                if self._closed:
                    return Death(Cause.KILLED)
                if thread not in self._pools:
                    self._pools[thread] = ProcessPoolExecutor(
                        1, multiprocessing.get_context("spawn"), _start
                    )
                ending = self._pools[thread].submit(execute, trial)
            return ending.result()
        except BrokenProcessPool:
            self._pools.pop(thread, None)
            return Death(Cause.KILLED)
        except SystemExit:
            return Death(Cause.KILLED, "the run called sys.exit")

    def close(self) -> None:
        with self._lock:
            self._closed = True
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
