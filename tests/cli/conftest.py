import json
from pathlib import Path

import pytest
import torch

from memtorch_eqprop.cli.main import main
from memtorch_eqprop.runs.folder import RunFolder

NOTES = ("warning", "Downloading")


class Run:
    def __init__(self, folder, printed):
        self.folder, self.printed, self.checkpoint = folder, printed, folder / "last.ckpt"

    @property
    def metrics(self):
        return json.loads((self.folder / "metrics.json").read_text())

    @property
    def state(self):
        return torch.load(self.checkpoint, weights_only=True)["state_dict"]


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, from an empty folder, and gives the run that it made.

    Figures take longer than a small run, so they are drawn only on request.
    """
    monkeypatch.chdir(tmp_path)

    def run(*arguments, draw=False):
        before = set(Path().glob("runs/*/*"))
        with monkeypatch.context() as patch:
            if not draw:
                patch.setattr(RunFolder, "draw", lambda *_: None)
            main(list(map(str, arguments)))
        (folder,) = set(Path().glob("runs/*/*")) - before
        return Run(folder, capsys.readouterr())

    return run


@pytest.fixture
def refused(tmp_path, monkeypatch, capsys):
    """Runs a command that must fail with one line, and gives that line."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as caught:
            main(list(map(str, arguments)))
        lines = [x for x in capsys.readouterr().err.splitlines() if not x.startswith(NOTES)]
        assert caught.value.code == 2 and len(lines) == 1, lines
        return lines[0]

    return run


@pytest.fixture
def toy(toy_root):
    """The flags of a small, noisy run with two blocks an epoch."""
    return [
        *("--config=mnist", f"--data.root={toy_root}", "--data.validation=100", "--data.shift=0"),
        *("--model.hidden=[24]", "--model.memristor.cycle_noise=0.2", "--trainer.max_epochs=1"),
    ]
