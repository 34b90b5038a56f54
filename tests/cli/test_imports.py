"""Opening a checkpoint imports no class that it names."""

import sys
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from helpers import tiny_recipes

from memtorch_eqprop import InputError
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.tasks import EqPropClassifier
from memtorch_eqprop.tasks.checkpoint import CHECKPOINT_KEY

NAME = "marker.Thing"
CLASS = {"class_path": NAME}
PARSER = {"_instantiator": "lightning.pytorch.cli.instantiate_module"}


@pytest.fixture
def naming(cli, tmp_path, monkeypatch):
    """Gives a function that saves a checkpoint with changes. A module notes if it is imported."""
    Path("marker.py").write_text("open('imported', 'w').close()\nclass Thing: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    path = cli("fit", *tiny_recipes(tmp_path)["mnist"], "--trainer.logger=false").checkpoint

    def save(arguments=(), config=()):
        checkpoint = torch.load(path)
        checkpoint["hyper_parameters"].update(arguments)
        checkpoint[CHECKPOINT_KEY]["config"].update(config)
        torch.save(checkpoint, "named.ckpt")
        return "named.ckpt"

    yield save
    sys.modules.pop("marker", None)


def test_load_from_checkpoint(naming):
    for arguments in [
        {"_instantiator": NAME},
        PARSER | {"_class_path": NAME},
        *(PARSER | {name: CLASS} for name in ("memristor", "programming", "network")),
        *({name: CLASS} for name in ("memristor", "programming", "network")),
    ]:
        with suppress(ValueError, TypeError):
            EqPropClassifier.load_from_checkpoint(naming(arguments))
        assert not Path("imported").exists(), arguments
    __import__("marker")
    assert Path("imported").exists()


def test_a_device_file_that_it_names_imports_nothing(naming):
    Path("device.yaml").write_text(f"class_path: {NAME}")
    scheme = {"policy": "tiki-taka", "fast_memristor": "device.yaml"}
    for arguments in ({"memristor": "device.yaml"}, {"programming": scheme}):
        with pytest.raises(InputError, match="not imported"):
            EqPropClassifier.load_from_checkpoint(naming(arguments))
        with pytest.raises(SystemExit, match="2"):
            main(["export", "--ckpt_path=named.ckpt", "--output=a.csv"])
    assert not Path("imported").exists()


def test_every_command(naming):
    Path("device.yaml").write_text(f"class_path: {NAME}")
    hook = {"class_path": "LambdaCallback", "init_args": {"on_test_start": NAME}}
    for config in [
        {"model": CLASS},
        {"data": CLASS},
        {"model.memristor": CLASS},
        {"model.estimator": NAME},
        {"model.reading": {"stages": [CLASS]}},
        {"model.programming": {"policy": "tiki-taka", "fast_memristor": "device.yaml"}},
        {"optimizer": NAME},
        {"trainer.logger": NAME},
        {"trainer.logger": f"class_path: {NAME}"},
        {"trainer.callbacks": [CLASS]},
        {"trainer.callbacks": f"- {NAME}"},
        {"trainer.callbacks": [hook]},
    ]:
        flag = f"--ckpt_path={naming(config=config)}"
        for command in (["fit"], ["validate"], ["test"], ["predict"], ["export", "--output=a.csv"]):
            with pytest.raises(SystemExit) as caught:
                main([*command, flag])
            assert caught.value.code == 2 and not Path("imported").exists(), (config, command)
