"""A run's folder: its config, checkpoint, figures and metrics."""

import io
import json
import math
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from PIL import Image
from tensorboard.compat.proto.summary_pb2 import Summary

from memtorch_eqprop._errors import InputError
from memtorch_eqprop._files import replacing, write_text
from memtorch_eqprop.crossbar.cost.usage import Usage
from memtorch_eqprop.drawing.figures import wear
from memtorch_eqprop.ops.kernels import Paths
from memtorch_eqprop.runs.saving import LastCheckpoint
from memtorch_eqprop.tasks import Score, Task


def versions(parent: Path) -> dict[int, Path]:
    """Returns the folders of runs by number, from the oldest to the newest."""
    found = (path for path in parent.glob("version_*") if path.name[8:].isdecimal())
    return dict(sorted((int(path.name[8:]), path) for path in found))


def new_folder(parent: Path) -> Path:
    """Makes and returns the next `version_N`. No run overwrites another, even when resuming it."""
    try:
        parent.mkdir(parents=True, exist_ok=True)
        for number in count(max(versions(parent), default=-1) + 1):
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


class RunFolder:
    """Holds the config from the start, `last.ckpt` while training, and the results afterwards."""

    def __init__(self, path: Path, config: dict[str, Any], checkpoints: bool) -> None:
        self.path = path
        self.checkpoint = LastCheckpoint(path / "last.ckpt", config, checkpoints)
        self.metrics: dict[str, float] = {}
        text = yaml.safe_dump(config, sort_keys=False)
        try:
            rank_zero_only(write_text)(path / "config.yaml", text)
        except InputError:
            self.discard()
            raise

    @rank_zero_only
    def discard(self) -> None:
        """Removes the folder of a run that was refused before it began."""
        (self.path / "config.yaml").unlink(missing_ok=True)
        with suppress(OSError):  # a user's own code may have put something there
            self.path.rmdir()

    def collect(self, trainer: Trainer) -> None:
        """Keeps the metrics that were last logged, to the digits that float32 holds."""
        self.metrics |= {k: float(f"{float(v):.6g}") for k, v in trainer.callback_metrics.items()}

    def finish(
        self, trainer: Trainer, task: Task, spent: Usage, split: str, draw: bool, paths: Paths
    ) -> str:
        """Writes the metrics and figures, and returns a summary."""
        self.collect(trainer)
        self.metrics |= spent.metrics()
        self.metrics["train_seconds"] = round(self.checkpoint.seconds, 3)
        plain = {k: v if math.isfinite(v) else None for k, v in sorted(self.metrics.items())}
        write_text(self.path / "metrics.json", json.dumps(plain, indent=2) + "\n")
        tested = any(name.startswith("test/") for name in self.metrics)
        if tested and draw:
            self.draw(trainer, task, spent)

        stated = {f"{split}/{score.name}": score for score in task.scored_by}
        rows = {
            key: _shown(value, stated.get(key))
            for key, value in self.metrics.items()
            if key.startswith(f"{split}/") and (key not in stated or stated[key].shown)
        }
        rows |= task.summary_rows(self.metrics, split) | spent.rows() | paths.rows()
        rows |= {"training": f"{self.checkpoint.seconds:.1f} s", "saved in": str(self.path)}
        width = max(map(len, rows)) + 2
        summary = "\n".join(f"{name:{width}}{value}" for name, value in rows.items())
        return f"{task.tables() if tested else ''}\n{summary}"

    def draw(self, trainer: Trainer, task: Task, spent: Usage) -> None:
        files = task.files()
        figures = ({"wear": wear(task)} if spent.chip.most_pulses else {}) | task.figures()
        for name, figure in figures.items():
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


def _shown(value: float, score: Score | None) -> str:
    if score and score.unit not in ("", "%"):
        return f"{value:.3g} {score.unit}"
    return f"{value:.3g}" if 0 < abs(value) < 1e-4 else f"{value:.4f}"
