"""What `convert` makes of attention and of recurrent layers, which use their weights directly."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from memtorch_eqprop.nn.linear import MemristiveLinear
from memtorch_eqprop.nn.module import MemristiveModule

# Puts a weight and its bias on devices.
Place = Callable[[nn.Parameter, nn.Parameter | None], MemristiveLinear]


def thirds(packed: Tensor | None) -> list[Any]:
    """The query's, the key's and the value's part of a packed parameter."""
    if packed is None:
        return [None] * 3
    return [nn.Parameter(t.clone(), packed.requires_grad) for t in packed.detach().chunk(3)]


class MemristiveAttention(nn.Module):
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
            *(query, key, value, len(identity), self.num_heads, None, None),  # type: ignore[arg-type]
            *(self.bias_k, self.bias_v, self.add_zero_attn, self.dropout, identity, None),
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


class MemristiveRecurrent(nn.Module):
    """An LSTM, GRU or RNN, or one of their cells, that runs on weights read from crossbars."""

    def __init__(self, digital: nn.Module, place: Place) -> None:
        super().__init__()
        self.cell = digital
        self.arrays = nn.ModuleDict(
            {name: place(p, None) for name, p in digital.named_parameters() if p.dim() == 2}
        )

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        arrays: dict[str, MemristiveModule] = dict(self.arrays.items())  # type: ignore[arg-type]
        weights = {name: array.read() for name, array in arrays.items()}
        return torch.func.functional_call(self.cell, weights, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        """Models ask their recurrent layers for `hidden_size` and the like."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or name == "cell":
                raise
            return getattr(self.cell, name)
