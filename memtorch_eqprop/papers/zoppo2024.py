"""The census of equilibria."""

from functools import partial

from memtorch_eqprop.papers.exhibit import Claim, Exhibit
from memtorch_eqprop.papers.lab import Lab

CITATION = (
    "Zoppo, Corinto and Gilli 2024: exploring the global dynamics of networks trained through "
    "equilibrium propagation"
)
VERDICTS = ("correct", "partly", "incorrect")
# Our learning rate is 50 times the paper's: see the recipe.
RULES = {
    "Lagrangian 0.3": "--model.rule=lagrangian --model.learning_rate=15 --trainer.max_epochs=20",
    "Lagrangian 0.5": "--model.rule=lagrangian",
    "EqProp 0.5": "",
    "EqProp 2": "--model.learning_rate=100 --trainer.max_epochs=6",
}
# By distance and rule, the inputs of each verdict: those with one target, and those with two.
PAPER = {
    1: [(46, 0, 0, 2, 0, 0), (46, 0, 0, 2, 0, 0), (38, 8, 0, 2, 0, 0), (30, 16, 0, 2, 0, 0)],
    2: [
        (135, 23, 21, 15, 2, 5),
        (113, 53, 13, 15, 4, 3),
        (42, 133, 4, 12, 8, 2),
        (66, 108, 5, 14, 6, 2),
    ],
}


def census(distance: int, lab: Lab) -> Exhibit:
    rows = list(zip(RULES, PAPER[distance], strict=True))[:: lab.pick(1, 2)]
    sweeps = [lab.sweep(f"equilibria {RULES[rule]}") for rule, _ in rows]
    claims = []
    for (rule, counts), runs in zip(rows, sweeps, strict=True):
        slack = sum(counts) / 20
        for verdict, one, two in zip(VERDICTS, counts[:3], counts[3:], strict=True):
            values = runs.values(f"distance_{distance}/{verdict}")
            bounds = {
                "correct": {"low": one + two - slack},
                "incorrect": {"high": one + two + slack},
            }
            claims.append(
                Claim(
                    f"{rule}: {verdict}", str(one + two), values, ".1f", **bounds.get(verdict, {})
                )
            )
            among = runs.values(f"distance_{distance}/several/{verdict}")
            claims += [Claim("of them, with two targets", str(two), among, ".1f")] * (distance == 2)
    note = (
        f"The {sum(rows[0][1])} inputs at distance {distance} from a stored pattern, by rule and "
        "the paper's learning rate. A count may be worse than the paper's by 5% of the inputs. "
        "The paper learns in float, and omits its patterns."
    )
    return Exhibit(note, claims, sweeps=sweeps)


EXHIBITS = {
    "Table I. One cell flipped": partial(census, 1),
    "Table II. Two cells flipped": partial(census, 2),
}
