"""Turns SIGTERM and Ctrl-C into an ending with a message and the usual exit status."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn


class Stopped(BaseException):
    """A signal has ended the command. Like KeyboardInterrupt, `except Exception` misses it."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number, self.advice = number, ""

    @property
    def status(self) -> int:
        return 128 + self.number

    def __str__(self) -> str:
        return f"Stopped by {signal.Signals(self.number).name}. {self.advice}".strip()


def stop_now(number: int, *_: Any) -> NoReturn:
    raise Stopped(number)


def handle_with(handler: Callable[..., None], *more: signal.Signals) -> dict[signal.Signals, Any]:
    """Sets the handler for SIGTERM, Ctrl-C and any `more`, and returns the earlier handlers.

    A signal that the process ignores stays ignored.
    """
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {
        number: signal.signal(number, handler)
        for number in (signal.SIGTERM, signal.SIGINT, *more)
        if signal.getsignal(number) not in (signal.SIG_IGN, None)
    }


@contextmanager
def stopping_on_signals(*more: signal.Signals) -> Iterator[None]:
    earlier = handle_with(stop_now, *more)
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
