"""What the cases of an assessment say, in three sentences and a table."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from matplotlib.ticker import EngFormatter

from memtorch_eqprop._files import as_csv
from memtorch_eqprop.assessment.cases import UNAIDED
from memtorch_eqprop.assessment.study import Case
from memtorch_eqprop.tasks import Score

NEAR, USABLE = 0.97, 0.8  # as shares of the ideal device's score
_COLUMNS = (
    "digital_values_per_synapse",
    "pulses",
    "energy",
    "chip/training/energy",
    "chip/training/latency",
    "chip/inference/energy",
    "chip/inference/latency",
    "most_pulses",
    "worn",
)


def in_units(value: float, unit: str) -> str:
    return "unknown" if math.isnan(value) else EngFormatter(unit)(float(f"{value:.2g}"))


def _lost(cases: Iterable[Case | None]) -> str:
    """Returns the names of the cases whose trials died, or "" if there are none."""
    return ", ".join(case.name for case in cases if case and case.death)


@dataclass
class Verdict:
    """The cases, by name. `improved` and `published` ran with the scheme `probe`."""

    schemes: dict[str, Case]
    ideal: Case
    probe: str
    improved: dict[str, Case | None]
    published: dict[str, Case]
    exact: bool = True  # whether the user's device is read without converters, wires or stages

    @property
    def judged(self) -> Score:
        return self.schemes[self.probe].judged

    @property
    def metric(self) -> str:
        return self.judged.name

    def best(self, *names: str) -> Case | None:
        """Returns the best of these schemes, or of all if none is named, or None if none ran.

        It goes by the validation score, never by the test.
        """
        ran = [self.schemes[name] for name in names or self.schemes if not self.schemes[name].error]
        return max(ran, key=lambda case: case.validation, default=None)

    def share(self, case: Case) -> float:
        """Returns the score on a scale where 1 is perfect, or else is the ideal device's."""
        if (share := self.judged.share(case.score)) is not None:
            return share
        top = (self.schemes[self.probe] if self.ideal.error else self.ideal).score
        return 1 + self.judged.signed(case.score - top) / (abs(top) or 1)

    def shown(self, case: Case) -> str:
        if case.error:
            return "trials died" if case.death else "did not run"
        if self.judged.unit == "%":
            return f"{case.score:.1%} ± {100 * case.deviation:.1f}"
        form = ".3g" if self.judged.unit or 0 < abs(case.score) < 0.001 else ".3f"
        return f"{case.score:{form}} ± {case.deviation:{form}} {self.judged.unit}".strip()

    def gain(self, case: Case, other: Case | None = None) -> tuple[float, bool]:
        """Returns how far `case` is ahead of `other`, and whether the gap is beyond chance.

        By default, `other` is the user's device under the scheme `probe`.
        """
        own = other or self.schemes[self.probe]
        lead = self.judged.signed(case.score - own.score)
        error = math.hypot(case.deviation, own.deviation) / math.sqrt(len(own.results))
        beyond_luck = abs(self.share(case) - self.share(own)) > 0.005  # of the tuning
        return lead, beyond_luck and abs(lead) > 2 * error

    def points(self, lead: float) -> str:
        if self.judged.unit == "%":
            return f"{100 * lead:+.1f} points"
        return f"{lead:+.3g} {self.judged.unit}" if self.judged.unit else f"{lead:+.3f}"

    def ranked_flaws(self) -> list[tuple[str, Case | None]]:
        def order(item: tuple[str, Case | None]) -> float:
            return -self.gain(item[1])[0] if item[1] and not item[1].error else math.inf

        return sorted(self.improved.items(), key=order)

    def sentences(self, doubts: int) -> list[str]:
        """Returns the verdict's three sentences. `doubts` counts the warnings about the fit."""
        first = self._overall()
        if doubts:
            first = f"If the fit holds, despite {doubts} warning{'s' * (doubts > 1)}, t{first[1:]}"
        return [first, self._unaided(), self._advice()]

    def _overall(self) -> str:
        best = self.best()
        assert best is not None
        reached = (
            f"its best scheme, {best.name}, reaches a test {self.metric} of {self.shown(best)}"
        )
        if self.ideal.error:
            return f"The ideal device could not be compared with this one; {reached}."
        ideal = self.share(self.ideal)
        part = self.share(best) / ideal if ideal > 0 else 0
        failed, lost = all(r.failed_to_learn for r in best.results), _lost(self.schemes.values())
        if any(result.failed_to_learn for result in self.ideal.results):
            how = "cannot be judged, since even an ideal one fails at this task"
        elif lost and (failed or part < NEAR):  # a scheme without a score may be the best
            how = f"cannot be judged yet, since trials of {lost} died"
        elif failed:  # where one class is common, a guess scores well
            how = "learns this task poorly"
        elif part >= NEAR:
            how = "learns this task about as well as an ideal one"
        else:
            how = (
                "learns this task, but falls short" if part >= USABLE else "learns this task poorly"
            )
        own, theirs = ("", "") if self.exact else (", on this read path,", ", with exact reads,")
        ideal_score = f"the ideal device{theirs} {self.shown(self.ideal)}"
        return f"This device{own} {how}: {reached}, and {ideal_score}."

    def _unaided(self) -> str:
        if lost := _lost(self.schemes[name] for name in UNAIDED):
            return (
                f"What it reaches without digital help is not known, since trials of {lost} died."
            )
        if (best := self.best(*UNAIDED)) is None:
            return "No scheme that works without digital help could run this task."
        energy = in_units(best.mean("chip/training/energy"), "J")
        return (
            f"With no digital value or outer product for its synapses, it reaches "
            f"{self.shown(best)} by {best.name}, and that training takes {energy}."
        )

    def _advice(self) -> str:
        if lost := _lost(self.improved.values()):
            return f"What to improve first is not known, since trials of {lost} died."
        (name, case), (rival, second), *_ = self.ranked_flaws()
        if case is None or case.error:
            return "None of its properties could be tried at an ideal value."
        lead, clear = self.gain(case)
        if clear and lead > 0:
            if (
                second
                and not second.error
                and not self.gain(case, second)[1]
                and self.gain(second)[1]
            ):
                return (
                    f"Improve its {name} or its {rival} first: under {self.probe}, making those "
                    f"ideal is worth {self.points(lead)} and {self.points(self.gain(second)[0])}."
                )
            return (
                f"Improve its {name} first: making that ideal is worth {self.points(lead)} under "
                f"{self.probe}."
            )
        return (
            f"No single property holds it back under {self.probe} by more than the runs' scatter."
        )

    def table(self) -> str:
        """Returns a row of CSV for each scheme, with means over the seeds."""
        score = f"test/{self.metric}"
        scores = score, f"{score}/deviation", f"ideal/{self.metric}"
        rows = [["scheme", *scores, *_COLUMNS, "error", "command"]]
        for name, case in self.schemes.items():
            values = case.score, case.deviation, self.ideal.score, *map(case.mean, _COLUMNS)
            cells = ("" if case.error or math.isnan(value) else f"{value:.10g}" for value in values)
            rows.append([name, *cells, case.error, case.command])
        return as_csv(rows)
