import torch

from memtorch_eqprop.ops.random import _scramble, fork, normal, random_bits, uniform

INDEX = torch.arange(400_000)


def test_scramble_is_splitmix64():
    assert _scramble(0) == 0xE220A8397B1DCDAF  # the generator's published first output


def test_bits_match_unsigned_arithmetic():
    def expected(key, index):
        x = (index + key) % 2**32
        x = (x ^ x >> 16) * 0x7FEB352D % 2**32 ^ key >> 32
        x = (x ^ x >> 15) * 0x846CA68B % 2**32
        return x ^ x >> 16

    index = [0, 1, 12345, 2**31 - 1, 2**31, 2**32 - 1]
    for key in (fork(1, 2), fork(3, 4), 2**64 - 1):
        got = random_bits(key, torch.tensor(index)).long() % 2**32
        assert got.tolist() == [expected(key, i) for i in index]


def test_distributions():
    quantiles = (INDEX + 0.5) / len(INDEX)
    assert (uniform(fork(0, 1), INDEX).sort().values - quantiles).abs().max() < 0.004
    z = normal(fork(0, 2), INDEX)
    assert (torch.special.ndtr(z.sort().values) - quantiles).abs().max() < 0.007
    assert abs(z.std() - 1) < 0.005


def test_neighbours_and_streams_are_uncorrelated():
    a, b = normal(fork(5, 0), INDEX), normal(fork(5, 1), INDEX)
    correlation = torch.corrcoef(torch.stack([a[1:], a[:-1], b[1:]])) - torch.eye(3)
    assert correlation.abs().max() < 0.007
