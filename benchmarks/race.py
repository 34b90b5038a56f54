"""Times contenders in turns, so that a machine that slows down slows them all."""

import time
from collections.abc import Callable, Mapping
from statistics import median

import torch
from threadpoolctl import threadpool_limits

# Returns its seconds and a score that shows whether it did the same work.
Contender = Callable[[], tuple[float, float]]


def race(title: str, score: str, contenders: Mapping[str, Contender], repeats: int) -> str:
    """A Markdown table of medians. The first contender is the baseline."""
    turns = [{name: _after_a_rest(run) for name, run in contenders.items()} for _ in range(repeats)]
    seconds = {name: median(turn[name][0] for turn in turns) for name in contenders}
    baseline = next(iter(seconds.values()))
    rows = [
        f"| {name} | {own:.3g} | {baseline / own:.1f}x | {own / baseline:.2f}x "
        f"| {turns[-1][name][1]:.4g} |"
        for name, own in seconds.items()
    ]
    header = [f"| {title} | Seconds | Speed | Time | {score} |", "| --- " * 5 + "|"]
    return "\n".join(header + rows)


def _after_a_rest(run: Contender) -> tuple[float, float]:
    time.sleep(0.5)  # the last contender's idle threads spin for a while, and would take a core
    return run()


def on_one_thread(contender: Contender) -> Contender:
    """A peer whose thread pools get in each other's way is faster like this."""

    def run() -> tuple[float, float]:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            with threadpool_limits(1):
                return contender()
        finally:
            torch.set_num_threads(threads)

    return run
