"""What a run leaves behind, and going on from it."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import assert_same_state, python, tiny_recipes
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from memtorch_eqprop import Memristor, usage
from memtorch_eqprop.cli.main import main
from memtorch_eqprop.tasks import EqPropClassifier
from memtorch_eqprop.tasks.checkpoint import AtomicCheckpointIO

RANDOM = ["--model.programming=stochastic", "--model.estimator=random-sign", "--data.shift=1"]


def test_quickstart_learns_and_fills_its_folder(cli):
    run = cli("fit", "--config", "quickstart", draw=True)
    assert run.metrics["test/accuracy"] >= 0.93 and run.metrics["train_seconds"] > 0
    assert run.metrics["energy"] == pytest.approx(run.metrics["pulses"] * 0.077e-6)
    assert f"{run.metrics['test/accuracy']:.4f}" in run.printed.out and run.printed.err == ""
    assert {"config.yaml", "error.png", "conductances.png"} <= {
        p.name for p in run.folder.iterdir()
    }
    tags = EventAccumulator(str(run.folder)).Reload().Tags()
    wanted = {"train/error", "val/error", "train/cost", "train/residual", "saturated/layers.0"}
    assert wanted | {"pulses", "energy"} <= set(tags["scalars"])
    assert "microsiemens/layers.1/g_neg" in tags["histograms"]


def test_the_papers_recipe_reaches_its_accuracy(cli, real_data):
    run = cli("fit", "--config", "mnist-zoppo2020", "--data.root", real_data("MNIST"))
    assert run.metrics["test/accuracy"] >= 0.97


def test_a_checkpoint_serves_every_command_and_python(cli, toy):
    fit = cli("fit", *toy)
    for command, key in (("test", "test/cost"), ("validate", "val/cost")):
        assert cli(command, "--ckpt_path", fit.checkpoint).metrics[key] == fit.metrics[key]
    assert cli("test", "--config=mnist", "--ckpt_path", fit.checkpoint).metrics["test/error"] < 0.1
    predicted = cli("predict", "--ckpt_path", fit.checkpoint).folder / "predictions.csv"
    rows = [line.split(",") for line in predicted.read_text().splitlines()[1:]]
    assert sum(a == b for _, a, b in rows) / 200 == fit.metrics["test/accuracy"]
    model = EqPropClassifier.load_from_checkpoint(fit.checkpoint, weights_only=True)
    assert usage(model).pulses == fit.metrics["pulses"]
    main(["export", f"--ckpt_path={fit.checkpoint}", "--output=chip.npz"])
    stored = fit.state["rule.network.layers.1.crossbar.g_neg"]
    assert (np.load("chip.npz")["rule.network.layers.1/g_neg"] == stored.numpy()).all()


def test_the_saved_config_repeats_the_run_and_another_seed_does_not(cli, toy):
    first = cli("fit", *toy, *RANDOM)
    config = first.folder / "config.yaml"
    assert_same_state(cli("fit", "--config", config).state, first.state)
    assert (
        cli("fit", "-c", config, "--seed_everything=1").metrics["pulses"] != first.metrics["pulses"]
    )


@pytest.mark.parametrize("stop", ["max_epochs=1", "max_steps=2", "max_steps=3"])
@pytest.mark.parametrize("end", ["max_epochs=3", "max_steps=5"])
def test_resuming_is_bit_for_bit(cli, toy, stop, end):
    unlimited = ["--trainer.max_epochs=9", "--trainer.max_steps=-1"]
    whole = cli("fit", *toy, *RANDOM, *unlimited, f"--trainer.{end}")
    part = cli("fit", *toy, *RANDOM, *unlimited, f"--trainer.{stop}")
    rest = cli("fit", "--ckpt_path", part.checkpoint, *unlimited, f"--trainer.{end}")
    assert_same_state(rest.state, whole.state)
    assert part.metrics["pulses"] < rest.metrics["pulses"] == whole.metrics["pulses"]


def test_a_killed_run_resumes_in_a_new_process_bit_for_bit(cli, toy):
    command = [sys.executable, "-m", "memtorch_eqprop", "fit", *toy, *RANDOM]
    checkpoint = Path("runs/mnist/version_0/last.ckpt")
    with subprocess.Popen(
        [*command, "--trainer.max_epochs=9999"], stdout=subprocess.DEVNULL
    ) as job:
        while not checkpoint.exists() and job.poll() is None:
            time.sleep(0.02)
        job.kill()
    epochs = f"--trainer.max_epochs={torch.load(checkpoint, weights_only=True)['epoch'] + 3}"
    python(*command[1:4], "--ckpt_path", checkpoint, epochs, OMP_NUM_THREADS="3")
    resumed = torch.load("runs/mnist/version_1/last.ckpt", weights_only=True)["state_dict"]
    assert_same_state(resumed, cli("fit", *toy, *RANDOM, epochs).state)


def test_a_failed_save_leaves_the_last_checkpoint_whole(tmp_path):
    AtomicCheckpointIO().save_checkpoint({"epoch": 1}, tmp_path / "last.ckpt")
    with pytest.raises(TypeError):
        AtomicCheckpointIO().save_checkpoint({"epoch": (x for x in ())}, tmp_path / "last.ckpt")
    assert torch.load(tmp_path / "last.ckpt") == {"epoch": 1}
    assert [path.name for path in tmp_path.iterdir()] == ["last.ckpt"]


def test_testing_on_another_device_really_runs_on_it(cli, toy):
    fit = cli("fit", *toy)
    Memristor.preset("feox", levels=2, pulse_energy=1.0).save("coarse.yaml")
    run = cli("test", "--ckpt_path", fit.checkpoint, "--model.memristor", "coarse.yaml")
    assert run.metrics["test/cost"] > 2 * fit.metrics["test/cost"]
    assert run.metrics["energy"] == run.metrics["pulses"] != fit.metrics["pulses"]
    assert (
        yaml.safe_load((run.folder / "config.yaml").read_text())["model"]["memristor"]["levels"]
        == 2
    )
    ideal = cli("test", "--ckpt_path", fit.checkpoint, "--model.memristor", "ideal")
    assert (ideal.metrics["test/cost"], ideal.metrics["pulses"]) == (fit.metrics["test/cost"], 0)


def test_every_model_and_data_flag_changes_the_result(cli, toy):
    flags = [
        *("model.hidden=[24,9]", "model.max_weight=0.3", "model.init_scale=0.2"),
        *("model.clip_output=false", "model.estimator=one-sided", "model.nudge=0.5"),
        *("model.nudged_steps=1", "model.learning_rate=0.01", "model.decay=0.1"),
        *("model.solver=euler", "model.solver.steps=2", "model.solver.tolerance=0.1"),
        *("model.memristor=feox", "model.memristor.spread=0", "model.programming=verify"),
        *("model.programming.pair=both", "data.classes=4", "data.per_class=20"),
        *("data.validation=6400", "data.batch_size=8", "data.shift=1", "trainer.precision=64"),
    ]
    base = [*toy, "--data.per_class=30", "--trainer.max_epochs=2", "--trainer.logger=false"]
    usual = cli("fit", *base).state
    for flag in flags:
        rates = ["--model.learning_rate=0.1", "--model.max_weight=1"] * ("hidden" in flag)
        state = cli("fit", *base, *rates, f"--{flag}").state
        name = "rule.network.layers.0.bias"
        assert state[name].tolist() != usual[name].tolist(), flag


def test_the_summary_says_when_the_outputs_were_read_before_rest(cli):
    flags = tiny_recipes(Path())["mnist-conv"]
    early, late = (cli("fit", *flags, f"--model.solver.steps={steps}") for steps in (1, 200))
    assert f"mean residual of {early.metrics['test/residual']:.2g}" in early.printed.out
    assert late.metrics["test/residual"] < 0.001 and "not at rest" not in late.printed.out
