"""What `convert` makes of attention and of recurrent layers, which use their weights directly."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.crossbar.reading.operands import OperandError
from memtorch_eqprop.nn import stepping
from memtorch_eqprop.nn.linear import MemristiveLinear
from memtorch_eqprop.nn.module import COMPUTED_WEIGHT
from memtorch_eqprop.ops.torch_internals import has_hooks

# Puts a weight and its bias on devices.
Place = Callable[[nn.Parameter, nn.Parameter | None], MemristiveLinear]


def thirds(packed: Tensor | None) -> list[Any]:
    """Returns the query's, the key's and the value's part of a packed parameter."""
    if packed is None:
        return [None] * 3
    return [nn.Parameter(t.clone(), packed.requires_grad) for t in packed.detach().chunk(3)]


class _Rearranged(nn.Module):
    """Stands for a module of torch's whose parameters it keeps under other names. Its state dict
    also has the original names, so that weights go both ways between the two.

    Attributes:
        original: For each original name, the keys of this module that hold that parameter. The
            first entry has the keys whose tensors are joined to make it; any others are its twins.
    """

    def __init__(self) -> None:
        super().__init__()
        self.original: dict[str, list[list[str]]] = {}
        self.register_state_dict_post_hook(_add_original_names)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, holders in self.original.items():
            if (whole := state.pop(prefix + name, None)) is None:
                continue
            for keys in holders:
                for key, part in zip(keys, whole.chunk(len(keys)), strict=True):
                    own = state.setdefault(prefix + key, part)
                    if not (own.is_meta or torch.equal(own, part)):
                        raise InputError(
                            f"The state's {prefix}{name} differs from its {prefix}{key}. To change "
                            "weights, load a digital model's state, or call set_weight."
                        )
        super()._load_from_state_dict(state, prefix, *rest)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if name.endswith(("_orig", "_g")):  # as pruning and weight_norm name theirs
            raise InputError(COMPUTED_WEIGHT)
        super().register_parameter(name, param)


def _add_original_names(module: _Rearranged, state: dict[str, Any], prefix: str, _: Any) -> None:
    for name, (keys, *twins) in module.original.items():
        state[prefix + name] = torch.cat([state[prefix + key].detach() for key in keys])
        for (key,) in twins:  # safetensors refuses two keys that share memory
            state[prefix + key] = state[prefix + key].detach().clone()


class MemristiveAttention(_Rearranged):
    """`nn.MultiheadAttention` whose four projections are crossbars. The scores are digital."""

    # torch's transformers read these to choose a fused path, which would go around the crossbars.
    in_proj_bias, _qkv_same_embed_dim = None, False

    def __init__(
        self, digital: nn.MultiheadAttention, place: Place, split: Callable[..., list[Any]]
    ) -> None:
        super().__init__()
        for name in ("embed_dim", "kdim", "vdim", "num_heads", "head_dim", "batch_first"):
            setattr(self, name, getattr(digital, name))
        self.dropout, self.add_zero_attn = digital.dropout, digital.add_zero_attn
        self.bias_k, self.bias_v = digital.bias_k, digital.bias_v

        weights: list[Any] = [digital.q_proj_weight, digital.k_proj_weight, digital.v_proj_weight]
        if digital.in_proj_weight is not None:
            weights = split(digital.in_proj_weight)
        self.q_proj, self.k_proj, self.v_proj = map(place, weights, split(digital.in_proj_bias))
        self.out_proj = place(digital.out_proj.weight, digital.out_proj.bias)  # type: ignore[arg-type]
        for name, _ in digital.named_parameters(recurse=False):
            letters, found, kind = name.partition("_proj_")
            if found:
                letters = "qkv" if letters == "in" else letters
                self.original[name] = [[f"{letter}_proj.{kind}" for letter in letters]]

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        turn = self.batch_first and query.dim() == 3
        projected = self.q_proj(query), self.k_proj(key), self.v_proj(value)
        query, key, value = (t.transpose(0, 1) if turn else t for t in projected)
        # torch's function handles every kind of mask. Its own projections are made to do nothing.
        identity = torch.eye(query.shape[-1], dtype=query.dtype, device=query.device)
        output, weights = nn.functional.multi_head_attention_forward(
            query,
            key,
            value,
            embed_dim_to_check=len(identity),
            num_heads=self.num_heads,  # type: ignore[arg-type]
            in_proj_weight=None,
            in_proj_bias=None,
            bias_k=self.bias_k,
            bias_v=self.bias_v,
            add_zero_attn=self.add_zero_attn,
            dropout_p=self.dropout,
            out_proj_weight=identity,
            out_proj_bias=None,
            training=self.training,
            key_padding_mask=key_padding_mask,
            need_weights=need_weights,
            attn_mask=attn_mask,
            use_separate_proj_weight=True,
            q_proj_weight=identity,
            k_proj_weight=identity,
            v_proj_weight=identity,
            average_attn_weights=average_attn_weights,
            is_causal=is_causal,
        )
        return self.out_proj(output.transpose(0, 1) if turn else output), weights


class MemristiveRecurrent(_Rearranged):
    """An LSTM, GRU or RNN, or one of their cells, that runs on weights read from crossbars."""

    def __init__(self, digital: nn.Module, place: Place) -> None:
        super().__init__()
        self.cell = digital
        self.arrays = nn.ModuleDict(
            {name: place(p, None) for name, p in digital.named_parameters() if p.dim() == 2}
        )
        for name, _ in digital.named_parameters():
            twins = [[f"arrays.{name}.weight"]] if name in self.arrays else []
            self.original[name] = [[f"cell.{name}"], *twins]
        for array in self._arrays().values():  # torch draws them within 1 / sqrt(hidden_size)
            array.init_scale = math.sqrt(array.in_features / self.hidden_size)

    def reset_parameters(self) -> None:
        """Draws new weights and biases, on new devices."""
        self.cell.reset_parameters()  # type: ignore[operator]
        for array in self._arrays().values():
            array.reset_parameters()

    def _arrays(self) -> dict[str, MemristiveLinear]:
        return dict(self.arrays.items())  # type: ignore[arg-type]

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        arrays = self._arrays()
        if any(map(_must_be_called, arrays.values())):
            # Through the cell's own call, so that its hooks run.
            vars(self.cell)["forward"] = self._stepped
            try:
                return self.cell(*args, **kwargs)
            finally:
                del self.cell.forward
        weights = {name: array.read() for name, array in arrays.items()}
        result = torch.func.functional_call(self.cell, weights, args, kwargs)
        output = result[0] if isinstance(result, tuple) else result
        output = output.data if isinstance(output, PackedSequence) else output
        for array in arrays.values():  # each is read once for each step of each sequence
            array._counted(output, output, output.shape[-1])
        return result

    def _stepped(self, input: Any, hx: Any = None) -> Any:
        """Stands in for the cell's forward. The arrays check the widths and the dtypes."""
        cell, packed = self.cell, isinstance(input, PackedSequence)
        shape = tuple((input.data if packed else input).shape)
        ranks = (1, 2) if isinstance(cell, nn.RNNCellBase) else (2,) if packed else (2, 3)
        if len(shape) not in ranks:
            raise OperandError(
                f"The input of this {type(cell).__name__} must have "
                f"{' or '.join(map(str, ranks))} axes, but its shape is {shape}."
            )
        if isinstance(cell, nn.RNNBase) and not shape[cell.batch_first and len(shape) == 3]:
            raise OperandError(f"A sequence needs at least one step, but the shape is {shape}.")
        return stepping.run(cell, lambda name, x: self.arrays[name](x), input, hx)

    def __getattr__(self, name: str) -> Any:
        """Models ask their recurrent layers for `hidden_size` and the like."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "cell":
                raise
            return getattr(self.cell, name)


def _must_be_called(array: MemristiveLinear) -> bool:
    """Returns whether its weights alone would miss something that a call of it does."""
    plain = type(array) is MemristiveLinear and not {"forward", "product"} & array.__dict__.keys()
    crossbar = array.crossbar
    return crossbar.acts_on_signals or crossbar.takes_products or has_hooks(array) or not plain
