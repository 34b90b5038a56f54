"""Explains why a run ended early, where Lightning or torch is silent or gives a traceback."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, Timer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from memtorch_eqprop._errors import InputError, NoMemoryError, suggest
from memtorch_eqprop._files import NO_ROOM, writing

_NO_MEMORY = ("can't allocate memory", "not enough memory", "out of memory", "bad_alloc")


@contextmanager
def as_input_errors() -> Iterator[None]:
    try:
        yield
    except MisconfigurationException as error:
        message = " ".join(str(error).split())
        raise InputError(f"{message} Change that --trainer setting.") from None
    except (MemoryError, RuntimeError) as error:
        # torch's allocator for the CPU raises no type of its own.
        typed = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if not typed and not any(words in str(error) for words in _NO_MEMORY):
            raise
        raise NoMemoryError(
            "The network and its data do not fit in memory. Make the network smaller, with "
            "--model.hidden, --model.channels or --model.units, or use less data."
        ) from None


@contextmanager
def watching_the_disk(logs: str) -> Iterator[None]:
    """Turns a full disk into one message, also when a logger or its thread has met it.

    `logs` names the folder, for an error that does not name its file.
    """
    usual, met = threading.excepthook, []

    def note(failure: threading.ExceptHookArgs) -> None:
        if full := _full_disk(failure.exc_value):
            met.append(full)
        else:
            usual(failure)

    threading.excepthook = note
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if not (full := _full_disk(error)):
            raise
        met.insert(0, full)
    finally:
        for thread in threading.enumerate():
            if getattr(
                thread, "exception", None
            ):  # TensorBoard's has failed, and is about to say so
                thread.join(1)
        threading.excepthook = usual
    if met:
        with writing(met[0].filename or f"the logs in {logs}"):
            raise met[0]


def _full_disk(error: BaseException | None) -> OSError | None:
    """Returns the lack of room that led to this error. Lightning and torch wrap it in their own."""
    while error and not (isinstance(error, OSError) and error.errno in NO_ROOM):
        error = error.__context__
    return error if isinstance(error, OSError) else None


def why_stopped(trainer: Trainer) -> str:
    """Returns what stopped the training early, or "" if no Lightning callback did."""
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, EarlyStopping) and callback.stopping_reason_message:
            return f"EarlyStopping on {callback.monitor}"
        left = callback.time_remaining() if isinstance(callback, Timer) else None
        if left is not None and left <= 0:
            return "trainer.max_time"
    return ""


def unlogged_monitors(trainer: Trainer, logged: list[str]) -> dict[str, str]:
    """Returns a message for each metric that a callback watches but that was not logged."""
    return {
        monitor: f"{type(callback).__name__} in trainer.callbacks monitors '{monitor}', which "
        f"training does not log. {suggest(monitor, logged)}"
        for callback in trainer.callbacks  # type: ignore[attr-defined]
        if (monitor := getattr(callback, "monitor", None)) and monitor not in logged
    }
