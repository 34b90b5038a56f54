"""Measured devices, and an ideal one to compare them with."""

import math
from typing import Any, NamedTuple


class Preset(NamedTuple):
    """A device's fields, with where they come from and which of them no source gives."""

    kind: str
    source: str
    assumed: str
    fields: dict[str, Any]
    for_training: bool = True  # whether its single pulses were measured
    class_path: str | None = None  # if it needs a subclass of Memristor


def _pulses(up: float, down: float, seconds: float) -> dict[str, Any]:
    """Returns the fields for these pulses, with each threshold at two thirds of its voltage.

    That is above the half voltage that unselected devices see.
    """
    voltages = {"set_voltage": up, "reset_voltage": down, "pulse_width": seconds}
    return voltages | {"set_threshold": round(up / 1.5, 2), "reset_threshold": round(down / 1.5, 2)}


def _tabulated(
    steps: int, up: float, down: float, r_on: float, ratio: float, noise: float
) -> dict[str, Any]:
    """Returns the fields for a row of Table II in NeuroSim V3.0's manual (Chen, Peng, Luo and Yu).

    The table labels each nonlinearity with a number that stands for a constant A. The nonlinearity
    here is 1 / A on the way up, and -1 / A on the way down.
    """
    ends = {"g_min": float(f"{1 / (r_on * ratio):.4g}"), "g_max": float(f"{1 / r_on:.4g}")}
    shape = {"levels": steps + 1, "nonlinearity_up": up, "nonlinearity_down": down}
    return ends | shape | {"range_noise": noise}


_TABLE = ", as tabulated by NeuroSim V3.0"
_FIT = ", as fitted by aihwkit"
_THRESHOLDS = "The thresholds"
_FEOX = {"g_min": 1.5e-3, "g_max": 4.5e-3, "set_threshold": 1.0, "reset_threshold": -1.0}
_FEOX_THRESHOLDS = "The thresholds, between the reads at 0.1 V and the writes; equal steps"
# aihwkit's steps for this ReRAM, which fall exponentially with the weight, added up pulse by pulse.
_HFO2_UP = "0 101 185 259 326 389 450 509 566 621 676 732 786 839 894 947 1000"
_HFO2_DOWN = "0 234 354 437 505 562 613 661 704 745 786 823 860 896 931 967 1000"

CATALOGUE = {
    "tbfe": Preset(
        "Organic memristor",
        "Bennett, Querlioz and Klein 2017, sections II-C and IV-F",
        "Equal steps",
        {"g_min": 2.1e-6, "g_max": 69.5e-6, "levels": 128, "polarity": "unipolar"}
        | {"set_threshold": 3.1, "reset_threshold": 5.5, "set_voltage": 3.3, "reset_voltage": 5.5}
        | {"pulse_width": 100e-6, "pulse_energy": 0.077e-6},
    ),
    "feox": Preset(
        "Iron-oxide ReRAM",
        "Deng et al. 2015, Fig. 2c",
        _FEOX_THRESHOLDS,
        _FEOX | {"levels": 16, "set_voltage": 1.6, "reset_voltage": -1.6, "pulse_width": 10e-6},
    ),
    "feox-fine": Preset(
        "The same, driven by pairs of pulses",
        "Deng et al. 2015, Methods",
        f"{_FEOX_THRESHOLDS} of 0.3% of the range. The paper's finest step is 0.3% of the lowest "
        "resistance, which is 0.4% of the range. A +2 V, -2 V pair counts as one pulse",
        _FEOX | {"levels": 334, "set_voltage": 2.0, "reset_voltage": -2.0, "pulse_width": 200e-6},
    ),
    "ag-asi": Preset(
        "Ag:a-Si ReRAM",
        f"Jo et al. 2010, Nano Letters 10, 1297{_TABLE}",
        _THRESHOLDS,
        _tabulated(97, 2.00, 4.99, 26e6, 12.5, 0.035) | _pulses(3.2, -2.8, 300e-6),
    ),
    "taox-hfox": Preset(
        "TaOx/HfOx ReRAM",
        f"Wu et al. 2018, Symposium on VLSI Technology{_TABLE}",
        f"{_THRESHOLDS}; the sign of the reset pulse",
        _tabulated(128, 0.03, 0.50, 100e3, 10, 0.037) | _pulses(1.6, -1.6, 50e-9),
    ),
    "pcmo": Preset(
        "PCMO ReRAM",
        f"Park et al. 2013, IEDM{_TABLE}",
        f"{_THRESHOLDS}; noise at the source's bound of 1%. The terminals are swapped, so that a "
        "positive pulse sets",
        _tabulated(50, 3.33, 9.98, 23e6, 6.84, 0.01) | _pulses(2.0, -2.0, 1e-3),
    ),
    "alox-hfo2": Preset(
        "AlOx/HfO2 ReRAM",
        f"Woo et al. 2016, IEEE Electron Device Letters 37, 994{_TABLE}",
        _THRESHOLDS,
        _tabulated(40, 1.59, 0.485, 16.9e3, 4.43, 0.05) | _pulses(0.9, -1.0, 100e-6),
    ),
    "gst-pcm": Preset(
        "GST phase-change memory",
        f"Kuzum et al. 2011, Nano Letters 12, 2179{_TABLE}",
        f"{_THRESHOLDS}; 100 steps, of 100 to 120; one width and energy, the means for its pulses "
        "of 6 us and 125 ns. The measured pulses grew along each ramp, and these are their means",
        _tabulated(100, 0.08, -2.00, 4.71e3, 19.8, 0.015)
        | _pulses(0.7, 3.0, 3.06e-6)
        | {"polarity": "unipolar", "pulse_energy": 2.27e-10},
    ),
    "epiram": Preset(
        "Epitaxial SiGe ReRAM",
        f"Choi et al. 2018, Nature Materials 17, 335{_TABLE}",
        _THRESHOLDS,
        _tabulated(64, 0.40, 0.40, 81e3, 50.2, 0.02) | _pulses(5.0, -3.0, 5e-6),
    ),
    "hzo-fefet": Preset(
        "HZO ferroelectric transistor",
        f"Jerry et al. 2017, IEDM{_TABLE}",
        f"{_THRESHOLDS}; noise at the source's bound of 0.5%; the energy, since it is written "
        "through its gate. The measured pulses grew along each ramp, and these are their means",
        _tabulated(32, 1.42, -1.18, 559.28e3, 45, 0.005) | _pulses(3.65, -2.95, 75e-9),
    ),
    "hfo2-reram": Preset(
        "HfO2 ReRAM",
        f"Gong et al. 2018, Nature Communications 9, 2102{_FIT}",
        f"{_THRESHOLDS}, the range, the pulses and so the energy. The fit's write noise of 5% of "
        "the range, which does not accumulate, is left out",
        {"g_min": 10e-6, "g_max": 40e-6, "levels": 1114, "asymmetry": -0.111, "cycle_noise": 5.0}
        | {"curve_up": tuple(int(share) / 1000 for share in _HFO2_UP.split())}
        | {"curve_down": tuple(int(share) / 1000 for share in _HFO2_DOWN.split())}
        | _pulses(1.6, -1.8, 100e-9),
    ),
    "li-ecram": Preset(
        "Li-ion electrochemical memory",
        f"Tang et al. 2018, IEDM{_FIT}",
        f"{_THRESHOLDS}, the range, the pulses and so the energy, since it is written by a current "
        "through its gate",
        {"g_min": 1e-9, "g_max": 3e-9, "levels": 1021, "cycle_noise": 0.3}
        | {"nonlinearity_up": 0.201, "nonlinearity_down": 1.253}
        | _pulses(2.0, -2.0, 1e-6),
    ),
    "pcm": Preset(
        "Phase-change memory, for inference only",
        "Nandakumar et al. 2019, ICECS, and Joshi et al. 2020, as aihwkit states their model",
        "Its pulses, which are even and whose energy is a placeholder",
        {"g_min": 0.0, "g_max": 25e-6, "levels": None},
        for_training=False,
        class_path="memtorch_eqprop.devices.phase_change.PhaseChange",
    ),
    "ideal": Preset(
        "Ordinary floating point",
        "",
        "",
        {"g_min": 0.0, "g_max": math.inf, "levels": None, "pulse_width": 0.0},
    ),
}
PRESETS = {name: preset.fields for name, preset in CATALOGUE.items()}
