"""Lets a SLURM job that is requeued go on from the `last.ckpt` of its own earlier run.

Lightning's way is not used. It saves in the middle of a write to the devices, and loads the newest
`hpc_ckpt_*` of the root folder into any job, even for the test that follows training.
"""

import hashlib
import json
import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_only

from memtorch_eqprop._files import write_text
from memtorch_eqprop.runs.folder import versions
from memtorch_eqprop.runs.settings import Settings

NOTE = "slurm.json"


class Job:
    """One `fit` command of a SLURM job, which may hold several."""

    def __init__(self, settings: Settings) -> None:
        self.id = os.environ["SLURM_JOB_ID"]
        if array := os.environ.get("SLURM_ARRAY_JOB_ID"):  # its own number may be the whole array's
            self.id = f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
        self.restarts = int(os.environ.get("SLURM_RESTART_COUNT") or 0)
        command = repr((settings.task, settings.classes, settings.values, settings.flags))
        self.command = hashlib.sha256(command.encode(errors="backslashreplace")).hexdigest()

    def checkpoint_in(self, runs: Path) -> Path | None:
        """Returns the checkpoint that this command had reached before the job was requeued."""
        for folder in reversed(versions(runs).values()):
            with suppress(OSError, ValueError, KeyError):
                note, path = json.loads((folder / NOTE).read_text()), folder / "last.ckpt"
                if (note["job"], note["command"]) == (self.id, self.command) and path.exists():
                    return path if note["requeued"] or note["restarts"] < self.restarts else None
        return None

    @rank_zero_only
    def claim(self, folder: Path, requeued: bool = False) -> None:
        """Notes in a run's folder that the run is this command's."""
        note = {"job": self.id, "command": self.command, "restarts": self.restarts}
        write_text(folder / NOTE, json.dumps(note | {"requeued": requeued}) + "\n")

    def requeue(self, folder: Path) -> bool:
        """Asks SLURM to run the job again, and returns whether it agreed."""
        self.claim(folder, requeued=True)
        try:
            return subprocess.run(["scontrol", "requeue", self.id], check=False).returncode == 0
        except OSError:
            return False


def current_job(settings: Settings) -> Job | None:
    return None if SLURMEnvironment.job_id() is None else Job(settings)


def requeue_signals(trainer: Trainer) -> tuple[signal.Signals, ...]:
    """Returns the signal that asks for a requeue, unless the SLURMEnvironment plugin has none."""
    environment = trainer._accelerator_connector.cluster_environment
    if not isinstance(environment, SLURMEnvironment):
        return (signal.SIGUSR1,)
    number = environment.requeue_signal
    return (number,) if number and environment.auto_requeue else ()
