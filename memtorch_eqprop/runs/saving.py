"""When a run saves `last.ckpt`: now and then while it trains, and however it stops."""

import copy
import signal
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from memtorch_eqprop.runs import signals
from memtorch_eqprop.tasks.checkpoint import CHECKPOINT_KEY
from memtorch_eqprop.tasks.task import Task


class LastCheckpoint(Checkpoint):
    """Saves `last.ckpt` while a run trains, and when it stops.

    Lightning calls this after the callbacks that stop a run, so it sees what they decided.

    A run that stops in mid epoch is saved before Lightning counts that epoch as finished. A signal
    waits for the end of a block, because the devices are half written within one.

    Attributes:
        seconds: The time spent training, including the time before a resume.
        first_step: The step that this run began at.
        logged: The names of the metrics at the time of an exception.
        more_signals: Those that stop the run as SIGTERM does.
    """

    def __init__(self, path: Path, config: dict[str, Any], enabled: bool) -> None:
        self.path, self.config, self.enabled = path, config, enabled
        self.seconds, self.first_step = 0.0, 0
        self.logged: list[str] = []
        self.more_signals: tuple[signal.Signals, ...] = ()
        self._clock: float | None = None
        self._saved_at, self._saved_step = 0.0, -1
        self._position: dict[str, Any] = {}  # of the loops, in the checkpoint that was loaded
        self._read_since_save = False
        self._received = self._signal = 0  # this process's signal, and the one all agreed on

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._clock = time.perf_counter()
        # This replaces Lightning's handler, which neither saves nor sets the exit status.
        signals.handle_with(
            self._postpone if self.enabled else signals.stop_now, *self.more_signals
        )

    def on_train_batch_start(self, *_: Any) -> None:
        if self._signal:
            raise signals.Stopped(self._signal)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if _at_limit(trainer) and isinstance(pl_module, Task):
            pl_module.conclude()
        if self._stops(trainer) and not trainer.is_last_batch:
            self.save(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking or trainer.is_last_batch:
            return
        if trainer.should_stop and self._saved_step == trainer.global_step:
            self._read_since_save = True  # only the stop has called for this validation
        elif self._stops(trainer):
            self.save(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        last = self._stops(trainer) or trainer.current_epoch + 1 == trainer.max_epochs
        # Epochs of a few milliseconds would otherwise spend their time on the disk.
        due = trainer.strategy.broadcast(time.perf_counter() - self._saved_at > 1)
        if trainer.is_last_batch and (last or due):
            self.save(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._tick()
        self._clock = None
        self._agree(trainer)
        self.catch_up(trainer)
        signals.handle_with(signals.stop_now, *self.more_signals)
        if self._signal:
            raise signals.Stopped(self._signal)

    def on_exception(self, trainer: Trainer, *_: Any) -> None:
        self.logged = list(trainer.callback_metrics)

    def on_save_checkpoint(self, trainer: Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.setdefault(CHECKPOINT_KEY, {})
        stored.update(config=self.config, train_seconds=self.seconds)
        if trainer.global_step == self.first_step:  # Lightning moves its counters even then
            checkpoint.update(self._position)

    def on_load_checkpoint(self, trainer: Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        self.seconds = checkpoint[CHECKPOINT_KEY].get("train_seconds", 0.0)
        self.first_step = checkpoint["global_step"]
        self._position = copy.deepcopy({key: checkpoint[key] for key in ("epoch", "loops")})

    def catch_up(self, trainer: Trainer) -> None:
        """Saves, unless this step is saved already."""
        if self._saved_step != trainer.global_step:
            self.save(trainer)

    def prepare_test(self, trainer: Trainer) -> None:
        """Makes the checkpoint and the network that is about to be scored the same."""
        self.catch_up(trainer)
        if self._read_since_save:  # reading draws noise and costs energy, which the network counts
            saved = (
                torch.load(self.path, "cpu", weights_only=True) if trainer.is_global_zero else {}
            )
            state = trainer.strategy.broadcast(saved.get("state_dict", {}))
            trainer.lightning_module.load_state_dict(state)

    def save(self, trainer: Trainer) -> None:
        if self.enabled:
            self._tick()
            trainer.save_checkpoint(self.path, weights_only=False)
            self._saved_at, self._saved_step = time.perf_counter(), trainer.global_step
            self._read_since_save = False

    def _postpone(self, number: int, *_: Any) -> None:
        if self._received == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise signals.Stopped(number)
        self._received = number

    def _agree(self, trainer: Trainer) -> None:
        """Shares a signal among the processes, so that they all stop at the same step."""
        self._signal = self._received
        if trainer.world_size > 1:
            number = torch.tensor(self._received, device=trainer.strategy.root_device)
            self._signal = int(trainer.strategy.reduce(number, reduce_op="max"))

    def _stops(self, trainer: Trainer) -> bool:
        self._agree(trainer)
        return bool(self._signal) or _at_limit(trainer)

    def _tick(self) -> None:
        if self._clock is not None:
            now = time.perf_counter()
            self.seconds, self._clock = self.seconds + now - self._clock, now


def _at_limit(trainer: Trainer) -> bool:
    return trainer.should_stop or trainer.global_step == trainer.max_steps
