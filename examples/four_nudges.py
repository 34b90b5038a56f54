"""An estimator of your own: four nudges, whose error falls as the fourth power of the nudge.

It extrapolates two centred estimates to a nudge of zero (Richardson). Train with it by

    memtorch-eqprop fit --config quickstart --model.estimator examples.four_nudges.FourNudges
"""

import torch

from memtorch_eqprop import EqProp, HopfieldNetwork
from memtorch_eqprop.learning import Estimator


class FourNudges(Estimator):
    def __init__(self) -> None:
        super().__init__(nudges=[0.5, -0.5, 1, -1], coefficients=[4 / 3, -4 / 3, -1 / 6, 1 / 6])


if __name__ == "__main__":
    torch.manual_seed(0)
    x = torch.rand(2000, 8)
    target = torch.stack([x[:, 0] > x[:, 1], x[:, 0] <= x[:, 1]], 1).float()
    rule = EqProp(HopfieldNetwork([8, 32, 2], programming="pulse-trains"), estimator=FourNudges())
    output, _ = rule.train_sgd(x, target, batch_size=10, rate=0.1)
    print(f"accuracy {(output.argmax(1) == target.argmax(1))[-500:].float().mean():.1%}")
