"""The associative memories as fast as we can make them in eager PyTorch, in float.

Steps are fused and in place, and the residual is read only at every eighth one.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from memtorch_eqprop import Solver

Velocity = Callable[[Tensor], Tensor]


def settle(x: Tensor, velocity: Velocity, solver: Solver) -> Tensor:
    for step in range(solver.steps):
        v = velocity(x)
        x.add_(v, alpha=solver.step_size)
        if step % 8 == 7 and v.abs_().max() <= solver.stop_at:
            break
    return x


# Each rule returns the free output and, given a target, the batch's sum of weight changes.


def gradient(
    w: Tensor, cue: Tensor, target: Tensor | None, solver: Solver
) -> tuple[Tensor, Tensor]:
    def free(v: Tensor) -> Tensor:
        g = v.tanh()
        return torch.ops.aten.tanh_backward(torch.addmm(cue, g, w), g).sub_(v)

    v = settle(torch.zeros_like(cue), free, solver)
    if target is None:
        return v, w
    a, b = settle(v.clone(), lambda v: free(v).add_(target - v, alpha=0.5), solver).tanh(), v.tanh()
    return v, a.T @ a - b.T @ b


def rate(w: Tensor, cue: Tensor, target: Tensor | None, solver: Solver) -> tuple[Tensor, Tensor]:
    v = settle(torch.zeros_like(cue), lambda v: torch.addmm(cue, v, w).tanh_().sub_(v), solver)
    if target is None:
        return v, w
    slope, error = 1 - v * v, target - v
    y = settle(torch.zeros_like(v), lambda y: torch.addmm(error, y, w).mul_(slope).sub_(y), solver)
    y /= (y.abs().amax(1, True) / (2 * error.abs().amax(1, True))).clamp_(min=1)
    return v, y.nan_to_num_(0).T @ v


def piecewise(
    w: Tensor, cue: Tensor, target: Tensor | None, solver: Solver
) -> tuple[Tensor, Tensor]:
    def free(x: Tensor) -> Tensor:
        return torch.addmm(cue, x.clamp(-1, 1), w).sub_(x)

    x = settle(torch.zeros_like(cue), free, solver)
    if target is None:
        return x, w
    nudged = settle(x.clone(), lambda x: free(x).add_(target - x.tanh(), alpha=0.2), solver)
    return x, (nudged.tanh() - x.tanh()).T @ x.clamp(-1, 1) / 0.2


def kuramoto(
    w: Tensor, cue: Tensor, target: Tensor | None, solver: Solver
) -> tuple[Tensor, Tensor]:
    both, fields = cue.new_empty(2, *cue.shape), cue.new_empty(2, *cue.shape)
    (cos, sin), (by_cos, by_sin) = both, fields
    rows, out, pull = both.flatten(0, 1), fields.flatten(0, 1), torch.zeros_like(both).flatten(0, 1)

    def velocity(phases: Tensor) -> Tensor:
        torch.cos(phases, out=cos)
        torch.sin(phases, out=sin)
        torch.addmm(pull, rows, w, out=out)
        return by_sin.mul_(cos).addcmul_(sin, by_cos, value=-1)

    phases = settle(cue.clone(), velocity, solver)
    if target is None:
        return phases.cos(), w
    before = rows.T @ rows
    pull[: len(cue)] = 0.1 * target
    settle(phases.clone(), velocity, solver)
    return phases.cos(), (rows.T @ rows - before) / 0.2


def van_der_pol(k: Tensor, state: Tensor, mu: float, steps: int, step_size: float) -> None:
    """Runge-Kutta steps of `state`, which holds the positions and the velocities."""
    k = k + mu * torch.eye(len(k))
    trial, total, slope = (torch.empty_like(state) for _ in range(3))
    (x, v), (dx, dv) = trial, slope
    for _ in range(steps):
        trial.copy_(state)
        total.copy_(state)
        for weight, reach in ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1), (1 / 6, 0)):
            torch.addmm(x, v, k, beta=-1, out=dv).addcmul_(x * x, v, value=-mu)
            dx.copy_(v)
            total.add_(slope, alpha=weight * step_size)
            if reach:
                torch.add(state, slope, alpha=reach * step_size, out=trial)
        state.copy_(total)
