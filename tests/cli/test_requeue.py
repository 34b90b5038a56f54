"""A SLURM job that is requeued goes on with its own network. `scontrol` is a mock."""

import os
import signal
import sys
from pathlib import Path

import pytest
import torch
from helpers import assert_same_state, tiny_recipes

from memtorch_eqprop.cli.main import main
from memtorch_eqprop.data import images
from memtorch_eqprop.tasks import EqPropClassifier

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="has no SIGUSR1")


@pytest.fixture
def small(tmp_path, monkeypatch):
    """Two epochs of three blocks, with noise, as job 7."""
    monkeypatch.setattr(images, "BLOCK", 6)
    (tmp_path / "scontrol").write_text('#!/bin/sh\necho "$@" > asked\n')
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    for name, value in {"NTASKS": "1", "PROCID": "0", "JOB_ID": "7", "JOB_NAME": "a"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    return [
        *tiny_recipes(tmp_path)["mnist"],
        *("--data.validation=2", "--data.batch_size=3", "--model.memristor.cycle_noise=0.2"),
        *("--trainer.max_epochs=2", "--trainer.logger=false"),
    ]


@pytest.fixture
def interrupted(monkeypatch, capsys):
    def run(flags, number=signal.SIGUSR1, hook="count_step"):
        usual = getattr(EqPropClassifier, hook)
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as caught:
            patch.setattr(EqPropClassifier, hook, lambda t: (signal.raise_signal(number), usual(t)))
            main(["fit", *flags])
        assert caught.value.code == 128 + number
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize("tasks", ["1", "8"])
def test_a_requeued_job_equals_an_unbroken_one(cli, small, interrupted, monkeypatch, tasks):
    monkeypatch.setenv("SLURM_NTASKS", tasks)
    whole = cli("fit", *small)
    for number, (hook, step) in enumerate(
        [("count_step", 1), ("count_step", 2), ("on_validation_start", 3), ("on_test_start", 6)], 1
    ):
        assert "Job 7 is requeued" in interrupted(small, hook=hook)
        assert torch.load(f"runs/mnist/version_{number}/last.ckpt")["global_step"] == step
    assert Path("asked").read_text() == "requeue 7\n"
    rest = cli("fit", *small)
    assert_same_state(rest.state, whole.state)
    assert rest.metrics["test/cost"] == whole.metrics["test/cost"]
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL


def test_a_preempted_job_goes_on_from_later_than_its_ckpt_path(
    cli, small, interrupted, monkeypatch
):
    first = cli("fit", *small, "--trainer.max_epochs=1")
    flags = [f"--ckpt_path={first.checkpoint}", "--trainer.max_epochs=2"]
    interrupted(flags, signal.SIGTERM)
    assert not Path("asked").exists()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    rest = cli("fit", *flags)
    assert "goes on from runs/mnist/version_1/last.ckpt" in rest.printed.out
    assert_same_state(rest.state, cli("fit", *small).state)


def test_no_run_takes_the_network_of_another(cli, small, interrupted, monkeypatch):
    other = [*small, "--seed_everything=1"]
    alone = cli("fit", *other)
    interrupted(small)
    Path("runs/hpc_ckpt_1.ckpt").write_bytes(Path("runs/mnist/version_1/last.ckpt").read_bytes())
    again = cli("fit", *other)
    assert_same_state(again.state, alone.state)
    assert again.metrics["test/cost"] == alone.metrics["test/cost"]
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    assert "goes on" not in again.printed.out + cli("fit", *small).printed.out


def test_an_array_requeues_one_element_and_a_refusal_is_told(cli, small, interrupted, monkeypatch):
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "7")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "3")
    Path("scontrol").write_text(Path("scontrol").read_text() + "exit 1\n")
    assert "could not requeue the job. To resume" in interrupted(small)
    assert Path("asked").read_text() == "requeue 7_3\n"
