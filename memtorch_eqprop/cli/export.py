"""A checkpoint's conductances and pulse counts, as a file."""

import argparse
from pathlib import Path

import torch

from memtorch_eqprop.crossbar import export
from memtorch_eqprop.runs.trainer import TASKS
from memtorch_eqprop.tasks.checkpoint import stored_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ckpt_path", type=Path, required=True, help="a run's last.ckpt")
    parser.add_argument("--output", type=Path, required=True, help="a .csv or .npz file")


def run(given: argparse.Namespace) -> None:
    config, arguments = stored_config(given.ckpt_path)
    task = TASKS[config.get("task", "classifier")][0](**arguments)
    task.load_state_dict(torch.load(given.ckpt_path, "cpu", weights_only=True)["state_dict"])
    export(task.hardware(), given.output)
    print(f"Saved in {given.output}")
