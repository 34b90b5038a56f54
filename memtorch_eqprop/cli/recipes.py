"""Lists the recipes."""

import argparse

from memtorch_eqprop.runs.recipes import recipes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds nothing, because this command has no arguments."""


def run(_: argparse.Namespace) -> None:
    lines = [
        f"{name:17}{path.read_text('utf-8').splitlines()[0].removeprefix('# ')}"
        for name, path in recipes().items()
    ]
    print(*lines, "", "Run one with: memtorch-eqprop fit --config NAME", sep="\n")
