"""Stops Lightning from treating all tasks of a SLURM job as the processes of one run."""

import os
from typing import Any

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    TorchElasticEnvironment,
)


def own_environment(trainer: dict[str, Any], plugins: list[Any]) -> list[ClusterEnvironment]:
    """Returns a list with the plugin that makes Lightning ignore SLURM, or an empty list.

    A run on one node needs the plugin if its processes are not SLURM's tasks.

    Under `sbatch -n 8`, Lightning would expect every run to consist of eight processes.
    """
    tasks, devices = os.environ.get("SLURM_NTASKS"), trainer["devices"]
    chosen = any(isinstance(plugin, ClusterEnvironment) for plugin in plugins)
    if not tasks or chosen or trainer["num_nodes"] > 1 or TorchElasticEnvironment.detect():
        return []
    if devices == "auto" and trainer["accelerator"] == "cpu":
        devices = 1
    processes = str(len(devices) if isinstance(devices, list) else devices)
    if processes == tasks or not processes.isdecimal():
        return []
    environment = LightningEnvironment()
    environment.set_global_rank(environment.local_rank())  # Lightning has read SLURM_PROCID
    return [environment]
