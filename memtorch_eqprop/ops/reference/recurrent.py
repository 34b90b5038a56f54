"""One layer whose units all feed each other. See cpp_ext/cpu/simd/recurrent.h."""

import math

import torch
from torch import Tensor

from memtorch_eqprop.ops.settings import Form, Matrix, Settling


def velocity(
    form: Form, weight: Matrix, a: Tensor, b: Tensor, x: Tensor, nudge: float, on: Tensor | int = 1
) -> Tensor:
    """Returns dx/dt, shaped like `x`. Unless noted, `a` is the input current and `b` the target.

    Only the samples that are `on` drive the lines, and so cost energy.
    """

    def read(signal: Tensor) -> Tensor:
        return (signal * on) @ weight.T

    match form:
        case Form.RATE:
            return torch.tanh(read(x) + a) - x
        case Form.SIDE:  # a is the error, and b the slope of each unit in the forward network
            return b * (read(x) + a) - x
        case Form.GRADIENT:
            g = torch.tanh(x)
            return (1 - g**2) * (read(g) + a) - x + nudge * (b - x)
        case Form.PIECEWISE:
            return read(x.clamp(-1, 1)) + a - x + nudge * (b - torch.tanh(x))
        case Form.KURAMOTO:  # a and b are the cosine and sine of the target
            cos, sin = x.cos(), x.sin()
            return cos * (read(sin) + nudge * b) - sin * (read(cos) + nudge * a)


def relax_recurrent(
    form: Form,
    weight: Matrix,
    a: Tensor,
    b: Tensor,
    state: Tensor,
    nudge: float,
    settling: Settling,
) -> tuple[Tensor, Tensor]:
    most_steps, tolerance, step_size = settling
    steps = state.new_zeros(len(state), dtype=torch.int64)
    residual = state.new_full((len(state),), math.inf)
    for _ in range(most_steps):
        active = residual > tolerance
        if not active.any():
            break
        v = velocity(form, weight, a, b, state, nudge, active[:, None])
        state.copy_(torch.where(active[:, None], state + step_size * v, state))
        residual = torch.where(active, v.abs().amax(1), residual)
        steps += active
    return steps, residual


def oscillate(
    weight: Tensor, position: Tensor, velocity: Tensor, mu: float, steps: int, step_size: float
) -> None:
    def change(state: Tensor) -> Tensor:
        x, v = state
        return step_size * torch.stack([v, mu * (1 - x**2) * v - x + v @ weight.T])

    state = torch.stack([position, velocity])
    for _ in range(steps):
        k1 = change(state)
        k2 = change(state + k1 / 2)
        k3 = change(state + k2 / 2)
        state = state + (k1 + 2 * k2 + 2 * k3 + change(state + k3)) / 6
    position.copy_(state[0])
    velocity.copy_(state[1])
