"""Pattern reconstruction and classification."""

import numpy as np

from memtorch_eqprop.data.mnist import find_mnist
from memtorch_eqprop.papers.exhibit import Claim, Exhibit, gap, reaches, resembles
from memtorch_eqprop.papers.lab import Lab
from memtorch_eqprop.sweeps.grid import Sweep
from memtorch_eqprop.sweeps.plots import error_bars

CITATION = (
    "Zoppo, Marrone and Corinto 2020: equilibrium propagation for memristor-based recurrent "
    "neural networks"
)
PAPER = {"hebbian": 0.1792, "storkey": 0.2663, "recurrent-backprop": 0.9968, "eqprop": 0.9971}
LEARNED = ("eqprop", "recurrent-backprop")
FLIPS = {10: "test", 15: "flips_15", 20: "flips_20", 25: "flips_25"}


def _by_rule(lab: Lab) -> Sweep:
    cues = f"--data.corruptions={lab.pick(1000, 100)}"
    return lab.sweep(f"patterns {cues}", {"model.rule": [*PAPER, "pseudo-inverse"]}, draw=True)


def recall(lab: Lab) -> Exhibit:
    rules = _by_rule(lab)
    claims = [
        (reaches if rule in LEARNED else resembles)(
            rule, paper, rules.values("test/accuracy", rule)
        )
        for rule, paper in PAPER.items()
    ]
    claims += [
        Claim("pseudo-inverse", "", rules.values("test/accuracy", "pseudo-inverse")),
        Claim("The nearest stored pattern, a bound", "", rules.values("test/bound", "eqprop")),
    ]
    claims += [
        Claim(f"{rule}, 20% of the pixels flipped", "", rules.values("flips_20/accuracy", rule))
        for rule in LEARNED
    ]
    note = (
        "Exact recall of 16 patterns with a tenth of their pixels flipped. The paper's images are "
        "not available. These glyphs are correlated in their own way, which the two closed-form "
        "rules are sensitive to."
    )
    return Exhibit(note, claims, sweeps=[rules])


def connectivity(lab: Lab) -> Exhibit:
    bands = lab.pick([8, 16, 24, 32, 48, 63], [16, 63])
    cues = f"--data.corruptions={lab.pick(100, 30)}"
    grid = lab.sweep(f"patterns {cues}", {"model.rule": LEARNED, "model.band": bands})
    pictures = {
        rule: error_bars(
            {
                f"{percent}% flipped": {b: grid.values(f"{group}/accuracy", rule, b) for b in bands}
                for percent, group in FLIPS.items()
            },
            "Radius of connectivity",
            "Exact recall",
        )
        for rule in LEARNED
    }
    sparse, full = ([grid.values("test/accuracy", rule, b) for rule in LEARNED] for b in (16, 63))
    claims = [
        Claim("EqProp's lead, fully connected", "None", gap(*full), low=-0.01, high=0.01),
        Claim("EqProp's lead at radius 16", "EqProp is better", gap(*sparse), low=0.01),
        Claim("EqProp at radius 16", "", sparse[0]),
    ]
    return Exhibit("Only pixels within a band are connected.", claims, {**pictures}, [grid])


def speed_of_learning(lab: Lab) -> Exhibit:
    passes, epochs = 10, 40
    flags = f"--data.passes={passes} --trainer.max_epochs={epochs} --model.decay=1"
    rules = lab.sweep(f"patterns {flags} --data.corruptions=63", {"model.rule": LEARNED})
    curves = {
        rule: {passes * epoch: v for epoch, v in rules.curves("val/accuracy", rule).items()}
        for rule in LEARNED
    }

    def until_good(rule: str) -> np.ndarray:
        seeds = np.array(list(curves[rule].values())).T
        return np.array([passes * (1 + np.r_[run >= 0.95, True].argmax()) for run in seeds])

    claims = [
        Claim("Passes until 95%, eqprop", "50", until_good(LEARNED[0]), ".0f", high=50),
        Claim(
            "The same, recurrent-backprop", "300 or more", until_good(LEARNED[1]), ".0f", low=300
        ),
    ]
    note = (
        "A pass shows each pattern once, and is the paper's epoch. Both rules have one learning "
        "rate."
    )
    picture = error_bars(curves, "Passes", "Exact recall")
    return Exhibit(note, claims, {"Recall of validation cues": picture}, [rules])


def examples(lab: Lab) -> Exhibit:
    rules = _by_rule(lab)
    pictures = {rule: rules.file("recall.png", rule) for rule in PAPER}
    return Exhibit("The same cues, under each rule.", pictures={**pictures})


def digits(lab: Lab) -> Exhibit:
    lab.needs(find_mnist)
    runs = lab.sweep("mnist-zoppo2020")
    curves = {"Training": runs.curves("train/error"), "Validation": runs.curves("val/error")}
    claim = Claim("Test error", "Falls to a few per cent", runs.values("test/error"), high=0.05)
    note = "Five classes of MNIST, with 600 images of each. The paper gives only the curves."
    return Exhibit(note, [claim], {"Error": error_bars(curves, "Epoch", "Error")}, [runs])


EXHIBITS = {
    "Table 1. Recall under four rules": recall,
    "Fig. 2. Fewer connections": connectivity,
    "Fig. 3. Speed of learning": speed_of_learning,
    "Fig. 4. Examples": examples,
    "Fig. 5. Five digits": digits,
}
