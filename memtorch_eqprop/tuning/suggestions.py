"""Asks a task, and the update scheme of its arrays, which settings to search."""

from itertools import chain, cycle
from typing import Any

from memtorch_eqprop.crossbar import TikiTaka
from memtorch_eqprop.crossbar.programming.pace import Pace
from memtorch_eqprop.data.blocks import Blocks
from memtorch_eqprop.tasks import Search, Task
from memtorch_eqprop.tasks.search import layer_arrays


def suggest(task: Task, loader: Any, optimizer_rate: float | None) -> Search:
    """Returns the search that the task and its scheme state, which may be empty."""
    search = Search(
        task.hparams,
        loader.first if isinstance(loader, Blocks) else lambda: next(iter(loader)),
        optimizer_rate,
        lists={
            f"model.{k}": list(v) for k, v in task.hparams.items() if isinstance(v, list | tuple)
        },
    )
    task.configure_search(search)
    arrays = layer_arrays(task)
    scheme = next((c.scheme for c in arrays if c.takes_products), None)
    if not isinstance(scheme, TikiTaka):
        return search
    fast, transfer = "model.programming.fast_rate", "model.programming.transfer_rate"
    search.around(fast, scheme.fast_rate, down=3, up=2)
    search.around(transfer, scheme.transfer_rate, down=10, up=4)
    pace, kept = scheme.pace, {}
    rescaled = pace._replace(most_terms=0) != Pace(scheme.fast_rate, scheme.transfer_rate)
    convolves = any(crossbar.g_pos.dim() > 2 for crossbar in arrays)
    if scheme.adaptive is None and (rescaled or (pace.most_terms and convolves)):
        kept = {"model.programming.adaptive": True}
        search.among("model.programming.adaptive", [True])
    factors = chain([1, 1], cycle([3, 1 / 5, 1]))
    search.starts = [
        start | kept | {fast: scheme.fast_rate, transfer: factor * scheme.transfer_rate}
        for start, factor in zip(search.starts, factors, strict=False)
    ]
    return search
