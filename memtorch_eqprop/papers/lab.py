"""What the papers run their experiments with."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from memtorch_eqprop._errors import InputError
from memtorch_eqprop.papers.exhibit import Exhibit
from memtorch_eqprop.sweeps.grid import Runner, Sweep

SEEDS = 3
T = TypeVar("T")


class MissingData(Exception):
    pass


class Lab:
    def __init__(self, runner: Runner, root: str | None, quick: bool) -> None:
        self.runner, self.root, self.quick = runner, root, quick
        self.seeds = self.pick(SEEDS, 1)

    def pick(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def sweep(
        self, arguments: str, over: Mapping[str, Sequence[Any]] | None = None, draw: bool = False
    ) -> Sweep:
        """Starts and returns a sweep. `arguments` is a recipe's name, followed by its flags."""
        recipe, *flags = arguments.split()
        if self.root and recipe.startswith(("mnist", "elm", "force-motion")):
            flags.append(f"--data.root={self.root}")
        sweep = Sweep([f"--config={recipe}", *flags], over or {}, self.seeds, draw)
        return sweep.start(self.runner)

    def needs(self, find: Callable[[str | None], object]) -> None:
        """Skips the exhibit, by raising `MissingData`, unless `find` finds its data."""
        try:
            find(self.root)
        except InputError as error:
            raise MissingData(error) from None

    def build(self, exhibit: Callable[["Lab"], Exhibit]) -> Exhibit:
        try:
            return exhibit(self)
        except MissingData as error:
            return Exhibit(f"Its data is missing. {error}", skipped=True)
