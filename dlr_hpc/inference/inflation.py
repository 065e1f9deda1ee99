"""Ways to give back spread that sampling error or a wrong model took away."""

from collections.abc import Callable

import numpy as np

from dlr_hpc.inference.analysis import Update

# The prior variance of each change in the logarithm of an adaptive factor's square.
_ADAPTIVITY = 0.04**2
_LARGEST_FACTOR = 2.0


def adapted(factor: float, update: Update) -> float:
    """The factor after one Newton step on the likelihood of the innovation.

    Along the j-th singular vector the innovation has variance ``1 + σⱼ²`` if the spread is right.
    """
    variance = 1 + update.sigma**2
    share = update.sigma**2 / variance
    score = share @ (update.innovation**2 / variance - 1) / 2
    change = _ADAPTIVITY * score / (1 + _ADAPTIVITY * (share @ share) / 2)
    return float(np.clip(factor * np.exp(change / 2), 1.0, _LARGEST_FACTOR))


def relaxed(before: np.ndarray, after: np.ndarray, share: float) -> np.ndarray:
    """Factors that give back a `share` of the spread that the analysis took."""
    return 1 + share * np.divide(before - after, after, out=np.zeros_like(after), where=after > 0)


def rotation(particles: int, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """A random orthogonal map of the particles that keeps their mean. Nothing is P×P.

    The cosine transform puts the mean in its first coefficient; the others are shuffled and
    flipped, and so are the particles, several times.
    """
    from scipy.fft import dct, idct  # slow to import, and seldom needed

    rounds = [
        (
            rng.permutation(particles),
            np.r_[0, 1 + rng.permutation(particles - 1)],
            np.r_[1.0, rng.choice([-1.0, 1.0], particles - 1)][:, None],
        )
        for _ in range(3)
    ]

    def rotate(by_particle: np.ndarray) -> np.ndarray:
        for shuffle, reorder, signs in rounds if by_particle.size else ():
            coefficients = dct(by_particle[shuffle], axis=0, norm="ortho")
            by_particle = idct(signs * coefficients[reorder], axis=0, norm="ortho")
        return by_particle

    return rotate
