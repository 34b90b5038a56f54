"""Rules for a linear readout that classifies (Bennett, Querlioz and Klein 2017, section II-B3)."""

import math
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor, nn

from memtorch_eqprop._errors import InputError, check_number
from memtorch_eqprop._settings import anything
from memtorch_eqprop.crossbar.array import parts_of
from memtorch_eqprop.crossbar.cost import counters
from memtorch_eqprop.networks.base import check_batch, report_bypassed
from memtorch_eqprop.nn import MemristiveLinear
from memtorch_eqprop.nn.settings import Configured
from memtorch_eqprop.ops.arrays import takes_arrays
from memtorch_eqprop.ops.features import EXACT_ARRAYS
from memtorch_eqprop.ops.kernels import Kernel
from memtorch_eqprop.ops.library import native
from memtorch_eqprop.ops.precision import float64_home
from memtorch_eqprop.ops.reference.elm import train_readout

_KERNEL = Kernel("the readout", EXACT_ARRAYS)


class ReadoutRule(Configured):
    """A rule that programs a whole plain layer, and nothing else."""

    def __init__(self, readout: MemristiveLinear) -> None:
        super().__init__()
        readout.require_plain()
        check_number("The number of classes", readout.out_features, 2)
        self.readout = readout

    def _checked(self, features: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        layer = self.readout
        layer.report_unsent()
        report_bypassed(layer)
        features = check_batch("The features", features, layer.in_features).to(layer.crossbar.g_pos)
        if not features.sum().isfinite():
            raise InputError("The features for layer 'readout' hold NaN or infinity. Remove them.")
        known = (labels >= 0) & (labels < layer.out_features)
        if labels.shape != features.shape[:1] or labels.is_floating_point() or not known.all():
            raise InputError(f"Give each example a whole label from 0 to {layer.out_features - 1}.")
        return features, labels.long()


class SignDelta(ReadoutRule):
    """Trains a classifying layer on signs alone, one example at a time.

    Each class whose output has the wrong sign moves its weights by one step of sign(feature) x
    sign(target). The paper sends that step as a pulse to both devices of each pair:
    `Programming("threshold", by_sign=True, pair="both", recover=False)`.

    >>> rule = SignDelta(MemristiveLinear(100, 3, bias=False), margin=1)
    >>> rule.learn(torch.randn(20, 100).sign(), torch.randint(3, (20,))).shape
    torch.Size([20, 3])

    Args:
        readout: A layer with an output for each class.
        margin: Also moves an output that is right by no more than this. The unit is what one write
            changes it by, for the same features of +-1.
        rival: Whether only the true class and its best rival move, by the gap between them.
        rate: A factor on the step. Under the stochastic policy, it is the chance of a pulse.
    """

    adjustable: ClassVar = {
        "margin": partial(check_number, low=0, high=1_000_000),
        "rival": anything,
        "rate": partial(check_number, low=0, high=1),
    }

    def __init__(
        self,
        readout: MemristiveLinear,
        *,
        margin: float = 0.0,
        rival: bool = False,
        rate: float = 1.0,
    ) -> None:
        super().__init__(readout)
        self.margin, self.rival, self.rate = margin, rival, rate

    @torch.no_grad()
    @takes_arrays
    def learn(self, features: Tensor, labels: Tensor) -> Tensor:
        """Trains on `features` (examples, inputs) and whole-number `labels` (examples,).

        Returns the outputs, of shape (examples, classes), each from before its own write.
        """
        features, labels = self._checked(features, labels)
        crossbar = self.readout.crossbar
        if self.rate != 1 and getattr(crossbar.programming, "policy", None) == "threshold":
            raise InputError(
                "The threshold policy sends whole steps or none, so the rate cannot fall. Use the "
                "stochastic policy."
            )
        # A device without levels takes the steps of one with 128.
        step = (
            crossbar.max_weight
            / ((crossbar.memristor.levels or 128) - 1)
            / crossbar.memristor.parallel
        )
        step *= 2 if getattr(crossbar.programming, "pair", None) == "both" else 1
        margin = self.margin * step * features.shape[1]
        rule = self.rate * step, margin, self.rival
        if _KERNEL.serves(parts_of(self.readout), features):
            examples = features.contiguous(), labels.contiguous()
            output = native.train_readout(*examples, *crossbar.state().arguments(), *rule)
            crossbar.wrote(len(features))
        else:
            output = train_readout(features, labels, crossbar, *rule)
        self.readout.refresh()
        counters.count_reads(crossbar, len(features), learning=True)
        counters.count_products(crossbar, len(features))
        return output


class Ridge(ReadoutRule):
    """The software baseline: `learn` gathers sums, and `solve` writes the regression's weights.

    Args:
        readout: A layer with an output for each class.
        penalty: Relative to the features' mean sum of squares. At 0, the smallest weights that fit
            best are taken.
    """

    adjustable: ClassVar = {"penalty": partial(check_number, low=0)}
    gram: Tensor
    moments: Tensor

    def __init__(self, readout: MemristiveLinear, *, penalty: float = 0.01) -> None:
        super().__init__(readout)
        check_number("The features of a ridge regression", readout.in_features, 1, 16_384)
        self.penalty = penalty
        self.register_buffer(
            "gram", readout.weight.new_zeros(readout.in_features, readout.in_features)
        )
        self.register_buffer("moments", torch.zeros_like(readout.weight.detach()))

    @torch.no_grad()
    @takes_arrays
    def learn(self, features: Tensor, labels: Tensor) -> None:
        """Adds `features` (examples, inputs) and `labels` (examples,) to the sums for `solve`."""
        features, labels = self._checked(features, labels)
        targets = 2 * nn.functional.one_hot(labels, len(self.moments)).to(features) - 1
        self.gram += features.T @ features
        self.moments += targets.T @ features

    @torch.no_grad()
    def solve(self) -> None:
        """Writes the weights to unused devices by program-and-verify, scaled to their range."""
        home = float64_home(self.gram.device)
        gram = self.gram.to(home).to(torch.float64, copy=True)
        moments = self.moments.to(home).double().T
        rounding = torch.finfo(self.gram.dtype).eps * math.sqrt(len(gram))
        gram.diagonal().add_(self.penalty * gram.diagonal().mean())
        factor, failed = torch.linalg.cholesky_ex(gram)
        if failed or self.penalty < rounding:
            weight = torch.linalg.pinv(gram, rtol=rounding, hermitian=True) @ moments
        else:
            weight = torch.cholesky_solve(moments, factor)
        self.readout.start_over(weight.T)
