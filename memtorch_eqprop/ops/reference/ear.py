"""Lyon's passive ear, sample by sample. See cpp_ext/cpu/simd/ear.h."""

import torch
from torch import Tensor

MOST_LOSS = 0.9


def hear(
    signal: Tensor, sections: Tensor, controls: Tensor, smoothing: float, decimation: int
) -> Tensor:
    from scipy.signal import lfilter

    taps, passed = [], signal.cpu().double().numpy()
    for *numerator, a1, a2 in sections.tolist():
        passed = lfilter(numerator, [1, a1, a2], passed)
        taps.append(torch.from_numpy(passed).to(signal))
    levels = torch.stack(taps, 2).relu()
    levels[:, ::decimation, :2] = 0  # as Slaney's Auditory Toolbox does

    stages = controls.tolist()
    losses = levels.new_zeros(len(stages), len(signal), len(sections))
    for level in levels.unbind(1):
        for loss, (target, rate) in zip(losses, stages, strict=True):
            level *= 1 - loss
            around = torch.cat([loss[:, :1], loss, loss[:, -1:]], 1).unfold(1, 3, 1).mean(2)
            loss.copy_((level * (rate / target) + (1 - rate) * around).clamp(max=MOST_LOSS))

    sharpened = (levels[..., 1:-1] - levels[..., 2:]).relu().cpu().double().numpy()
    poles = [1, 2 * (smoothing - 1), (1 - smoothing) ** 2]
    smooth = lfilter([0, 0, smoothing**2], poles, sharpened, axis=1)
    return torch.from_numpy(smooth[:, decimation - 1 :: decimation].copy()).to(signal)
