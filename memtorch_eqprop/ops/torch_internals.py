"""Every use of torch's private names, so that a new torch has only this file to break."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.optim import Optimizer

untransformed = torch._C._DisableFuncTorch  # a context that suspends torch.func's transforms


def transforming() -> bool:
    """Whether the caller runs under grad, vmap, jvp or another transform of torch.func."""
    return torch._C._are_functorch_transforms_active()


def in_forward_mode() -> bool:
    """Whether the caller runs under forward-mode differentiation."""
    return forward_ad._current_level >= 0


def backward_pass() -> int:
    """Returns the number of the backward pass that is running, or -1."""
    return torch._C._current_graph_task_id()


def running_node() -> Any:
    """Returns the node of the graph that the backward pass is at, or None."""
    return torch._C._current_autograd_node()


def graph_position(node: Any = None) -> int:
    """Returns how many nodes autograd had made before this one, or else has made so far."""
    return node._sequence_nr() if node else torch.autograd._get_sequence_nr()


def will_run(node: Any) -> bool:
    """Whether the running backward pass needs this node's gradient."""
    try:
        return torch._C._will_engine_execute_node(node)
    except RuntimeError:  # which says that autograd.grad has asked for this very leaf
        return True


def edits(tensor: Tensor) -> int:
    """Returns a count that rises whenever the tensor is changed in place."""
    return tensor._version


def forward_hooks(module: nn.Module) -> tuple[dict[int, Any], dict[int, Any]]:
    """Returns the module's own tables of the hooks that run before its forward, and after it."""
    return module._forward_pre_hooks, module._forward_hooks


def has_hooks(module: nn.Module) -> bool:
    backward = module._backward_hooks or module._backward_pre_hooks
    return bool(module._forward_pre_hooks or module._forward_hooks or backward)


def has_gradient_hooks(tensor: Tensor) -> bool:
    return bool(tensor._backward_hooks)


def has_step_hooks(optimizer: Optimizer) -> bool:
    return bool(optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks)


def own_children(module: nn.Module) -> dict[str, Any]:
    """Returns the module's own table of submodules. Unlike `named_children`, it has repeats."""
    return module._modules


def own_parameters(module: nn.Module) -> dict[str, Any]:
    return module._parameters
