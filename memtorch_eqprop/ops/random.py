"""Counter-based random numbers, bit for bit those of cpp_ext/common/random.h.

A draw depends only on its key and index. So there is no generator state to save, a resumed run is
exact, and neither threads nor processes can disagree. Stored crossbars keep only a seed for their
devices' traits, which makes these functions part of the stored format.
"""

import zlib

import torch
from torch import Tensor

from memtorch_eqprop.ops.precision import widest_float

_MASK64, _MASK32 = (1 << 64) - 1, (1 << 32) - 1


def _scramble(x: int) -> int:
    x = (x + 0x9E3779B97F4A7C15) & _MASK64
    x = ((x ^ (x >> 30)) * 0xBF58476D1CE4E5B9) & _MASK64
    x = ((x ^ (x >> 27)) * 0x94D049BB133111EB) & _MASK64
    return x ^ (x >> 31)


def _signed(x: int) -> int:
    return ((x & _MASK32) ^ (1 << 31)) - (1 << 31)


def new_seed() -> Tensor:
    """Returns a seed from torch's global generator, so that `torch.manual_seed` governs it."""
    return torch.randint(1 << 62, (), device="cpu")


def fork(key: int, *streams: int) -> int:
    """Returns the key of an independent stream of random numbers, derived from `key`.

    Each number in `streams` picks a stream under the one before.
    """
    for stream in streams:
        key = _scramble(_scramble(key) ^ stream)
    return key


def generator(key: int, *streams: int) -> torch.Generator:
    """Returns a torch generator for one stream, for draws that no kernel has to repeat."""
    return torch.Generator().manual_seed(fork(key, *streams))


def random_bits(key: int, index: Tensor) -> Tensor:
    """Returns 32 random bits for each index, as int32. The masks make signed shifts unsigned."""
    x = index.int() + _signed(key)
    x = (x ^ (x >> 16) & 0xFFFF).mul_(0x7FEB352D).bitwise_xor_(_signed(key >> 32))
    x = (x ^ (x >> 15) & 0x1FFFF).mul_(_signed(0x846CA68B))
    return x ^ (x >> 16) & 0xFFFF


def uniform(key: int, index: Tensor) -> Tensor:
    """Returns a float32 number from 0 to below 1 for each index."""
    return (random_bits(key, index) >> 8 & 0xFFFFFF).float() / (1 << 24)


def normal(key: int, index: Tensor) -> Tensor:
    """Returns a nearly normal number of mean 0 and variance 1 for each index.

    Each is a sum of eight uniform numbers. They are float64 wherever that type exists.
    """
    total = torch.zeros_like(index, dtype=torch.int32)
    for part in range(4):
        bits = random_bits(key, 4 * index + part)
        total += (bits >> 16 & 0xFFFF) + (bits & 0xFFFF)
    return (total - 4 * 65535).to(widest_float(index.device)) * (1.224744871391589 / 65536)


class Draws:
    """Random numbers, one for each of some devices or weights.

    The same name gives the same numbers, and another name gives independent ones. They follow from
    the crossbar's seed, so resumed runs and several processes agree on them.
    """

    def __init__(self, key: int, index: Tensor) -> None:
        self._key, self._index = key, index

    def normal(self, name: str | int | None = None) -> Tensor:
        """Returns numbers of mean 0 and deviation 1."""
        return normal(self._stream(name), self._index)

    def uniform(self, name: str | int | None = None) -> Tensor:
        """Returns numbers from 0 to below 1."""
        return uniform(self._stream(name), self._index)

    def factor(self, spread: float, name: str | int | None = None) -> Tensor:
        """Returns normal factors about 1 with the deviation `spread`, cut off below 0.1."""
        if spread == 0:
            return self._index.new_ones((), dtype=torch.float64)
        return (1 + spread * self.normal(name)).clamp(min=0.1)

    def _stream(self, name: str | int | None) -> int:
        number = (1 << 32) + zlib.crc32(name.encode()) if isinstance(name, str) else name
        return self._key if number is None else fork(self._key, number)
