"""Update schemes and costs, from the command line."""

from pathlib import Path

import pytest
import torch
from helpers import assert_same_state, tiny_recipes

from memtorch_eqprop import usage
from memtorch_eqprop.tasks import EqPropClassifier


@pytest.mark.parametrize("scheme", ["pulse-trains", "agad"])
def test_every_recipe_takes_a_scheme_and_reports_its_cost(cli, scheme):
    for name, flags in tiny_recipes(Path()).items():
        metrics = cli("fit", *flags, f"--model.programming={scheme}").metrics
        assert metrics["digital_values_per_synapse"] > 0 or scheme != "agad", name
        assert metrics["chip/training/energy"] > metrics["energy"] > 0, name
        assert metrics["chip/inference/array_reads"] > 0, name


def test_a_run_with_a_fast_array_resumes_exactly_and_draws_its_wear(cli, toy):
    flags = [*toy, "--model.programming=tiki-taka-v2", "--model.programming.fast_memristor=pcmo"]
    flags += ["--data.per_class=30", "--model.memristor.endurance=2"]
    whole = cli("fit", *flags, "--trainer.max_epochs=2", draw=True)
    resumed = cli("fit", "--ckpt_path", cli("fit", *flags).checkpoint, "--trainer.max_epochs=2")
    assert_same_state(resumed.state, whole.state)
    most = max(int(t.max()) for name, t in whole.state.items() if name.endswith(".pulses"))
    assert whole.metrics["most_pulses"] == most and whole.metrics["worn"] > 0
    assert f"{most:,} pulses" in whole.printed.out and (whole.folder / "wear.png").exists()
    assert "general path" not in whole.printed.out


def test_prices_come_from_a_file_and_stay_with_the_run(cli, refused, toy):
    Path("mine.yaml").write_text("operation: 1e-9")
    run = cli("fit", *toy, "--data.per_class=5", "--prices=mine.yaml")
    Path("mine.yaml").write_text("operations: 1e-9")
    assert "mine.yaml: Unknown price" in refused("fit", *toy, "--prices=mine.yaml")
    count = run.metrics["chip/training/digital_operations"]
    again = cli("fit", "--config", run.folder / "config.yaml")
    for each in (run, again):
        assert each.metrics["chip/training/energy/arithmetic"] == pytest.approx(1e-9 * count)
    other = cli("test", "--ckpt_path", run.checkpoint, "--prices.operation=2e-9")
    assert other.metrics["chip/training/energy/arithmetic"] == pytest.approx(2e-9 * count)


def test_an_optimizer_that_gives_no_products_is_refused(refused, toy):
    line = refused("fit", *toy, "--model.programming=pulse-trains", "--optimizer=Adam")
    assert "a step of Adam is none" in line


def test_training_by_the_first_release_is_not_passed_off_as_counted():
    path = Path(__file__).parent / "stored/v1/mnist.ckpt"
    task = EqPropClassifier.load_from_checkpoint(path, weights_only=True)
    spent = usage(task.rule.network, torch.rand(2, 784))
    assert spent.chip.training is None and spent.chip.inference.energy > 0
    assert "not counted by the release" in str(spent)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--model.programming=pulse-trains", "--model.learning_rate=1e-12"], "stay far below"),
        (["--model.programming=agad", "--model.programming.transfer_rate=1e-9"], "only the fast"),
        (["--model.learning_rate=[1e-12,1]"], "weights of layers.0 got no pulse"),
        (["--optimizer=Adam", "--optimizer.lr=1e-15"], "raise the learning rate"),
        (["--model.learning_rate=[0,1]"], None),
    ],
)
def test_a_run_whose_weights_get_no_pulse_says_so(cli, toy, flags, words):
    printed = " ".join(cli("fit", *toy, "--data.per_class=10", *flags).printed.out.split())
    assert ("got no pulse" in printed) == bool(words)
    assert (words or "") in printed
