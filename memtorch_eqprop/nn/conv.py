"""torch's convolutions on memristors."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from memtorch_eqprop._errors import check_number
from memtorch_eqprop._settings import anything
from memtorch_eqprop.crossbar import Crossbar, Programming, Reading, UpdateScheme
from memtorch_eqprop.crossbar.reading.operands import OperandError
from memtorch_eqprop.devices import DeviceModel
from memtorch_eqprop.nn.module import HEADROOM, MemristiveLayer, usual_max_weight
from memtorch_eqprop.nn.products import margins_of, of_convolution, patches_of
from memtorch_eqprop.ops.kernels import has_kernel
from memtorch_eqprop.ops.settings import Products

# What describes a convolution, besides its bias, in the order of torch's arguments.
GEOMETRY = ("in_channels", "out_channels", "kernel_size", "stride", "padding", "dilation", "groups")
_LIVE = ("stride", "padding", "dilation", "padding_mode")  # models change these, as in torch


class _MemristiveConv(MemristiveLayer):
    digital: ClassVar[type[nn.Conv1d | nn.Conv2d | nn.Conv3d]]
    convolve: ClassVar[Callable[..., Tensor]]
    adjustable: ClassVar = dict.fromkeys(_LIVE, anything)

    in_channels: int
    out_channels: int
    kernel_size: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...] | str
    dilation: tuple[int, ...]
    groups: int

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | tuple[int, ...],
        stride: int | tuple[int, ...] = 1,
        padding: int | tuple[int, ...] | str = 0,
        dilation: int | tuple[int, ...] = 1,
        groups: int = 1,
        bias: bool = True,
        padding_mode: str = "zeros",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        memristor: DeviceModel | str = "tbfe",
        programming: Programming | UpdateScheme | str = "accumulate",
        reading: Reading | None = None,
        max_weight: float | None = None,
        init_scale: float = 1.0,
    ) -> None:
        check_number("A layer's number of input channels", in_channels, 1, whole=True)
        check_number("init_scale", init_scale, 0, 1_000_000)
        given: Any = in_channels, out_channels, kernel_size, stride, padding, dilation, groups, bias
        twin = self.digital(*given, padding_mode, device, dtype)  # type: ignore[call-arg]
        headroom = HEADROOM if max_weight is None else None
        if max_weight is None:
            max_weight = usual_max_weight(twin.weight.shape[1:].numel())
        weight = init_scale * twin.weight.detach()
        super().__init__(
            Crossbar(weight, memristor, programming, reading, max_weight=max_weight, groups=groups)
        )
        for name in GEOMETRY:
            setattr(self, name, getattr(twin, name))
        self.padding_mode = padding_mode
        self.init_scale, self.headroom = init_scale, headroom
        offset = None if twin.bias is None else nn.Parameter(init_scale * twin.bias.detach())
        self.register_parameter("bias", offset)

    def product(self, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        padding = self.padding
        analog = self.crossbar.acts_on_signals and not weight.is_meta
        if analog:
            self._check(input)
        if self.padding_mode != "zeros" or analog:
            input, padding = self._padded(input), "valid"
        if not analog:
            convolve = type(self).convolve
            return convolve(input, weight, bias, self.stride, padding, self.dilation, self.groups)

        # Each patch of the input is one vector for the array of its group.
        axes = len(self.kernel_size)
        patches = patches_of(input, self.kernel_size, self.stride, self.dilation)
        places = patches.shape[: -axes - 1]
        vectors = patches.reshape(places.numel(), self.groups, weight[0].numel()).transpose(0, 1)
        output = vectors @ self.crossbar.matrix(weight).mT  # type: ignore[attr-defined]
        output = output.transpose(0, 1).reshape(*places, self.out_channels)
        output = output if bias is None else output + bias.to(output.dtype)
        return output.movedim(-1, -axes - 1).contiguous()

    def products(self, gradient: Tensor, input: Tensor) -> Products:
        patches = patches_of(self._padded(input), self.kernel_size, self.stride, self.dilation)
        return of_convolution(gradient, patches, self.weight, self.groups)

    def _check(self, input: Tensor) -> None:
        """Refuses the shapes that torch's convolution would, since patches can be cut from more."""
        axes, shape = len(self.kernel_size), tuple(input.shape)
        if len(shape) - axes not in (1, 2) or shape[-axes - 1] != self.in_channels:
            raise OperandError(
                f"The input must have the shape ([batch,] {self.in_channels}{', size' * axes}), "
                f"not {shape}."
            )
        margins = margins_of(self.kernel_size, self.padding, self.dilation)[::-1]
        for axis, size in enumerate(shape[-axes:]):
            span = (self.kernel_size[axis] - 1) * self.dilation[axis] + 1
            least = max(span - sum(margins[2 * axis : 2 * axis + 2]), min(shape[0], 1))
            if size < least:
                raise OperandError(
                    f"An input of shape {shape} is too small for this kernel and padding. Its axis "
                    f"{len(shape) - axes + axis} needs a size of at least {least}."
                )

    def _padded(self, input: Tensor) -> Tensor:
        mode = "constant" if self.padding_mode == "zeros" else self.padding_mode
        margins = margins_of(self.kernel_size, self.padding, self.dilation)
        return functional.pad(input, margins, mode)

    def extra_repr(self) -> str:
        shown = [f"{name}={getattr(self, name)}" for name in (*GEOMETRY, "padding_mode")]
        return ", ".join([*shown, f"bias={self.bias is not None}"])


class MemristiveConv1d(_MemristiveConv):
    """`nn.Conv1d` on conductance pairs. `MemristiveConv2d` describes the arguments."""

    digital, convolve = nn.Conv1d, functional.conv1d


@has_kernel
class MemristiveConv2d(_MemristiveConv):
    """`nn.Conv2d` on conductance pairs, with an array for each group. The bias is digital.

    It takes all of torch's arguments, and then `memristor`, `programming`, `reading`, `max_weight`
    and `init_scale` as `MemristiveLinear` does.

    >>> MemristiveConv2d(3, 8, 5, padding="same", memristor="tbfe")(torch.rand(2, 3, 9, 9)).shape
    torch.Size([2, 8, 9, 9])
    """

    digital, convolve = nn.Conv2d, functional.conv2d


class MemristiveConv3d(_MemristiveConv):
    """`nn.Conv3d` on conductance pairs. `MemristiveConv2d` describes the arguments."""

    digital, convolve = nn.Conv3d, functional.conv3d
