"""Asks a task, and the update scheme of its arrays, which settings to search."""

from collections.abc import Mapping
from typing import Any

from memtorch_eqprop.data.blocks import Blocks
from memtorch_eqprop.tasks import Search, Task
from memtorch_eqprop.tasks.search import Range, layer_arrays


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
    if scheme := next((c.scheme for c in arrays if not c.memristor.ideal), None):
        ranges, starts = scheme.search_space(arrays)
        for key, allowed in _of_scheme(ranges).items():
            search.ranges[key] = Range(*allowed) if isinstance(allowed, tuple) else allowed
        search.starts = [a | _of_scheme(b) for a, b in zip(search.starts, starts, strict=False)]
    return search


def _of_scheme(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {f"model.programming.{name}": value for name, value in arguments.items()}
