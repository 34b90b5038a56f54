"""The features that the kernels' shared parts reproduce. Each `Kernel` adds up those that it has.

A setting is listed here once it reaches the kernels, or is known to have no bearing on them.
"""

from memtorch_eqprop.ops.kernels import named

# cpp_ext/common/device.h. The effects on reads count only through the stages' features, below.
DEVICE = named(
    "memristor",
    """g_min g_max levels polarity set_threshold reset_threshold set_voltage reset_voltage
    pulse_width pulse_energy nonlinearity_up nonlinearity_down curve_up curve_down asymmetry spread
    range_spread g_min_spread g_max_spread step_spread threshold_spread cycle_noise range_noise
    stuck_low stuck_high set_overdrive reset_overdrive overdrive_exponent step_width abrupt_reset
    endurance endurance_spread read_noise drift drift_spread""",
)
# cpp_ext/common/pair.h and cpu/programming/schemes.cpp. The latter also needs TRAINS.
SCHEME = named(
    "programming",
    """policy pair recover threshold by_sign tolerance tries rest slots refresh_every refresh_level
    fast_rate transfer_rate lines auto_scale fast_memristor calibration_error period adaptive""",
)
METER = named("reading", "voltage duration")
CONVERTERS = named("reading", "input_bits input_range output_bits output_range")
SWEEPS = named("solver", "steps tolerance step_size")
EULER = named("solver", "method")

# What a crossbar reports of itself.
TRAINS, MASK, SYMMETRY, GROUPS = "pulse trains", "masks", "symmetry", "groups"
# What the stages of its read path report.
NOISE, UNEVEN_NOISE, DRIFT = "read noise", "read noise that depends on the conductance", "drift"

EXACT_ARRAYS = DEVICE | SCHEME | named("reading", "duration")  # read exactly, and programmed
