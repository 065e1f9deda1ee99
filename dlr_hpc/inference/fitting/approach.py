"""To the mode of the accurate model: train the rough one, descend on it, and correct it."""

import numpy as np

from dlr_hpc.forward.protocol import Forward, Work
from dlr_hpc.inference.fitting.correction import Correction, correct, extend
from dlr_hpc.inference.fitting.descent import Linearised, at_level, descend, linearise
from dlr_hpc.inference.likelihood import Likelihood

# In the prior's spreads: how far from its training the rough model is trusted, and how far used.
_NEAR, _REACH = 0.3, 3.0
_MOST_TRAININGS, _MOST_EXTENSIONS = 10, 2
# Steps that were chosen for up to this many times the noise are worth dividing.
_MOST_BLUR = 10.0


def approach(
    forward: Forward,
    likelihood: Likelihood,
    start: np.ndarray,
    measures: bool,
    rng: np.random.Generator,
) -> Work[Correction | None]:
    """None if the model has no solution at the start. `measures` is as for `correct`."""
    plain = likelihood.independent()
    rough, trial = at_level(forward, "rough"), at_level(forward, "trial")
    point, reach, here, trained = start, _REACH, None, None
    for _ in range(_MOST_TRAININGS):
        new = yield from linearise(at_level(forward, "training"), plain, point, here)
        if trained and not (new and _is_no_worse(new, trained, plain)):
            point, reach = trained.point + (point - trained.point) / 3, reach / 3
            continue
        if not (trained := new):
            return None
        if not (trained.runs.reduced or forward.adapts):  # It is the same wherever it is trained.
            here = yield from descend(rough, plain, trained)
            break
        is_reduced = trained.runs.reduced or forward.is_reduced
        here = yield from descend(trial, plain, trained, reach, 0.0 if is_reduced else _NEAR / 3)
        if _is_near(here, trained) and (
            trained.is_sharp(plain, here.size, _MOST_BLUR) or not forward.adapts
        ):
            break
        # A basis often holds far from where it was made, and then needs no more riders.
        for _ in range(_MOST_EXTENSIONS * is_reduced):
            if here.distance >= 1:
                break
            if not (known := (yield from extend(forward, plain, here, rng))):
                break
            here = yield from descend(trial, plain, known.here, reach)
            if known.missed is not None or _is_near(here, known.here):
                return (yield from correct(forward, likelihood, here, measures, rng, known))
        point = here.point
    else:  # The rough model may be that of a point that was turned down.
        assert here
        here = (yield from linearise(rough, plain, here.point, here)) or here
    assert here
    return (yield from correct(forward, likelihood, here, measures, rng))


def _is_near(here: Linearised, trained: Linearised) -> bool:
    return bool(np.linalg.norm(here.point - trained.point) <= _NEAR and here.distance < _MOST_BLUR)


def _is_no_worse(new: Linearised, old: Linearised, likelihood: Likelihood) -> bool:
    """But for what other steps may make of the fit."""
    return old.gain(new, likelihood) > -0.01 * old.e @ old.e - 10
