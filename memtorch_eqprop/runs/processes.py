"""What the processes of one run must do together, outside Lightning's loops."""

from datetime import timedelta
from types import MethodType

from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import distributed

from memtorch_eqprop._errors import InputError

_PATIENCE = timedelta(days=365)  # a download may take longer than any other wait


def prepare_data(data: LightningDataModule, trainer: Trainer) -> None:
    """Calls `prepare_data` once, on each node or on the first, while the other processes wait.

    Lightning would do so too late, because the task is built from the data's sizes.
    """
    data.trainer = trainer
    if (launcher := trainer.strategy.launcher) is None:
        data.prepare_data()
    else:
        launcher.launch(trainer.strategy.setup_environment, trainer=trainer)
        everyone = distributed.new_group(backend="gloo", timeout=_PATIENCE)
        assert isinstance(everyone, distributed.ProcessGroup)
        if trainer.local_rank == 0 and (data.prepare_data_per_node or trainer.node_rank == 0):
            with isolate_rng():  # or this process would go on to draw other devices than the rest
                data.prepare_data()
        try:
            distributed.barrier(everyone)
        except RuntimeError:
            raise InputError(
                f"Another process ended during {type(data).__name__}.prepare_data. See its message."
            ) from None
        distributed.destroy_process_group(everyone)
    # Lightning would call it again for each stage.
    vars(data)["prepare_data"] = MethodType(LightningDataModule.prepare_data, data)


def end_others(trainer: Trainer) -> None:
    """Ends the processes that this one has started. Each would report its loss with a traceback."""
    started = getattr(trainer.strategy.launcher, "procs", [])
    while started:  # Lightning kills this process if it finds a dead one in that list
        process = started.pop()
        process.kill()
        process.wait()
