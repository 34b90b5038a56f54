"""What the FORCE tasks share: a reservoir that learns, and free runs on dispersed weights."""

import copy
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import torch
from matplotlib.figure import Figure
from torch import Tensor

from memtorch_eqprop._errors import check_choice, check_number, warn
from memtorch_eqprop.crossbar import Reading
from memtorch_eqprop.drawing import figures
from memtorch_eqprop.drawing.generators import synapses
from memtorch_eqprop.learning import Force, FullForce
from memtorch_eqprop.learning.full_force import as_teaching
from memtorch_eqprop.networks import Reservoir
from memtorch_eqprop.ops.random import generator
from memtorch_eqprop.tasks.annotations import Device, Scheme
from memtorch_eqprop.tasks.checkpoint import arguments_in
from memtorch_eqprop.tasks.scores import NRMSE, Score
from memtorch_eqprop.tasks.search import Search
from memtorch_eqprop.tasks.task import SPLITS, Task, each
from memtorch_eqprop.tasks.twin import TwinTask

DISPERSIONS = (0, 6, 12, 16)  # per cent, as in Deng et al. 2015, Fig. 4d
WATCHED = 10  # the synapses whose conductances are recorded for a figure
RECORDS = 100  # how often they are recorded in each sequence


class GeneratorTask(TwinTask[Reservoir]):
    """The base of the tasks in which a reservoir learns by FORCE.

    A subclass calls `assemble`, trains through `learn`, and scores a free run, in which the network
    runs without learning.
    """

    fixed: ClassVar[tuple[str, ...]] = (
        "in_situ",
        "units",
        "density",
        "feedback",
        "rule",
        "teaching",
    )
    rules: ClassVar[tuple[str, ...]] = ("force", "full-force")
    sequential = "Each step of FORCE runs on the weights that the step before it wrote"
    scored_by: tuple[Score, ...] = (NRMSE,)
    acts_only_in: ClassVar = {
        "fit": ("alpha", "every", "noise"),
        "test": ("dispersion_seeds",),
        "start": ("gain",),
    }
    reported = Task.reported + each([*SPLITS, *(f"dispersion_{p}" for p in DISPERSIONS)], "nrmse")

    def assemble(
        self, inputs: int, memristor: Device, programming: Scheme, reading: Reading, **options: Any
    ) -> None:
        """Builds the reservoir and its rule from `hparams`. `options` go to the reservoir."""
        given = {"rule": "force", "feedback": False, **self.hparams}
        check_choice("rule", given["rule"], self.rules)
        check_number("amplitude", given["amplitude"], positive=True)
        check_number("dispersion_seeds", given["dispersion_seeds"], 0, 1000, whole=True)
        shared = ("outputs", "gain", "density", "step_size", "feedback", "max_weight")
        options |= {name: given[name] for name in shared} | {"inputs": inputs}
        full = given["rule"] == "full-force"
        options |= {"init_scale": 0} if full else {}
        build = partial(Reservoir, given["units"], programming=programming, **options)
        devices: dict[str, Any] = {"memristor": memristor, "reading": reading}
        written = None
        if not given["in_situ"]:
            with torch.random.fork_rng([]):  # so that both get the same synapses
                written, devices = build(**devices), {"memristor": "ideal"}
        learner = build(**devices)
        if full:
            teaching = as_teaching(given["teaching"])
            teaching = dataclasses.replace(teaching, drive=teaching.drive / given["amplitude"])
            self.rule = FullForce(learner, teaching, every=given["every"])
        else:
            own = {name: given[name] for name in ("alpha", "every", "noise")}
            self.rule = Force(learner, **own, readout_only=given["rule"] == "readout")
        self.written = written
        self.trace = torch.zeros(0, 1 + WATCHED)  # the step, and then the conductances

    def configure_search(self, search: Search) -> None:
        self.search_rule(search)
        self.search_max_weight(search)

    def search_rule(self, search: Search) -> None:
        """Adds the settings that matter on any device."""
        if isinstance(self.rule, FullForce):
            for name, factor in {"alpha": 5, "noise": 4, "gain": 1.2, "drive": 2}.items():
                search.around(f"model.teaching.{name}", down=factor, up=factor)
        else:
            search.near(alpha=10, gain=1.3, amplitude=3, input_scale=3)
            search.among("model.noise", sorted({0, 0.001, 0.01, self.hparams["noise"]}))

    def unused_by_rule(self) -> tuple[str, ...]:
        return ("alpha", "noise") if isinstance(self.rule, FullForce) else ("teaching",)

    def choice(self, pattern: int, steps: int) -> Tensor:
        """Returns the static input that chooses a pattern. With only one, it has no columns."""
        inputs = self.network.inputs
        return torch.eye(max(inputs, 1))[pattern, :inputs].expand(steps, -1)

    def learn(self, target: Tensor, input: Tensor | None, start: Tensor) -> Tensor:
        """Trains on a target of mean 0 and deviation 1, and returns the errors on that scale."""
        clock, present = int(self.rule.clock), self.rule.learners()[0].crossbar.present()
        pairs = present.flatten().nonzero()[:, 0]
        chosen = torch.randint(len(pairs), (WATCHED,), generator=generator(int(self.rule.seed)))
        scale = self.hparams["amplitude"]
        done = self.rule.learn(scale * target, input, start=start, watch=pairs[chosen].tolist())
        steps = torch.arange(0, len(target), -(-len(target) // RECORDS))
        records = torch.cat([(clock + steps)[:, None], done.conductances.cpu()[steps].float()], 1)
        self.trace = torch.cat([self.trace, records])
        return done.output / scale - target

    def finish_step(self, errors: Tensor) -> None:
        self.log_mean("train/nrmse", errors.square().mean().sqrt()[None])
        self.write_twin()
        self.count_step()

    def disperse(self, score: Callable[[Reservoir], Any]) -> None:
        """Scores copies of the network in which each pair's conductances are slightly off.

        Each pair is scaled at random, up or down, by at most each percentage in `DISPERSIONS`.
        """
        self.dispersed: dict[int, Tensor] = {}
        seeds, network = self.hparams["dispersion_seeds"], copy.deepcopy(self.network)
        for percent in DISPERSIONS if seeds else ():
            scores = []
            for seed in range(seeds if percent else 1):
                draws = generator(int(self.rule.seed), percent, seed)
                for name in ("recurrent", "readout"):
                    own, changed = (getattr(n, name).crossbar for n in (self.network, network))
                    spread = 2 * torch.rand(own.g_pos.shape, generator=draws).to(own.g_pos) - 1
                    factor = 1 + spread * percent / 100
                    changed.g_pos, changed.g_neg = own.g_pos * factor, own.g_neg * factor
                scores.append(float(score(network)))
            self.dispersed[percent] = torch.tensor(scores)
            self.log_mean(
                f"dispersion_{percent}/nrmse", self.dispersed[percent].quantile(0.5)[None]
            )

    def tables(self) -> str:
        rows = [
            f"{percent:9}%{scores.quantile(0.5):14.3f}{scores.min():8.3f}{scores.max():8.3f}"
            for percent, scores in self.dispersed.items()
        ]
        return (
            "\n".join(["", "Dispersion  Median NRMSE    Best   Worst", *rows, ""]) if rows else ""
        )

    def figures(self) -> dict[str, Figure]:
        steps, conductances = self.trace[:, 0], self.trace[:, 1:]
        drawn = {
            "synapses": synapses(steps, conductances, ideal=not self.hparams["in_situ"]),
            "conductances": figures.conductances(self.network),
        }
        if curves := self.curves("nrmse"):
            drawn["error"] = figures.by_epoch(curves, "NRMSE")
        return drawn

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["trace"] = self.trace

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.trace = checkpoint["trace"].cpu()
        own = self.hparams["amplitude"]
        if (trained := arguments_in(checkpoint).get("amplitude", own)) != own:
            warn(
                f"The checkpoint was trained with amplitude {trained}, so its outputs are scaled "
                "wrongly until it has learnt anew. Keep that value.",
                stacklevel=2,
            )
