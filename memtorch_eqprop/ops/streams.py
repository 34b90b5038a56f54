"""The numbers of the random streams. They are part of the stored format, and cpp_ext repeats them.

Under a crossbar's seed, stream 0 gives its devices' traits, and stream n its nth write.
"""

from enum import IntEnum

READS = 1 << 62  # under a crossbar's seed, beyond its writes
CHIPS = 0xC419  # under the seed of `deploy`; no training run draws from it

# Under the key of a write, stream 0 rounds its requests. Burst b has stream 2b + 1 for its noise,
# and 2b + 2 for its choice of a side.
HALF_PULSES = 1 << 38  # the first of their bursts
WRITE_ERRORS = 1 << 39
SCHEME = 1 << 40  # a scheme's own draws
DEALING = SCHEME + 1  # which of the devices in parallel gets the first pulse
TRAINS = 1 << 41  # the first of the terms' streams


class Trait(IntEnum):
    """The streams of the traits that each device is drawn with."""

    LOW = 0
    HIGH = 1
    STEP = 2
    SET_THRESHOLD = 3
    RESET_THRESHOLD = 4
    STUCK = 5
    DRIFT = 6
    LIFE = 7
    CALIBRATION = 8  # the error of a reference
