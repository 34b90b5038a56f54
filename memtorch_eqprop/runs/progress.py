"""The progress bar."""

import sys
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm


class Progress(ProgressBar):
    """One bar for the whole training. Lightning's own would restart with every short epoch."""

    def __init__(self) -> None:
        super().__init__()
        self.bar: tqdm[Any] | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = trainer.estimated_stepping_batches
        self.bar = tqdm(
            total=total if 0 < total < float("inf") else None,
            initial=trainer.global_step,
            file=sys.stdout,
            disable=not trainer.is_global_zero,
            mininterval=0.2 if sys.stdout.isatty() else 10,  # a log file keeps every refresh
            bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}",
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        assert self.bar is not None
        self.bar.set_description(f"Epoch {trainer.current_epoch + 1}", refresh=False)
        self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self.bar is not None
        self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    def disable(self) -> None:
        """Does nothing. Lightning calls it in all processes but the first, which show no bar."""
