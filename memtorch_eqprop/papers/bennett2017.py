"""The spatio-temporal extreme learning machine, with the paper's rule and random frames."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from memtorch_eqprop.data.mnist import find_mnist
from memtorch_eqprop.data.speech import find_speech
from memtorch_eqprop.papers.exhibit import Claim, Exhibit, gap, paired, reaches, resembles
from memtorch_eqprop.papers.lab import Lab
from memtorch_eqprop.sweeps.grid import Sweep
from memtorch_eqprop.sweeps.plots import error_bars
from memtorch_eqprop.tasks.elm import JOULES

CITATION = (
    "Bennett, Querlioz and Klein 2017: spatio-temporal learning with arrays of analog nanosynapses"
)
STAND_IN = (
    "FSDD, by Z. Jackson and contributors, stands in for the licensed TI-46, which was not run."
)
ACCURACY = "test/accuracy"
# The flags that change each recipe's own choices back to the paper's.
_PAPERS = {
    "elm-fsdd": "--data.features=lyon",
    "elm-mnist": "--model.programming.by_sign=true",
}
FALLING = {"programming.policy": "stochastic", "half_life": 15_000}
RIDGE = {"rule": "ridge"}
RESTLESS = (
    "The rule keeps sending whole pulses for each error, so the weights never settle. With a "
    "falling chance of a pulse, the same neurons do better."
)


class Corpus(NamedTuple):
    """The paper's set-up for a data set, and what it found there."""

    name: str
    recipe: str
    find: Callable[[str | None], object]
    hidden: int
    share: float
    note: str
    best_shares: tuple[float, float]
    examples: tuple[int, int, int]  # for full accuracy, and to come within 10% and 20% of it
    presented: tuple[int, int, int]  # the examples behind the columns of Table I
    joules: dict[str, tuple[float, float, float]]


SPEECH = Corpus(
    "FSDD", "elm-fsdd", find_speech, 200, 0.75, "FSDD stands in for TI-46.", (0.65, 0.85),
    (27_000, 2100, 1400), (5000, 3000, 1400),
    {"TBFe": (0.154, 0.0924, 0.04312), "ENODe": (0.65e-3, 0.39e-3, 0.182e-3)},
)  # fmt: skip
DIGITS = Corpus(
    "MNIST", "elm-mnist", find_mnist, 1200, 0.25, "MNIST, row by row.", (0.2, 0.4),
    (60_000, 12_000, 5000), (60_000, 12_000, 5000),
    {"TBFe": (11.09, 2.22, 0.924), "ENODe": (46.8e-3, 9.36e-3, 3.9e-3)},
)  # fmt: skip


def _vary(lab: Lab, corpus: Corpus, key: str, values: Sequence[Any], **changes: Any) -> Sweep:
    """Returns a sweep over `key` in the paper's set-up, with `changes` to the model's settings."""
    lab.needs(corpus.find)
    model = {"rule": "sign-delta", "programming.pair": "both", "integration": "random"}
    model |= {"programming.policy": "threshold", "half_life": "null", "count_signs": "true"}
    model |= {"hidden": str(corpus.hidden), "share": str(corpus.share), **changes}
    flags = [f"--model.{name}={value}" for name, value in model.items() if f"model.{name}" != key]
    flags += ["--data.spiking=true"] * (key == "data.noise")
    return lab.sweep(" ".join([corpus.recipe, _PAPERS[corpus.recipe], *flags]), {key: values})


def _plot(lines: Mapping[str, Sweep], x: str) -> dict[str, Any]:
    series = {
        name: {point: sweep.values(ACCURACY, point) for (point,) in sweep.points}
        for name, sweep in lines.items()
    }
    return {"Test accuracy": error_bars(series, x, "Accuracy")}


def _usual(lab: Lab, corpus: Corpus) -> np.ndarray:
    return _vary(lab, corpus, "model.hidden", [corpus.hidden]).values(ACCURACY, corpus.hidden)


def speech(lab: Lab) -> Exhibit:
    sizes = partial(_vary, lab, SPEECH, "model.hidden", lab.pick([50, 100, 200, 800], [100, 200]))
    lines = {
        "Random frames": sizes(),
        "All frames": sizes(integration="uniform"),
        "Software reservoir": sizes(network="esn", rule="ridge"),
    }
    own = lab.sweep("elm-fsdd")
    best = _vary(lab, SPEECH, "model.hidden", [200], **RIDGE)
    larger = _vary(lab, SPEECH, "model.hidden", [lab.pick(4000, 400)])
    harder = (
        "So few neurons do not separate this corpus of six speakers and unlike microphones, even "
        "with the best linear readout. More of them do better."
    )
    claims = [
        reaches(
            "Random frames, 200 units", 0.99, lines["Random frames"].values(ACCURACY, 200)
        ).because(harder, lacks_data=True),
        Claim("The same, with a ridge readout", "", best.values(ACCURACY, 200)),
        *(
            Claim(f"Random frames, {n} units", "", larger.values(ACCURACY, n))
            for (n,) in larger.points
        ),
        Claim("All frames, 200 units", "", lines["All frames"].values(ACCURACY, 200)),
        reaches(
            "Software reservoir, 100 units", 0.95, lines["Software reservoir"].values(ACCURACY, 100)
        ).because("This corpus needs more neurons, in software too.", lacks_data=True),
        Claim(
            "Software reservoir, 200 units", "", lines["Software reservoir"].values(ACCURACY, 200)
        ),
        Claim(
            "The elm-fsdd recipe: mel bands, windows, the rival rule, 6,000 units",
            "",
            own.values(ACCURACY),
        ),
    ]
    return Exhibit(
        STAND_IN, claims, _plot(lines, "Hidden units"), [*lines.values(), best, larger, own]
    )


def digits(lab: Lab) -> Exhibit:
    counts = lab.pick([300, 1200, 4000, 12_000], [300, 1200])
    sizes = partial(_vary, lab, DIGITS, "model.hidden", counts)
    lines = {"Random frames": sizes(), "All frames": sizes(integration="uniform")}
    alone = _vary(lab, DIGITS, "model.network", ["none"])
    own = lab.sweep("elm-mnist" + lab.pick("", " --model.hidden=1200"))
    settling = _vary(
        lab, DIGITS, "model.integration", ["random", "uniform"], hidden=counts[-1], **FALLING
    )
    units = f"{counts[-1]:,} units"
    claims = [
        reaches(
            f"Random frames, {units}", 0.95, lines["Random frames"].values(ACCURACY, counts[-1])
        ).because(RESTLESS),
        Claim("The same, with a falling chance", "", settling.values(ACCURACY, "random")),
        resembles(
            f"All frames, {units}", 0.8, lines["All frames"].values(ACCURACY, counts[-1])
        ).because(RESTLESS),
        Claim("The same, with a falling chance", "", settling.values(ACCURACY, "uniform")),
        resembles("The readout alone", 0.88, alone.values(ACCURACY, "none")),
        Claim(
            f"The elm-mnist recipe: rival rule, falling chance, {lab.pick(30_000, 1200):,} units",
            "",
            own.values(ACCURACY),
        ),
    ]
    return Exhibit(
        DIGITS.note, claims, _plot(lines, "Hidden units"), [*lines.values(), settling, alone, own]
    )


def sparsity(corpus: Corpus, lab: Lab) -> Exhibit:
    shares = lab.pick([0.1, 0.25, 0.5, 0.75, 1], [0.25, 0.75])
    runs = _vary(lab, corpus, "model.share", shares)
    exact = _vary(lab, corpus, "model.share", shares, **RIDGE)

    def best(sweep: Sweep) -> np.ndarray:
        scores = [sweep.values(ACCURACY, share) for share in shares]
        whole = len(set(map(len, scores))) == 1
        return np.take(shares, np.argmax(scores, 0)) if whole else np.zeros(0)

    low, high = corpus.best_shares
    claims = [
        Claim(
            "The best share of the frames", f"{low:.0%} to {high:.0%}", best(runs), ".0%", low, high
        ).because(
            "A neuron that adds up more frames keeps less of their order. A ridge readout prefers "
            "few frames too, so neither the rule nor the pulses are the cause.",
            lacks_data=corpus is SPEECH,
        ),
        Claim("The same, with a ridge readout", "", best(exact), ".0%"),
    ]
    pictures = _plot({"The paper's rule": runs, "Ridge": exact}, "Share of the frames")
    return Exhibit(corpus.note, claims, pictures, [runs, exact])


def spread(corpus: Corpus, lab: Lab) -> Exhibit:
    spreads = lab.pick([0, 0.1, 0.2, 0.3], [0.1, 0.3])
    # The paper's reset pulse sits on its threshold, so these are put between the thresholds.
    margins = {"memristor.set_voltage": 4.2, "memristor.reset_voltage": 7}
    both = [
        _vary(
            lab,
            corpus,
            "model.memristor.spread",
            [s],
            **margins,
            **{"memristor.threshold_spread": s},
        )
        for s in spreads
    ]
    scores = {s: runs.values(ACCURACY, s) for s, runs in zip(spreads, both, strict=True)}
    claims = [
        Claim(
            f"Accuracy lost from {spreads[0]:.0%} to 30%",
            "Substantial",
            gap(scores[spreads[0]], scores[0.3]),
            low=0.03,
        )
    ]
    if 0 in scores:
        claims.insert(
            0, Claim("Accuracy lost at 10%", "Little", gap(scores[0], scores[0.1]), high=0.03)
        )
    picture = error_bars({"": scores}, "Spread", "Accuracy")
    note = f"{corpus.note} Range, step and thresholds all vary, in both crossbars."
    return Exhibit(note, claims, {"Test accuracy": picture}, both)


def _by_examples(lab: Lab, corpus: Corpus) -> Sweep:
    counts = {*corpus.examples, *corpus.presented, *lab.pick([500, corpus.examples[0] // 3], [])}
    return _vary(lab, corpus, "data.examples", sorted(counts))


def convergence(corpus: Corpus, lab: Lab) -> Exhibit:
    runs, (most, *fewer) = _by_examples(lab, corpus), corpus.examples
    claims = []
    for count, part in zip(fewer, (0.9, 0.8), strict=True):
        share = np.divide(*paired(runs.values(ACCURACY, count), runs.values(ACCURACY, most)))
        claims.append(
            Claim(
                f"Of the final accuracy, after {count:,} examples",
                f"{part:.0%}",
                share,
                ".1%",
                part,
            )
        )
    return Exhibit(corpus.note, claims, _plot({"": runs}, "Examples"), [runs])


def spikes(corpus: Corpus, lab: Lab) -> Exhibit:
    runs = _vary(lab, corpus, "data.noise", lab.pick([0, 0.05, 0.15, 0.32], [0, 0.05, 0.32]))
    analog, at = _usual(lab, corpus), partial(runs.values, ACCURACY)
    exact = _vary(lab, corpus, "data.noise", [0, 0.05, 0.32], **RIDGE)
    usual = _vary(lab, corpus, "model.hidden", [corpus.hidden], **RIDGE)
    best, ridge = usual.values(ACCURACY, corpus.hidden), partial(exact.values, ACCURACY)
    judged = [
        Claim("Accuracy lost to spikes", "0.4% to 1.1%", gap(analog, at(0)), high=0.021),
        Claim("And with 5% of them flipped", "4% to 8%", gap(analog, at(0.05)), high=0.09),
        Claim(
            "Share kept with 32% flipped", "80%", np.divide(*paired(at(0.32), analog)), ".1%", 0.79
        ),
    ]
    cause = "The hidden neurons lose it, since the best linear readout of them misses too."
    claims = [
        *(claim.because(cause, lacks_data=corpus is SPEECH) for claim in judged),
        Claim("With a ridge readout: lost to spikes", "", gap(best, ridge(0))),
        Claim("lost with 5% flipped", "", gap(best, ridge(0.05))),
        Claim("kept with 32% flipped", "", np.divide(*paired(ridge(0.32), best)), ".1%"),
    ]
    note = f"{corpus.note} Spikes are coded as in the paper, and flipped in training too."
    return Exhibit(note, claims, _plot({"": runs}, "Share of flipped spikes"), [runs, exact, usual])


def energy(corpus: Corpus, lab: Lab) -> Exhibit:
    runs, claims = _by_examples(lab, corpus), []
    for device in JOULES:
        for count, paper in zip(corpus.presented, corpus.joules[device], strict=True):
            sent = runs.values(f"energy_sent/{device.lower()}", count)
            what = f"{device}, {count:,} examples"
            claims.append(Claim(what, f"{paper:g}", sent, ".3g", high=paper))
    note = (
        f"{corpus.note} Joules of the pulses that were really sent. The paper estimates two writes "
        "for each hidden unit and example."
    )
    return Exhibit(note, claims, sweeps=[runs])


_FOR_BOTH = {
    "Fig. 3c. Sparsity": sparsity,
    "Fig. 3d. Device spread": spread,
    "Fig. 3e. Convergence": convergence,
    "Fig. 3f. Spikes": spikes,
    "Table I. Energy": energy,
}
EXHIBITS: dict[str, Callable[[Lab], Exhibit]] = {
    "Fig. 3a. Spoken digits": speech,
    "Fig. 3b. MNIST": digits,
    **{
        f"{title}, {corpus.name}": partial(exhibit, corpus)
        for title, exhibit in _FOR_BOTH.items()
        for corpus in (SPEECH, DIGITS)
    },
}
