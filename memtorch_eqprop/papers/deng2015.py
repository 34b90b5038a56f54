"""FORCE learning on iron-oxide devices."""

import numpy as np
from matplotlib.figure import Figure

from memtorch_eqprop.data.motion import find_jump
from memtorch_eqprop.devices import Memristor
from memtorch_eqprop.measurements.comparison import simulate
from memtorch_eqprop.papers.exhibit import Claim, Exhibit
from memtorch_eqprop.papers.lab import Lab
from memtorch_eqprop.sweeps.grid import Sweep

CITATION = "Deng et al. 2015: complex learning in bio-plausible memristive networks"
LEARNED, PLAYED, LOST = 0.05, 0.15, 0.3  # NRMSE. The paper has pictures, so these bounds are ours.
WAVES = ("four-sines", "sine", "triangle", "square")


def pulses(_: Lab) -> Exhibit:
    ways = np.tile(np.repeat([1, -1], 15), 3)
    g = 1e3 * simulate(Memristor.preset("feox"), ways.tolist())[:, 0]
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(g, ".-")
    axes.set(xlabel="Pulses of +1.6 V or -1.6 V", ylabel="Conductance (mS)")
    claims = [
        Claim("Lowest conductance (mS)", "1.5", g.min(keepdims=True), ".2f"),
        Claim("After 15 pulses up", "4.5", g[15:16], ".2f"),
    ]
    note = (
        "The feox preset under 15 pulses each way. It is built from this figure, so nothing is "
        "judged."
    )
    return Exhibit(note, claims, {"Simulated": figure})


def _waves(lab: Lab) -> Sweep:
    return lab.sweep("force-waves", {"data.wave": WAVES[: lab.pick(4, 1)]}, draw=True)


def generation(lab: Lab) -> Exhibit:
    waves, offline = _waves(lab), lab.sweep("force-waves --model.in_situ=false")
    scores = {wave: waves.values("test/nrmse", wave) for (wave,) in waves.points}
    scores["four-sines, written after learning"] = offline.values("test/nrmse")
    claims = [
        Claim(name, "Learned", values, ".3f", high=LEARNED) for name, values in scores.items()
    ]
    pictures = {wave: waves.file("output.png", wave) for (wave,) in waves.points}
    pictures["Synapses (Fig. 4b)"] = waves.file("synapses.png", WAVES[0])
    note = "The NRMSE of a free run. The paper gives pictures, not errors, so the bounds are ours."
    return Exhibit(note, claims, {**pictures}, [waves, offline])


def switching(lab: Lab) -> Exhibit:
    runs = lab.sweep("force-switch", draw=True)
    claims = [
        Claim(
            f"Pattern {n}, after a switch",
            "Learned",
            runs.values(f"test/nrmse_{n}"),
            ".3f",
            high=LEARNED,
        )
        for n in (1, 2)
    ]
    note = "One network holds two signals, and a static input chooses."
    return Exhibit(note, claims, {"Free runs": runs.file("output.png")}, [runs])


def dispersion(lab: Lab) -> Exhibit:
    waves = _waves(lab)
    verified = lab.sweep(
        "force-waves --model.memristor.spread=0.16 --model.programming=verify "
        "--model.programming.tolerance=1 --model.programming.tries=8 --model.max_weight=0.2 "
        "--model.amplitude=0.22"
    )
    at = {percent: waves.values(f"dispersion_{percent}/nrmse", WAVES[0]) for percent in (6, 12, 16)}
    claims = [
        Claim("Dispersed by 6%", "Survives", at[6], ".2f", high=LOST),
        Claim("By 12%", "One of two patterns survives", at[12], ".2f"),
        Claim("By 16%", "Fails", at[16], ".2f", low=LOST),
        Claim(
            "Learned on devices of 16% spread, with verified writes",
            "",
            verified.values("test/nrmse"),
            ".3f",
        ),
    ]
    note = (
        "Each trained pair conducts up to that much more or less. The NRMSE is the median of "
        "five draws."
    )
    pictures = {"Free runs": waves.file("dispersion.png", WAVES[0])}
    return Exhibit(note, claims, {**pictures}, [waves, verified])


def jump(lab: Lab) -> Exhibit:
    lab.needs(find_jump)
    levels = {"334": "on pulses", "null": "on the paper's continuous curve"}
    flags = "--model.dispersion_seeds=0" + lab.pick("", " --data.frames=300")
    runs = lab.sweep(
        f"force-motion {flags}",
        {"model.memristor.levels": list(levels)[: lab.pick(2, 1)]},
        draw=True,
    )
    claims = []
    for (level,) in runs.points:
        claims += [
            Claim(
                f"NRMSE {levels[level]}",
                "Reproduced",
                runs.values("test/nrmse", level),
                ".3f",
                high=PLAYED,
            ),
            Claim("in degrees", "", runs.values("test/degrees", level), ".1f"),
        ]
    note = "A jump from mocap.cs.cmu.edu, a database created with funding from NSF EIA-0196217."
    return Exhibit(note, claims, {"On pulses": runs.file("motion.png", 334)}, [runs])


EXHIBITS = {
    "Fig. 2c. The device": pulses,
    "Fig. 4a-b. Waveforms": generation,
    "Fig. 4c. Switching": switching,
    "Fig. 4d. Dispersion": dispersion,
    "Fig. 5. A human jump": jump,
}
