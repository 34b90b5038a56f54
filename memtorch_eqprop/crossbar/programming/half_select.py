"""What a write does to the devices that share a line with those that it is meant for.

A pulse is half of its voltage on a row, and the other half on a column (Deng et al. 2015). Every
other device on either line sees one half. The two sides of the pairs are separate arrays.
"""

import torch
from torch import Tensor


class HalfPulses:
    """Counts the half-voltage pulses that each device sees during one write.

    Attributes:
        counts: Of shape (2, 2, outputs, inputs): of set and of reset pulses, on each side.
    """

    def __init__(self, like: Tensor, groups: int) -> None:
        self.counts, self.groups = like.new_zeros(2, 2, len(like), like[0].numel()), groups

    def add(
        self,
        full: Tensor,
        rows: Tensor,
        columns: Tensor,
        side: int,
        reset: bool,
        group: slice = slice(None),
    ) -> None:
        """Adds half pulses, from how often each row and column was driven.

        `full` counts the times that both were driven at once, which made whole pulses instead.
        """
        self.counts[int(reset), side, group] += rows[:, None] + columns - 2 * full

    def add_row_by_row(self, index: Tensor, count: Tensor) -> None:
        """Adds the half pulses of a burst of shape (2, pairs) that is written row by row.

        A row stays selected until its last device has had its pulses.
        """
        for side, reset in ((0, False), (0, True), (1, False), (1, True)):
            full = torch.zeros_like(self.counts[0, 0])
            full.view(-1)[index] = (-count if reset else count)[side].relu().ceil().to(full)
            by_group = full.unflatten(0, (self.groups, -1))
            columns = by_group.sum(1, keepdim=True).expand_as(by_group).flatten(0, 1)
            self.add(full, full.amax(1), columns, side, reset)
