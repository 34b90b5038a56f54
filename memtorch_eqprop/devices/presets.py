"""Measured devices, and an ideal one to compare them with."""

import math
from typing import Any

# Deng et al. 2015, Fig. 2c. The paper gives no threshold: 1 V is assumed, between its reads at
# 0.1 V and its writes at 1.6 V.
_FEOX = {"g_min": 1.5e-3, "g_max": 4.5e-3, "set_threshold": 1.0, "reset_threshold": -1.0}

PRESETS: dict[str, dict[str, Any]] = {
    # Bennett, Querlioz and Klein 2017, sections II-C and IV-F.
    "tbfe": {
        "g_min": 2.1e-6,
        "g_max": 69.5e-6,
        "levels": 128,
        "polarity": "unipolar",
        "set_threshold": 3.1,
        "reset_threshold": 5.5,
        "set_voltage": 3.3,
        "reset_voltage": 5.5,
        "pulse_width": 100e-6,
        "pulse_energy": 0.077e-6,
    },
    "feox": _FEOX | {"levels": 16, "set_voltage": 1.6, "reset_voltage": -1.6, "pulse_width": 10e-6},
    # Deng et al. 2015, Methods: a +2 V, -2 V pair of 100 us each, counted here as one pulse, moves
    # the same device by 0.3% of its range.
    "feox-fine": _FEOX
    | {"levels": 334, "set_voltage": 2.0, "reset_voltage": -2.0, "pulse_width": 200e-6},
    "ideal": {"g_min": 0.0, "g_max": math.inf, "levels": None, "pulse_width": 0.0},
}
