"""Makes a later file mean to a task what the file of its training did."""

from typing import Any

from lightning.pytorch import LightningModule

from memtorch_eqprop.data.channels import ChannelData
from memtorch_eqprop.data.examples import ExampleData


class ReadsAlike(LightningModule):
    """A task that hands the columns, labels and scaling of its training to a new data module.

    Lightning does so only for a `ckpt_path`. Without one, a new module would fit its own.
    """

    _data_states: dict[str, Any] | None = None  # by the module's class, as in a checkpoint

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data = getattr(self.trainer, "datamodule", None)
        state = (self._data_states or {}).get(type(data).__qualname__)
        if stage == "fit" or not state:
            return
        own = isinstance(data, ExampleData) and data.encoding is state["encoding"]
        if isinstance(data, ChannelData | ExampleData) and not own:
            data.load_state_dict(state)

    def on_train_start(self) -> None:
        super().on_train_start()
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, ChannelData | ExampleData):
            self._data_states = {type(data).__qualname__: data.state_dict()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._data_states = {key: state for key, state in checkpoint.items() if not key.islower()}
