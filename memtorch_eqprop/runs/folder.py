"""A run's folder: its config, checkpoint, figures and metrics."""

import io
import json
import math
import time
from itertools import count
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import replacing, write_text
from memtorch_eqprop.crossbar import usage
from memtorch_eqprop.tasks.checkpoint import CHECKPOINT_KEY
from memtorch_eqprop.tasks.task import Task


def new_folder(parent: Path) -> Path:
    """Makes the next `version_N`. No run writes over another, not even one that it resumes."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        used = [int(p.name[8:]) for p in parent.glob("version_*") if p.name[8:].isdecimal()]
        for number in count(max(used, default=-1) + 1):
            try:
                (parent / f"version_{number}").mkdir()
                break
            except FileExistsError:  # another run has just taken it
                continue
    except OSError as error:
        raise InputError(
            f"Cannot write to {parent}: {error.strerror}. Give another --trainer.default_root_dir."
        ) from None
    return parent / f"version_{number}"


class RunFolder(Checkpoint):
    """Keeps `last.ckpt` up to date while training, and writes the results afterwards."""

    def __init__(self, path: Path, config: dict[str, Any], checkpoints: bool) -> None:
        self.path, self.config, self.checkpoints = path, config, checkpoints
        self.metrics: dict[str, float] = {}
        self.seconds = 0.0  # of training, including that before a resume
        self._clock = self._saved = 0.0
        rank_zero_only(write_text)(path / "config.yaml", yaml.safe_dump(config, sort_keys=False))

    @rank_zero_only
    def discard(self) -> None:
        """For a run that was refused before it began."""
        (self.path / "config.yaml").unlink()
        self.path.rmdir()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._clock = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        # Saved any later, a run that stops in mid epoch would count that epoch as finished.
        stops = trainer.should_stop or trainer.global_step == trainer.max_steps
        if stops and not trainer.is_last_batch:
            self._save(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        last = trainer.should_stop or trainer.global_step == trainer.max_steps
        last |= trainer.current_epoch + 1 == trainer.max_epochs
        # Epochs of a few milliseconds would otherwise spend their time on the disk.
        due = trainer.strategy.broadcast(time.perf_counter() - self._saved > 1)
        if trainer.is_last_batch and (last or due):
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._tick()
        self.collect(trainer)

    def on_save_checkpoint(self, trainer: Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.setdefault(CHECKPOINT_KEY, {})
        stored.update(config=self.config, train_seconds=self.seconds)

    def on_load_checkpoint(self, trainer: Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        self.seconds = checkpoint[CHECKPOINT_KEY].get("train_seconds", 0.0)

    def collect(self, trainer: Trainer) -> None:
        """Keeps the metrics that were last logged, to the digits that float32 holds."""
        self.metrics |= {k: float(f"{float(v):.6g}") for k, v in trainer.callback_metrics.items()}

    def finish(self, trainer: Trainer, task: Task, split: str, draw: bool) -> str:
        """Writes the metrics and figures, and returns a summary."""
        self.collect(trainer)
        spent = usage(task)
        self.metrics |= {"pulses": spent.pulses, "energy": spent.energy}
        if spent.read_energy is not None:
            self.metrics["read_energy"] = spent.read_energy
        self.metrics["train_seconds"] = round(self.seconds, 3)
        plain = {k: v if math.isfinite(v) else None for k, v in sorted(self.metrics.items())}
        write_text(self.path / "metrics.json", json.dumps(plain, indent=2) + "\n")
        if split == "test" and draw:
            self.draw(trainer, task)

        rows = {
            key: f"{value:.4f}"
            for key, value in self.metrics.items()
            if key.startswith(f"{split}/")
            and key.split("/")[1] not in ("error", "cost", "residual")
        }
        rows |= {
            "devices": str(spent),
            "training": f"{self.seconds:.1f} s",
            "saved in": str(self.path),
        }
        width = max(map(len, rows)) + 2
        summary = "\n".join(f"{name:{width}}{value}" for name, value in rows.items())
        return f"{task.tables() if split == 'test' else ''}\n{summary}"

    def draw(self, trainer: Trainer, task: Task) -> None:
        files = task.files()
        for name, figure in task.figures().items():
            figure.savefig(picture := io.BytesIO(), format="png", dpi=120)
            files[f"{name}.png"] = picture.getvalue()
        for name, content in files.items():
            with replacing(self.path / name) as file:
                file.write(content)
            if isinstance(trainer.logger, TensorBoardLogger) and name.endswith((".png", ".gif")):
                # TensorBoard takes either file as it is, and plays a GIF.
                width, height = Image.open(io.BytesIO(content)).size
                image = Summary.Image(height=height, width=width, encoded_image_string=content)
                summary = Summary(value=[Summary.Value(tag=name, image=image)])
                writer = trainer.logger.experiment._get_file_writer()
                writer.add_summary(summary, trainer.global_step)
                writer.flush()

    def _tick(self) -> None:
        now = time.perf_counter()
        self.seconds, self._clock = self.seconds + now - self._clock, now

    def _save(self, trainer: Trainer) -> None:
        if self.checkpoints:
            self._tick()
            trainer.save_checkpoint(self.path / "last.ckpt", weights_only=False)
            self._saved = time.perf_counter()
