"""A stand-in for a GPU: the device "away", which computes on the CPU but keeps CUDA's rules.

Its tensors mix with no others, take no CPU generator, and do not become NumPy arrays. Once it is
listed in `WITHOUT_FLOAT64`, it also refuses that type, as Apple's MPS does. Importing this changes
torch and Lightning for good, so it belongs in a process of its own.
"""

import traceback

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from memtorch_eqprop.ops import library
from memtorch_eqprop.ops.precision import WITHOUT_FLOAT64

_setup_privateuseone_for_python_backend("away")
torch.away.get_amp_supported_dtype = list
torch.inference_mode = torch.no_grad  # wrappers of tensors do not survive it
AWAY, aten = torch.device("away:0"), torch.ops.aten
Generator, OWN = torch.Generator, {}  # the generators that were made for this device
WAITS, COUNTING = [], []
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class Away(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if held.dtype == torch.float64 and "away" in WITHOUT_FLOAT64:
            raise TypeError("this device has no float64")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=AWAY, **layout)
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})

    def tolist(self):
        wait()
        return self.held.tolist()

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)


def wait():
    """Notes the line at which the host would have waited for a GPU."""
    if COUNTING:
        frames = [f for f in traceback.extract_stack() if "memtorch_eqprop" in f.filename]
        WAITS.append(f"{frames[-1].filename}:{frames[-1].lineno}" if frames else "the caller")


def count_waits():
    """From here on the device has CUDA's kernels, for which the CPU's stand in."""
    COUNTING.append(True)
    Away.is_cuda = True
    library.CUDA_KERNELS, library._has_kernels = library.Kernels("cuda", "a test"), lambda _: True


def waits_for(func, args, away, ends_away):
    """Whether the op fetches a value or a size, or copies between the host and the device."""
    op = func.overloadpacket
    if op is aten.copy_:
        return isinstance(args[0], Away) != isinstance(args[1], Away)
    masked = op in INDEXING and any(t is not None and t.dtype == torch.bool for t in args[1])
    tags = torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape
    fetches = op not in INDEXING and any(tag in func.tags for tag in tags)
    return masked or fetches or (op is aten._to_copy and away != ends_away)


def run(func, args, kwargs):
    given, op = tree_leaves((args, kwargs)), func.overloadpacket
    away = any(isinstance(t, Away) for t in given)
    ends_away = kwargs["device"].type == "away" if kwargs.get("device") else away
    if not away and not ends_away:
        return func(*args, **kwargs)
    if waits_for(func, args, away, ends_away):
        wait()
    bound = [args[0], *args[2:]] if op in INDEXING and isinstance(args[0], Away) else given
    strays = [t for t in bound if torch.is_tensor(t) and not isinstance(t, Away) and t.dim()]
    if op not in (aten.copy_, aten._to_copy) and away and (strays or is_cpu_result(func, args)):
        raise RuntimeError(f"{func} got tensors on two devices")
    if ends_away and any(isinstance(g, Generator) and g._cdata not in OWN for g in given):
        raise RuntimeError(f"{func} got a generator of the CPU")
    if kwargs.get("device"):
        kwargs = kwargs | {"device": torch.device("cpu")}
    held_args, held_kwargs = tree_map_only(Away, lambda t: t.held, (args, kwargs))
    result = func(*held_args, **held_kwargs)
    if torch.Tag.inplace_view in func.tags:
        return return_and_correct_aliasing(func, args, kwargs, args[0])
    if in_place(func) and torch.is_tensor(args[0]):
        return args[0]
    return tree_map_only(torch.Tensor, Away, result) if ends_away else result


def in_place(func):
    first = func._schema.arguments[0].alias_info
    return bool(first and first.is_write)


def is_cpu_result(func, args):
    return in_place(func) and torch.is_tensor(args[0]) and not isinstance(args[0], Away)


def generator(device="cpu"):
    made = Generator()
    return OWN.setdefault(made._cdata, made) if torch.device(device) == AWAY else made


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return run(func, args, kwargs or {})


class Constructors(TorchFunctionMode):
    """These make their tensors below the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor:
            func, kwargs = torch.tensor, {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            args = args[1:]
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device"):
            return func(*args, **kwargs | {"device": "cpu"}).to(kwargs["device"])
        return func(*args, **kwargs)


torch.Generator = generator
SingleDeviceStrategy.root_device = property(lambda _: AWAY)
CPUAccelerator.setup_device = lambda *_: None
Factories().__enter__()
Constructors().__enter__()
