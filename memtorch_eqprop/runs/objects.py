"""Carries what no worker could import, such as a notebook's classes and functions."""

import hashlib
import io
import sys
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import torch

from memtorch_eqprop._errors import InputError


class Objects(dict[str, Any]):
    """Objects by name, which reach another process as they were when this was made.

    Attributes:
        digest: Covers their data and code, and the globals that the code uses.
        modules: The names of the modules that they need.
    """

    def __init__(self, objects: dict[str, Any]) -> None:
        super().__init__(objects)
        try:
            self._pickled = cloudpickle.dumps(objects)
            (pickler := _Fingerprint(file := io.BytesIO())).dump(objects)
        except Exception as error:  # whatever their __reduce__ raises
            raise InputError(
                f"{', '.join(objects)} cannot be sent to a worker: {error}. Make that object "
                "inside the function or class that uses it."
            ) from None
        self.digest, self.modules = hashlib.sha256(file.getvalue()).digest(), pickler.modules

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (self._pickled,)


def _arrive(pickled: bytes) -> dict[str, Any]:
    objects = cloudpickle.loads(pickled)
    for path, value in objects.items():  # so that settings can name them, as in the notebook
        if path.startswith("__main__."):
            setattr(sys.modules["__main__"], path.removeprefix("__main__."), value)
    return objects


class _Fingerprint(cloudpickle.Pickler):
    """Leaves out what differs between processes: files, line numbers, addresses and random ids."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return tuple, ((value.co_code, value.co_consts, value.co_names, value.co_varnames),)
        if type(value) is torch.Tensor and value.layout is torch.strided:
            content = value.detach().cpu().flatten().contiguous().view(torch.uint8).numpy()
            return tuple, ((value.dtype, value.shape, hashlib.sha256(content.data).digest()),)
        if isinstance(value, ModuleType | type | FunctionType):
            self.modules.add(value.__name__ if isinstance(value, ModuleType) else value.__module__)
        reduced = super().reducer_override(value)
        if isinstance(value, type) and reduced is not NotImplemented and len(reduced) > 2:
            return tuple, ((value.__name__, value.__bases__),), reduced[2]
        return reduced
