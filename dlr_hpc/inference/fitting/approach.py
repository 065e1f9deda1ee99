"""To the mode of the accurate model: train the rough one, descend on it, and correct it."""

import numpy as np

from dlr_hpc.forward.protocol import Forward, Work
from dlr_hpc.inference.fitting.correction import Correction, correct
from dlr_hpc.inference.fitting.descent import Linearised, at_level, descend, linearise
from dlr_hpc.inference.likelihood import Likelihood

# In the prior's spreads: how far from its training the rough model is trusted, and how far used.
_NEAR, _REACH = 0.3, 2.5
_MOST_TRAININGS = 10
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
    plain, rough = likelihood.independent(), at_level(forward, "rough")
    point, reach, here, trained, has_tried = start, _REACH, None, None, False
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
        # A basis of solutions in time often holds far from where it was made. Trying costs less
        # than training, where every step has a rider for each parameter.
        tries = (
            bool(forward.order) and (trained.runs.reduced or forward.is_reduced) and not has_tried
        )
        here = yield from descend(rough, plain, trained, reach, 0.0 if tries else _NEAR / 3)
        is_near = np.linalg.norm(here.point - trained.point) <= _NEAR
        if is_near and (trained.is_sharp(plain, here.size, _MOST_BLUR) or not forward.adapts):
            break
        if tries and here.distance < 1:
            found = yield from correct(forward, likelihood, here, measures, rng, is_final=False)
            if found.missed is not None:
                return found
            here, has_tried = found.here, True
        point = here.point
    else:  # The rough model may be that of a point that was turned down.
        assert here
        here = (yield from linearise(rough, plain, here.point, here)) or here
    assert here
    return (yield from correct(forward, likelihood, here, measures, rng, is_final=True))


def _is_no_worse(new: Linearised, old: Linearised, likelihood: Likelihood) -> bool:
    """But for what other steps may make of the fit."""
    return old.gain(new, likelihood) > -0.01 * old.e @ old.e - 10
