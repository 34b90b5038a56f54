"""Divides examples among training, validation and test, by their content alone."""

import hashlib
from collections.abc import Iterable

import numpy as np

FEWEST_DISTINCT = 50  # with fewer, holding out every copy of an example would leave whole cases out


def keys_of(contents: Iterable[bytes]) -> np.ndarray:
    """Returns a 64-bit number for each example, which is the same for its copies."""
    digests = b"".join(hashlib.blake2b(content, digest_size=8).digest() for content in contents)
    return np.frombuffer(digests, "<i8").astype(np.int64)


def divide(keys: np.ndarray, strata: np.ndarray, validation: float, test: float) -> np.ndarray:
    """Returns train, val or test for each example, in these shares of every stratum.

    A stratum is a group of examples, such as a class. Neither the seed nor the examples' order
    matters. Copies of an example stay together, and each stratum has an example in training.
    """
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) < FEWEST_DISTINCT:
        shuffle = np.argsort(keys_of(str(n).encode() for n in range(len(keys))))
        first = np.argsort(keys, kind="stable")[shuffle]
        group = np.argsort(first)
    names = np.full(len(first), "train")
    owed = {"test": 0.5, "val": 0.5}  # carried over, so that small strata add up to the shares
    order = np.argsort(strata[first], kind="stable")
    for left in np.split(order, np.unique(strata[first][order], return_index=True)[1][1:]):
        members = len(left)
        for name, share in (("test", test), ("val", validation)):
            owed[name] += share * members
            count = max(min(int(owed[name]), len(left) - 1), 0) if share else 0
            names[left[:count]], left = name, left[count:]
            owed[name] -= count
    return names[group]
