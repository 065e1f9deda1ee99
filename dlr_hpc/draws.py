"""Random draws that depend on the seed and on what they are for, never on the partition."""

import zlib

import numpy as np
from scipy.special import ndtri


def _entropy(seed: int, purpose: str, counters: tuple[int, ...]) -> list[int]:
    # The count is included because SeedSequence ignores trailing zeros.
    return [seed, zlib.crc32(purpose.encode()), len(counters), *counters]


def generator(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    """A stream of its own for each (seed, purpose, counters), the same on every process."""
    return np.random.default_rng(_entropy(seed, purpose, counters))


def scramble(keys: np.ndarray) -> np.ndarray:
    """Mix 64-bit keys, one to one (the SplitMix64 finaliser of Steele, Lea and Flood, 2014)."""
    mixed = keys.astype(np.uint64)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


def normal_by_key(keys: np.ndarray, seed: int, purpose: str, *counters: int) -> np.ndarray:
    """One standard normal number for each key, whichever process holds it."""
    salt = np.random.SeedSequence(_entropy(seed, purpose, counters)).generate_state(1, np.uint64)
    bits = scramble(scramble(keys) + salt) >> np.uint64(12)
    return ndtri((bits + 0.5) * 2.0**-52)


def moment(t: float) -> int:
    """A time as a counter, for draws that must not depend on how the run got there."""
    return int(np.float64(t + 0.0).view(np.uint64))
